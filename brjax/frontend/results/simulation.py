"""New responses from a fitted model, and the residuals that compare the observed ones with them."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from brjax.core.keys import as_key, key_argument, replicate_keys
from brjax.core.messages.errors import FitError
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.fitting import as_seed
from brjax.frontend.reading.design import MAX_CELLS
from brjax.frontend.results.fitted import FittedModel
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import Key, PyTree

_CELLS_TOGETHER = 2**22


class QuantileResiduals(NamedTuple):
    """Each response's rank among its simulated ones (Dunn and Smyth, 1996)."""

    values: np.ndarray
    """On the normal scale."""
    expected: np.ndarray
    """Each row's mean simulated response."""


def check_replicates(replicates: object, cells_each: int = 0) -> None:
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"`replicates` must be a positive integer, not {replicates!r}.")
    if replicates * cells_each > MAX_CELLS:
        raise ValueError(
            f"{replicates:,} replicates of {cells_each:,} responses pass the limit of "
            f"{MAX_CELLS:,} cells (1 GiB of memory). Use fewer `replicates`."
        )


def draw(
    model: AbstractModel, y: PyTree, x: PyTree, params: PyTree, numbers: np.ndarray, seed: int
) -> PyTree:
    """The replicates with these numbers, shaped like `y` after a leading axis."""
    with float64():
        arrays = y, x, params, numbers.astype(np.uint32), key_argument(as_seed(seed))
        ys, statuses = jax.tree.map(np.asarray, call_compiled(_draw, (model,), *arrays))
    if np.any(statuses != Status.CONVERGED) or any(np.isnan(a).any() for a in jax.tree.leaves(ys)):
        raise FitError("The model gives no valid responses at this estimate, so none are drawn.")
    return ys


def simulate(result: FittedModel, replicates: int, seed: int) -> pd.DataFrame:
    spec = result._spec
    check_replicates(replicates, trees.size(result.y))
    columns = spec.as_responses(_in_rows(result, np.arange(replicates), seed))
    if not isinstance(columns, dict):
        return pd.DataFrame(columns.T, spec.rows.labels)
    frames = {key: pd.DataFrame(values.T, spec.rows.labels) for key, values in columns.items()}
    return pd.concat(frames, axis=1)


def quantile_residuals(result: FittedModel, replicates: int, seed: int) -> QuantileResiduals:
    """From each response's rank among its simulations, with ties broken at random."""
    check_replicates(replicates)
    spec, size = result._spec, min(replicates, max(1, _CELLS_TOGETHER // trees.size(result.y)))
    observed, totals = spec.ranked(spec.responses), np.zeros((4, len(spec.rows)))
    for first in range(0, replicates, size):
        drawn = spec.ranked(_in_rows(result, first + np.arange(size), seed))[: replicates - first]
        parts = drawn < observed, drawn == observed, ~np.isnan(drawn), np.nan_to_num(drawn)
        totals += [part.sum(0) for part in parts]
    below, tied, count, total = totals
    shares = (below + np.random.default_rng(seed % 2**32).random(len(tied)) * (tied + 1)) / (
        count + 1
    )
    values = np.where(np.isnan(observed), np.nan, ndtri(shares))
    return QuantileResiduals(values, total / np.where(count > 0, count, np.nan))


def _in_rows(result: FittedModel, numbers: np.ndarray, seed: int) -> PyTree:
    """One response for each row. A row that the model leaves out can only repeat its own."""
    result._require_generative()
    result._require_finite("Simulation")
    spec = result._spec
    ys = draw(result.model, result.y, result.x, result._finite_params, numbers, seed)
    if spec.units is None:
        return ys
    rows, firsts = np.unique(spec.units, return_index=True)

    def completed(observed: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        complete = np.tile(observed, (len(numbers), 1))
        complete[:, rows] = drawn[:, firsts]
        return complete

    return jax.tree.map(completed, spec.responses, ys)


def _draw(
    model: AbstractModel, y: PyTree, x: PyTree, params: PyTree, numbers: Array, key: Key
) -> PyTree:
    likelihood = model.bind(y, x, params)
    if not likelihood.can_draw:
        raise ValueError(
            "This model cannot draw responses. A model of your own needs `support`, `quantile` or "
            "`simulate`, and interval-censored times have no known way of being censored."
        )
    position, keys = likelihood.geometry.position(params), replicate_keys(as_key(key), numbers)
    return map_chunks(lambda own: likelihood.draw(own, position), keys, likelihood.draw_chunk())
