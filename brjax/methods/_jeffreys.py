"""The likelihood penalised by Jeffreys' prior."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from brjax.core.point import Point
from brjax.core.unit import Unit
from brjax.methods import _options
from brjax.methods._mean import require_likelihood
from brjax.methods._score import Adjusted, ScoreMethod


class Jeffreys(ScoreMethod):
    """`"jeffreys"`: maximise ℓ + power · log det i (Kosmidis and Firth, 2021).

    In the canonical parameters of an exponential family, the default power gives mean reduction.
    """

    _name: ClassVar[str] = "jeffreys"
    power: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        _options.check_positive("power", self.power)

    def _adjust(self, point: Point) -> Adjusted:
        require_likelihood(point.problem, self._name)
        cov, log_determinant = point.inverse_expected
        return Adjusted(
            adjustment=self.power * point.expected.contract(_information_slope, cov),
            cov=cov,
            penalty=self.power * log_determinant,
            expectations_hold=point.expectations_hold,
        )


def _information_slope(unit: Unit, t: Array, r: Array, s: Array) -> Array:
    return unit.expected([r, t], [s]) + unit.expected([r], [s, t])
