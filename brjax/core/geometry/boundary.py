"""The geometries of models with variances or correlations, whose estimates can reach a boundary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.geometry.base import Find, Geometry
from brjax.core.spaces.base import Space
from brjax.core.spaces.sums import Sums
from brjax.numerics import arrow, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.cone import Cone, pack, triangle
from brjax.numerics.elimination import eliminate
from brjax.numerics.restarts import Starts
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, succeeded
from brjax.numerics.types import AnyArray, PyTree, Scalar

_UNEQUAL = 3.5
"""Two groups can make two maxima once the ratio of their precisions exceeds 2 + √3."""
_RIVAL_RATIO, _RIVAL_SCALES = 8, 7


@dataclass(frozen=True, kw_only=True)
class Bounded(Geometry):
    """Some parameters lie in a closed `cone`, and no step leaves it."""

    cone: Cone

    @property
    def projection(self) -> Callable[[Array], Array]:
        return self.clip

    @property
    def is_unconstrained(self) -> bool:
        return False

    @property
    def start_tolerance(self) -> None:
        """The default, since `rescue` may report that fit."""

    @property
    def unbounded(self) -> np.ndarray:
        return ~np.isin(np.arange(self.size), np.arange(self.size)[self.cone.span])

    def clip(self, position: Array) -> Array:
        return self.cone.clip(position)

    def snapped(self, position: Array) -> Array:
        return self.cone.snap(position)

    def can_clip(self, position: Array) -> Array:
        return self.contains(position) | self.cone.has_regular_boundary

    def has_finite_bias(self, position: Array) -> Array:
        return ~self.on_boundary(position) | self.cone.has_regular_boundary

    def rival_starts(self, start: Array, precisions: list[Array]) -> Starts:
        """Groups of very unequal precision can each make a maximum, at their own scale."""
        starts, used, steps = [], [], np.arange(_RIVAL_SCALES, dtype=start.dtype)
        first = self.cone.first
        for size, own in zip(self.cone.sizes, precisions, strict=True):
            least = jnp.maximum(jnp.where(own > 0, own, jnp.inf).min(), 1e-6 * own.max())
            variances = jnp.append(0, 2 / least / _RIVAL_RATIO**steps)
            needed = jnp.append(True, _RIVAL_RATIO**steps <= own.max() / least)
            matrices = variances[:, None] * pack(np.eye(size, dtype=start.dtype))
            span = slice(first, first := first + triangle(size))
            starts.append(jnp.tile(start, (len(variances), 1)).at[:, span].set(matrices))
            used.append(needed & (own.max() > _UNEQUAL * least))
        return Starts(jax.vmap(self.clip)(jnp.concatenate(starts)), jnp.concatenate(used))

    def spread_starts(self, start: Array) -> Array | None:
        return self.cone.spread(start)

    def may_hide(self, position: Array, variances: Array) -> Array:
        return self.cone.may_hide(position, variances)

    def has_pole(
        self, function: Callable[[Array], Array], position: Array, errors: Scalar
    ) -> Array | bool:
        return self.cone.has_pole(function, position, errors)

    def contains(self, position: Array) -> Array:
        return self.cone.contains(position)

    def on_boundary(self, position: Array) -> Array:
        return self.cone.touches(position)

    def boundary_curvature(self, position: Array, score: Array) -> Array:
        return self.cone.curvature(position, score)

    def covariance(self, position: Array, information: Any, score: Array) -> Any:
        added = jnp.where(self.on_boundary(position), self.boundary_curvature(position, score), 0)
        return arrow.invert_positive(information + added).matrix

    def step_metric(self, position: Array, information: Matrix, score: Array) -> Matrix:
        inverse = arrow.invert_positive(information).matrix
        shifted, _ = arrow.invert_shifted(information, self.boundary_curvature(position, score))
        return jnp.where(jnp.isfinite(inverse), inverse, shifted)

    def shorten(self, position: Array, step: Array, inverse: Any) -> Array:
        return self.cone.shorten(position, step, inverse)[0]

    def confine(self, position: Array, free: Evaluation, inverse: Any) -> Evaluation:
        return self.cone.confine(position, free, inverse)

    def confine_restricted(
        self, position: Array, free: Evaluation, inverse: Any, information: Any, *restriction: Array
    ) -> Evaluation:
        # Clipping a covariance matrix can undo the restriction, so the step restores it.
        fixed, back = restriction
        back -= inverse @ information @ back
        score = free.score + fixed @ information @ free.step + information @ back
        return self.confine(position, free._replace(step=free.step + back, score=score), inverse)

    def rescue(self, fit: Fit, plain: Fit, reported: Callable[[Fit], Fit]) -> Fit:
        # Near a maximum on the boundary, the observed information may be definite nowhere.
        plain = reported(plain)
        kept = ~succeeded(fit.status) & succeeded(plain.status) & self.on_boundary(plain.position)
        position, cov, status = trees.select(
            kept, *((own.position, own.cov, own.status) for own in (plain, fit))
        )
        diagnostics = {**(fit.diagnostics or {}), "unadjusted": kept}
        mc_cov = None if fit.mc_cov is None else jnp.where(kept, 0, fit.mc_cov)
        return Fit(position, cov, status, fit.iterations, mc_cov, diagnostics)

    def report(self, fit: Fit) -> Estimate:
        on_boundary = succeeded(fit.status) & self.on_boundary(fit.position)
        estimate = super().report(fit._replace(position=self.snapped(fit.position)))
        return replace(estimate, status=jnp.where(on_boundary, Status.BOUNDARY.value, fit.status))


def geometry_of(space: Space, template: PyTree, coefficients: int, cone: Cone | None) -> Geometry:
    if cone is None:
        return Geometry(space, template, coefficients)
    return Bounded(space, template, coefficients, cone=cone)


@dataclass(frozen=True, kw_only=True)
class Rescaled(Bounded):
    """Bias is reduced in φ = forward(position), such as a covariance matrix's Cholesky factor."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]

    def to_scale(self, position: Array) -> Array:
        return self.forward(position)

    def from_scale(self, values: Array) -> Array:
        return self.backward(values)

    def log_jacobian(self, position: Array) -> Array:
        return jnp.linalg.slogdet(self._slope(position))[1]

    def mean_on_scale(
        self, adjustment: Array, position: Array, information: Any, cov: Any
    ) -> Array:
        return adjustment - information @ self._offset(position, cov, False)

    def bias_from_scale(self, position: Array, cov: Array) -> Array:
        return -self._offset(position, self.space.to_working(self.space.to_working(cov).T), False)

    def median_shift(
        self,
        position: Array,
        cov: Any,
        chosen: AnyArray | bool,
        table: Sums,
        terms: dict[str, float],
    ) -> Array:
        slope = self._slope(position)
        columns = cov @ slope.T
        shift = table.cubes(terms, columns) / jnp.diagonal(slope @ columns)
        shift = self._to_working(position, jnp.where(chosen, shift, 0))
        return shift + self._offset(position, cov, chosen) - self._offset(position, cov, False)

    def steering(self, position: Array, cov: Any, by_median: Any) -> tuple[Any, Array]:
        """Smaller than `cov`, since near the boundary the offset changes very fast."""
        position, cov = jax.lax.stop_gradient((position, cov))
        _, factor, inverse_factor, _ = eliminate(cov)
        change = jax.jacfwd(self._offset)(position, cov, by_median)
        change = inverse_factor.T @ change @ factor.T
        squares, vectors = jnp.linalg.eigh(change @ change.T + change.T @ change)
        half = vectors.T @ factor
        return half.T @ (half / jnp.sqrt(1 + abs(squares))[:, None]), jnp.ones((), bool)

    def has_finite_bias(self, position: Array) -> Array:
        return ~self.on_boundary(position)

    def solve(self, find: Find, start: Array) -> Fit:
        # The adjustment is infinite where a variance is zero, and may have no root. The root on
        # the scale of the covariances is a start, and then also a substitute.
        plain = find(
            Bounded(self.space, self.template, self.coefficients, cone=self.cone), start, True
        )
        assert plain.cov is not None
        on_boundary = succeeded(plain.status) & self.on_boundary(plain.position)
        inside = self.cone.inflate(plain.position, plain.cov)
        fit = find(self, jnp.where(on_boundary, inside, plain.position), False)
        rootless = succeeded(plain.status) & ~succeeded(fit.status)
        return trees.select(rootless, plain, fit)._replace(
            iterations=plain.iterations + fit.iterations,
            diagnostics={"on_covariance_scale": rootless},
        )

    def report(self, fit: Fit) -> Estimate:
        estimate = super().report(fit)
        substituted = succeeded(fit.status) & estimate.diagnostics.get("on_covariance_scale", False)
        return replace(
            estimate, status=jnp.where(substituted, Status.BOUNDARY.value, estimate.status)
        )

    def _slope(self, position: Array) -> Array:
        return jax.jacfwd(self.forward)(position)

    def _to_working(self, position: Array, change: Array) -> Array:
        """A small change in φ, as one in the position."""
        return jax.jvp(self.backward, (self.forward(position),), (change,))[1]

    def _offset(self, position: Array, cov: Array, by_median: AnyArray | bool) -> Array:
        """What the curvature of `forward` adds to φ's mean or median bias, as a move."""
        slope, curvature = self._slope(position), jax.jacfwd(self._slope)(position)
        columns = slope @ cov
        along = jnp.einsum("rab,ra,rb->r", curvature, columns, columns)
        bias = jnp.sum(curvature * cov, (1, 2))
        bias -= jnp.where(by_median, along / jnp.sum(columns * slope, 1), 0)
        return self._to_working(position, bias / 2)
