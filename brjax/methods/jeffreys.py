"""The likelihood penalised by Jeffreys' prior."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from brjax.core import options
from brjax.core.point import Point
from brjax.methods.mean import require_likelihood
from brjax.methods.reml import information_slope
from brjax.methods.score import Adjusted, ScoreMethod


class Jeffreys(ScoreMethod):
    """`"jeffreys"`: maximise ℓ + power · log det i (Kosmidis and Firth, 2021).

    In the canonical parameters of an exponential family, the default power gives mean reduction.
    """

    _name: ClassVar[str] = "jeffreys"
    _depends_on_scale: ClassVar[bool] = True
    power: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        options.check_positive("power", self.power)

    def _adjust(self, point: Point) -> Adjusted:
        require_likelihood(point.likelihood, self._name)
        cov, log_determinant = point.inverse_expected
        slope = point.expected.contract(information_slope, cov)
        if (scale := point.likelihood.scale) is not None:
            stretch, change = jax.value_and_grad(lambda at: jnp.linalg.slogdet(scale.slope(at))[1])(
                point.position
            )
            log_determinant, slope = log_determinant - 2 * stretch, slope - 2 * change
        return Adjusted(
            adjustment=self.power * slope,
            cov=cov,
            penalty=self.power * log_determinant,
            expectations_hold=point.expectations_hold,
        )
