"""`Estimate.summary`."""

from statistics import NormalDist
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from brjax.core.estimates.summary import Figures, Summary, summarise
from brjax.core.options import is_traced
from brjax.numerics import trees
from brjax.numerics.types import PyTree


class Reported(Protocol):
    """What a summary reads of an `Estimate`."""

    params: PyTree
    se: PyTree
    mc_se: PyTree
    status: Array
    iterations: Array
    diagnostics: dict[str, Array]

    @property
    def converged(self) -> Array: ...

    @property
    def message(self) -> str: ...


def summary_of(estimate: Reported, alpha: float) -> Summary:
    if any(map(is_traced, jax.tree.leaves(estimate))):
        raise TypeError("`summary` needs numbers. Return the estimate from `jit` or `vmap` first.")
    axes, fits = np.ndim(estimate.status), np.size(estimate.status)
    names = trees.names(estimate.params, axes)

    def flat(tree: PyTree) -> np.ndarray:
        """A row for each fit."""
        if tree is None:
            return np.full((fits, len(names)), np.nan)
        return np.hstack(
            [np.asarray(leaf, float).reshape(fits, -1) for leaf in jax.tree.leaves(tree)]
        )

    values, errors, notes = flat(estimate.params), flat(estimate.se), estimate.message.split("\n")
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    if axes:
        kept = np.ravel(estimate.converged)
        facts = {"Fits": f"{fits:,}", "Failed": f"{fits - kept.sum():,}, left out of the table"}
        table = _spread(values[kept], errors[kept], alpha, ends) if kept.any() else {}
        return summarise("Estimates of a batch", facts, [Figures(table and names, table)], notes)
    values, errors, normal = values[0], errors[0], NormalDist()
    with np.errstate(divide="ignore", invalid="ignore"):
        z, margin = values / errors, -normal.inv_cdf(alpha / 2) * errors
    table = {
        "estimate": values,
        "std err": errors,
        "z": z,
        "P>|z|": [2 * normal.cdf(-abs(value)) for value in z],
        ends[0]: values - margin,
        ends[1]: values + margin,
    }
    if estimate.mc_se is not None:
        table["MC err"] = flat(estimate.mc_se)[0]
    facts = {"Iterations": str(estimate.iterations)}
    if failed := int(estimate.diagnostics.get("failed_replicates", 0)):
        facts["Failed replicates"] = str(failed)
    return summarise("Estimates", facts, [Figures(names, table)], notes)


def _spread(
    values: np.ndarray, errors: np.ndarray, alpha: float, ends: tuple[str, str]
) -> dict[str, Any]:
    quantiles = np.quantile(values, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    return {
        "mean": values.mean(0),
        "std dev": values.std(0, ddof=1) if len(values) > 1 else np.nan * values[0],
        "mean std err": errors.mean(0),
        "median": quantiles[1],
        ends[0]: quantiles[0],
        ends[1]: quantiles[2],
    }
