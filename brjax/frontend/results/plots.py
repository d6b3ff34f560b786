"""Plots of results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from brjax.inference.plots import AS_TEXT, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def plot_coefficients(
    estimates: pd.Series, intervals: pd.DataFrame, label: str, ax: "Axes | None"
) -> "Axes":
    """A point and a bar for each row. What is infinite runs to the edge and ends in an arrow."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6.4, 1.2 + 0.35 * len(estimates)), layout="constrained")
    values = np.column_stack([estimates.to_numpy(), intervals.to_numpy()])
    finite = np.append(values[np.isfinite(values)], 0)
    margin = 0.1 * np.ptp(finite) or 1
    shown = np.clip(values, finite.min() - margin, finite.max() + margin)
    rows = np.arange(len(estimates))
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(rows, shown[:, 1], shown[:, 2])
    ax.plot(np.where(np.isfinite(values[:, 0]), values[:, 0], np.nan), rows, "o", color="C0")
    for side, marker in ((-np.inf, "<"), (np.inf, ">")):
        row, column = np.nonzero(values == side)
        ax.plot(shown[row, column], row, marker, color="C0")
    ax.set_yticks(rows, list(estimates.index), **AS_TEXT)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(label, **AS_TEXT)
    return ax


def plot_process(process: pd.DataFrame, time: str, label: str, ax: "Axes | None") -> "Axes":
    """A line and a band for each series."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6.4, 3.2), layout="constrained")
    ax.axhline(0, color="0.7", linewidth=0.8)
    for _, own in process.groupby("series"):
        (line,) = ax.plot(own.time, own.effect, linewidth=1)
        ends = own.effect - own.margin, own.effect + own.margin
        ax.fill_between(own.time, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel(time, **AS_TEXT)
    ax.set_ylabel(label, **AS_TEXT)
    return ax


def plot_survival(curves: pd.DataFrame, label: str, ax: "Axes | None") -> "Axes":
    """A line and a band for each row of covariates."""
    if ax is None:
        _, ax = pyplot().subplots(layout="constrained")
    lines, names = list["Line2D"](), []
    for name, own in curves.groupby(level=0, sort=False):
        times = own.index.get_level_values(-1)
        lines += ax.plot(times, own.estimate)
        ax.fill_between(
            times, own.lower, own.upper, color=lines[-1].get_color(), alpha=0.2, linewidth=0
        )
        names.append(str(name))
    for text in ax.legend(lines, names).get_texts():
        text.set(**AS_TEXT)
    ax.set_ylim(0, 1.02)
    ax.set_xlabel(label, **AS_TEXT)
    ax.set_ylabel("survival")
    return ax


def plot_forest(studies: pd.DataFrame, pooled: bool, label: str, ax: "Axes | None") -> "Axes":
    """Squares whose areas are the weights, and diamonds for the pooled or the fitted effects."""
    from matplotlib.collections import PolyCollection

    if ax is None:
        height = min(1.5 + 0.25 * len(studies), 60)
        _, ax = pyplot().subplots(figsize=(6.4, height), layout="constrained")
    rows, names = np.arange(len(studies)), list(studies.index)
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(
        rows, studies.estimate - studies.margin, studies.estimate + studies.margin, "k", zorder=2
    )
    ax.scatter(studies.estimate, rows, 80 * studies.weight / studies.weight.max(), "k", marker="s")
    fits, places = (studies[:1], np.array([len(rows)])) if pooled else (studies, rows)
    across = fits.fitted.to_numpy()[:, None] + fits.fitted_margin.to_numpy()[:, None] * [
        -1,
        0,
        1,
        0,
    ]
    corners = np.stack([across, places[:, None] + [0, 0.3, 0, -0.3]], -1)
    ax.add_collection(PolyCollection(list(corners), color="C0", alpha=0.6, zorder=0))
    names += ["pooled"] if pooled else []
    ax.set_yticks(range(len(names)), names, **AS_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(label, **AS_TEXT)
    return ax


def plot_diagnostics(
    residuals: np.ndarray, expected: np.ndarray, name: str, axes: "Sequence[Axes] | None"
) -> "Sequence[Axes]":
    """Quantile residuals against the normal's quantiles, and against the expected response."""
    if axes is None:
        _, axes = pyplot().subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    seen = ~np.isnan(residuals)
    residuals, expected, (left, right) = residuals[seen], expected[seen], axes
    ranks = np.arange(1, len(residuals) + 1)
    lower, middle, upper = ndtri(betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]]))
    left.fill_between(middle, lower, upper, color="0.9", linewidth=0)
    left.plot(middle, middle, color="0.6", linewidth=0.8)
    left.plot(middle, np.sort(residuals), ".")
    left.set(xlabel="normal quantile, with a pointwise 95% band", ylabel="quantile residual")
    for level in ndtri([0.025, 0.5, 0.975]):
        right.axhline(level, color="0.6", linewidth=0.8, linestyle="--" if level else "-")
    right.plot(expected, residuals, ".")
    right.set_xlabel(f"mean simulated {name}", **AS_TEXT)
    return axes
