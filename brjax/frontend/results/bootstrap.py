"""The parametric bootstrap's intervals and tests, with all refits in one batch."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core import binding, estimation
from brjax.core.compiled import call_compiled
from brjax.core.errors import BrjaxWarning, FitError, warn
from brjax.core.fit_many import fit_many
from brjax.core.inputs import FitData, specialised
from brjax.core.model import AbstractModel
from brjax.core.progress import elapsed_time
from brjax.core.threads import in_pieces, piece_size, thread_count
from brjax.frontend.reading.design import repeated
from brjax.frontend.results.restrictions import Hypothesis
from brjax.frontend.results.simulation import check_replicates, draw
from brjax.inference.hypothesis import HypothesisTest
from brjax.inference.restricted import Restricted, solve_restricted
from brjax.methods.score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.frontend.results.result import Result


def percentile_intervals(result: "Result", alpha: float, count: int, seed: int) -> pd.DataFrame:
    result._require_generative()
    result._require_finite("A bootstrap interval")
    if result._covariance_kind != "model":
        warn("The parametric bootstrap draws from the model, and so ignores `covariance`.")
    ys, x = _data_sets(result, result._finite_params, count, seed)
    with float64(), warnings.catch_warnings(), elapsed_time(f"Refitting {count:,} data sets"):
        warnings.simplefilter("ignore", BrjaxWarning)  # failures are counted below
        fits = fit_many(result.model, ys, x, method=result._method, key=result._spec.call["seed"])
    kept, names = np.asarray(fits.converged), result._all_params.index
    _report_failures(kept, np.asarray(fits.status))
    leaves = [np.asarray(leaf).reshape(count, -1) for leaf in jax.tree.leaves(fits.params)]
    estimates = pd.DataFrame(np.hstack(leaves)[kept, : len(names)], columns=names)
    return estimates.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)


def ratio_test(result: "Result", tested: Hypothesis, count: int, seed: int) -> HypothesisTest:
    """The likelihood ratio, against those of data drawn at the restricted estimate."""
    result._require_generative()
    with float64():
        restrictor = result._restrictor("lr")
        null, observed = result._restricted(restrictor, tested, "lr")
        params = ravel_pytree(result._finite_params)[1](null.params)
        ys, x = _data_sets(result, params, count, seed)
        held, settings = tested.held(), (specialised(result.model, restrictor.method, x),)
        fixed, values = np.zeros((2, len(null.params)), bool), np.zeros(len(null.params))
        fixed[1, held["indices"]], values[held["indices"]] = True, held["values"]
        shared = x, fixed, held.get("combinations"), values, null.params, params

        def refit(piece: np.ndarray) -> Restricted:
            return call_compiled(_both_fits, (*settings, restrictor.method), piece, *shared)

        with elapsed_time(f"Refitting {count:,} data sets"):
            fits = in_pieces(refit, ys, piece_size(count, 1), thread_count())
        fits = jax.tree.map(np.asarray, fits)
    found = np.isin(fits.status, (Status.CONVERGED, Status.DIVERGED))
    ratios, kept = 2 * (fits.objective[:, 0] - fits.objective[:, 1]), found.all(1)
    _report_failures(kept, np.where(found[:, 0], fits.status[:, 1], fits.status[:, 0]))
    pvalue = (1 + np.sum(ratios[kept] >= observed - 1e-6)) / (1 + kept.sum())
    labels = tuple(tested.labels)
    return HypothesisTest("bootstrap", labels, max(float(observed), 0), len(labels), float(pvalue))


def _data_sets(result: "Result", params: PyTree, count: int, seed: int) -> tuple[Any, Any]:
    """The responses and their covariates, with each row as often as it counts."""
    y, x = result.y, result.x
    if result.weights is not None:
        y, x = repeated((y, x), result._spec.rows)
    check_replicates(count, trees.size(y))
    return draw(result.model, y, x, params, np.arange(count), seed), x


def _report_failures(kept: Any, statuses: np.ndarray) -> None:
    if kept.all():
        return
    codes, counts = np.unique(statuses[~kept], return_counts=True)
    causes = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    failed = f"{np.sum(~kept)} of {len(kept)} simulated data sets have no estimate ({causes})."
    if kept.mean() < 0.5:
        raise FitError(f"{failed} Those left are too few to stand for all.")
    warn(f"{failed} They are left out, so the result is conditional on an estimate existing.")


def _both_fits(model: AbstractModel, method: ScoreMethod, ys: PyTree, *shared: Any) -> Restricted:
    """For each data set, the full fit and then the restricted one."""
    x, fixed, combinations, values, near, init = shared
    count = trees.length(first := trees.take(ys, 0))

    def fit(item: tuple[Array, Array]) -> Restricted:
        replicate, is_fixed = item
        data = FitData(trees.take(ys, replicate), x, None, init)
        return solve_restricted(False, model, method, data, (is_fixed, combinations), values, near)

    size = trees.length(ys)
    items = jnp.tile(jnp.arange(size), 2), jnp.repeat(fixed, size, 0)
    fits = map_chunks(
        fit, items, estimation.chunk(method, binding.bind(model, first, x, init, None, count))
    )
    return jax.tree.map(lambda a: jnp.stack([a[:size], a[size:]], 1), fits)
