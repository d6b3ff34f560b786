"""Every outcome of a cluster of binomial rows, listed once for all clusters that are alike."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.latent.grouped import Grouped
from brjax.latent.terms import places
from brjax.numerics.types import AnyArray


class Outcomes(eqx.Module):
    """Outcome j of a cluster has j's digits as its rows' successes, in the bases trials + 1."""

    structure: Grouped
    """Of one cluster of each kind."""
    counts: Any
    """How many clusters are of each kind."""
    totals: AnyArray
    """How many outcomes each kind has."""
    bases: AnyArray
    strides: AnyArray
    most: int = eqx.field(static=True)

    def responses(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Outcomes × rows, and outcomes × kinds: whether the kind has so many outcomes."""
        index = jnp.arange(self.most)[:, None]
        return (index // self.strides % self.bases).astype(dtype), index < self.totals


def list_outcomes(
    structure: Grouped, trials: np.ndarray, covariates: np.ndarray, limit: float
) -> Outcomes | None:
    """None past `limit` cells. Clusters are alike if their rows' `covariates` are, in any order."""
    codes = np.tile(structure.owners, len(structure.order) // len(structure.owners))
    bases = np.where(structure.present > 0, trials[structure.order] + 1, 1)
    if not np.all((bases >= 1) & (bases == np.round(bases))):
        return None
    if np.bincount(codes, np.log(bases)).max() > np.log(limit):
        return None
    table = np.column_stack([structure.design.T.round(12), bases, covariates[structure.order]])
    kinds = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    _, firsts, counts = np.unique(
        np.sort(_by_cluster(codes, np.where(bases > 1, kinds, -1), -1)[0]),
        return_index=True,
        return_counts=True,
        axis=0,
    )
    chosen, codes = structure.only(np.sort(firsts))
    bases = np.where(chosen.present > 0, trials[chosen.order] + 1, 1).astype(np.int32)
    laid_out, columns = _by_cluster(codes, bases, 1)
    products = np.cumprod(laid_out, 1)
    totals, strides = products[:, -1], products[codes, columns] // bases
    if totals.max() * len(bases) > limit:
        return None
    copies = counts[np.argsort(firsts)] * 1.0
    return Outcomes(chosen, copies, totals, bases, strides, int(totals.max()))


def _by_cluster(codes: np.ndarray, values: np.ndarray, fill: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each cluster, and the column of each value."""
    columns = places(codes)
    table = np.full((codes.max() + 1, columns.max() + 1), fill)
    table[codes, columns] = values
    return table, columns
