"""A user's log-likelihood as a function of a few linear predictors, found from its trace."""

from copy import copy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from brjax.core.density import Density
from brjax.core.keys import NotRandom
from brjax.core.spaces.base import FEW_PREDICTORS, Form, Units
from brjax.core.spaces.linear import TABLE_ELEMENTS, LinearSpace
from brjax.core.spaces.traced_density import TracedDensity
from brjax.numerics import linalg, trees
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree

_DESIGN_ELEMENTS = 2**24


class PredictorSpace(LinearSpace):
    """Each predictor has a design with a column for every parameter.

    The designs are kept as one array, so that each sum over units and predictors is one product.
    """

    _products: Array | None = None
    """For batches: the products of each pair of designs' rows, for a matrix's lower triangle."""
    _across: Array
    """Their transpose, which is stored because XLA would form it in every pass."""

    def __init__(
        self,
        rows: Float[Array, "k units p"],
        offsets: Float[Array, "k units"],
        whitening: linalg.Whitening | None = None,
    ) -> None:
        size = rows.shape[2]
        self.basis = self.inverse_basis = jnp.eye(size, dtype=rows.dtype)
        if whitening is not None:
            self.basis, self.inverse_basis = whitening.basis, whitening.inverse
            rows = rows @ self.basis
        self._rows, self._offsets, self.blocks = rows, offsets, [slice(0, size)] * len(rows)
        self.width, self.status = len(rows) ** 2, require(True, Status.SINGULAR)

    def whitened(self, whitening: linalg.Whitening) -> "PredictorSpace":
        return PredictorSpace(self._rows, self._offsets, whitening)

    def for_batches(self) -> "PredictorSpace":
        if self._products is not None or self._rows.size * self.width * self._size > TABLE_ELEMENTS:
            return self
        space, (left, right) = copy(self), np.tril_indices(self._size)
        products = self._rows[:, None, :, left] * self._rows[:, :, right]
        products = products.reshape(-1, len(left))
        space._products, space._across = trees.stored((products, products.T))
        return space

    @property
    def _size(self) -> int:
        return self._rows.shape[2]

    def predictors(self, position: Array) -> Array:
        return (position @ self._rows.reshape(-1, self._size).T).reshape(
            self._offsets.shape
        ) + self._offsets

    def matrix(self, form: Form, units: Units) -> Array:
        if self._products is None:
            return self.general_matrix(form, units)
        places = np.zeros((self._size, self._size), int)
        places[np.tril_indices(self._size)] = np.arange(self._products.shape[1])
        entries = self._weighted(form, units, 2).ravel() @ self._products
        return entries[np.maximum(places, places.T)]

    def general_matrix(self, form: Form, units: Units) -> Array:
        tensor, flat = self._weighted(form, units, 2), self._rows.reshape(-1, self._size)
        if len(tensor) == 1:
            return linalg.weighted_product(flat, tensor[0, 0], flat)
        weighted = sum(tensor[:, b, :, None] * self._rows[b] for b in range(len(tensor)))
        return linalg.weighted_product(
            flat, jnp.ones_like(flat[:, 0]), jnp.reshape(weighted, flat.shape)
        )

    def contract(self, form: Form, units: Units, matrix: Array) -> Array:
        tensor = self._weighted(form, units, 3)
        if self._products is None:
            leverages = jnp.sum((self._rows @ matrix)[:, None] * self._rows, -1)
            return self._pull_back(jnp.sum(tensor * leverages, (1, 2)))
        # The matrix is symmetric, so its upper triangle gives the transposes of these.
        halved = np.where(np.eye(self._size, dtype=bool), 0.5, 1).astype(matrix.dtype)
        lower = ((matrix * halved)[np.tril_indices(self._size)] @ self._across).reshape(
            tensor.shape[1:]
        )
        terms = [
            tensor[:, a, b] * (lower[a, b] + lower[b, a]) for a, b in np.ndindex(lower.shape[:2])
        ]
        return self._pull_back(sum(terms[1:], terms[0]))

    def _times(self, a: int, coefficients: Array) -> Array:
        return coefficients @ self._rows[a].T

    def _pull_back(self, values: Array) -> Array:
        return values.ravel() @ self._rows.reshape(-1, self._size)


def in_predictors(
    density: Density, theta: Array, y: PyTree, x: PyTree, weights: Array | None
) -> tuple[Density, PredictorSpace] | None:
    """Return the density in its predictors, and their space; or None if they are many."""
    if density.loglik is None or density.expected_loglik is not None or not jax.tree.leaves(x):
        return None
    if not density.holds_its_responses(y, theta.dtype):
        return None
    try:
        trace = TracedDensity(density, theta, trees.take(y, 0), trees.take(x, 0))
    except NotRandom:  # it is raised again if the method draws
        return None
    elements, limit = trace.count * trees.length(x) * len(theta), 8 * trees.size(x)
    if not 0 < trace.count <= FEW_PREDICTORS or elements > max(_DESIGN_ELEMENTS, limit):
        return None
    designs, offsets = jax.vmap(lambda one: trace.affine(one, theta), out_axes=1)(x)
    if weights is not None:
        designs = jnp.where((weights[:, None] == 0) & ~jnp.isfinite(designs), 0, designs)
        offsets = jnp.where((weights == 0) & ~jnp.isfinite(offsets), 0, offsets)

    def loglik(eta: Array, y: PyTree, x: PyTree) -> Array:
        return trace.evaluate("loglik", eta, x, y)

    narrow = replace(
        density,
        loglik=loglik,
        entrywise=loglik,
        sole_predictor=trace.sole_predictor(),
        quantile=density.quantile and (lambda u, eta, x: trace.evaluate("quantile", eta, x, u)),
        simulate=density.simulate and (lambda key, eta, x: trace.evaluate("simulate", eta, x, key)),
    )
    return narrow, PredictorSpace(designs, offsets)
