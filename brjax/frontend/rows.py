"""Choosing the rows that a fit uses, and tidying their columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from brjax.core.errors import warn
from brjax.frontend import columns
from brjax.frontend.formula import Formula, Formulas
from brjax.frontend.messages import listing
from brjax.frontend.mixed_formula import MixedFormula
from brjax.frontend.table import Table


class Rows(NamedTuple):
    """The tidy data behind a fit."""

    frame: pd.DataFrame
    """The formula's columns."""
    extras: dict[str, np.ndarray]
    """Numeric arguments such as `weights`, by argument."""
    labels: pd.Index
    dropped: int
    """For missing values."""


def select_rows(
    table: Table, formula: Formula | Formulas | MixedFormula, extras: dict[str, Any]
) -> Rows:
    """The rows that are complete and carry weight. `extras` holds column names or vectors."""
    names = list(dict.fromkeys([*formula.response_factor.columns, *formula.predictors]))
    raw = {name: table.column(name) for name in names}
    labels = {key: value if isinstance(value, str) else key for key, value in extras.items()}
    beside = {
        key: table.column(value) if isinstance(value, str) else table.vector(value, key)
        for key, value in extras.items()
    }

    counted = np.ones(len(table.index), bool)
    if "weights" in beside:
        counted = ~beside["weights"].isin([0]).to_numpy(bool)
    everything = [*raw.items(), *((labels[key], column) for key, column in beside.items())]
    missing = {name: columns.is_missing(column) & counted for name, column in everything}
    incomplete = np.any([np.zeros_like(counted), *missing.values()], axis=0)
    where = ", ".join(f"{name!r}: {mask.sum()}" for name, mask in missing.items() if mask.any())
    keep = counted & ~incomplete
    if not keep.any():
        reason = f" Values are missing in {where}." if where else ""
        raise ValueError(f"No rows are left to fit.{reason}")
    if incomplete.any():
        warn(f"Dropped {incomplete.sum()} of {len(keep)} rows with missing values ({where}).")

    def tidy(name: str, column: pd.Series) -> pd.Series:
        return columns.tidy(name, column if keep.all() else column[keep].reset_index(drop=True))

    frame = pd.DataFrame({name: tidy(name, raw[name]) for name in names}, index=range(keep.sum()))
    for name in formula.predictors:
        if columns.is_category(frame[name]):
            if not columns.is_category(raw[name]) and name not in formula.grouped:
                remedy = ", or wrap it in C(...) if these are labels"
                columns.check_not_numbers(name, frame[name], remedy)
            columns.check_labels(name, frame[name])
    numbers = {
        key: columns.as_numbers(labels[key], tidy(labels[key], beside[key])) for key in beside
    }
    if "weights" in numbers and (negative := numbers["weights"][numbers["weights"] < 0]).size:
        raise ValueError(f"The weights {labels['weights']!r} are negative: {listing(negative, 3)}.")
    return Rows(frame, numbers, table.index[keep], int(incomplete.sum()))


def new_rows(
    table: Table, like: pd.DataFrame, grouped: set[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The complete rows of new data, typed as the fitted columns `like` are, and where they are."""
    raw = {name: table.column(name) for name in like}
    missing = {name: columns.is_missing(column) for name, column in raw.items()}
    keep = ~np.any([np.zeros(len(table.index), bool), *missing.values()], axis=0)
    if not keep.all():
        where = listing(name for name, mask in missing.items() if mask.any())
        warn(f"{(~keep).sum()} row(s) have missing values in {where}; their predictions are NaN.")
    frame = pd.DataFrame(index=range(keep.sum()))
    for name, fitted in like.items() if keep.any() else ():
        column = columns.tidy(name, raw[name][keep].reset_index(drop=True))
        if columns.is_category(fitted) or name in grouped:
            seen = set(fitted.unique())
            if unseen := [label for label in column.unique() if label not in seen]:
                raise ValueError(
                    f"Column {name!r} has the level {listing(unseen)}, which the fit has not seen. "
                    f"Its levels are {listing(sorted(seen, key=str))}."
                )
            frame[name] = column.astype(object).astype(fitted.dtype)
        else:
            numbers = columns.as_numbers(name, column)
            exact = np.array_equal(numbers.astype(fitted.dtype), numbers)
            frame[name] = numbers.astype(fitted.dtype) if exact else numbers
    return frame, keep


def whole_frequencies(rows: Rows) -> np.ndarray | None:
    """The weights as integers, if they are."""
    weights = rows.extras.get("weights", np.ones(len(rows.frame)))
    return weights.astype(np.int64) if np.all(weights == np.round(weights)) else None
