"""Empirical bias reduction, which needs no expectations."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from brjax.core.density import OBSERVED_INFORMATION
from brjax.core.likelihood import Likelihood
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore, Metric
from brjax.methods.correction import ExplicitMethod
from brjax.methods.ml import FromMaximum


@built_in
class IRBM(FromMaximum):
    """Implicit reduced-bias M-estimation, `"irbm"` (Kosmidis and Lunardon, 2024).

    Solves Σψ + A = 0, with j = −Σ∇ψ, e = Σψψᵀ and
    A_t = −Σ (∇ψ_t)ᵀ j⁻¹ ψ − ½ tr(j⁻¹ e j⁻ᵀ Σ∇∇ψ_t). For a likelihood, ψ is the score and the
    estimate maximises ℓ − ½ tr(j⁻¹e). The covariance is j⁻¹ for a likelihood, and for
    estimating equations that of their plain root.
    """

    name: ClassVar[str] = "irbm"
    _removes_mean_bias: ClassVar[bool] = True
    _depends_on_scale: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = False

    def penalty(self, point: Point) -> Array:
        return -jnp.sum(point.inverse_observed * point.score_products) / 2

    def adjustment(self, point: Point) -> Array:
        inverse, sums = point.inverse_observed, point.observed
        slope = sums.contract(lambda unit, t, r, s: unit.score(t, r) * unit.score(s), inverse)
        curvature = sums.contract(lambda unit, t, r, s: unit.score(t, r, s), point.sandwich)
        return -slope - curvature / 2

    def expectation_order(self) -> int:
        return 0

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        return True

    def name_covariance(self, likelihood: Likelihood) -> str:
        density = likelihood.density
        return OBSERVED_INFORMATION if density.psi is None else density.covariance

    def _metric(self, point: Point) -> Metric:
        has_likelihood = point.likelihood.density.psi is None
        return Metric(
            point.inverse_observed if has_likelihood else point.covariance, point.inverse_observed
        )


@built_in
class ERBM(ExplicitMethod):
    """Explicit reduced-bias M-estimation, `"erbm"`: θ̂ + j⁻¹A at the plain estimate θ̂.

    A and the covariance, taken at the corrected estimate, are those of `IRBM`, as is the source
    (Kosmidis and Lunardon, 2024).
    """

    name: ClassVar[str] = "erbm"
    _removes_mean_bias: ClassVar[bool] = True

    def _implicit(self, likelihood: Likelihood) -> AdjustedScore:
        return IRBM()

    def _inverse_information(self, point: Point) -> Array:
        return point.inverse_observed

    def _covariance_at(self, point: Point) -> Array:
        return IRBM()._metric(point).cov

    def expectation_order(self) -> int:
        return 0
