"""The moment estimator of a latent AR(1) process."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.latent.series import Series
from brjax.methods import ML
from brjax.models.glmm.likelihood import GLMMLikelihood
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status, require

_LEAST_EXCESS, _MOST_CORRELATION = 1e-3, 0.99


@built_in
class Moments(Method):
    """`"moments"`: the plain GLM, with Zeger's (1988) estimates of the process from its residuals.

    With Poisson means m and residuals r, s = Σ(r² − m)/Σm² and c = Σrₜrₜ₋₁/Σmₜmₜ₋₁ over rows one
    step apart. The variance is log(1 + s) and ρ = log(1 + c)/log(1 + s). For binomial counts, s and
    c are the same moments to first order in the process, and no logarithm is taken.

    s is at least 0.001 and |ρ| at most 0.99; `diagnostics["clipped"]` says if that mattered. The
    intercept is the GLM's, which is inconsistent. Only the coefficients have standard errors, by
    Zeger's sandwich. `IterativeBootstrap(initial="moments")` mends both.
    """

    name: ClassVar[str] = "moments"
    is_consistent: ClassVar[bool] = False
    _uses_score: ClassVar[bool] = False

    def expectation_order(self) -> int:
        return 0

    def fits_together(self, likelihood: Likelihood) -> int:
        return likelihood.plain.chunk() if isinstance(likelihood, GLMMLikelihood) else 1

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "sandwich"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        series = likelihood.marginal.structure if isinstance(likelihood, GLMMLikelihood) else None
        if not isinstance(likelihood, GLMMLikelihood) or not isinstance(series, Series):
            raise only_for(self.name, "the model with an AR(1) process", "ml")
        marginal, binomial = likelihood.marginal, likelihood.model.family == "binomial"
        if binomial and "trials" not in marginal.columns:
            raise ValueError("Binary responses show no excess variance for 'moments'. Use 'pql'.")
        glm = ML().fit_checked(likelihood.glm.replace(rescues=False), start[: marginal.first])
        eta = marginal.predictors(glm.position, 0)
        trials = marginal.columns.get("trials", 1)
        mean, slope = jax.jvp(
            lambda at: trials * likelihood.family.mean(at[None], marginal.columns),
            eta,
            (jnp.ones_like(eta[0]),),
        )
        residuals = likelihood.arranged - mean
        share = 1 / jnp.maximum(trials, 1) if binomial else 0
        excess = jnp.sum(residuals**2 - mean * (1 - share * mean)) / jnp.sum(slope**2 * (1 - share))
        adjacent = series.gaps[series.gap_of] == 1
        lagged = jnp.sum(adjacent * residuals * jnp.roll(residuals, 1))
        lagged /= jnp.sum(adjacent * slope * jnp.roll(slope, 1))

        kept = jnp.maximum(excess, _LEAST_EXCESS)
        variance, product = kept, lagged
        if likelihood.model.link == "log":
            variance = jnp.log1p(kept)
            product = jnp.log1p(jnp.maximum(lagged, -_MOST_CORRELATION))
        rho = jnp.clip(product / variance, -_MOST_CORRELATION, _MOST_CORRELATION)
        position = jnp.append(glm.position, jnp.stack([rho, variance]))

        weights = likelihood.weights_at(eta)
        psi = jnp.stack([jnp.clip(lagged / kept, -_MOST_CORRELATION, _MOST_CORRELATION), kept])
        weighted = marginal.design.T * weights
        spread = jax.vmap(lambda column: series.solve(psi, 0 * weights, column))(weighted)
        bread = invert_positive(weighted @ marginal.design).matrix
        cov = jnp.pad(bread + bread @ weighted @ spread.T @ bread, (0, 2))
        clipped = (excess < _LEAST_EXCESS) | (abs(rho) == _MOST_CORRELATION)
        status = require(jnp.all(jnp.isfinite(position)), Status.SINGULAR)
        unknown = jnp.arange(len(position)) >= marginal.first
        fit = Fit(position, cov, status, glm.iterations, None, {"clipped": clipped}, unknown)
        return fit.unless(glm.status)
