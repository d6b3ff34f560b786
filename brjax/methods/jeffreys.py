"""The likelihood penalised by Jeffreys' prior."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, first_failure, require


@built_in
class Jeffreys(AdjustedScore):
    """`"jeffreys"`: maximise ℓ + power · log det i (Kosmidis and Firth, 2021).

    In the canonical parameters of an exponential family, the default power gives mean reduction.
    """

    name: ClassVar[str] = "jeffreys"
    power: float = options.number(0.5)

    def __check_init__(self) -> None:
        options.check_positive("power", self.power)

    def penalty(self, point: Point) -> Array:
        on_scale = 2 * point.geometry.log_jacobian(point.position)
        return self.power * (point.inverse_expected.log_determinant - on_scale)

    def adjustment(self, point: Point) -> Array:
        on_scale = 2 * jax.grad(point.geometry.log_jacobian)(point.position)
        return self.power * (point.log_determinant_slope(point.inverse_expected.matrix) - on_scale)

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_expected_information(self.name_in_messages)
        return likelihood

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        finite = likelihood.geometry.has_finite_information(fit.position)
        return fit._replace(status=first_failure(fit.status, require(finite, Status.OUT_OF_RANGE)))

    def statistics_at(self, point: Point, found: Evaluation) -> tuple[Array, Array]:
        finite = point.geometry.has_finite_information(point.position)
        return jnp.where(finite, found.value, jnp.inf), found.extras


def canonical_objectives() -> dict[str, Method]:
    """A model's `objectives` in canonical parameters, where the two informations are the same."""
    return dict.fromkeys(("mean", "observed", "observed_step"), Jeffreys())
