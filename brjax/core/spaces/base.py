"""How units' derivatives in their predictors η become derivatives in the parameters.

Unit i has k predictors, affine in the p parameters: ηᵢ = Xᵢθ + oᵢ. By the chain rule a derivative
along a direction u of θ is the same derivative along Xᵢu of ηᵢ. So the score is Σ Xᵢᵀ∇ℓᵢ, the
information is Σ XᵢᵀWᵢXᵢ, and a third derivative contracted with a matrix C needs only the k × k
matrices XᵢCXᵢᵀ. A general model has ηᵢ = θ.

A *form* is a function `form(eta, datum, u, v, …)` of one unit, linear in each direction
u, v, …. A space sums forms over the units without ever holding an array of p³ numbers.

Solvers move in working coordinates γ, a well-conditioned linear image of the parameters:
θ = basis γ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from brjax.numerics import linalg, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import map_chunks
from brjax.numerics.linalg import diagonal_of
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree

Form = Callable[..., Array]

FEW_PREDICTORS = 4
"""Up to so many, all of a unit's derivatives are worked out and kept."""
_DIRECTION_ELEMENTS = 2**22


class Units(NamedTuple):
    """The independent units of a likelihood: their predictors, data and frequencies.

    A likelihood's `data` are the pair (y, x).
    """

    eta: Array
    data: PyTree
    weights: Float[Array, "units"] | None
    chunk: int | None = None
    """How many to take at a time, if not all."""

    def weigh(self, values: Array) -> Array:
        """Apply the weights along the last axis."""
        return values if self.weights is None else values * self.weights


def contraction(eta: Array, tensor: Array, *directions: Array) -> Array:
    """The form of units whose data are their derivatives."""
    for direction in reversed(directions):
        tensor = jnp.sum(tensor * direction, -1)
    return tensor


def each_unit(
    eta_axis: int | None, function: Callable[..., PyTree], units: Units, *moves: Array
) -> PyTree:
    """Apply the function to every unit. `eta_axis` runs over them, or is None if they share η."""
    eta, data, _, chunk = units
    if chunk is None:
        axes = (eta_axis, 0, *[eta_axis] * len(moves))
        return jax.vmap(function, axes)(eta, data, *moves)

    # Reverse mode would otherwise keep every chunk's intermediate values.
    @jax.checkpoint
    def one(item: tuple[list[Array] | None, PyTree]) -> PyTree:
        own, datum = item
        at, *directions = (eta, *moves) if own is None else own
        return function(at, datum, *directions)

    own = None if eta_axis is None else [array.T for array in (eta, *moves)]
    return map_chunks(one, (own, data), chunk)


class Space(ABC):
    """Working coordinates, and the sums of forms in them."""

    basis: Float[Array, "p p"] | None
    """None stands for the identity."""
    inverse_basis: Float[Array, "p p"] | None
    status: Array
    width: int
    """Array elements that a unit's derivatives occupy, roughly."""
    predictor_count: int
    eta_axis: int | None
    tolerance: float | None = None
    """A looser default for solvers, where each iteration is costly."""

    def to_reported(self, working: Array) -> Array:
        return working if self.basis is None else self.basis @ working

    def to_working(self, reported: Array) -> Array:
        return reported if self.inverse_basis is None else self.inverse_basis @ reported

    def report_covariance(self, working: Array) -> Array:
        return self.to_reported(self.to_reported(working).T).T

    def report_errors(self, working: Any) -> tuple[Array, Array]:
        """The covariance that an estimate holds, and every parameter's variance."""
        cov = self.report_covariance(working)
        return cov, diagonal_of(cov)

    def shared_basis(self, identity: Array) -> Array:
        """Of the parameters that are not some stratum's own."""
        return identity if self.basis is None else self.basis

    def shared_inverse(self, identity: Array) -> Array:
        return identity if self.inverse_basis is None else self.inverse_basis

    def own_cubes(self, form: Form, units: Units, cov: Any) -> Array:
        """For each reported parameter, `cubes` of its covariances over its variance."""
        columns = self.to_reported(cov).T
        return self.cubes(form, units, columns) / jnp.diagonal(self.to_reported(columns))

    def each(self, function: Callable[..., PyTree], units: Units, *moves: Array) -> PyTree:
        """`function(eta, datum, *moves)` for every unit. Each move is shaped like `eta`."""
        return each_unit(self.eta_axis, function, units, *moves)

    def values(self, form: Form, units: Units, *moves: Array) -> Float[Array, "units"]:
        """The weighted form, for every unit."""
        return units.weigh(self.each(form, units, *moves))

    def tensor(self, form: Form, units: Units, order: int) -> Array | None:
        """The form on all combinations of η's axes, k × … × k × units; None if they are many."""
        return None

    def for_batches(self) -> "Space":
        """The same space, with whatever many replicates can share worked out once."""
        return self

    def coarse(self) -> "Space | None":
        """A cheaper, less exact copy to get near a root with, if there is one."""
        return None

    @abstractmethod
    def predictors(self, position: Float[Array, "p"]) -> Array: ...

    @abstractmethod
    def vector(self, form: Form, units: Units) -> Float[Array, "p"]:
        """v[r] = Σ form(r)."""

    @abstractmethod
    def matrix(self, form: Form, units: Units) -> Float[Array, "p p"]:
        """m[r, s] = Σ form(r, s), for a symmetric form."""

    @abstractmethod
    def general_matrix(self, form: Form, units: Units) -> Matrix:
        """Return the matrix m[r, s] = Σ form(r, s), where form(r, s) may differ from form(s, r)."""

    @abstractmethod
    def contract(self, form: Form, units: Units, matrix: Float[Array, "p p"]) -> Float[Array, "p"]:
        """v[t] = Σ form(t, r, s) matrix[r, s]."""

    @abstractmethod
    def cubes(
        self, form: Form, units: Units, directions: Float[Array, "p columns"]
    ) -> Float[Array, "columns"]:
        """Σ form(v, v, v) for each column v of `directions`."""


class Directional(Space):
    """Differentiates by reverse mode, along a few directions of the parameters at a time."""

    size: int

    def tensor(self, form: Form, units: Units, order: int) -> Any:
        return None

    def vector(self, form: Form, units: Units) -> Array:
        return self._first_slot(form, units)

    def matrix(self, form: Form, units: Units) -> Array:
        return self._map(lambda s: self._first_slot(form, units, s), self._axes(units), units).T

    def general_matrix(self, form: Form, units: Units) -> Any:
        return self.matrix(form, units)

    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        pairs = (self._axes(units), matrix)
        return self._map(lambda pair: self._first_slot(form, units, *pair), pairs, units).sum(0)

    def cubes(self, form: Form, units: Units, directions: Array) -> Array:
        return self._map(lambda v: self._total(form, units, v, v, v), directions.T, units)

    def _total(self, form: Form, units: Units, *directions: Array) -> Array:
        return self.values(form, units, *map(self.predictors, directions)).sum()

    def _first_slot(self, form: Form, units: Units, *others: Array) -> Array:
        return jax.grad(lambda u: self._total(form, units, u, *others))(
            jnp.zeros(self.size, units.eta.dtype)
        )

    def _axes(self, units: Units) -> Array:
        return jnp.eye(self.size, dtype=units.eta.dtype)

    def _map(self, function: Callable[[PyTree], Array], directions: PyTree, units: Units) -> Array:
        chunk = max(8, _DIRECTION_ELEMENTS // trees.size(units.data))
        return map_chunks(function, directions, chunk)


class ParameterSpace(Directional):
    """η = θ for every unit: the space of a general model."""

    eta_axis = None

    def __init__(self, size: int, whitening: linalg.Whitening | None = None) -> None:
        self.size = self.width = self.predictor_count = size
        self.basis = None if whitening is None else whitening.basis
        self.inverse_basis = None if whitening is None else whitening.inverse
        self.status = require(True, Status.SINGULAR)

    def whitened(self, whitening: linalg.Whitening) -> "ParameterSpace":
        return ParameterSpace(self.size, whitening)

    def predictors(self, position: Array) -> Array:
        return self.to_reported(position)


class SharedDesign(ParameterSpace):
    """All the rows are one unit, whose predictors are the rows' own: η = Xθ."""

    def __init__(
        self, design: Float[Array, "p rows"], basis: Array, inverse: Array, status: Array
    ) -> None:
        """`design` is in working coordinates, and has a row for each."""
        self._design, self.basis, self.inverse_basis, self.status = design, basis, inverse, status
        self.size = self.width = self.predictor_count = len(basis)

    def predictors(self, position: Array) -> Array:
        return position @ self._design


class WorkingSpace(ParameterSpace):
    """The density takes the working coordinates themselves; the basis is only for reporting."""

    def __init__(self, forward: Sequence[Array], backward: Sequence[Array], status: Array) -> None:
        """The diagonal blocks of the basis, and of its inverse."""
        self.basis, self.inverse_basis = block_diag(*forward), block_diag(*backward)
        self.size = self.width = self.predictor_count = len(self.basis)
        self.status = status

    def predictors(self, position: Array) -> Array:
        return position
