"""Plots of likelihoods, and what all plots share."""

from types import ModuleType
from typing import TYPE_CHECKING, TypedDict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class _TextOptions(TypedDict):
    parse_math: bool
    usetex: bool


AS_TEXT = _TextOptions(parse_math=False, usetex=False)
"""Keeps dollar signs and backslashes in users' labels from being typeset."""


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: install brjax with its `plot` extra.") from error
    return pyplot


def plot_curves(curves: "pd.DataFrame", cut: float, ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = pyplot().subplots(layout="constrained")
    ax.axhline(cut, color="0.7", linewidth=0.8)
    for kind, curve in curves.items():
        ax.plot(curve.index, curve, label=kind.replace("_", " "))
    ax.set_ylim(2 * cut, -0.1 * cut)
    ax.set_xlabel(curves.index.name, **AS_TEXT)
    ax.set_ylabel("log-likelihood minus its maximum")
    ax.legend()
    return ax
