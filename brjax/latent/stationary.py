"""The parameter space of an AR(1) process: its correlation ρ and its marginal variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.geometry.base import Geometry
from brjax.core.geometry.boundary import Bounded
from brjax.numerics.arrow import Matrix
from brjax.numerics.intervals import Intervals
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import succeeded
from brjax.numerics.types import Scalar

_SPREAD = np.array(
    [[-1, 0.01], [-0.9, 0.1], [-0.5, 0.125], [0.3, 0.125], [0.7, 0.125], [0.95, 0.125]]
)
"""Each row is a starting value: ρ, and σ² as a share of a typical variance.

Near ρ = −1 only a small variance can raise the likelihood.
"""


@dataclass(frozen=True, kw_only=True)
class Stationary(Bounded):
    """The last two parameters are ρ, which may come as near to ±1 as can be computed, and σ² ≥ 0.

    Where σ² is zero, ρ has no effect. Steps then leave it where it is, and it is reported as NaN.
    """

    unit: Callable[[Array], Array]
    """Return a typical variance for these data, which sets the scale of the starting values."""

    @classmethod
    def of(cls, free: Geometry, unit: Callable[[Array], Array]) -> "Stationary":
        eps = float(jnp.finfo(free.dtype).eps)
        limit = 1 - eps**0.4
        lower, upper = np.array([[-limit, 0], [limit, np.inf]], free.dtype)
        cone = Intervals.between(
            np.arange(free.size - 2, free.size), lower, upper, jnp.full(2, eps**0.75, free.dtype)
        )
        return cls(free.space, free.template, free.coefficients, cone=cone, unit=unit)

    @property
    def _is_rho(self) -> np.ndarray:
        return np.arange(self.size) == self.size - 2

    def without_effect(self, position: Array) -> Array:
        return self._is_rho & (self.snapped(position)[-1] <= 0)

    def spread_starts(self, start: Array) -> Array:
        """Return starts with several values of ρ, on which the score of a zero variance depends."""
        rho, share = _SPREAD.T.astype(start.dtype)
        starts = jnp.tile(start, (len(rho), 1)).at[:, -2].set(rho)
        return jax.vmap(self.clip)(starts.at[:, -1].set(share * self.unit(start)))

    def may_hide(self, position: Array, variances: Array) -> Array:
        """Tell whether σ² is so weakly determined that the likelihood may peak at another ρ too."""
        return self.on_boundary(position) | (position[-1] < 2 * jnp.sqrt(variances[-1]))

    def has_pole(self, function: Callable[[Array], Array], position: Array, errors: Scalar) -> bool:
        """Return False, since the likelihood of counts cannot be infinite at a limit."""
        return False

    def boundary_curvature(self, position: Array, score: Array) -> Array:
        return super().boundary_curvature(position, score) + jnp.diag(self._is_rho)

    def confine(self, position: Array, free: Evaluation, inverse: Matrix) -> Evaluation:
        confined = super().confine(position, free, inverse)
        held = self.without_effect(position) * (position - jax.lax.stop_gradient(position))
        return confined._replace(residual=confined.residual + held)

    def report(self, fit: Fit) -> Estimate:
        is_idle = succeeded(fit.status) & self.without_effect(fit.position)
        # On either boundary ρ has no standard error.
        unknown = self._is_rho & self.on_boundary(fit.position)
        unknown |= False if fit.unknown_errors is None else fit.unknown_errors
        estimate = super().report(fit._replace(unknown_errors=unknown))
        params = jnp.where(is_idle, jnp.nan, self.flatten(estimate.params))
        return replace(estimate, params=self.unravel(params))
