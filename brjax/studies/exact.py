"""Studies of the binomial matched-pairs model by enumeration of its sufficient statistic."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri, softmax

from brjax.core.fit_many import fit_many
from brjax.core.inputs import FitData
from brjax.core.messages.errors import warn
from brjax.core.method import Method
from brjax.core.runtime.compiled import call_compiled
from brjax.inference.restrictor import fit_restricted
from brjax.methods import ML
from brjax.methods.score import ScoreMethod
from brjax.models import AdjustedResponses, StratifiedGLM
from brjax.models.strata.adjusted import (
    ExactIndirect,
    MatchedCounts,
    matched_counts,
    ratio_with_mean,
    statistic_distribution,
)
from brjax.models.strata.model import stratum_codes, stratum_count
from brjax.numerics.types import AnyArray, PyTree
from brjax.studies.measures import usable

_NAME = "exact_study"

_NEGLIGIBLE, _TOLERANCE, _MAX_STEPS = 1e-20, 1e-6, 30


def exact_study(
    model: StratifiedGLM,
    y: PyTree,
    x: PyTree,
    method: Method,
    truths: np.ndarray,
    alpha: float,
    kind: str,
    extremes: bool,
) -> pd.DataFrame:
    if method.count_copies() or getattr(method, "information", "") == "doubly_observed":
        raise ValueError(f"method={method.name!r} depends on more than the sufficient statistic.")
    model = model.specialise(x)  # type: ignore[assignment]
    counts = jax.tree.map(np.asarray, call_compiled(_counts, (model,), y, x))
    shares = np.clip(counts.exposed_trials, 0, counts.successes).astype(int)
    most = int(shares.max()), int(shares.sum())
    log_counts, _, valid = map(np.asarray, call_compiled(_enumerate, (model, most), y, x))
    if not valid:
        raise ValueError("An exact study needs a covariate of zeros and ones.")
    values = np.flatnonzero(np.isfinite(log_counts))
    every = softmax(log_counts[values, None] + values[:, None] * truths, 0)
    allowed = extremes | (values > values[0]) & (values < values[-1])
    # The values that are too improbable to change a sum need no fit.
    matters = (every >= _NEGLIGIBLE * every[allowed].max(0, initial=0)).any(1)
    trials = x.get("trials", np.ones(len(y))) if isinstance(x, dict) else np.ones(len(y))
    ys = _data_sets(values, stratum_codes(model), trials, counts)
    estimates, se = usable(*_fits(method, model, ys, x, log_counts, matters))
    ys, every, margins = ys[matters], every[matters], ndtri(1 - alpha / 2) * se
    used = ~np.isnan(estimates[:, 0]) & allowed[matters]
    errors = estimates[used] - truths
    covered = np.where(np.isnan(margins[used]), np.nan, abs(errors) <= margins[used])
    if kind == "lr":
        ratios, level = partial(_ratios, model, method, ys[used], x), ndtri(alpha / 2) ** 2
        at_truths = ratios(np.tile(truths, (used.sum(), 1)))
        covered = np.where(np.isnan(at_truths), np.nan, at_truths <= level)
        margins[used] = _half_lengths(ratios, estimates[used], margins[used], level)
    terms = {
        "bias": errors,
        "variance": (errors - _expectation(errors, every[used], "bias", method)) ** 2,
        "coverage": covered,
        "interval_length": 2 * margins[used],
    }
    table = {
        name: _expectation(values, every[used], name, method) for name, values in terms.items()
    }
    return pd.DataFrame(table | {"excluded": every[~used].sum(0)}, pd.Index(truths, name="truth"))


def _expectation(values: np.ndarray, mass: np.ndarray, name: str, method: Method) -> np.ndarray:
    """Return, for each truth, the mean of the values that are not NaN, and warn of the others."""
    is_missing = np.isnan(values)
    if is_missing.any():
        warn(
            f"Method {method.name!r} has an estimate but no interval at {is_missing.any(1).sum()} "
            f"of the statistic's values, with a probability of up to "
            f"{np.sum(mass * is_missing, 0).max():.3g}. `{name}` leaves those out."
        )
    with np.errstate(invalid="ignore"):  # where no value has an estimate
        return np.nansum(mass * values, 0) / np.sum(mass * ~is_missing, 0)


def _counts(model: StratifiedGLM, y: Array, x: PyTree) -> MatchedCounts:
    return matched_counts(model.bind(y, x), _NAME)


def _enumerate(model: StratifiedGLM, most: tuple[int, int], y: Array, x: PyTree) -> PyTree:
    return statistic_distribution(model.bind(y, x), _NAME, most)


def _data_sets(
    values: np.ndarray, codes: np.ndarray, trials: np.ndarray, counts: MatchedCounts
) -> np.ndarray:
    """For each value of the statistic, responses that have it and the observed totals."""
    exposed, ones, zeros, totals = counts
    least = np.maximum(totals - zeros, 0)
    room = np.minimum(totals, ones) - least
    among_ones = least + np.clip(values[:, None] - least.sum() - (np.cumsum(room) - room), 0, room)
    quota = np.where(exposed > 0, among_ones[:, codes], (totals - among_ones)[:, codes])
    before = pd.Series(trials).groupby([codes, exposed]).cumsum().to_numpy() - trials
    return np.clip(quota - before, 0, trials)


@singledispatch
def _fits(
    method: Method,
    model: StratifiedGLM,
    ys: PyTree,
    x: PyTree,
    log_counts: AnyArray | None,
    wanted: AnyArray | slice,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates, standard errors and successes, at the wanted values of the statistic."""
    fits = jax.tree.map(np.asarray, fit_many(model, ys[wanted], x, method=method))
    return fits.params["interest"]["beta"], fits.se["interest"]["beta"], fits.converged


@_fits.register(ExactIndirect)
def _indirect_fits(
    method: ExactIndirect,
    model: StratifiedGLM,
    ys: PyTree,
    x: PyTree,
    log_counts: Array,
    wanted: Array,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One table of initial estimates serves every value."""
    initial, _, solved = _fits(AdjustedResponses(method.delta), model, ys, x, None, slice(None))
    values, inside = np.flatnonzero(np.isfinite(log_counts)), np.pad(solved[1:-1], 1)
    arrays = (log_counts[values], 1.0 * values, initial[:, 0], initial[wanted])
    ratios, variances = map(np.asarray, call_compiled(_ratios_with_means, (), *arrays))
    return ratios[:, None], variances[:, None] ** 0.5, inside[wanted] & solved.all()


def _ratios_with_means(
    log_counts: Array, values: Array, initial: Array, targets: Array
) -> tuple[Array, Array]:
    return jax.vmap(partial(ratio_with_mean, log_counts, values, initial))(targets[:, 0])


def _half_lengths(
    ratios: Callable[[np.ndarray], np.ndarray],
    estimates: np.ndarray,
    margins: np.ndarray,
    level: float,
) -> np.ndarray:
    """From Wald's limits, by the secant method in the logs of the distance and of the ratio."""
    distances, slopes, last = np.log(np.tile(margins, 2)), np.full((len(margins), 2), 2.0), None
    for _ in range(_MAX_STEPS):
        gaps = np.log(ratios(estimates + np.exp(distances) * [-1, 1]) / level)
        if not (moving := abs(gaps) > _TOLERANCE).any():
            break
        if last is not None:
            old_distances, old_gaps, moved = last
            np.divide(gaps - old_gaps, distances - old_distances, out=slopes, where=moving & moved)
        last = distances, gaps, moving
        distances = distances - moving * gaps / np.maximum(slopes, 0.5)
    return np.where(abs(gaps) <= _TOLERANCE, np.exp(distances), np.nan).mean(1, keepdims=True)


def _ratios(
    model: StratifiedGLM, method: Any, ys: np.ndarray, x: PyTree, truths: np.ndarray
) -> np.ndarray:
    """`truths` has a row for each data set."""
    if type(method) is AdjustedResponses:
        x = dict(x) if isinstance(x, dict) else {"design": x}
        x["trials"] = x.get("trials", np.ones(ys.shape[1])) + 2 * method.delta
        ys, method = ys + method.delta, ML()
    name, method = method.name, method.objective_for(model)
    if method is None:
        raise ValueError(f"method={name!r} has no likelihood. Use kind='wald'.")
    objectives, statuses = map(
        np.asarray, call_compiled(_objectives, (model, method), ys, x, truths)
    )
    if statuses.any():
        raise ValueError(f"A restricted fit of {method.name!r} failed. Use kind='wald'.")
    return 2 * (objectives[:, :1] - objectives[:, 1:])


def _objectives(
    model: StratifiedGLM, method: ScoreMethod, ys: Array, x: PyTree, truths: Array
) -> PyTree:
    """For each data set: the maximum, and the value at each truth."""
    first = np.arange(1 + stratum_count(model)) == 0

    def solve(y: Array, held: Array, value: Array) -> PyTree:
        data, no_start = FitData(y, x, None, None), jax.numpy.full(len(first), np.nan)
        found = fit_restricted(
            False, model, method, data, (first & held, None), first * value, no_start
        )
        return found.objective, found.status

    values = jax.numpy.pad(truths, ((0, 0), (1, 0)))
    held = jax.numpy.arange(values.shape[1]) > 0
    return jax.lax.map(
        lambda own: jax.vmap(solve, (None, 0, 0))(own[0], held, own[1]), (ys, values)
    )
