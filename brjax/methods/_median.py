"""Median-bias reduction, for all parameters or for the dispersion alone."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.point import Point
from brjax.core.unit import Unit
from brjax.methods import _options
from brjax.methods._mean import mean_adjustment, require_likelihood
from brjax.methods._score import Adjusted, ScoreMethod


class Median(ScoreMethod):
    """Median-bias reduction, `"median"`: score + A − iF = 0.

    From Kenne Pagui, Salvan and Sartori (2017). A is the mean-bias adjustment. With v the
    column r of i⁻¹, F_r = (K_{v|vv}/3 + K_{vv|v}/6) / v_r. Each estimate falls below the truth
    half of the time, to third order, and follows any monotone transformation of its parameter.
    """

    _name: ClassVar[str] = "median"

    def _adjust(self, point: Point) -> Adjusted:
        require_likelihood(point.problem, self._name)
        return _median_adjusted(point, True)


class Mixed(ScoreMethod):
    """`"mixed"`: mean reduction for coefficients, median reduction for dispersion parameters.

    From Kosmidis, Kenne Pagui and Sartori (2020).

    Attributes:
        dispersion: The keys or flat indices of the parameters that get median reduction. By
            default the key `"dispersion"`; a model whose parameters are one array has none.
    """

    _name: ClassVar[str] = "mixed"
    dispersion: tuple[str | int, ...] | None = eqx.field(
        static=True, default=None, converter=_options.as_keys
    )

    def _adjust(self, point: Point) -> Adjusted:
        problem, keys = point.problem, self.dispersion
        require_likelihood(problem, self._name)
        if keys is None:
            keys = () if len(jax.tree.leaves(problem.template)) == 1 else ("dispersion",)
        return _median_adjusted(point, problem.select(keys, "Mixed(dispersion=...)"))


def _median_adjusted(point: Point, chosen: Array | bool) -> Adjusted:
    space, cov = point.problem.space, point.inverse_expected.matrix
    # F belongs to the reported parameters: it does not follow a change of basis.
    columns = space.to_reported(cov).T
    variances = jnp.diagonal(space.to_reported(columns))
    shift = jnp.where(chosen, point.expected.cubes(_skewness, columns) / variances, 0)
    adjustment = mean_adjustment(point, cov) - point.expected_information @ space.to_working(shift)
    return Adjusted(adjustment, cov, expectations_hold=point.expectations_hold)


def _skewness(unit: Unit, r: Array, s: Array, t: Array) -> Array:
    return unit.expected([r], [s, t]) / 3 + unit.expected([r, s], [t]) / 6
