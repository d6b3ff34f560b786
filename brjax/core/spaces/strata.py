"""The space of models with a few parameters for each stratum, whose information is an arrow."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.geometry.base import Geometry
from brjax.core.messages.advice import Refusal
from brjax.core.spaces.base import Directional, Form, Units
from brjax.numerics import arrow
from brjax.numerics.arrow import Arrow, ArrowInverse


class StrataSpace(Directional):
    """Each unit sees one stratum, so one direction can move all strata at once.

    The reported parameters are ψ = basis γ and λ = (its working value) − shift γ.
    """

    eta_axis = 1
    shared: int
    basis: Array
    inverse_basis: Array
    shift: Array
    """Strata × k × p."""

    def _set_up(self, basis: Array, inverse_basis: Array, shift: Array, status: Array) -> None:
        self.basis = basis
        self.inverse_basis = inverse_basis
        self.shift = shift
        self.status = status
        strata, own, self.shared = shift.shape
        self.size, self.width = self.shared + strata * own, self.shared + own
        self.predictor_count = self.width

    @abstractmethod
    def combine(self, head: Array, rest: Array) -> Array:
        """The predictors. `head` is the shared parameters, or a row of them for each stratum."""

    @abstractmethod
    def by_stratum(self, values: Array) -> Array: ...

    def predictors(self, position: Array) -> Array:
        return self.combine(*self._split(position))

    def to_reported(self, working: Array) -> Array:
        head, rest = self._split(working)
        return jnp.append(self.basis @ head, rest - self.shift @ head)

    def to_working(self, reported: Array) -> Array:
        head, rest = self._split(reported)
        head = self.inverse_basis @ head
        return jnp.append(head, rest + self.shift @ head)

    def report_errors(self, working: Any) -> tuple[Array, Array]:
        if not isinstance(working, ArrowInverse):  # of the shared parameters alone
            cov, missing = self.basis @ working @ self.basis.T, self.size - self.shared
            return cov, jnp.pad(jnp.diagonal(cov), (0, missing), constant_values=jnp.nan)
        cov = self.basis @ working.corner @ self.basis.T
        own = ArrowInverse(working.corner, working.slopes + self.shift, working.blocks).diagonal()
        return cov, own.at[: self.shared].set(jnp.diagonal(cov))

    def matrix(self, form: Form, units: Units) -> Any:
        return self._arrow(*self._along(form, units, self._axes(units)))

    def curvature(self, gradient: Callable[[Array], Array], position: Array) -> Arrow:
        """Minus the Jacobian of a gradient in which no two strata meet."""
        axes = self._axes(Units(position, None, None))
        columns = -jax.vmap(lambda axis: jax.jvp(gradient, (position,), (axis,))[1])(axes)
        return self._arrow(*jax.vmap(self._split, 0, -1)(columns))

    def _arrow(self, head: Array, rest: Array) -> Arrow:
        side, blocks = jnp.split(rest, [self.shared], 2)
        return Arrow(head[:, : self.shared], side, side, blocks)

    def general_matrix(self, form: Form, units: Units) -> Arrow:
        found, axes = self.matrix(form, units), self._axes(units)[: self.shared]
        top = self._along(lambda eta, datum, r, s: form(eta, datum, s, r), units, axes)[1]
        return Arrow(found.corner, found.side, top, found.blocks)

    def contract(self, form: Form, units: Units, matrix: Any) -> Array:
        paths, own = arrow.paths(matrix), self._axes(units)[self.shared :]
        local = jnp.pad(matrix.blocks.reshape(-1, len(own)).T, ((0, 0), (self.shared, 0)))
        pairs = (jnp.vstack([paths, own]), jnp.vstack([matrix.corner @ paths, local]))
        return self._map(lambda pair: self._first_slot(form, units, *pair), pairs, units).sum(0)

    def own_cubes(self, form: Form, units: Units, cov: Any) -> Array:
        # A stratum's column is a shared path, plus a move within that stratum alone.
        paths, count = arrow.paths(cov), self.shared
        pairs = jnp.indices((count, count)).reshape(2, -1).T
        shared = self._map(lambda i: paths @ self._first_slot(form, units, *paths[i]), pairs, units)

        def cube(heads: Array) -> Array:
            return jnp.einsum("abc,ia,ib,ic->i", shared.reshape((count,) * 3), heads, heads, heads)

        def within(slopes: Array, local: Array) -> Array:
            heads = -slopes @ cov.corner
            rest = -jnp.sum(cov.slopes * heads[:, None], 2)
            moved = self.combine(heads, rest + local)
            unmoved = self.combine(heads, rest)
            change = self.values(form, units, *[moved] * 3) - self.values(
                form, units, *[unmoved] * 3
            )
            return cube(heads) + self.by_stratum(change)

        own = jax.vmap(within, 1, 1)(cov.slopes + self.shift, cov.blocks)
        return jnp.append(cube(self.basis @ cov.corner), own) / self.report_errors(cov)[1]

    def _split(self, position: Array) -> tuple[Array, Array]:
        return position[: self.shared], position[self.shared :].reshape(self.shift.shape[:2])

    def _axes(self, units: Units) -> Array:
        """Each shared parameter's axis, and then each of a stratum's, in all strata at once."""
        identity = jnp.eye(self.width, dtype=units.eta.dtype)
        own = jnp.tile(identity[:, self.shared :], len(self.shift))
        return jnp.hstack([identity[:, : self.shared], own])

    def _along(self, form: Form, units: Units, axes: Array) -> tuple[Array, Array]:
        columns = self._map(lambda s: self._first_slot(form, units, s), axes, units)
        return jax.vmap(self._split, 0, -1)(columns)


@dataclass(frozen=True)
class Strata(Geometry):
    """The geometry that goes with a `StrataSpace`."""

    space: StrataSpace

    @property
    def shared(self) -> int:
        return self.space.shared

    @property
    def is_unconstrained(self) -> bool:
        return False

    def allows_consistency(self) -> bool:
        return False

    def default_dispersion(self) -> tuple[str | int, ...]:
        return Geometry(self.space, self.template["interest"]).default_dispersion()

    def default_interest(self) -> tuple[int, ...]:
        return tuple(range(self.shared))

    def require_dense(self, subject: str) -> None:
        reason = f"{subject} cannot be used with a parameter for each stratum."
        raise Refusal(reason, "mean", "median")

    def curvature(self, gradient: Callable[[Array], Array], position: Array) -> Arrow:
        return self.space.curvature(gradient, position)

    def residual(self, score: Array, step: Array) -> Array:
        # Implicit derivatives are iterative here, and the step is the better conditioned.
        return step


class UnitStrata(StrataSpace):
    """Each unit is a stratum, and its predictors are the shared parameters and its own."""

    def __init__(self, strata: int, own: int, identity: Array, status: Array) -> None:
        shift = jnp.zeros((strata, own, len(identity)), identity.dtype)
        self._set_up(identity, identity, shift, status)

    def combine(self, head: Array, rest: Array) -> Array:
        return jnp.hstack([jnp.broadcast_to(head, (len(rest), self.shared)), rest]).T

    def by_stratum(self, values: Array) -> Array:
        return values
