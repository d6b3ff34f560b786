"""What the papers' files share: running a study or a fit, and turning it into figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

import brjax

PUBLISHED = Path(__file__).parent / "published"
STORE = Path(__file__).parents[2] / "build" / "reproductions"
KEYS = ["setting", "method", "parameter"]
SEEDS = 5
EXPERIMENTS = {}
FINDINGS = {}
"""For a paper without tables: from our figures, whether each of its findings holds."""


def reproduces(*tables, data_sets=1):
    """Register a generator of figures. Before those of a table that is ours, it yields its name.

    `data_sets` is the number behind the published figures, or a function of their frame.
    """

    def register(function):
        paper = function.__module__.rpartition(".")[2]
        EXPERIMENTS[f"{paper}.{function.__name__}"] = function, tables, data_sets
        return function

    return register


def published(paper, table):
    """A row for each printed figure, as text. None if the paper has only plots."""
    if not (path := PUBLISHED / paper / f"{table}.csv").exists():
        return None
    wide = pd.read_csv(path, dtype=str)
    long = wide.melt(KEYS, var_name="measure", value_name="published", ignore_index=False)
    return long.dropna().sort_index(kind="stable")


def simulate(name, study, methods, parameters, **options):
    """The long frame of `study`. `methods` maps labels to a method and its number of data sets.

    `parameters` maps the rows to keep to the paper's symbols. All methods see the same data sets.
    """
    frames = []
    for label, (method, count) in methods.items():
        path = STORE / f"{name}, {label}.study"
        found = study(methods={label: method}, replicates=count, seed=0, checkpoint=path, **options)
        frame = found.to_frame().rename(columns={"scenario": "setting"})
        frame = frame[frame.parameter.isin(parameters)]
        frames.append(frame.assign(parameter=frame.parameter.map(parameters)))
    frame = pd.concat(frames, ignore_index=True)
    return frame if "setting" in frame else frame.assign(setting=name)


def figure(setting, method, parameter, measure, value, error=0.0, count=1, failed=0):
    return setting, method, parameter, measure, value, error, count, failed


def mean(values):
    values = np.asarray(values)
    if values.dtype == bool:  # with two successes and failures added, as a share may be 0 or 1
        share = (values.sum() + 2) / (len(values) + 4)
        return values.mean(), np.sqrt(share * (1 - share) / len(values))
    return values.mean(), values.std(ddof=1) / len(values) ** 0.5


def median(values):
    """The order statistics two binomial errors either side of the middle span four errors."""
    levels = np.clip(0.5 + np.array([-1, 0, 1]) / len(values) ** 0.5, 0, 1)
    low, middle, high = np.quantile(values, levels, method="nearest")
    return middle, (high - low) / 4


def _usual_measures(fits):
    error, se = (fits.estimate - fits.truth).to_numpy(), fits.se.fillna(np.inf).to_numpy()
    squares = (error - error.mean()) ** 2 * len(error) / (len(error) - 1)
    (bias, _), (variance, variance_error) = mean(error), mean(squares)
    ratio = bias**2 / variance
    ratio_error = mean((2 * bias * error - ratio * squares) / variance)[1]
    found = {
        "mean": mean(fits.estimate),
        "median": median(fits.estimate),
        "bias": mean(error),
        "under": mean(error < 0),
        "mse": mean(error**2),
        "variance": (variance, variance_error),
        "sd": (variance**0.5, variance_error / (2 * variance**0.5)),
        "bias²/variance": (ratio, np.hypot(ratio_error, 2**0.5 / len(error))),
        "mean se": mean(se[se < np.inf]),
    }
    for level in (90, 95, 99):
        margin = norm.ppf(0.5 + level / 200) * se
        found[f"coverage {level}"] = mean(abs(error) <= margin)
        found[f"median length {level}"] = median(2 * margin)
    return found


def measured(frame, own=lambda fits: {}, only=None):
    """Figures over the data sets that have an estimate. `own` adds measures; `only` picks some."""
    for key, group in frame.groupby(KEYS, sort=False):
        fits = group.dropna(subset="estimate")
        counts = len(fits), len(group) - len(fits)
        if len(fits) < 2:
            for name in only or ("mean", "sd", "bias"):  # so that the failures are shown
                yield figure(*key, name, np.nan, np.nan, *counts)
            continue
        for name, found in (_usual_measures(fits) | own(fits)).items():
            if only is None or name in only:
                yield figure(*key, name, *found, *counts)


def parameters_of(result):
    estimate = result.estimate
    return tuple(np.array(ravel_pytree(tree)[0]) for tree in (estimate.params, estimate.se))


def fitted(setting, label, fit, symbols, read=parameters_of, seeds=1):
    """Figures of `fit(seed=)`, averaged over the seeds of a method that simulates."""
    found = []
    for seed in range(seeds):
        try:
            estimates, errors = read(fit(seed=seed))
        except brjax.FitError:
            continue
        found.append([estimates, errors, np.divide(estimates, errors)])
    if not found:
        return
    for name, values in zip(("estimate", "se", "z"), np.transpose(found, (1, 2, 0)), strict=True):
        for symbol, own in zip(symbols, values, strict=True):
            value = mean(own) if seeds > 1 else own
            yield figure(
                setting, label, symbol, name, *value, count=len(own), failed=seeds - len(own)
            )
