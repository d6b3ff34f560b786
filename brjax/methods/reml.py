"""Restricted maximum likelihood."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.method import only_for
from brjax.core.point import Point
from brjax.core.unit import Unit
from brjax.methods.score import Adjusted, ScoreMethod
from brjax.numerics.linalg import invert_positive


class REML(ScoreMethod):
    """`"reml"`: maximise ℓ − ½ log det i_ββ (Patterson and Thompson, 1971).

    For the built-in Gaussian models whose mean is linear in β. Where the covariance is linear in
    its parameters too, this is mean reduction.
    """

    _name: ClassVar[str] = "reml"

    def _adjust(self, point: Point) -> Adjusted:
        likelihood, count = point.likelihood, point.likelihood.coefficients
        if count is None or not likelihood.linear_gaussian:
            raise only_for(self._name, "the built-in Gaussian models with a linear mean")
        cov = point.inverse_expected.matrix
        information: Any = likelihood.coefficient_information
        if information(point.position) is not None:
            penalty, adjustment = jax.value_and_grad(
                lambda position: -invert_positive(information(position)).log_determinant / 2
            )(point.position)
            return Adjusted(adjustment, cov, penalty)
        inverse, log_determinant = invert_positive(point.expected_information[:count, :count])
        padded = jnp.pad(inverse, (0, likelihood.size - count))
        slope = point.expected.contract(information_slope, padded)
        return Adjusted(-slope / 2, cov, -log_determinant / 2)


def information_slope(unit: Unit, t: Array, r: Array, s: Array) -> Array:
    """The derivative of i_rs along t."""
    return unit.expected([r, t], [s]) + unit.expected([r], [s, t])
