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
    """The last parameter is σ² ≥ 0, and ρ may come as near to ±1 as can be computed.

    Where σ² is zero, ρ has no effect. Steps then leave it where it is, and it is reported as NaN.
    """

    cone: Intervals
    unit: Callable[[Array], Array]
    """Return a typical variance for these data, which sets the scale of the starting values."""

    rho: int
    """Its place."""

    @classmethod
    def of(
        cls,
        free: Geometry,
        rho: int,
        vanishing: np.ndarray,
        unit: Callable[[Array], Array],
        typical: Array,
    ) -> "Stationary":
        """The parameters in the `vanishing` places may be zero too. `typical` is σ²'s order."""
        eps, places = float(jnp.finfo(free.dtype).eps), np.append(vanishing, [rho, free.size - 1])
        limit = 1 - eps**0.4
        lower, upper = np.where(places == rho, [[-limit], [limit]], [[0.0], [np.inf]]).astype(
            free.dtype
        )
        gaps = eps**0.75 * jnp.where(places == free.size - 1, typical, 1)
        cone = Intervals.between(places, lower, upper, gaps)
        return cls(free.space, free.template, free.coefficients, cone=cone, unit=unit, rho=rho)

    @property
    def _is_rho(self) -> np.ndarray:
        return np.arange(self.size) == self.rho

    def without_effect(self, position: Array) -> Array:
        return self._is_rho & (self.snapped(position)[-1] <= 0)

    def spread_starts(self, start: Array) -> Array:
        """Return starts with several values of ρ, on which the score of a zero variance depends."""
        rho, share = _SPREAD.T.astype(start.dtype)
        starts = jnp.tile(start, (len(rho), 1)).at[:, self.rho].set(rho)
        return jax.vmap(self.clip)(starts.at[:, -1].set(share * self.unit(start)))

    def may_hide(self, position: Array, variances: Array) -> Array:
        """Tell whether σ² is so weakly determined that the likelihood may peak at another ρ too."""
        return self.on_boundary(position) | (position[-1] < 2 * jnp.sqrt(variances[-1]))

    def has_pole(self, function: Callable[[Array], Array], position: Array, errors: Scalar) -> bool:
        """Return False, since the likelihood stays finite at these limits."""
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
        at_limit = abs(self.snapped(fit.position)[self.rho]) >= self.cone.upper[-2]
        unknown = self._is_rho & (at_limit | self.without_effect(fit.position))
        unknown |= False if fit.unknown_errors is None else fit.unknown_errors
        estimate = super().report(fit._replace(unknown_errors=unknown))
        params = jnp.where(is_idle, jnp.nan, self.flatten(estimate.params))
        return replace(estimate, params=self.unravel(params))
