"""The space of models that see their parameters only through a few linear predictors."""

from collections.abc import Sequence
from copy import copy
from itertools import combinations_with_replacement, pairwise, permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike
from jaxtyping import Float

from brjax.core.spaces.base import Directional, Form, Space, Units, contraction
from brjax.numerics import linalg
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import AnyArray

TABLE_ELEMENTS = 2**21
_LANES = 8


class LinearSpace(Space):
    """η has k components, each a design matrix times its own block of θ.

    Units are differentiated in η alone. The designs, whitened once, come in by matrix products.
    """

    eta_axis = 1
    basis: Array
    inverse_basis: Array
    _tables: "_Tables | None" = None

    def __init__(self, designs: Sequence[Float[Array, "units _"]], weights: Array | None) -> None:
        rows, dtype = len(designs[0]), designs[0].dtype
        if weights is None:
            self.shares = jnp.full(rows, 1 / rows, dtype)
        else:
            self.shares = jnp.abs(weights) / jnp.abs(weights).sum()
            unused = weights[:, None] == 0
            designs = [jnp.where(unused & ~jnp.isfinite(design), 0, design) for design in designs]
        whitenings = list(map(self._whiten, designs))
        finite = jnp.all(jnp.stack([w.finite for w in whitenings]))
        ranks = [rank_status(w.basis, jnp.linalg.norm(w.inverse, axis=0)) for w in whitenings]
        self.status = first_failure(require(finite, Status.INVALID_DATA), *ranks)
        ends = np.cumsum([0] + [design.shape[1] for design in designs]).tolist()
        self.blocks = [slice(start, end) for start, end in pairwise(ends)]
        self.width = len(designs) ** 2
        whitenings = self._store_designs(designs, whitenings)
        self.basis = block_diag(*(w.basis for w in whitenings))
        self.inverse_basis = block_diag(*(w.inverse for w in whitenings))

    def _whiten(self, design: Float[Array, "units columns"]) -> linalg.Whitening:
        return linalg.whiten_columns(design, self.shares)

    def _store_designs(
        self, designs: Sequence[Array], whitenings: list[linalg.Whitening]
    ) -> list[linalg.Whitening]:
        """Returns the whitening of the working coordinates for each design."""
        self.designs = [design @ w.basis for design, w in zip(designs, whitenings, strict=True)]
        return whitenings

    def whitened_designs(self) -> list[Array]:
        """Return each predictor's design in working coordinates, with a row for each column."""
        return [design.T for design in self.designs]

    def for_batches(self) -> "LinearSpace":
        """With the rows' outer products, a batch's informations are one matrix product."""
        rows, columns = len(self.designs[0]), sum(design.shape[1] for design in self.designs)
        if self._tables or rows * columns**2 > TABLE_ELEMENTS:
            return self
        space = copy(self)
        space._tables = _Tables(self.designs)
        return space

    def check_centred(self, uncentred: Float[Array, "units columns"]) -> None:
        """Judge the rank of the first design, which is centred, by the columns as they were given.

        Centring a constant column leaves rounding error, which looks like any other covariate.
        """
        used = jnp.where(self.shares[:, None] > 0, jax.lax.stop_gradient(uncentred), 0)
        basis, lengths = self.basis[self.blocks[0], self.blocks[0]], jnp.sqrt(self.shares @ used**2)
        self.status = first_failure(self.status, rank_status(basis, lengths))

    def project(self, targets: Array) -> Array:
        """The position whose predictors are nearest to `targets`, by least squares."""
        return self._pull_back(targets * self.shares)

    def predictors(self, position: Float[Array, "p"]) -> Float[Array, "k units"]:
        return jnp.stack([self._times(a, position[block]) for a, block in enumerate(self.blocks)])

    def vector(self, form: Form, units: Units) -> Array:
        return self._pull_back(self._weighted(form, units, 1))

    def matrix(self, form: Form, units: Units) -> Array:
        tensor, k = self._weighted(form, units, 2), range(len(self.blocks))
        upper = {(a, b): self._gram(a, b, tensor[a, b]) for a in k for b in k[a:]}
        return jnp.block([[upper[a, b] if a <= b else upper[b, a].T for b in k] for a in k])

    def general_matrix(self, form: Form, units: Units) -> Array:
        tensor, k = self._weighted(form, units, 2), range(len(self.blocks))
        return jnp.block([[self._gram(a, b, tensor[a, b]) for b in k] for a in k])

    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        tensor = self._weighted(form, units, 3)
        terms = [
            tensor[:, a, b] * self._leverages(a, b, matrix[self.blocks[a], self.blocks[b]])
            for a, b in np.ndindex(tensor.shape[:2])
        ]
        return self._pull_back(sum(terms[1:], terms[0]))

    def cubes(self, form: Form, units: Units, directions: Array) -> Array:
        tensor = self._weighted(form, units, 3)
        moves = [self._times(a, directions[block].T) for a, block in enumerate(self.blocks)]
        # All three directions are the same, so the orders of each combination share a product.
        terms = [
            sum(tensor[order] for order in sorted(set(permutations((a, b, c)))))
            * (moves[a] * moves[b] * moves[c])
            for a, b, c in combinations_with_replacement(range(len(moves)), 3)
        ]
        return sum(terms[1:], terms[0]).sum(1)

    @property
    def predictor_count(self) -> int:  # type: ignore[override]
        return len(self.blocks)

    def tensor(self, form: Form, units: Units, order: int) -> Array:
        if form is contraction:
            return jnp.moveaxis(units.data, 0, -1)
        axes = np.eye(len(self.blocks), dtype=units.eta.dtype)

        def evaluate(*directions: AnyArray) -> Array:
            unweighted = units._replace(weights=None)
            return self.values(lambda eta, d: form(eta, d, *directions), unweighted)

        if len(axes) == 1:
            return evaluate(*[axes[0]] * order)[(None,) * order]
        for slot in reversed(range(order)):
            evaluate = jax.vmap(evaluate, tuple(0 if s == slot else None for s in range(order)))
        return evaluate(*[axes] * order)

    def _weighted(self, form: Form, units: Units, order: int) -> Array:
        return units.weigh(LinearSpace.tensor(self, form, units, order))

    def _times(self, a: int, coefficients: Array) -> Array:
        return coefficients @ (self._tables.across[a] if self._tables else self.designs[a].T)

    def _pull_back(self, values: Array) -> Array:
        return jnp.concatenate([self._column_sums(a, own) for a, own in enumerate(values)])

    def _column_sums(self, a: int, weights: Array) -> Array:
        return self._tables.column_sums(a, weights) if self._tables else weights @ self.designs[a]

    def _gram(self, a: int, b: int, weights: Array) -> Array:
        if self._tables:
            return self._tables.gram(a, b, weights)
        return linalg.weighted_product(self.designs[a], weights, self.designs[b])

    def _leverages(self, a: int, b: int, matrix: Array) -> Array:
        if self._tables:
            return self._tables.leverages(a, b, matrix)
        return jnp.sum((self.designs[a] @ matrix) * self.designs[b], 1)


class _Tables:
    """Products of the designs' columns, with which each sum of a batch is one matrix product."""

    def __init__(self, designs: Sequence[Array]) -> None:
        self._widths = [design.shape[1] for design in designs]
        tables: dict[int | tuple[int, int], Array] = dict(enumerate(designs))
        for a, b in combinations_with_replacement(range(len(designs)), 2):
            rows, columns = self._entries(a, b)
            tables[a, b] = designs[a][:, rows] * designs[b][:, columns]
        # A CPU multiplies whole vectors of columns far faster than a remainder. Without the
        # barrier, XLA would pad and transpose the tables again in every product.
        padded = [jnp.pad(own, ((0, 0), (0, -own.shape[1] % _LANES))) for own in tables.values()]
        down, across = jax.lax.optimization_barrier((padded, [own.T for own in tables.values()]))
        self._down = dict(zip(tables, down, strict=True))
        self.across = dict(zip(tables, across, strict=True))

    def _entries(self, a: int, b: int) -> tuple[np.ndarray, ...]:
        """Those of a block that are worked out: each symmetric one once."""
        wanted = np.ones((self._widths[a], self._widths[b]))
        return np.nonzero(np.tril(wanted) if a == b else wanted)

    def column_sums(self, a: int, weights: Float[Array, "units"]) -> Float[Array, "columns"]:
        return (weights @ self._down[a])[: self._widths[a]]

    def gram(self, a: int, b: int, weights: Float[Array, "units"]) -> Float[Array, "left right"]:
        if a > b:
            return self.gram(b, a, weights).T
        entries, places = self._entries(a, b), np.zeros((self._widths[a], self._widths[b]), int)
        places[entries] = np.arange(len(entries[0]))
        return (weights @ self._down[a, b])[np.maximum(places, places.T) if a == b else places]

    def leverages(
        self, a: int, b: int, matrix: Float[Array, "left right"]
    ) -> Float[Array, "units"]:
        if a > b:
            return self.leverages(b, a, matrix.T)
        if a == b:
            matrix = jnp.where(np.eye(len(matrix), dtype=bool), matrix, matrix + matrix.T)
        return matrix[self._entries(a, b)] @ self.across[a, b]


class WideSpace(Directional, LinearSpace):
    """For so many predictors that k³ derivatives a unit would cost more than one a parameter."""

    def __init__(self, designs: Sequence[Array], weights: Array | None) -> None:
        LinearSpace.__init__(self, designs, weights)
        self.size = self.width = self.blocks[-1].stop

    def for_batches(self) -> "WideSpace":
        return self


def rank_tolerance(dtype: DTypeLike) -> float:
    """A column is collinear if earlier ones explain all but this share of its length."""
    return 1e-11 if dtype == jnp.float64 else 1e-5


def rounding_share(dtype: DTypeLike) -> float:
    """Return the share of a column's length that may be nothing but rounding error."""
    return 16 * float(jnp.finfo(dtype).eps)


def rank_status(basis: Float[Array, "p p"], lengths: Float[Array, "p"]) -> Array:
    """Return `SINGULAR` unless columns of these lengths, which `basis` whitens, have full rank.

    The earlier columns leave 1/|basis[j, j]| of column j unexplained, and all the others leave
    1/‖basis[j]‖. The second catches x + 10⁷ followed by x, which differ by the first's rounding.
    """
    scaled = basis * lengths[:, None]
    beyond_earlier = abs(scaled.diagonal()) * rank_tolerance(basis.dtype) < 1
    beyond_others = jnp.linalg.norm(scaled, axis=1) * rounding_share(basis.dtype) < 1
    return require(jnp.all(beyond_earlier & beyond_others), Status.SINGULAR)


def centred_in_groups(
    design: Float[Array, "units columns"], codes: Array, groups: int, weights: Array | None
) -> tuple[LinearSpace, Float[Array, "groups columns"]]:
    """Return the space of a design less the mean of each row's group, and those means."""
    sizes = jnp.ones_like(design[:, :1]) if weights is None else abs(weights)[:, None]
    values, sizes = jax.lax.stop_gradient((jnp.where(sizes > 0, design, 0), sizes))
    totals = jax.ops.segment_sum(sizes, codes, groups)
    shares = sizes / jnp.where(totals > 0, totals, 1)[codes]
    means = jax.ops.segment_sum(shares * values, codes, groups)
    # The second pass removes the rounding error of a long sum.
    means += jax.ops.segment_sum(shares * (values - means[codes]), codes, groups)
    space = LinearSpace([design - means[codes]], weights)
    space.check_centred(design)
    return space, means
