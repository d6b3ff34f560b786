"""What a fit returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.numerics.status import Status, first_failure, has_estimate, succeeded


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

    @property
    def converged(self) -> Array:
        """Whether there is an estimate, inside the parameter space or on its boundary."""
        return has_estimate(self.status)

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line with a count for each status that occurs."""
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        found = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        total = np.size(self.status)
        return "\n".join(f"{count} of {total}: {Status(code).message}" for code, count in found)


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


def report(likelihood: Likelihood, fit: Fit) -> Estimate:
    def or_nan(values: Array) -> Array:
        return jnp.where(succeeded(fit.status), values, jnp.nan)

    def spread(working: Any) -> tuple[Any, Any]:
        if working is None:
            return None, None
        cov, variances = map(or_nan, likelihood.space.report_errors(working))
        if unknown is not None:
            cov = jnp.where(unknown | unknown[:, None], jnp.nan, cov)
            variances = jnp.diagonal(cov)
        return cov, likelihood.unravel(jnp.sqrt(variances))

    position, status = fit.position, fit.status
    if likelihood.cone is not None:
        on_boundary = succeeded(status) & likelihood.cone.touches(position)
        position = likelihood.cone.snap(position)
        status = jnp.where(on_boundary, Status.BOUNDARY.value, status)
    values = or_nan(likelihood.space.to_reported(position))
    unknown = fit.unknown_errors
    if likelihood.cone is not None and likelihood.cone.idle:
        idle = on_boundary & likelihood.cone.idle_mask(position)
        values = jnp.where(idle, jnp.nan, values)
        unknown = idle if unknown is None else idle | unknown
    cov, se = spread(fit.cov)
    return Estimate(
        params=likelihood.unravel(values),
        se=se,
        cov=cov,
        status=status,
        iterations=fit.iterations,
        mc_se=spread(fit.mc_cov)[1],
        diagnostics=fit.diagnostics or {},
    )
