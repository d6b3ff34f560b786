"""Restricted maximum likelihood."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from brjax.core.density import Steering
from brjax.core.messages.advice import only_for
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore, Metric
from brjax.numerics.linalg import invert_positive


@built_in
class REML(AdjustedScore):
    """`"reml"`: maximise ℓ − ½ log det i_ββ (Patterson and Thompson, 1971).

    For the built-in Gaussian models whose mean is linear in β. Where the covariance is linear in
    its parameters too, this is mean reduction.
    """

    name: ClassVar[str] = "reml"
    _depends_on_scale: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = False

    def penalty(self, point: Point) -> Array:
        return -self._restriction(point)[0] / 2

    def adjustment(self, point: Point) -> Array:
        return -self._restriction(point)[1] / 2

    def _restriction(self, point: Point) -> tuple[Array, Array]:
        if point.likelihood.restriction is None:
            raise only_for(self.name, "the built-in Gaussian models with a linear mean")
        return point.restriction

    def _metric(self, point: Point) -> Metric:
        if point.likelihood.is_wide:
            return Metric(None, *point.steering(Steering.EXPECTED))
        return Metric(point.inverse_expected.matrix, point.inverse_expected.matrix)


def coefficients_log_determinant(point: Point) -> tuple[Array, Array]:
    """log det i_ββ and its gradient: the `restriction` of any model with a linear mean."""
    count = point.geometry.coefficients or 0
    inverse, value = invert_positive(point.expected_information[:count, :count])
    return value, point.log_determinant_slope(jnp.pad(inverse, (0, point.geometry.size - count)))
