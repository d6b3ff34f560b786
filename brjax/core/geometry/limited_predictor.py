"""The geometry of a model whose linear predictor has a range, as a probability under a log link."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.geometry.base import Geometry
from brjax.numerics import polytope
from brjax.numerics.arrow import Matrix
from brjax.numerics.linalg import invert_positive
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, succeeded

_LEAST_WEIGHT = 1e-4
_LEAST_START = -10.0


@dataclass(frozen=True, kw_only=True)
class LimitedPredictor(Geometry):
    """The information is infinite at the ends, so estimates keep a small margin from them."""

    design: Array
    """In working coordinates."""
    offset: Array
    ends: tuple[float, float]
    weights: Array
    """Each row's size. Those of size zero have no limits."""

    @property
    def projection(self) -> Callable[[Array], Array]:
        return self.clip

    @property
    def is_unconstrained(self) -> bool:
        return False

    @property
    def unbounded(self) -> np.ndarray:
        return np.zeros(self.size, bool)

    def clip(self, position: Array) -> Array:
        identity = jnp.eye(self.size, dtype=self.dtype)
        return position + self.shorten(position, jnp.zeros_like(position), identity)

    def usable_start(self, start: Array, allowed: Array | None = None) -> Array:
        if allowed is None:
            # Far down the log link, the information is too small to take a step by.
            lowest = jnp.where(self.weights > 0, self.design @ start, 0).min()
            start *= _LEAST_START / jnp.minimum(lowest, _LEAST_START)
            allowed = jnp.eye(self.size, dtype=self.dtype)
        near = start + self.shorten(start, jnp.zeros_like(start), allowed)
        normals, slack = self._inequalities(near)
        inside = polytope.shorten(0 * near, allowed, normals, slack - 1e-3, self._margin)
        return jax.lax.stop_gradient(near + jnp.where(inside.is_feasible, inside.step, 0))

    def contains(self, position: Array) -> Array:
        return self._inequalities(position)[1].min() > -self._margin

    def on_boundary(self, position: Array) -> Array:
        return self._inequalities(position)[1].min() < 9 * self._margin

    def has_finite_information(self, position: Array) -> Array:
        return ~self.on_boundary(position)

    def has_finite_bias(self, position: Array) -> Array:
        return self.has_finite_information(position)

    def added_curvature(self, position: Array, of_adjustment: Callable[[], Array]) -> Array:
        """Under the log link a success adds nothing to the observed information."""
        curvature = jax.lax.stop_gradient(of_adjustment())
        values, axes = jnp.linalg.eigh((curvature + curvature.T) / 2)
        return (axes * jnp.maximum(values, 0)) @ axes.T + _LEAST_WEIGHT * self._gram(position)

    def shorten(self, position: Array, step: Array, inverse: Any) -> Array:
        return self._shortened(position, step, inverse).step

    def confine(self, position: Array, free: Evaluation, inverse: Any) -> Evaluation:
        step, force, is_feasible = self._shortened(position, free.step, inverse)
        score = free.score - force
        return free._replace(
            residual=step,
            step=step,
            size=jnp.sqrt(jnp.abs(step @ score)),
            score=score,
            variance=jnp.diagonal(invert_positive(self._gram(position)).matrix),
            definite=free.definite & is_feasible,
        )

    def confine_restricted(
        self,
        position: Array,
        free: Evaluation,
        inverse: Matrix,
        information: Matrix,
        *restriction: Array,
    ) -> Evaluation:
        found = self.confine(position, free, inverse)
        held, back = restriction
        return found._replace(
            residual=found.residual + back, score=found.score - held @ found.score
        )

    def report(self, fit: Fit) -> Estimate:
        on_boundary = succeeded(fit.status) & self.on_boundary(fit.position)
        status = jnp.where(on_boundary, Status.BOUNDARY.value, fit.status)
        return replace(super().report(fit), status=status)

    @property
    def _margin(self) -> float:
        return 1e-8 if self.dtype == jnp.float64 else 1e-4

    def _gram(self, position: Array) -> Array:
        """An information that is regular at the ends, and vanishes as a predictor goes to −∞."""
        predictor = jax.lax.stop_gradient(self.design @ position + self.offset)
        weights = jnp.where(self.weights > 0, self.weights * jnp.exp(jnp.minimum(predictor, 0)), 0)
        return (self.design.T * weights) @ self.design

    def _shortened(self, position: Array, step: Array, inverse: Array) -> polytope.Shortened:
        return polytope.shorten(step, inverse, *self._inequalities(position), self._margin / 100)

    def _inequalities(self, position: Array) -> tuple[Array, Array]:
        """A step must keep `normals @ step ≤ slack`."""
        predictor, used = self.design @ position + self.offset, self.weights > 0
        sides = [
            (sign, end) for sign, end in zip((-1, 1), self.ends, strict=True) if np.isfinite(end)
        ]
        normals = [sign * used[:, None] * self.design for sign, _ in sides]
        slack = [jnp.where(used, sign * (end - predictor) - self._margin, 1) for sign, end in sides]
        return jnp.concatenate(normals), jnp.concatenate(slack)
