"""The parameter space: its coordinates, its boundary, and the scale on which bias is reduced.

`Geometry` is that of an unconstrained model. Each subclass changes only what differs for it, so
estimators make the same calls for all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.spaces.base import Space
from brjax.core.spaces.sums import Sums
from brjax.numerics import arrow, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.restarts import Starts
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import succeeded
from brjax.numerics.types import AnyArray, PyTree, Scalar

Find = Callable[["Geometry", Array, bool], Fit]
"""Solves a method's equation, given a geometry, a start, and whether to expect a root."""


@dataclass(frozen=True)
class Geometry:
    """A *position* is a flat vector in the working coordinates of `space`."""

    space: Space
    template: PyTree
    """A pytree shaped like the parameters."""
    coefficients: int | None = None
    """How many of the first parameters are regression coefficients, if the rest are not."""

    # Coordinates

    @property
    def size(self) -> int:
        return trees.size(self.template)

    @property
    def shared(self) -> int:
        """How many parameters are not some stratum's own. They come first."""
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.template)[0].dtype

    def unravel(self, flat: Array) -> PyTree:
        return ravel_pytree(self.template)[1](flat)

    def flatten(self, params: PyTree) -> Array:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
        if len(flat) != self.size:
            raise ValueError(f"The model has {self.size} parameters, but {len(flat)} were given.")
        return flat.astype(self.dtype)

    def params(self, position: Array) -> PyTree:
        return self.unravel(self.space.to_reported(position))

    def position(self, params: PyTree) -> Array:
        """Of a pytree, or a flat vector, of parameters."""
        return self.space.to_working(self.flatten(params))

    def select(self, keys: tuple[str | int, ...], argument: str) -> np.ndarray:
        """A flat mask of the parameters with these keys, flat indices, or names in a summary."""
        paths = jax.tree.leaves_with_path(self.template)
        owners = [{getattr(e, "key", getattr(e, "name", None)) for e in path} for path, _ in paths]
        names = sorted({str(name) for owner in owners for name in owner if name is not None})
        if any(isinstance(key, str) and key not in names for key in keys):
            places = {name: place for place, name in enumerate(trees.names(self.template))}
            keys = tuple(key if key in names else places.get(str(key), key) for key in keys)
        for key in keys:
            if key not in names and (isinstance(key, str) or key not in range(self.size)):
                raise ValueError(
                    f"`{argument}` names {key!r}, which is neither a key of the parameters "
                    f"({names}), nor a name such as {trees.names(self.template)[0]!r}, nor an "
                    f"index below {self.size}."
                )
        named = np.repeat([bool(owner & set(keys)) for owner in owners], [a.size for _, a in paths])
        named[[key for key in keys if not isinstance(key, str)]] = True
        return named

    def default_dispersion(self) -> tuple[str | int, ...]:
        """What `Mixed` takes as dispersion parameters."""
        if self.coefficients is not None:
            return tuple(range(self.coefficients, self.size))
        return () if len(jax.tree.leaves(self.template)) == 1 else ("dispersion",)

    def default_interest(self) -> tuple[int, ...]:
        """What a modified profile likelihood takes as the parameters of interest."""
        if self.coefficients in (None, self.size):
            raise ValueError("Name the parameters of interest, as in ModifiedProfile(interest=0).")
        return tuple(range(self.coefficients or 0, self.size))

    def require_dense(self, subject: str) -> None:
        """For what needs matrices with a row for every parameter."""

    def curvature(self, gradient: Callable[[Array], Array], position: Array) -> Matrix:
        """Minus the Jacobian of a gradient, in the form that informations have here."""
        return -jax.jacfwd(gradient)(position)

    # The boundary

    @property
    def projection(self) -> Callable[[Array], Array] | None:
        """`clip`, for solvers, or None if it changes nothing."""
        return None

    @property
    def unbounded(self) -> np.ndarray:
        """A mask of the coordinates that have no boundary."""
        return np.ones(self.size, bool)

    def clip(self, position: Array) -> Array:
        """The nearest position in the parameter space."""
        return position

    def usable_start(self, start: Array, allowed: Array | None = None) -> Array:
        """One from which a solver can move. `allowed` projects on the changes that may be made."""
        return start

    def snapped(self, position: Array) -> Array:
        """Exactly on the boundary, if it is all but there."""
        return position

    def can_clip(self, position: Array) -> Array:
        """Whether `clip` makes a valid estimate of this one."""
        return jnp.ones((), bool)

    def rival_starts(self, start: Array, precisions: list[Array]) -> Starts:
        """Those that may lead to other maxima, given what each group tells about its effect."""
        raise NotImplementedError

    def spread_starts(self, start: Array) -> Array | None:
        """Rows of positions across the parameter space, if it has a scale of its own."""
        return None

    def may_hide(self, position: Array, variances: Array) -> Array:
        """Whether a maximum here leaves room for a higher one from the `spread_starts`.

        `variances` are those of the estimates.
        """
        return jnp.zeros((), bool)

    def failure(self, status: Array, maximises: bool) -> Array:
        """How a solver that moved from its start ended, in terms that are true of this space."""
        return status

    def has_pole(
        self, function: Callable[[Array], Array], position: Array, errors: Scalar
    ) -> Array | bool:
        """Whether the function is infinite at a limit that is very near, given these errors."""
        return False

    def contains(self, position: Array) -> Array:
        return jnp.ones((), bool)

    def without_effect(self, position: Array) -> AnyArray:
        """Return a mask of the shared parameters on which the likelihood does not depend here."""
        return np.zeros(self.shared, bool)

    def on_boundary(self, position: Array) -> Array:
        return jnp.zeros((), bool)

    def has_finite_information(self, position: Array) -> Array:
        return jnp.ones((), bool)

    def added_curvature(self, position: Array, of_adjustment: Callable[[], Array]) -> Array | None:
        """If steps must be Newton's, what they add to the observed information."""
        return None

    def boundary_curvature(self, position: Array, score: Array) -> Array | None:
        """What the boundary adds to an information, where the score points across it."""
        return None

    def covariance(self, position: Array, information: Matrix, score: Array) -> Any:
        """The inverse information, taking parameters that are held on the boundary as known."""
        return arrow.invert_positive(information).matrix

    def step_metric(self, position: Array, information: Matrix, score: Array) -> Matrix:
        """The inverse information, for a step that must exist on the boundary too."""
        return arrow.invert_positive(information).matrix

    def shorten(self, position: Array, step: Array, inverse: Matrix) -> Array:
        """The nearest step that stays in the parameter space."""
        return step

    def confine(self, position: Array, free: Evaluation, inverse: Matrix) -> Evaluation:
        """The equation with steps that stay in the parameter space, and roots on its edge."""
        return free

    def confine_restricted(
        self,
        position: Array,
        free: Evaluation,
        inverse: Matrix,
        information: Matrix,
        *restriction: Array,
    ) -> Evaluation:
        """With parameters fixed, given the projection on them and the move to their values."""
        return free

    # The scale of bias reduction

    def to_scale(self, position: Array) -> Array:
        """The coordinates in which to average and to correct."""
        return position

    def from_scale(self, values: Array) -> Array:
        return values

    def log_jacobian(self, position: Array) -> Array:
        """log |det| of the slope of `to_scale`."""
        return jnp.zeros((), position.dtype)

    def mean_on_scale(
        self, adjustment: Array, position: Array, information: Matrix, cov: Matrix
    ) -> Array:
        """The mean-bias adjustment of the working coordinates, made that of the scale."""
        return adjustment

    def bias_from_scale(self, position: Array, cov: Array) -> Array:
        """That of an estimate with this reported covariance, which has none on the scale."""
        return jnp.zeros_like(position)

    def median_shift(
        self,
        position: Array,
        cov: Matrix,
        chosen: AnyArray | bool,
        table: Sums,
        terms: dict[str, float],
    ) -> Array:
        """F of median reduction for the chosen parameters, from a `Table` and its terms."""
        return self.space.to_working(jnp.where(chosen, table.own_cubes(terms, cov), 0))

    def steering(
        self, position: Array, cov: Matrix, by_median: AnyArray | bool
    ) -> tuple[Matrix, Array]:
        """The matrix that turns an adjusted score into a step, and whether it is definite."""
        return cov, jnp.ones((), bool)

    def has_finite_bias(self, position: Array) -> Array:
        return jnp.ones((), bool)

    # Solving and reporting

    @property
    def is_unconstrained(self) -> bool:
        """Whether any dense matrix can steer a solver here."""
        return True

    @property
    def start_tolerance(self) -> float | None:
        """Of a maximum-likelihood fit that serves as a start."""
        return 1e-2

    def allows_consistency(self) -> bool:
        """Whether the number of parameters stays fixed as the sample grows."""
        return True

    def residual(self, score: Array, step: Array) -> Array:
        """The form of an equation to differentiate at its root."""
        return score

    def solve(self, find: Find, start: Array) -> Fit:
        """The root of an equation that depends on the scale."""
        return find(self, start, True)

    def rescue(self, fit: Fit, plain: Fit, reported: Callable[[Fit], Fit]) -> Fit:
        """An adjusted fit, or if it has no root a maximum on the boundary, `reported(plain)`."""
        return fit

    def report(self, fit: Fit) -> Estimate:
        def or_nan(values: Array) -> Array:
            return jnp.where(succeeded(fit.status), values, jnp.nan)

        def spread(working: Matrix | None) -> tuple[Array | None, Array | None]:
            if working is None:
                return None, None
            cov, variances = map(or_nan, self.space.report_errors(working))
            if (unknown := fit.unknown_errors) is not None:
                cov = jnp.where(unknown | unknown[:, None], jnp.nan, cov)
                variances = jnp.diagonal(cov)
            return cov, self.unravel(jnp.sqrt(variances))

        cov, se = spread(fit.cov)
        params = self.unravel(or_nan(self.space.to_reported(fit.position)))
        mc_cov, mc_se = spread(fit.mc_cov)
        found = fit.status, fit.iterations, mc_se, fit.diagnostics or {}
        return Estimate(params, se, cov, *found, _mc_cov=mc_cov)

    def in_space(self, space: Space) -> "Geometry":
        return replace(self, space=space)
