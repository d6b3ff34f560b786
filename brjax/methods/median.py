"""Median-bias reduction, for all parameters or for the dispersion alone."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.point import Point
from brjax.core.unit import Unit
from brjax.methods.mean import mean_adjustment, require_full_likelihood
from brjax.methods.score import Adjusted, ScoreMethod


class Median(ScoreMethod):
    """Median-bias reduction, `"median"`: score + A − iF = 0.

    From Kenne Pagui, Salvan and Sartori (2017). A is the mean-bias adjustment. With v the
    column r of i⁻¹, F_r = (K_{v|vv}/3 + K_{vv|v}/6) / v_r. Each estimate falls below the truth
    half of the time, to third order, and follows any monotone transformation of its parameter.
    """

    _name: ClassVar[str] = "median"
    _depends_on_scale: ClassVar[bool] = True

    def _adjust(self, point: Point) -> Adjusted:
        require_full_likelihood(point.likelihood, self._name)
        return _median_adjusted(point, True)


class Mixed(ScoreMethod):
    """`"mixed"`: mean reduction for coefficients, median reduction for dispersion parameters.

    From Kosmidis, Kenne Pagui and Sartori (2020).

    Attributes:
        dispersion: The keys or flat indices of the parameters that get median reduction. By
            default a built-in model's variances, or the key `"dispersion"`. A model whose
            parameters are one array has none.
    """

    _name: ClassVar[str] = "mixed"
    _depends_on_scale: ClassVar[bool] = True
    dispersion: tuple[str | int, ...] | None = eqx.field(
        static=True, default=None, converter=options.as_keys
    )

    def _adjust(self, point: Point) -> Adjusted:
        likelihood, keys = point.likelihood, self.dispersion
        require_full_likelihood(likelihood, self._name)
        if keys is None and likelihood.coefficients is not None:
            keys = tuple(range(likelihood.coefficients, likelihood.size))
        if keys is None:
            # Beside any strata's own parameters, a single array has no dispersion to tell apart.
            arrays = len(jax.tree.leaves(likelihood.template)) - (
                likelihood.space.leading is not None
            )
            keys = () if arrays == 1 else ("dispersion",)
        return _median_adjusted(point, likelihood.select(keys, "Mixed(dispersion=...)"))


def _median_adjusted(point: Point, chosen: Array | bool) -> Adjusted:
    space, scale, cov = (
        point.likelihood.space,
        point.likelihood.scale,
        point.inverse_expected.matrix,
    )
    # F belongs to the parameters whose bias is reduced: it does not follow a change of basis.
    steering = None
    if scale is None:
        shift = point.expected.own_cubes(_skewness, cov)
        shift = space.to_working(jnp.where(chosen, shift, 0))
    else:
        slope = scale.slope(point.position)
        columns = cov @ slope.T
        shift = point.expected.cubes(_skewness, columns) / jnp.diagonal(slope @ columns)
        shift = scale.to_working(point.position, jnp.where(chosen, shift, 0))
        shift += scale.offset(point.position, cov, chosen)
        steering = scale.steering(point.position, cov, chosen)
    adjustment = mean_adjustment(point, cov) - point.expected_information @ shift
    return Adjusted(adjustment, cov, None, steering, point.expectations_hold)


def _skewness(unit: Unit, r: Array, s: Array, t: Array) -> Array:
    return unit.expected([r], [s, t]) / 3 + unit.expected([r, s], [t]) / 6
