"""The check of an answer, however it was reached. Each function gives a status."""

import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.smoothness import diagnosed
from brjax.numerics.implicit import close, frozen
from brjax.numerics.status import Status, first_failure, require


def check_answer(likelihood: Likelihood, fit: Fit, is_sensitive: bool) -> Array:
    """A method `is_sensitive` if it uses an approximation and does not allow for its error."""
    statuses = [
        diagnosed(likelihood, fit),
        check_limits(likelihood, fit.position),
        check_form(likelihood, fit.position),
        likelihood.estimate_status(fit.position),
    ]
    if fit.cov is not None and is_sensitive and not likelihood.attempt.is_preliminary:
        statuses.append(_check_refinement(likelihood, fit.position, fit.cov))
        statuses.append(_check_noise(likelihood, fit.cov, fit.mc_cov))
    return first_failure(*statuses)


def check_limits(likelihood: Likelihood, position: Array, errors: Array | float = 0.0) -> Array:
    """Solvers stay just inside the limits, where a likelihood of zero or infinity is finite."""
    has_pole = likelihood.density.loglik is not None and likelihood.geometry.has_pole(
        likelihood.loglik, *frozen((position, errors))
    )
    return require(jnp.logical_not(has_pole), Status.OUT_OF_RANGE)


def check_form(likelihood: Likelihood, position: Array) -> Array:
    """Whether the density is of the kind that its expectations assume."""
    if (has_form := likelihood.density.has_assumed_form) is None:
        return require(True, Status.BAD_MASS)
    holds = likelihood.space.each(lambda e, d: has_form(e, *d), frozen(likelihood.units(position)))
    return require(jnp.all(holds), Status.BAD_MASS)


def _check_refinement(likelihood: Likelihood, position: Array, cov: Array) -> Array:
    """Whether a finer approximation of the log-likelihood would leave the estimate as it is."""
    density = likelihood.density
    if (error := density.error) is None:
        return require(True, Status.COARSE_GRID)
    cov = jnp.nan_to_num(cov)
    score = close(lambda at: likelihood.with_density(kernel=error).observed(at).score(), position)
    move = cov @ frozen(score)(frozen(position))
    # On a flat ridge the rule's own error makes a maximum, whose huge standard error would excuse
    # any move. So no error counts for more than the size of the estimate.
    errors = jnp.minimum(jnp.sqrt(cov.diagonal()), (1 + abs(frozen(position)).max()) * 2 / 3)
    return require(jnp.all(abs(move) <= density.error_limit * errors), Status.COARSE_GRID)


def _check_noise(likelihood: Likelihood, cov: Array, mc_cov: Array | None) -> Array:
    """Whether the Monte Carlo errors are small beside the standard errors."""
    if (limit := likelihood.density.noise_limit) is None or mc_cov is None:
        return require(True, Status.COARSE_GRID)
    noise, variances = (likelihood.space.report_errors(own)[1] for own in (mc_cov, cov))
    return require(~jnp.any(noise > limit**2 * variances), Status.COARSE_GRID)
