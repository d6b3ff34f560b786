"""The moment estimator of a latent AR(1) process."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.latent.series import Series
from brjax.methods import ML
from brjax.models.glm.model import GLM, family_of
from brjax.models.glmm.model import AR1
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
        return likelihood.response.chunk() if isinstance(likelihood, MixedLikelihood) else 1

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "sandwich"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        model = likelihood.model
        if not isinstance(model, AR1) or model.family not in ("binomial", "poisson"):
            raise only_for(self.name, "the binomial or Poisson model with an AR(1) process", "ml")
        assert isinstance(likelihood, MixedLikelihood)
        (series, (design,), columns), binomial = likelihood.rows, model.family == "binomial"
        assert isinstance(series, Series)
        if binomial and "trials" not in columns:
            raise ValueError("Binary responses show no excess variance for 'moments'. Use 'pql'.")
        glm = ML().fit_checked(likelihood.response.replace(rescues=False), start[:-2])
        eta, trials = glm.position @ design, columns.get("trials", 1)
        family = family_of(cast(GLM, model.response))
        mean, slope = jax.jvp(
            lambda at: trials * family.mean((at,), columns), (eta,), (jnp.ones_like(eta),)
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

        weights = likelihood.informations(position)
        psi = jnp.stack([jnp.clip(lagged / kept, -_MOST_CORRELATION, _MOST_CORRELATION), kept])
        weighted = design * weights[0, 0]
        spread = jax.vmap(lambda column: series.solve(psi[None], 0 * weights, column[None])[0])(
            weighted
        )
        bread = invert_positive(weighted @ design.T).matrix
        cov = jnp.pad(bread + bread @ weighted @ spread.T @ bread, (0, 2))
        clipped = (excess < _LEAST_EXCESS) | (abs(rho) == _MOST_CORRELATION)
        status = require(jnp.all(jnp.isfinite(position)), Status.SINGULAR)
        unknown = jnp.arange(len(position)) >= len(design)
        fit = Fit(position, cov, status, glm.iterations, None, {"clipped": clipped}, unknown)
        return fit.unless(glm.status)
