"""Empirical bias reduction, which needs no expectations."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.methods.correction import ExplicitMethod
from brjax.methods.mean import from_maximum
from brjax.methods.score import Adjusted, ScoreMethod


class IRBM(ScoreMethod):
    """Implicit reduced-bias M-estimation, `"irbm"` (Kosmidis and Lunardon, 2024).

    Solves Σψ + A = 0, with j = −Σ∇ψ, e = Σψψᵀ and
    A_t = −Σ (∇ψ_t)ᵀ j⁻¹ ψ − ½ tr(j⁻¹ e j⁻ᵀ Σ∇∇ψ_t). For a likelihood, ψ is the score and the
    estimate maximises ℓ − ½ tr(j⁻¹e). The covariance is j⁻¹ for a likelihood and the sandwich
    for estimating equations.
    """

    _name: ClassVar[str] = "irbm"

    def _uses_expectations(self) -> bool:
        return False

    def _adjust(self, point: Point) -> Adjusted:
        inverse, sums = point.inverse_observed, point.observed
        slope = sums.contract(lambda unit, t, r, s: unit.score(t, r) * unit.score(s), inverse)
        curvature = sums.contract(lambda unit, t, r, s: unit.score(t, r, s), point.sandwich)
        if point.likelihood.density.psi is not None:
            return Adjusted(-slope - curvature / 2, point.sandwich)
        return Adjusted(
            -slope - curvature / 2, inverse, -jnp.sum(inverse * point.score_products) / 2
        )

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        return from_maximum(super()._estimate, likelihood, start)


class ERBM(ExplicitMethod):
    """Explicit reduced-bias M-estimation, `"erbm"`: θ̂ + j⁻¹A at the plain estimate θ̂.

    A and the covariance, taken at the corrected estimate, are those of `IRBM`.
    """

    _name: ClassVar[str] = "erbm"

    def _implicit(self, likelihood: Likelihood) -> ScoreMethod:
        return IRBM()

    def _inverse_information(self, point: Point) -> Array:
        return point.inverse_observed
