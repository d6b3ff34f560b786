"""Studies of the binomial matched-pairs model by enumeration of its sufficient statistic."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri, softmax

from brjax.core.compiled import call_compiled
from brjax.core.fit_many import fit_many
from brjax.core.method import Method
from brjax.inference.restricted import solve_restricted
from brjax.methods import ML
from brjax.models import AdjustedResponses, StratifiedGLM
from brjax.models.strata.adjusted import matched_counts, statistic_distribution

_NAME = "exact_study"


def exact_study(
    model: StratifiedGLM,
    y: Any,
    x: Any,
    method: Method,
    truths: np.ndarray,
    alpha: float,
    kind: str,
    extremes: bool,
) -> pd.DataFrame:
    if method._copies() or getattr(method, "information", "") == "doubly_observed":
        raise ValueError(f"method={method.name!r} depends on more than the sufficient statistic.")
    model = model._specialise(x)  # type: ignore[assignment]
    (log_counts, _, valid), counts = jax.tree.map(
        np.asarray, call_compiled(_enumerate, (model,), y, x)
    )
    if not valid:
        raise ValueError("An exact study needs a covariate of zeros and ones.")
    values = np.flatnonzero(np.isfinite(log_counts))
    trials = x.get("trials", np.ones(len(y))) if isinstance(x, dict) else np.ones(len(y))
    ys = _data_sets(values, model._codes, trials, *counts)
    fits = jax.tree.map(np.asarray, fit_many(model, ys, x, method=method))
    estimates = fits.params["interest"]["beta"]
    margins = ndtri(1 - alpha / 2) * fits.se["interest"]["beta"]
    used = np.asarray(fits.converged) & (extremes | (values > values[0]) & (values < values[-1]))
    every = softmax(log_counts[values, None] + values[:, None] * truths, 0)
    mass, errors = every[used] / every[used].sum(0), estimates[used] - truths
    covered = abs(errors) <= margins[used]
    if kind == "lr":
        covered = _ratios(model, method, ys[used], x, truths) <= ndtri(alpha / 2) ** 2
        margins = margins * np.nan
    bias = np.sum(mass * errors, 0)
    table = {
        "bias": bias,
        "variance": np.sum(mass * (errors - bias) ** 2, 0),
        "coverage": np.sum(mass * covered, 0),
        "interval_length": np.sum(mass * 2 * margins[used], 0),
        "excluded": every[~used].sum(0),
    }
    return pd.DataFrame(table, pd.Index(truths, name="truth"))


def _enumerate(model: StratifiedGLM, y: Array, x: Any) -> Any:
    likelihood = model._bind(y, x, None, None, len(y))
    return statistic_distribution(likelihood, _NAME), matched_counts(likelihood, _NAME)


def _data_sets(
    values: np.ndarray, codes: np.ndarray, trials: np.ndarray, *counts: np.ndarray
) -> np.ndarray:
    """For each value of the statistic, responses that have it and the observed totals."""
    exposed, ones, zeros, totals = counts
    least = np.maximum(totals - zeros, 0)
    room = np.minimum(totals, ones) - least
    among_ones = least + np.clip(values[:, None] - least.sum() - (np.cumsum(room) - room), 0, room)
    quota = np.where(exposed > 0, among_ones[:, codes], (totals - among_ones)[:, codes])
    before = pd.Series(trials).groupby([codes, exposed]).cumsum().to_numpy() - trials
    return np.clip(quota - before, 0, trials)


def _ratios(
    model: StratifiedGLM, method: Any, ys: np.ndarray, x: Any, truths: np.ndarray
) -> np.ndarray:
    if type(method) is AdjustedResponses:
        x = dict(x) if isinstance(x, dict) else {"design": x}
        x["trials"] = x.get("trials", np.ones(ys.shape[1])) + 2 * method.delta
        ys, method = ys + method.delta, ML()
    name, method = method.name, method._objective(model)
    if method is None:
        raise ValueError(f"method={name!r} has no likelihood. Use kind='wald'.")
    objectives, statuses = map(
        np.asarray, call_compiled(_objectives, (model, method), ys, x, truths)
    )
    if statuses.any():
        raise ValueError(f"A restricted fit of {method.name!r} failed. Use kind='wald'.")
    return 2 * (objectives[:, :1] - objectives[:, 1:])


def _objectives(model: StratifiedGLM, method: Any, ys: Array, x: Any, truths: Array) -> Any:
    """For each data set: the maximum, and the value at each truth."""
    first = np.arange(1 + model._strata) == 0

    def solve(y: Array, held: Array, value: Array) -> Any:
        arrays = (y, x, None, (first & held,), first * value, jax.numpy.full(len(first), np.nan))
        found = solve_restricted(False, model, method, len(y), *arrays)
        return found.objective, found.status

    held, values = jax.numpy.arange(1 + len(truths)) > 0, jax.numpy.append(0, truths)
    return jax.lax.map(lambda y: jax.vmap(solve, (None, 0, 0))(y, held, values), ys)
