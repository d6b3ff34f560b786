"""The check of an answer, in which every fit ends, however its estimate was reached.

A solver's status can only explain a failure. An answer stands if all the conditions of
`check_answer` hold, and each of those rests on an evaluation at the estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from brjax.core import stability
from brjax.core.estimates.estimate import Fit, Root
from brjax.core.likelihood import Likelihood
from brjax.core.messages.smoothness import examine, is_suspect
from brjax.numerics import linalg, trees
from brjax.numerics.implicit import close, frozen
from brjax.numerics.status import Status, first_failure, require


class Demands(NamedTuple):
    """The conditions that only some methods' answers must meet."""

    accurate_score: bool
    """The method uses an approximate log-likelihood, and does not allow for its error."""
    regular_covariance: bool
    """Its covariance is an inverse information, which unlike a sandwich cannot be singular."""
    curvature: bool
    """Its steps cannot tell a maximum from a minimum or a saddle."""


def check_answer(likelihood: Likelihood, fit: Fit, demands: Demands) -> Array:
    """Return `CONVERGED` if the answer stands, and otherwise the first cause against it."""
    fit, is_final = frozen(fit), not likelihood.is_preliminary
    status = fit.status if fit.root is None else first_failure(fit.status, _check_root(fit.root))
    statuses = [
        _check_surroundings(likelihood, fit._replace(status=status), demands)
        if is_final
        else status,
        check_limits(likelihood, fit.position),
        check_form(likelihood, fit.position),
        likelihood.estimate_status(fit.position),
    ]
    if fit.cov is not None and is_final and demands.accurate_score:
        statuses.append(_check_refinement(likelihood, fit.position, fit.cov))
        statuses.append(_check_noise(likelihood, fit.cov, fit.mc_cov))
    return first_failure(*statuses)


def _check_root(root: Root) -> Array:
    """Check that the equation is zero where the estimate is free, and points outward elsewhere."""
    return first_failure(
        require(jnp.isfinite(root.objective), Status.OUT_OF_RANGE),
        require(root.accurate, Status.BAD_MASS),
        require(root.distance <= root.tolerance, Status.STALLED),
        require(root.definite, Status.SINGULAR),
    )


def _check_surroundings(likelihood: Likelihood, fit: Fit, demands: Demands) -> Array:
    """Check that the estimate is a stable root that the data identify, or say why it is not."""
    eps, pivot, statuses = jnp.finfo(likelihood.dtype).eps, jnp.ones(()), [_check_covariance(fit)]
    noise = jnp.zeros(())
    if fit.root is not None and stability.is_examined(likelihood):
        # The built-in models have their designs' ranks checked, and lose no digits.
        if likelihood.is_users and fit.cov is not None:
            noise = stability.rounding_error(likelihood, fit)
            statuses.append(_check_rounding(likelihood, fit.position, fit.cov, noise))
            if demands.regular_covariance:
                pivot = linalg.whiten_gram(fit.cov).smallest_pivot
        if demands.curvature:
            is_stable = fit.root.attracts | stability.is_concave(likelihood, fit.position)
            statuses.append(require(is_stable, Status.STALLED))
    # Beside a curved ridge, what is left of the score gives the information a small pivot. Only the
    # rescue's findings can tell that from parameters that are merely hard to tell apart.
    is_doubtful = is_suspect(first_failure(fit.status, *statuses)) | ~(pivot > eps**0.4)
    findings = examine(likelihood, fit.position, is_doubtful)
    least = eps**0.4 if findings is None else jnp.where(findings.has_ridge, eps**0.4, eps**0.85)
    status = first_failure(fit.status, require(pivot > least, Status.SINGULAR), *statuses)
    return (
        status if findings is None else findings.explain(status, noise > stability.VISIBLE_ROUNDING)
    )


def _check_rounding(likelihood: Likelihood, position: Array, cov: Array, noise: Array) -> Array:
    """Check that the log-likelihood is not lost in rounding, as it may be towards infinity."""
    params, (_, variances) = (
        likelihood.space.to_reported(position),
        likelihood.space.report_errors(cov),
    )
    # Its least fall over a standard error, or over a parameter's own size if that is less. Towards
    # infinity the noise also overstates the curvature, so a small fall is trusted less.
    fall = jnp.minimum(jnp.min((1 + abs(params)) ** 2 / variances), 1) / 2
    allowed = jnp.maximum(fall**2 / 25, stability.VISIBLE_ROUNDING / 10)
    return require(~(noise > allowed), Status.DIVERGED)


def _check_covariance(fit: Fit) -> Array:
    cov, unknown = fit.cov, fit.unknown_errors
    if cov is None:
        return require(True, Status.SINGULAR)
    known = cov if unknown is None else jnp.where(unknown | unknown[:, None], 0, cov)
    return require(trees.all_finite(known), Status.SINGULAR)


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
