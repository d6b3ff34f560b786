"""How a computation ended."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(IntEnum):
    """The outcome of a fit. `Estimate.status` holds these values as integers."""

    CONVERGED = 0
    DIVERGED = 1
    OUT_OF_RANGE = 2
    SINGULAR = 3
    STALLED = 4
    INVALID_START = 5
    INVALID_DATA = 6
    BAD_MASS = 7
    REPLICATES_FAILED = 8
    BOUNDARY = 9
    COARSE_GRID = 10

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.BOUNDARY: (
        "The fit converged on the boundary: a variance is zero, or a correlation has reached "
        "its limit. The estimate is valid, but Wald intervals for those parameters are not."
    ),
    Status.COARSE_GRID: (
        "The grid is too coarse for these data: doubling it changes the likelihood. Raise `nodes`."
    ),
    Status.CONVERGED: "The fit converged.",
    Status.DIVERGED: (
        "An estimate is infinite: the fit keeps improving as it grows, as under separation. "
        "Use method='mean' or method='median', which separation leaves finite."
    ),
    Status.OUT_OF_RANGE: (
        "The estimate lies on or beyond the edge of the parameter space. "
        "Try another link, parameterisation or method."
    ),
    Status.SINGULAR: (
        "The information is not positive definite, so the data do not identify every parameter. "
        "Remove redundant parameters or collinear columns, or try another `init`."
    ),
    Status.STALLED: (
        "No root of the estimating equation was found. There may be none: "
        "try another `init`, a higher `max_iterations` or another method."
    ),
    Status.INVALID_START: (
        "The model is not finite at the starting values. "
        "Check the data for NaN and infinity, and give an `init` inside the parameter space."
    ),
    Status.INVALID_DATA: (
        "The data are outside the model's range, or a weight is negative or not finite. "
        "Methods that simulate take only weights of 0 and 1: repeat the rows instead."
    ),
    Status.BAD_MASS: (
        "The density does not have mass 1 over its `support`, or it disagrees with `quantile`, "
        "`simulate` or `expected_loglik`. Keep every constant in `loglik`; if the density is "
        "right, the rule is too coarse for it (raise `nodes`), or the score's moments are "
        "infinite (use method='ib')."
    ),
    Status.REPLICATES_FAILED: (
        "The initial estimator failed on more than half of the simulated data sets. "
        "Use one that always exists, such as initial='mean'."
    ),
}


def code(status: Status) -> Array:
    return jnp.asarray(status.value, jnp.int32)


def succeeded(status: Array) -> Array:
    return status == Status.CONVERGED.value


def has_estimate(status: Any) -> Any:
    """For a reported status. Inside a fit, `BOUNDARY` is still plain `CONVERGED`."""
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)


def require(condition: ArrayLike, otherwise: Status) -> Array:
    """`CONVERGED` where the condition holds."""
    return jnp.where(condition, code(Status.CONVERGED), code(otherwise))


def first_failure(*statuses: Array) -> Array:
    """The first status that is not a success, or else the last."""
    outcome = statuses[-1]
    for status in reversed(statuses[:-1]):
        outcome = jnp.where(succeeded(status), outcome, status)
    return outcome
