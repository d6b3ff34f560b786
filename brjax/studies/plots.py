"""Plots of a study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from brjax.core.messages.phrases import check_choice
from brjax.inference.plots import AS_TEXT, pyplot
from brjax.studies.tables import OF_INTERVALS, lacking_intervals

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>"
_MOST_PANELS = 100
_MOST_INTERVALS = 1000
"""In a panel. Of more, every so many in rank are drawn."""


def plot_study(table: pd.DataFrame, alpha: float) -> "Figure":
    """Bias and coverage side by side: a row for each parameter, a colour for each method."""
    others = [name for name in table.index.names if name != "method"]
    rows = table.index.droplevel("method").unique()
    methods = list(table.index.unique("method"))
    height = min(1.6 + 0.12 * len(rows) * (len(methods) + 1), 60)
    figure, axes = pyplot().subplots(1, 2, figsize=(9, height), sharey=True, layout="constrained")
    handles = []
    for ax, name, target in zip(axes, ("bias", "coverage"), (0, 1 - alpha), strict=True):
        ax.axvline(target, color="0.7", linewidth=0.8)
        ax.set_xlabel(f"{name}, ± 2 Monte Carlo errors")
        for place, method in enumerate(methods):
            own = table.xs(method, level="method")
            at = rows.get_indexer(own.index) + 0.7 * ((place + 0.5) / len(methods) - 0.5)
            handles.append(ax.errorbar(own[name], at, xerr=2 * own[f"{name}_mcse"], fmt="o", ms=4))
    labels = [", ".join(map(str, row)) if len(others) > 1 else str(row) for row in rows]
    axes[0].set_yticks(range(len(rows)), labels, **AS_TEXT)
    axes[0].invert_yaxis()
    _add_legend(figure, handles[: len(methods)], table, True)
    return figure


def only(table: pd.DataFrame, parameter: str | None) -> pd.DataFrame:
    """The rows of one parameter, or all."""
    if parameter is None:
        return table
    check_choice("parameter", parameter, tuple(table.index.unique("parameter")))
    return table[table.index.get_level_values("parameter") == parameter]


def plot_lines(
    table: pd.DataFrame, alpha: float, measure: str, x: str | None, col: str | None
) -> "Figure":
    """A measure over the factor `x`, with a curve for each method."""
    if not (factors := table.index.names[:-2]):
        raise ValueError("kind='lines' plots over scenarios, and this study has none.")
    check_choice("measure", measure, tuple(name for name in table if f"{name}_mcse" in table))
    x = next((name for name in factors if name != col), factors[0]) if x is None else x
    check_choice("x", x, tuple(factors))
    if col is not None:
        check_choice("col", col, (*(name for name in factors if name != x), "parameter"))
    rows = [name for name in table.index.names if name not in (x, col, "method")]
    figure, panels = _panels(table, rows, [col] if col else [])
    methods, levels = list(table.index.unique("method")), list(table.index.unique(x))
    is_numeric, handles = not any(isinstance(level, str) for level in levels), {}
    target = {"bias": 0, "median_bias": 0, "underestimation": 0.5, "coverage": 1 - alpha}
    for ax, panel in panels:
        if (line := {**target, "rejection": alpha}.get(measure)) is not None:
            ax.axhline(line, color="0.7", linewidth=0.8)
        for method in panel.index.unique("method"):
            own, place = panel.xs(method, level="method"), methods.index(method)
            at = np.array(
                [v if is_numeric else levels.index(v) for v in own.index.get_level_values(x)]
            )
            own, at = own.iloc[np.argsort(at)], np.sort(at)
            style = {"color": f"C{place}", "marker": _MARKERS[place % len(_MARKERS)], "ms": 4}
            handles[method] = ax.errorbar(at, own[measure], 2 * own[f"{measure}_mcse"], **style)
        if not is_numeric:
            ax.set_xticks(range(len(levels)), list(map(str, levels)), **AS_TEXT)
    figure.supxlabel(x, **AS_TEXT)
    figure.supylabel(f"{measure.replace('_', ' ')}, ± 2 Monte Carlo errors")
    _add_legend(figure, [handles[method] for method in methods], table, measure in OF_INTERVALS)
    return figure


def plot_zipper(
    frame: pd.DataFrame, table: pd.DataFrame, alpha: float, col: str | None
) -> "Figure":
    """Wald intervals, ranked by their |z| at the truth (Morris, White and Crowther, 2019)."""
    col = "method" if col is None else col
    check_choice("col", col, tuple(table.index.names))
    figure, panels = _panels(frame, [name for name in table.index.names if name != col], [col])
    quantile = ndtri(1 - alpha / 2)
    for ax, panel in panels:
        kept = panel.dropna(subset=["estimate", "se"])
        error = (kept["estimate"] - kept["truth"]).to_numpy()
        margin = quantile * kept["se"].to_numpy()
        with np.errstate(invalid="ignore", divide="ignore"):
            order = np.argsort(abs(error) / margin)
        centiles = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
        step = -(-len(order) // _MOST_INTERVALS) or 1
        shown, centres = order[::step], kept["estimate"].to_numpy()
        colours = np.where(abs(error) <= margin, "C0", "C3")[shown].tolist()
        ends = (centres - margin)[shown], (centres + margin)[shown]
        ax.hlines(centiles[::step], *ends, colors=colours or None, linewidth=0.6)
        ax.axvline(panel["truth"].iloc[0], color="black", linewidth=0.8)
        ax.axhline(100 * (1 - alpha), color="0.5", linewidth=0.8)
        if missing := len(panel) - len(kept):
            ax.set_xlabel(f"{missing} of {len(panel)} data sets have no interval")
    figure.supxlabel(f"{100 * (1 - alpha):g}% intervals, red where they miss the truth")
    figure.supylabel("centile of |z|")
    return figure


def _panels(
    frame: pd.DataFrame, rows: list[str], columns: list[str]
) -> tuple["Figure", list[tuple[Any, pd.DataFrame]]]:
    """A figure, and each of its axes with its part of the frame."""
    labels = frame.index.to_frame(index=False)
    row, column = (
        labels.groupby(levels, sort=False).ngroup().to_numpy()
        if levels
        else np.zeros(len(frame), int)
        for levels in (rows, columns)
    )
    shape = row.max() + 1, column.max() + 1
    if (count := shape[0] * shape[1]) > _MOST_PANELS:
        raise ValueError(
            f"The plot would have {count} panels, over the limit of {_MOST_PANELS}. "
            "Choose a `parameter`."
        )
    size = 2 + 3.2 * shape[1], 0.8 + 2.6 * shape[0]
    figure, axes = pyplot().subplots(
        *shape, figsize=size, sharey="row", squeeze=False, layout="constrained"
    )
    panels = []
    for (i, j), ax in np.ndenumerate(axes):
        if not len(chosen := np.flatnonzero((row == i) & (column == j))):
            ax.set_axis_off()
            continue
        own = labels.iloc[chosen[0]]
        parts = [
            str(own[name])
            if name in ("scenario", "method", "parameter")
            else f"{name} = {own[name]}"
            for name in rows + columns
        ]
        ax.set_title(", ".join(parts), fontsize="medium", **AS_TEXT)
        panels.append((ax, frame.iloc[chosen]))
    return figure, panels


def _add_legend(
    figure: "Figure", handles: list["Artist"], table: pd.DataFrame, shows_intervals: bool
) -> None:
    """Name each method, with the most fits that any of its points leaves out."""
    counts = {
        "failed": table["failed"],
        "without an interval": lacking_intervals(table) * shows_intervals,
        "unfinished": table.get("unfinished", 0),
    }
    names = []
    for method, most in pd.DataFrame(counts).groupby(level="method", sort=False).max().T.items():
        left_out = ", ".join(f"{count} {reason}" for reason, count in most.items() if count)
        names.append(f"{method} (up to {left_out})" if left_out else str(method))
    legend = figure.legend(handles, ["method"] * len(names), loc="outside right upper")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)
