"""Sums over the units of the derivatives of ℓ at the observed responses."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.core.density import Density
from brjax.core.spaces.base import FEW_PREDICTORS, Form, Space, Units, contraction
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import map_chunks
from brjax.numerics.types import PyTree

Terms = TypeVar("Terms")
"""What says which form is wanted."""


class Unit(NamedTuple):
    """One unit's log-likelihood, to be differentiated along directions in its predictors."""

    density: Density
    eta: Float[Array, "k"]
    y: PyTree
    x: PyTree

    def score(self, t: Array, *others: Array) -> Array:
        """ℓ_t, or an estimating function's component t, differentiated along `others`."""
        psi, y, x = self.density.psi, self.y, self.x
        if psi is not None:
            return along(lambda eta: self.density.by_set(psi(eta, y, x) * t), others)(self.eta)
        return along(lambda eta: self.density.objective(eta, y, x), (t, *others))(self.eta)

    def at_mean(self) -> "Unit":
        """Return the unit with its mean as its response, or as it is if the model gives no mean."""
        mean = self.density.mean
        return self if mean is None else self._replace(y=mean(self.eta, self.x))


def along(function: Callable[[Array], Array], directions: Sequence[Array]) -> Callable[..., Array]:
    """The function's derivative in each of the directions in turn."""
    if not directions:
        return function
    inner = along(function, directions[:-1])
    return lambda eta: jax.jvp(inner, (eta,), (directions[-1],))[1]


class Sums(Generic[Terms]):
    """The sums of `Space`, of terms that a subclass knows how to make a form of."""

    space: Space

    def form(self, terms: Terms) -> tuple[Form, Units]:
        raise NotImplementedError

    def vector(self, terms: Terms) -> Array:
        return self.space.vector(*self.form(terms))

    def matrix(self, terms: Terms) -> Any:
        return self.space.matrix(*self.form(terms))

    def contract(self, terms: Terms, matrix: Any) -> Array:
        return self.space.contract(*self.form(terms), matrix)

    def cubes(self, terms: Terms, directions: Array) -> Array:
        return self.space.cubes(*self.form(terms), directions)

    def own_cubes(self, terms: Terms, cov: Matrix) -> Array:
        return self.space.own_cubes(*self.form(terms), cov)


class Observed(Sums[Form]):
    """Terms are functions `(unit, u, v, …)` that are linear in each direction."""

    def __init__(self, density: Density, space: Space, units: Units, position: Array) -> None:
        self.density, self.space, self.units, self._position = density, space, units, position

    def form(self, terms: Callable[..., Array]) -> tuple[Form, Units]:
        def of_unit(eta: Array, datum: PyTree, *directions: Array) -> Array:
            values = terms(Unit(self.density, eta, *datum), *directions)
            return values.sum() if values.ndim else values

        return of_unit, self.units

    def matrix(self, terms: Callable[..., Array]) -> Any:
        if self.density.psi is None:
            return super().matrix(terms)
        return self.space.general_matrix(*self.form(terms))  # ψ's slope need not be symmetric

    def by_set(self, terms: Callable[..., Array], *directions: Array) -> Float[Array, "sets"]:
        """Return the terms for each independent set of rows, without any weights."""

        def of_unit(eta: Array, datum: PyTree, *moves: Array) -> Array:
            return terms(Unit(self.density, eta, *datum), *moves)

        return self.space.each(of_unit, self.units, *map(self.space.predictors, directions)).ravel()

    def objective(self) -> Float[Array, ""]:
        return self._total(self.units.eta)

    def score(self) -> Float[Array, "p"]:
        return self.vector(lambda unit, r: unit.score(r))

    def information(self) -> Any:
        density, units = self.density, self.units
        if density.entrywise is None or density.kernel or len(units.eta) > FEW_PREDICTORS:
            return -self.matrix(lambda unit, r, s: unit.score(r, s))
        hessians = jnp.moveaxis(density.hessians(units.eta, *units.data), -1, 0)
        return -self.space.matrix(contraction, units._replace(data=hessians))

    def _total(self, eta: Array) -> Array:
        units = self.units._replace(eta=eta)
        return self.space.values(lambda e, datum: self.density.objective(e, *datum), units).sum()


class ObservedInOnePass(Observed):
    """For a log-likelihood that is an integral, and so is costly to trace and to evaluate.

    If the information is asked for first, the objective and the score come with it.
    """

    directions = 16
    """How many columns of the information are worked out together."""

    def objective(self) -> Array:
        return self._first_order[0]

    def score(self) -> Array:
        return self._first_order[1]

    def information(self) -> Array:
        self._first_order, change = jax.linearize(self._value_and_score, self._position)
        axes = jnp.eye(len(self._position), dtype=self._position.dtype)
        return -map_chunks(lambda axis: change(axis)[1], axes, self.directions)

    @cached_property
    def _first_order(self) -> tuple[Array, Array]:
        return self._value_and_score(self._position)

    def _value_and_score(self, position: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda at: self._total(self.space.predictors(at)))(position)
