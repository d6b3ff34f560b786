"""Median-bias reduction, for all parameters or for the dispersion alone."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from brjax.core import options
from brjax.core.estimates.corrections import SKEWNESS
from brjax.core.likelihood import Likelihood
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics.types import AnyArray


@built_in
class Median(AdjustedScore):
    """Median-bias reduction, `"median"`: score + A − iF = 0.

    From Kenne Pagui, Salvan and Sartori (2017). A is the mean-bias adjustment. With v the
    column r of i⁻¹, F_r = (K_{v|vv}/3 + K_{vv|v}/6) / v_r. Each estimate falls below the truth
    half of the time, to third order, and follows any monotone transformation of its parameter.
    """

    name: ClassVar[str] = "median"

    def adjustment(self, point: Point) -> Array:
        # F belongs to the parameters whose bias is reduced: it does not follow a change of basis.
        cov, chosen = point.inverse_expected.matrix, self._by_median(point)
        shift = point.geometry.median_shift(point.position, cov, chosen, point.expected, SKEWNESS)
        return point.mean_adjustment - point.expected_information @ shift

    def _by_median(self, point: Point) -> AnyArray | bool:
        return True

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_sampling_distribution(self.name_in_messages)
        return likelihood

    def shared_form(self) -> "MeanOrMedian | None":
        return MeanOrMedian.like(self, True) if type(self) is Median else None


class MeanOrMedian(Median):
    """Mean or median bias reduction, chosen at run time so that one compiled fit serves both."""

    is_median: np.ndarray

    @classmethod
    def like(cls, method: AdjustedScore, is_median: bool) -> "MeanOrMedian":
        limits: Any = {"tolerance": method.tolerance, "max_iterations": method.max_iterations}
        return cls(np.asarray(is_median), **limits)

    @property
    def is_built_in(self) -> bool:
        return True

    def _by_median(self, point: Point) -> AnyArray:
        return self.is_median


@built_in
class Mixed(Median):
    """`"mixed"`: mean reduction for coefficients, median reduction for dispersion parameters.

    From Kosmidis, Kenne Pagui and Sartori (2020).

    Attributes:
        dispersion: The keys or flat indices of the parameters that get median reduction. By
            default a built-in model's variances, or the key `"dispersion"`. A model whose
            parameters are one array has none.
    """

    name: ClassVar[str] = "mixed"
    dispersion: tuple[str | int, ...] | None = eqx.field(
        static=True, default=None, converter=options.as_keys
    )

    def _by_median(self, point: Point) -> AnyArray | bool:
        keys = options.first_given(self.dispersion, point.geometry.default_dispersion())
        return point.geometry.select(keys, "Mixed(dispersion=...)")

    @property
    def _variant(self) -> str | None:
        if self.dispersion is None:
            return self.name
        return None if self.dispersion else "mean"
