"""How a computation ended."""

from collections.abc import Collection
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
    NOT_SMOOTH = 11
    FUNCTION_FAILED = 12

    @property
    def message(self) -> str:
        """The cause and the usual remedy. `Estimate.message` fits that to the model and method."""
        return explain(self, ("mean", "median", "ib", "init"))


_CAUSES = {
    Status.BOUNDARY: (
        "The fit converged on the boundary: a variance is zero, or another parameter has reached "
        "its limit. The estimate is valid, but Wald intervals for those parameters are not."
    ),
    Status.COARSE_GRID: (
        "An approximation is too coarse for these data, and the estimate may be an artefact of it. "
        "For random effects leave out `approximation` and `nodes`, or simplify the effects. For "
        "means over draws set their number: `nodes` of a `Model`, or with effects `draws`."
    ),
    Status.CONVERGED: "The fit converged.",
    Status.DIVERGED: (
        "An estimate is infinite: the fit keeps improving as it grows, as under separation."
    ),
    Status.OUT_OF_RANGE: (
        "The estimate lies on or beyond the edge of the parameter space, or the equation has no "
        "root inside it. Try another link, parameterisation or method."
    ),
    Status.SINGULAR: (
        "The information is not positive definite, so the data do not identify every parameter. "
        "Remove redundant parameters or collinear columns."
    ),
    Status.STALLED: (
        "No root of the estimating equation was found. There may be none: "
        "try a higher `max_iterations` or another method."
    ),
    Status.INVALID_START: (
        "The model is not finite at the starting values. Check the data for NaN and infinity."
    ),
    Status.INVALID_DATA: (
        "The data are outside the model's range, or a weight is negative or not finite. Methods "
        "that simulate need whole-number weights, and under `jit` only 0 and 1: repeat the rows."
    ),
    Status.BAD_MASS: (
        "The expectations failed their checks. Either the density does not have mass 1 over its "
        "`support` (keep every constant in `loglik`), or it disagrees with `quantile`, `simulate` "
        "or `expected_loglik`, or the rule is too coarse (raise `nodes`; for atoms and kinks give "
        "`quantile` and no `support`), or the model is not regular: the score's moments are "
        "infinite, or the support depends on a parameter."
    ),
    Status.REPLICATES_FAILED: (
        "The initial estimator failed on more than half of the simulated data sets."
    ),
    Status.NOT_SMOOTH: (
        "The log-likelihood is not smooth in the parameters, and this method needs its "
        "derivatives. It has a kink, as from `abs` or `maximum`, or a jump, as where the support "
        "depends on a parameter. A kink can be smoothed, with sqrt(r**2 + 1e-4) for abs(r)."
    ),
    Status.FUNCTION_FAILED: "The function raised an exception, or its estimate is not finite.",
}
_NO_FINITE_ROOT = (
    "The search for a root of the adjusted equation ran to infinity. There may be none, even where "
    "method='ml' has an estimate. Try that, another method, or a simpler model."
)
_OWN_ESTIMATOR = (
    "Or write any estimator as a function f(y, x), and use methods.IterativeBootstrap(initial=f)."
)
# For each status, the first of these remedies that applies is given.
_REMEDIES = {
    Status.DIVERGED: {
        "mean": "Try method='mean' or method='median', which are often finite in such a case.",
        "jeffreys": "Try method='jeffreys', which is often finite in such a case.",
        "penalised": "Simplify the model, or bound that parameter with methods.Penalised.",
    },
    Status.SINGULAR: {"init": "Or try another `init`."},
    Status.STALLED: {"init": "Or try another `init`."},
    Status.INVALID_START: {"init": "Give an `init` inside the parameter space."},
    Status.BAD_MASS: {"ib": _OWN_ESTIMATOR},
    Status.NOT_SMOOTH: {"ib": _OWN_ESTIMATOR},
    Status.REPLICATES_FAILED: {"mean": "Use one that always exists, such as initial='mean'."},
}


def explain(status: int, remedies: Collection[str], cause: str | None = None) -> str:
    """The `cause`, or else the status's usual ones, and the best of the `remedies` for it."""
    if status == Status.DIVERGED and "adjusted" in remedies:
        return cause or _NO_FINITE_ROOT
    fitting = [text for name, text in _REMEDIES.get(Status(status), {}).items() if name in remedies]
    return " ".join([cause or _CAUSES[Status(status)], *fitting[:1]])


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
