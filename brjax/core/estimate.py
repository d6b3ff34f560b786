"""What a fit returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from brjax.core import advice
from brjax.numerics.status import Status, explain, first_failure, has_estimate, require
from brjax.numerics.trees import all_finite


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
    """

    params: Any
    se: Any
    cov: Array | None
    status: Array
    iterations: Array
    mc_se: Any
    diagnostics: dict[str, Array]
    _remedies: Array | None = eqx.field(default=None, repr=False)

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

    def _explain(self, status: int) -> str:
        substituted = np.asarray(self.diagnostics.get("on_covariance_scale", False))
        if status == Status.BOUNDARY and substituted.any():
            return (
                "The estimate is on the boundary, or no root was found short of it on the chosen "
                "scale. Where `diagnostics['on_covariance_scale']` is true, it is the estimate of "
                "parameterisation='covariance'."
            )
        if self._remedies is None or np.size(self._remedies) == 0:
            return Status(status).message
        return explain(status, advice.decode(int(np.ravel(self._remedies)[0])))


class Fit(NamedTuple):
    """An estimator's result in working coordinates. After a failure, its last iterate."""

    position: Array
    cov: Array | None
    status: Array
    iterations: Array
    mc_cov: Array | None = None
    diagnostics: dict[str, Array] | None = None
    unknown_errors: Array | None = None
    """A mask of the parameters for which the method has no standard error."""

    def unless(self, *statuses: Array) -> "Fit":
        """This fit, with an earlier failure taking the place of its own status."""
        return self._replace(status=first_failure(*statuses, self.status))

    def with_covariance(self, cov: Any, expectations_hold: Array | bool = True) -> "Fit":
        """With a covariance that was worked out at the estimate, and its checks."""
        accurate = require(expectations_hold, Status.BAD_MASS)
        status = first_failure(self.status, accurate, require(all_finite(cov), Status.SINGULAR))
        return self._replace(cov=cov, status=status)
