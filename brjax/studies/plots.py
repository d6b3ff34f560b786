"""Plots of a study."""

from typing import Any

import numpy as np

from brjax.inference.plots import AS_TEXT, pyplot


def plot_study(table: Any, alpha: float) -> Any:
    """Bias and coverage side by side: a row for each parameter, a colour for each method."""
    others = [name for name in table.index.names if name != "method"]
    rows = list(table.index.droplevel("method").unique())
    methods = list(table.index.unique("method"))
    height = min(1.6 + 0.12 * len(rows) * (len(methods) + 1), 60)
    figure, axes = pyplot().subplots(1, 2, figsize=(9, height), sharey=True, layout="constrained")
    handles = []
    for ax, name, target in zip(axes, ("bias", "coverage"), (0, 1 - alpha), strict=True):
        ax.axvline(target, color="0.7", linewidth=0.8)
        ax.set_xlabel(f"{name}, ± 2 Monte Carlo errors")
        for place, method in enumerate(methods):
            own = table.xs(method, level="method")
            at = np.arange(len(rows)) + 0.7 * ((place + 0.5) / len(methods) - 0.5)
            handles.append(ax.errorbar(own[name], at, xerr=2 * own[f"{name}_mcse"], fmt="o", ms=4))
    labels = [", ".join(map(str, row)) if len(others) > 1 else str(row) for row in rows]
    axes[0].set_yticks(range(len(rows)), labels, **AS_TEXT)
    axes[0].invert_yaxis()
    failed = table["failed"].groupby(level="method").max()
    names = [f"{m} (up to {failed[m]} failed)" if failed[m] else str(m) for m in methods]
    legend = figure.legend(
        handles[: len(methods)], ["method"] * len(methods), loc="outside right upper"
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)
    return figure
