"""How units' derivatives in their predictors η become derivatives in the parameters.

A *form* is a function `form(eta, datum, u, v, …)` of one unit, linear in each direction
u, v, …. A space sums forms over the units without ever holding an array of p³ numbers.

Solvers move in working coordinates γ, a well-conditioned linear image of the parameters:
θ = basis γ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from brjax.numerics import linalg, trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.status import Status, first_failure, require

Form = Callable[..., Array]

_TABLE_ELEMENTS = 2**21
_DIRECTION_ELEMENTS = 2**22


class Units(NamedTuple):
    eta: Array
    data: Any
    weights: Array | None

    def weigh(self, values: Array) -> Array:
        """Apply the weights along the last axis."""
        return values if self.weights is None else values * self.weights


class Space(ABC):
    basis: Array | None
    """None stands for the identity."""
    inverse_basis: Array | None
    status: Array
    width: int
    """Array elements that a unit's derivatives occupy, roughly."""
    eta_axis: int | None

    def to_reported(self, working: Array) -> Array:
        return working if self.basis is None else self.basis @ working

    def to_working(self, reported: Array) -> Array:
        return reported if self.inverse_basis is None else self.inverse_basis @ reported

    def report_covariance(self, working: Array) -> Array:
        return self.to_reported(self.to_reported(working).T).T

    def each(self, function: Callable[[Array, Any], Any], eta: Array, data: Any) -> Any:
        """`function(eta, datum)` for every unit."""
        return jax.vmap(function, (self.eta_axis, 0))(eta, data)

    def for_batches(self) -> "Space":
        """The same space, with whatever many replicates can share worked out once."""
        return self

    @abstractmethod
    def predictors(self, position: Array) -> Array: ...

    @abstractmethod
    def vector(self, form: Form, units: Units) -> Array:
        """v[r] = Σ form(r)."""

    @abstractmethod
    def matrix(self, form: Form, units: Units) -> Array:
        """m[r, s] = Σ form(r, s)."""

    @abstractmethod
    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        """v[t] = Σ form(t, r, s) matrix[r, s]."""

    @abstractmethod
    def cubes(self, form: Form, units: Units, directions: Array) -> Array:
        """Σ form(v, v, v) for each column v of `directions`."""


class ParameterSpace(Space):
    """η = θ for every unit: the space of a general model."""

    eta_axis = None

    def __init__(self, size: int, whitening: linalg.Whitening | None = None) -> None:
        self.size = self.width = size
        self.basis = None if whitening is None else whitening.basis
        self.inverse_basis = None if whitening is None else whitening.inverse
        self.status = require(True, Status.SINGULAR)

    def predictors(self, position: Array) -> Array:
        return self.to_reported(position)

    def vector(self, form: Form, units: Units) -> Array:
        return self._first_slot(form, units)

    def matrix(self, form: Form, units: Units) -> Array:
        return self._map(lambda s: self._first_slot(form, units, s), self._axes(units), units).T

    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        pairs = (self._axes(units), matrix)
        return self._map(lambda pair: self._first_slot(form, units, *pair), pairs, units).sum(0)

    def cubes(self, form: Form, units: Units, directions: Array) -> Array:
        return self._map(lambda v: self._total(form, units, v, v, v), directions.T, units)

    def _total(self, form: Form, units: Units, *directions: Array) -> Array:
        moves = [self.to_reported(direction) for direction in directions]
        values = self.each(lambda eta, datum: form(eta, datum, *moves), units.eta, units.data)
        return units.weigh(values).sum()

    def _first_slot(self, form: Form, units: Units, *others: Array) -> Array:
        return jax.grad(lambda u: self._total(form, units, u, *others))(jnp.zeros_like(units.eta))

    def _axes(self, units: Units) -> Array:
        return jnp.eye(self.size, dtype=units.eta.dtype)

    def _map(self, function: Callable[[Any], Array], directions: Any, units: Units) -> Array:
        chunk = max(8, _DIRECTION_ELEMENTS // trees.size(units.data))
        return map_chunks(function, directions, chunk)


class LinearSpace(Space):
    """η has k components, each a design matrix times its own block of θ.

    Units are differentiated in η alone. The designs, whitened once, come in by matrix products.
    """

    eta_axis = 1

    def __init__(self, designs: Sequence[Array], weights: Array | None) -> None:
        rows, dtype = len(designs[0]), designs[0].dtype
        if weights is None:
            shares = jnp.full(rows, 1 / rows, dtype)
        else:
            shares = jnp.abs(weights) / jnp.abs(weights).sum()
            unused = weights[:, None] == 0
            designs = [jnp.where(unused & ~jnp.isfinite(design), 0, design) for design in designs]
        whitenings = [linalg.whiten_columns(design, shares) for design in designs]
        self.shares = shares
        self.designs = [design @ w.basis for design, w in zip(designs, whitenings, strict=True)]
        self.basis = block_diag(*(w.basis for w in whitenings))
        self.inverse_basis = block_diag(*(w.inverse for w in whitenings))
        smallest = jnp.stack([w.smallest_pivot for w in whitenings]).min()
        self.status = first_failure(
            require(jnp.all(jnp.isfinite(sum(shares @ d for d in designs[:1]))), Status.INVALID_DATA),
            require(smallest > rank_tolerance(dtype) ** 2, Status.SINGULAR),
        )
        ends = np.cumsum([0] + [design.shape[1] for design in designs])
        self.blocks = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.width = len(designs) ** 2
        self._row_products: dict[tuple[int, int], Array] = {}

    def for_batches(self) -> "LinearSpace":
        """With the rows' outer products, a batch's informations are one matrix product."""
        rows, size = len(self.shares), self.blocks[-1].stop
        if self._row_products or rows * size**2 > _TABLE_ELEMENTS:
            return self
        space = copy(self)
        space._row_products = {
            (a, b): (left[:, :, None] * right[:, None, :]).reshape(rows, -1)
            for a, left in enumerate(self.designs)
            for b, right in enumerate(self.designs)
        }
        return space

    def project(self, targets: Array) -> Array:
        """The position whose predictors are nearest to `targets`, by least squares."""
        return self._pull_back(targets * self.shares)

    def predictors(self, position: Array) -> Array:
        return jnp.stack([position[k] @ x.T for x, k in zip(self.designs, self.blocks, strict=True)])

    def vector(self, form: Form, units: Units) -> Array:
        return self._pull_back(self._tensor(form, units, 1))

    def matrix(self, form: Form, units: Units) -> Array:
        tensor, k = self._tensor(form, units, 2), range(len(self.designs))
        return jnp.block([[self._block(a, b, tensor[a, b]) for b in k] for a in k])

    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        tensor, k = self._tensor(form, units, 3), range(len(self.designs))
        terms = [tensor[:, a, b] * self._leverages(a, b, matrix) for a in k for b in k]
        return self._pull_back(sum(terms[1:], terms[0]))

    def cubes(self, form: Form, units: Units, directions: Array) -> Array:
        tensor = self._tensor(form, units, 3)
        moves = [x @ directions[k] for x, k in zip(self.designs, self.blocks, strict=True)]
        terms = [
            tensor[a, b, c, :, None] * moves[a] * moves[b] * moves[c]
            for a, b, c in np.ndindex(tensor.shape[:3])
        ]
        return sum(terms[1:], terms[0]).sum(0)

    def _tensor(self, form: Form, units: Units, order: int) -> Array:
        """The weighted form on all combinations of η's axes: k × … × k × units."""

        def evaluate(*directions: Array) -> Array:
            return self.each(lambda eta, d: form(eta, d, *directions), units.eta, units.data)

        axes = np.eye(len(self.designs), dtype=units.eta.dtype)
        if len(axes) == 1:
            return units.weigh(evaluate(*[axes[0]] * order))[(None,) * order]
        for slot in reversed(range(order)):
            evaluate = jax.vmap(evaluate, tuple(0 if s == slot else None for s in range(order)))
        return units.weigh(evaluate(*[axes] * order))

    def _pull_back(self, values: Array) -> Array:
        return jnp.concatenate([values[a] @ x for a, x in enumerate(self.designs)])

    def _block(self, a: int, b: int, weights: Array) -> Array:
        left, right = self.designs[a], self.designs[b]
        if self._row_products:
            return (weights @ self._row_products[a, b]).reshape(left.shape[1], right.shape[1])
        return linalg.weighted_product(left, weights, right)

    def _leverages(self, a: int, b: int, matrix: Array) -> Array:
        block = matrix[self.blocks[a], self.blocks[b]]
        if self._row_products:
            return block.ravel() @ self._row_products[a, b].T
        return jnp.sum((self.designs[a] @ block) * self.designs[b], 1)


def rank_tolerance(dtype: Any) -> float:
    """A column is collinear if earlier ones explain all but this share of its length."""
    return 1e-11 if dtype == jnp.float64 else 1e-5
