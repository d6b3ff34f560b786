"""The check of an answer, in which every fit ends, however its estimate was reached.

An answer stands if all the conditions of `check_answer` hold, and each of those rests on an
evaluation at the reported point. A solver's reason for stopping decides nothing: where a condition
fails, it only names the cause. `check_root` is the part that a search applies to each candidate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import stability
from brjax.core.estimates.estimate import Fit, Root
from brjax.core.likelihood import Likelihood
from brjax.core.messages.smoothness import examine, is_suspect
from brjax.numerics import linalg, trees
from brjax.numerics.implicit import close, frozen
from brjax.numerics.status import Status, first_failure, require, succeeded

_PIVOT_POWERS = np.array([0.4, 0.85])
"""A pivot is doubtful below the first power of the machine's precision, and zero below the second.
"""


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
    status = fit.status if fit.root is None else first_failure(fit.status, check_root(fit.root))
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


@jax.jit
def check_root(root: Root) -> Array:
    """Check that the equation is zero where the estimate is free, and points outward elsewhere."""
    status = first_failure(
        require(jnp.isfinite(root.objective) & ~root.at_edge, Status.OUT_OF_RANGE),
        require(root.accurate, Status.BAD_MASS),
        require(root.distance < root.tolerance, Status.STALLED),
        require(root.has_settled, Status.DIVERGED),
        require(root.definite, Status.SINGULAR),
    )
    return jnp.where(succeeded(status), status, first_failure(root.account, status))


def _check_surroundings(likelihood: Likelihood, fit: Fit, demands: Demands) -> Array:
    """Check that the estimate is a stable root that the data identify, or say why it is not."""
    is_examined = fit.root is not None and stability.is_examined(likelihood)
    # The built-in models have their designs' ranks checked, and lose no digits.
    is_unknown = is_examined and likelihood.is_users and fit.cov is not None
    statuses = [_check_covariance(fit)]
    if is_unknown:
        statuses.append(_check_rounding(likelihood, fit))
    if is_examined and demands.curvature:
        statuses.append(_check_curvature(likelihood, fit))
    pivot = jnp.ones(())
    if is_unknown and demands.regular_covariance and fit.cov is not None:
        pivot = linalg.whiten_gram(fit.cov).smallest_pivot
    return _explained(likelihood, fit, first_failure(*statuses), pivot)


def _explained(likelihood: Likelihood, fit: Fit, status: Array, pivot: Array) -> Array:
    """Add the check of the covariance's least `pivot`, and in the rescue explain a failure.

    Beside a curved ridge, what is left of the score gives the information a small pivot. Only the
    rescue's findings can tell that from parameters that are merely hard to tell apart.
    """
    doubtful, singular = jnp.finfo(likelihood.dtype).eps ** _PIVOT_POWERS
    is_doubtful = is_suspect(first_failure(fit.status, status)) | ~(pivot > doubtful)
    if (findings := examine(likelihood, fit.position, is_doubtful)) is None:
        return first_failure(fit.status, require(pivot > doubtful, Status.SINGULAR), status)
    is_regular = pivot > jnp.where(findings.has_ridge, doubtful, singular)
    status = first_failure(fit.status, require(is_regular, Status.SINGULAR), status)
    return findings.explain(status)


def _check_curvature(likelihood: Likelihood, fit: Fit) -> Array:
    """Check that the root is no minimum or saddle."""
    assert fit.root is not None
    is_stable = fit.root.attracts | stability.is_concave(likelihood, fit.position)
    return require(is_stable, Status.STALLED)


def _check_rounding(likelihood: Likelihood, fit: Fit) -> Array:
    """Check that the log-likelihood is not lost in rounding, as it may be towards infinity."""
    noise = stability.rounding_error(likelihood, fit.position, fit.cov)
    params = likelihood.space.to_reported(fit.position)
    _, variances = likelihood.space.report_errors(fit.cov)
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
