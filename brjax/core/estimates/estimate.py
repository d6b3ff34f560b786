"""What a fit returns."""

from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from brjax.core.estimates.delta import delta_method
from brjax.core.estimates.summary import Summary
from brjax.core.estimates.tables import summary_of
from brjax.core.messages import advice
from brjax.core.messages.errors import warn
from brjax.core.options import check_alpha, is_traced
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.settings import float64
from brjax.numerics.status import Status, explain, first_failure, has_estimate, require
from brjax.numerics.trees import all_finite
from brjax.numerics.types import PyTree


class Estimate(eqx.Module):
    """An estimate with its uncertainty. In a batch, every field gains a leading axis.

    A fit that failed has NaN in `params`, `se` and `cov`, and `status` says why.

    Attributes:
        params: The estimates, shaped like `init`.
        se: Their standard errors, shaped like `init`. None above 2,000 parameters.
        cov: Their covariance, in `ravel_pytree` order. None above 2,000 parameters. For a
            `Stratified` model, that of the interest parameters alone.
        status: A `Status`, as an integer.
        iterations: How often the estimating equation was evaluated.
        mc_se: The estimates' Monte Carlo errors, shaped like `init`. None without simulation.
        diagnostics: Figures particular to the method, such as `failed_replicates`.
        loglik: The log-likelihood at the estimate, with no penalty. NaN where there is none.
            After `conditional` it is the conditional log-likelihood.
    """

    params: PyTree
    se: PyTree
    cov: Array | None
    status: Array
    iterations: Array
    mc_se: PyTree
    diagnostics: dict[str, Array]
    _remedies: Array | None = eqx.field(default=None, repr=False)
    _mc_cov: Array | None = eqx.field(default=None, repr=False)
    loglik: Array = eqx.field(default=np.float64(np.nan), kw_only=True)

    @property
    def converged(self) -> Array:
        """Whether there is an estimate, inside the parameter space or on its boundary."""
        return has_estimate(self.status)

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line with a count for each status that occurs."""
        if np.ndim(self.status) == 0:
            return self._explain(int(self.status))
        found = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        total = np.size(self.status)
        return "\n".join(f"{count} of {total}: {self._explain(code)}" for code, count in found)

    def conf_int(self, alpha: float = 0.05) -> tuple[PyTree, PyTree]:
        """Wald's intervals of level 1 − alpha: the lower and upper ends, shaped like `params`."""
        check_alpha(alpha)
        self._require_errors()
        ndtri = jax.scipy.special.ndtri if is_traced(alpha) else NormalDist().inv_cdf
        z = -ndtri(alpha / 2)
        return (
            jax.tree.map(lambda value, se: value - z * se, self.params, self.se),
            jax.tree.map(lambda value, se: value + z * se, self.params, self.se),
        )

    def derive(self, f: Callable[[PyTree], PyTree], correct: bool | str = False) -> "Estimate":
        """The estimate of `f(params)`, any pytree, with its errors by the delta method.

        A curved function of an unbiased estimate is biased. `correct` subtracts ½ tr(cov ∇²f),
        which keeps the bias of a mean-reduced estimate reduced. It does not remove that of `ml`.
        """
        self._require_errors()
        if isinstance(correct, str) and correct != "mean":
            raise ValueError(
                f"`correct` is {correct!r}, but an estimate alone has only the mean correction. "
                "`brjax.focus` has the median one, which needs the model and the data."
            )

        def one(
            params: PyTree, cov: Array | None, mc_cov: Array | None, converged: Array
        ) -> tuple[PyTree, Array]:
            *found, uses_strata, _ = delta_method(f, params, cov, mc_cov, bool(correct))
            return jax.tree.map(lambda a: jnp.where(converged, a, jnp.nan), found), uses_strata

        for _ in np.shape(self.status):
            one = jax.vmap(one)
        on_host = isinstance(self.cov, np.ndarray)
        with float64() if on_host and self.cov.dtype == np.float64 else nullcontext():  # type: ignore[union-attr]
            found, uses_strata = one(self.params, self.cov, self._mc_cov, self.converged)
            params, se, cov, mc_se, mc_cov = (
                jax.tree.map(np.asarray, found) if on_host and not is_traced(uses_strata) else found
            )
            if not is_traced(uses_strata) and np.any(uses_strata & self.converged):
                warn(
                    "`f` uses a stratum's own parameter, which `cov` leaves out: its error is NaN."
                )
        return replace(self, params=params, se=se, cov=cov, mc_se=mc_se, _mc_cov=mc_cov)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table, with `as_html()`. That of a batch describes the spread of its estimates."""
        check_alpha(alpha)
        return summary_of(self, alpha)

    def __repr__(self) -> str:
        if not all(map(_is_concrete, jax.tree.leaves(self))) or not _is_concrete(self.status):
            return eqx.tree_pformat(self)
        shown = {"params": self.params, "se": self.se, "mc_se": self.mc_se}
        with np.printoptions(precision=5, threshold=24, edgeitems=3):
            parts = [
                f"    {name}={jax.tree.map(_Shown, tree)},"
                for name, tree in shown.items()
                if tree is not None
            ]
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        names = {code.value: code.name for code in Status}
        statuses = [
            (f"{count} " if np.ndim(self.status) else "") + names.get(code, str(code))
            for code, count in zip(codes.tolist(), counts, strict=True)
        ]
        return "\n".join(["Estimate(", *parts, f"    status={', '.join(statuses)},", ")"])

    def _require_errors(self) -> None:
        if self.cov is None:
            raise ValueError(
                f"This estimate has no covariance: it has over {DENSE_LIMIT} parameters, or its "
                "method gives none."
            )

    def _with_cause(self, status: int, cause: str) -> "Estimate":
        """The cause is no field, so that all estimates keep one pytree structure."""
        explained = copy(self)
        object.__setattr__(explained, "_causes", {**vars(self).get("_causes", {}), status: cause})
        return explained

    def _explain(self, status: int, found: str | None = None) -> str:
        if cause := vars(self).get("_causes", {}).get(status):
            return cause
        substituted = np.asarray(self.diagnostics.get("on_covariance_scale", False))
        if status == Status.BOUNDARY and substituted.any():
            return (
                "The estimate is on the boundary, or no root was found short of it on the chosen "
                "scale. Where `diagnostics['on_covariance_scale']` is true, it is the estimate of "
                "parameterisation='covariance'."
            )
        if self._remedies is None or np.size(self._remedies) == 0:
            return Status(status).message
        return explain(status, advice.decode(int(np.ravel(self._remedies)[0])), found)


class _Shown:
    """An array that prints as its values alone."""

    def __init__(self, values: ArrayLike) -> None:
        self._values = np.asarray(values)

    def __repr__(self) -> str:
        return " ".join(np.array2string(self._values, separator=", ").split())


def _is_concrete(leaf: object) -> bool:
    return eqx.is_array(leaf) and not is_traced(leaf)


class Root(NamedTuple):
    """What an equation gives at the estimate itself. The check of the answer rests on this."""

    distance: Array
    """The length in standard errors of the step that it asks for, within any bounds."""
    tolerance: Array
    objective: Array
    definite: Array
    """Whether the information behind that step was positive definite."""
    accurate: Array
    """Whether the expectations in the equation passed their checks."""
    has_settled: Array
    """Whether the variances have stopped changing, as they never do on the way to infinity."""
    at_edge: Array
    """Whether the log-likelihood is infinite or undefined a negligible distance away."""
    attracts: Array
    """Whether the equation is known to lead back here along every doubtful direction."""
    account: Array
    """Why the solver stopped, as a status. It can explain a failure, but never decides one."""


class Fit(NamedTuple):
    """An estimator's result in working coordinates. After a failure, its last iterate."""

    position: Float[Array, "p"]
    cov: Array | None
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    mc_cov: Array | None = None
    diagnostics: dict[str, Array] | None = None
    unknown_errors: Array | None = None
    """A mask of the parameters for which the method has no standard error."""
    root: Root | None = None
    """For the check of the answer, if the estimate is a root of an equation."""

    def unless(self, *statuses: Array) -> "Fit":
        """This fit, with an earlier failure taking the place of its own status."""
        return self._replace(status=first_failure(*statuses, self.status))

    def with_covariance(self, cov: Any, expectations_hold: Array | bool = True) -> "Fit":
        """With a covariance that was worked out at the estimate, and its checks."""
        accurate = require(expectations_hold, Status.BAD_MASS)
        status = first_failure(self.status, accurate, require(all_finite(cov), Status.SINGULAR))
        return self._replace(cov=cov, status=status)
