"""`brjax.heckit`."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.heckit_result import HeckitResult
from brjax.frontend.reading import response
from brjax.frontend.reading.columns import any_missing, is_category
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData


def heckit(
    formula: str | Sequence[str],
    data: TableLike,
    *,
    selection: str,
    method: str | Method = "ml",
    seed: int = 0,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
) -> HeckitResult:
    """Fit Heckman's sample selection model. The other arguments are those of `glm`.

    Coefficients are named `selection:column` and `outcome:column`. The likelihood is climbed from
    the two-step estimate; `ml` warns if there is a higher maximum elsewhere.

    Args:
        formula: Of the outcome. Where a row is not selected, its outcome may hold anything. For the
            switching regression give two: that of the rows not selected (`outcome0`, `rho0` and
            `sigma0`), and then that of the selected (`outcome1`, and so on).
        selection: The probit's formula, with a binary response.
        method: `"two_step"`, or any method for a likelihood.
    """
    texts = {"outcome": formula}
    if isinstance(formula, list | tuple):
        if len(formula) != 2:
            raise ValueError(
                "The switching regression takes two formulas: not selected, then selected."
            )
        texts = {"otherwise": formula[0], "outcome": formula[1]}
    table = UserData(data)
    outcomes = {key: Formula(text, table.names, []) for key, text in texts.items()}
    _ignore_unseen(table, Formula(selection, table.names, []), outcomes)
    formulas, extras = (
        {**texts, "selection": selection},
        {"weights": weights, "sampling_weights": sampling_weights},
    )
    return pipeline.fit(HeckitResult, formulas, table, method, seed, extras, covariance, groups)


def _ignore_unseen(table: UserData, selection: Formula, outcomes: dict[str, Formula]) -> None:
    """Give outcomes that are not seen the value of one that is, so that their rows are kept."""
    raw = {name: table.column(name) for name in selection.response_factor.columns}
    known = ~any_missing(raw.values(), len(table.index))
    if not known.any():
        return
    selected = np.full(len(known), np.nan)
    selected[known] = response.binary(selection, {n: c.tidy(known) for n, c in raw.items()})[0]
    used = {c for formula in (selection, *outcomes.values()) for c in formula.predictors} | set(raw)
    responses = {key: formula.response_factor.columns for key, formula in outcomes.items()}
    for name in {column for own in responses.values() for column in own} - used:
        regimes = [key == "outcome" for key, own in responses.items() if name in own]
        seen = np.isin(selected, regimes)
        if len(donors := np.flatnonzero(seen & ~table.column(name).missing)):
            series = table.series(name).iloc[np.where(seen, np.arange(len(seen)), donors[0])]
            with suppress(ValueError, TypeError):  # text among the unseen makes text of them all
                series = pd.to_numeric(series.astype(object) if is_category(series) else series)
            table.replace(name, series)
