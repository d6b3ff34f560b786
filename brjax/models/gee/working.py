"""The working correlations R(α) of a cluster's rows.

Each α is estimated by Σ rⱼrₖ / (m − p), over the m pairs of rows that share it. The r are Pearson's
residuals over the root of the dispersion, and p is the number of coefficients.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.models.visits import Visits
from brjax.numerics.linalg import invert_positive
from brjax.numerics.types import PyTree


class Independence(eqx.Module):
    """The identity, and the base of the other working correlations.

    Arrays may end in padding: rows that are not `present`, and clusters without rows.
    """

    codes: Any
    present: Any
    clusters: int = eqx.field(static=True)

    @classmethod
    def of(cls, visits: Visits, rows: int, clusters: int) -> Self:
        """Return the correlation for these visits, padded to so many rows and clusters."""
        present = with_zeros(np.ones(len(visits.groups)), rows)
        codes = with_zeros(visits.groups, rows)
        return cls(codes, present, clusters, *cls._arrays(visits, rows, clusters))

    @staticmethod
    def _arrays(visits: Visits, rows: int, clusters: int) -> tuple[np.ndarray, ...]:
        """Return the values of the subclass's own fields."""
        return ()

    def by_cluster(self, values: Array) -> Array:
        return segment_sum(values, self.codes, self.clusters)

    def estimate(self, residuals: Array, coefficients: int) -> Array:
        """Return α. It is NaN if there are no more pairs than coefficients."""
        return jnp.zeros((), residuals.dtype)

    def is_definite(self, alpha: Array) -> Array:
        """Tell whether R is positive definite in every cluster."""
        return jnp.ones((), bool)

    def factorise(self, alpha: Array) -> PyTree:
        """Return what `solve` needs. An α of zero gives the identity."""
        return ()

    def solve(self, factors: PyTree, residuals: Array) -> Array:
        """Return R⁻¹ times the residuals, which are zero in the padding."""
        return residuals


class Exchangeable(Independence):
    """All the pairs within a cluster have one correlation."""

    others: Any
    """The number of other rows in each row's cluster."""

    @staticmethod
    def _arrays(visits: Visits, rows: int, clusters: int) -> tuple[np.ndarray, ...]:
        return (with_zeros(visits.sizes[visits.groups] - 1.0, rows),)

    def estimate(self, residuals: Array, coefficients: int) -> Array:
        products = (jnp.sum(self.by_cluster(residuals) ** 2) - jnp.sum(residuals**2)) / 2
        return _moment(products, self.others.sum() / 2, coefficients)

    def is_definite(self, alpha: Array) -> Array:
        return (alpha < 1) & (1 + self.others.max() * alpha > 0)

    def factorise(self, alpha: Array) -> PyTree:
        return 1 / (1 - alpha), alpha / (1 + self.others * alpha)

    def solve(self, factors: PyTree, residuals: Array) -> Array:
        scale, shares = factors
        return scale * (residuals - shares * self.by_cluster(residuals)[self.codes])


class Autoregressive(Independence):
    """Rows that are k times apart have the correlation αᵏ, so R⁻¹ links only successive rows."""

    neighbours: Any
    """For each row, the cluster's row before it and the one after it."""
    lags: Any
    """How many times away those two are, or 0 where there is no such row."""

    @staticmethod
    def _arrays(visits: Visits, rows: int, clusters: int) -> tuple[np.ndarray, ...]:
        (earlier, later), (neighbours, lags) = visits.successive(), np.zeros((2, 2, rows), np.int32)
        neighbours[0, later], neighbours[1, earlier] = earlier, later
        lags[0, later] = lags[1, earlier] = visits.times[later] - visits.times[earlier]
        return neighbours, lags

    def estimate(self, residuals: Array, coefficients: int) -> Array:
        is_pair = self.lags[0] == 1
        products = jnp.sum(is_pair * residuals * residuals[self.neighbours[0]])
        return _moment(products, is_pair.sum(dtype=residuals.dtype), coefficients)

    def is_definite(self, alpha: Array) -> Array:
        return abs(alpha) < 1

    def factorise(self, alpha: Array) -> PyTree:
        """Return the diagonal of R⁻¹, and minus its entries for each row's two neighbours."""
        correlations = jnp.where(self.lags > 0, alpha ** jnp.maximum(self.lags, 1), 0)
        links = correlations / (1 - correlations**2)
        return 1 + jnp.sum(links * correlations, 0), links

    def solve(self, factors: PyTree, residuals: Array) -> Array:
        diagonal, (before, after) = factors
        earlier, later = (residuals[rows] for rows in self.neighbours)
        return diagonal * residuals - before * earlier - after * later


class Unstructured(Independence):
    """Each pair of times has its own correlation. α lists them as a lower triangle, row by row."""

    times: Any
    rows: Any
    attendance: Any
    """Clusters × times: the row of each visit, and whether there is one."""
    patterns: Any
    pattern_of: Any
    """The distinct rows of `attendance`, and which of them each cluster has."""

    @staticmethod
    def _arrays(visits: Visits, rows: int, clusters: int) -> tuple[np.ndarray, ...]:
        attendance = with_zeros(visits.attendance(), clusters)
        places = np.zeros(attendance.shape, np.int32)
        places[visits.groups, visits.times] = np.arange(len(visits.groups))
        patterns, pattern_of = np.unique(attendance, axis=0, return_inverse=True)
        patterns = with_copies(patterns, padded_count(len(patterns), rows))
        return with_zeros(visits.times, rows), places, attendance, patterns, pattern_of.ravel()

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.rows.shape[1], -1)

    def _matrix(self, alpha: Array) -> Array:
        identity = jnp.eye(self.rows.shape[1], dtype=alpha.dtype)
        return identity.at[self._pairs].set(alpha).T.at[self._pairs].set(alpha)

    def estimate(self, residuals: Array, coefficients: int) -> Array:
        table = residuals[self.rows] * self.attendance
        counts = self.attendance.T @ self.attendance
        return _moment(table.T @ table, counts, coefficients)[self._pairs]

    def is_definite(self, alpha: Array) -> Array:
        return jnp.isfinite(invert_positive(self._matrix(alpha)).matrix[0, 0])

    def factorise(self, alpha: Array) -> PyTree:
        is_seen = self.patterns[:, :, None] * self.patterns[:, None] > 0
        matrices = jnp.where(is_seen, self._matrix(alpha), self._matrix(0 * alpha))
        return jax.vmap(invert_positive)(matrices).matrix[self.pattern_of]

    def solve(self, factors: PyTree, residuals: Array) -> Array:
        table = residuals[self.rows] * self.attendance
        return jnp.sum(factors * table[:, None], 2)[self.codes, self.times]


def _moment(products: Array, pairs: Array, coefficients: int) -> Array:
    return products / jnp.where(pairs > coefficients, pairs - coefficients, jnp.nan)


WORKING: dict[str, type[Independence]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "unstructured": Unstructured,
}
