"""Choosing the rows that a fit uses, and tidying their columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing
from brjax.frontend.reading.columns import (
    Column,
    Labels,
    Tidy,
    any_missing,
    as_frame,
    as_numbers,
    check_labels,
    check_not_numbers,
)
from brjax.frontend.reading.formula import Formula, Formulas
from brjax.frontend.reading.user_data import UserData


@dataclass(frozen=True)
class Rows:
    """The tidy data behind a fit."""

    columns: dict[str, Tidy]
    """Those of the formula."""
    extras: dict[str, np.ndarray]
    """Numeric arguments such as `weights`, by argument."""
    labels: pd.Index
    dropped: int
    """For missing values."""

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.columns, len(self))

    @property
    def frequencies(self) -> np.ndarray:
        return self.extras.get("weights", np.ones(len(self)))


def select_rows(
    table: UserData,
    formula: Formula | Formulas,
    extras: dict[str, Any],
) -> Rows:
    """The rows that are complete and carry weight. `extras` holds column names or vectors."""
    names = list(dict.fromkeys([*formula.response_factor.columns, *formula.predictors]))
    raw = {name: table.column(name) for name in names}
    beside = {key: table.argument(value, key) for key, value in extras.items()}
    weights = {key: beside[key] for key in ("weights", "sampling_weights") if key in beside}
    keep, dropped = _complete_rows([*raw.values(), *beside.values()], weights.values(), table)
    columns = {name: column.tidy(keep) for name, column in raw.items()}
    for name in formula.predictors:
        if isinstance(values := columns[name], Labels):
            if not raw[name].is_category and name not in formula.grouped:
                check_not_numbers(name, values.levels, ", or wrap it in C(...) if these are labels")
            check_labels(name, values.levels)
        elif _is_constant_but_for_rounding(values):
            # Otherwise center() or scale() would make a covariate of the rounding error.
            columns[name] = np.full_like(values, values[0])
    numbers = {key: as_numbers(column.name, column.tidy(keep)) for key, column in beside.items()}
    for key, column in weights.items():
        if (negative := numbers[key][numbers[key] < 0]).size:
            raise ValueError(f"The weights {column.name!r} are negative: {listing(negative, 3)}.")
    return Rows(columns, numbers, table.index if keep.all() else table.index[keep], dropped)


def _is_constant_but_for_rounding(values: np.ndarray) -> bool:
    return values.dtype == float and np.ptp(values) < 4 * np.spacing(abs(values[0]))


def _complete_rows(
    columns: list[Column], weights: Iterable[Column], table: UserData
) -> tuple[np.ndarray, int]:
    """The rows to keep, and how many are dropped for a missing value."""
    counted = ~np.any([np.zeros(len(table.index), bool), *(own.is_zero() for own in weights)], 0)
    incomplete = any_missing(columns, len(counted)) & counted
    keep, dropped = counted & ~incomplete, int(incomplete.sum())
    counts = {column.name: np.sum(column.missing & counted) for column in columns if dropped}
    where = ", ".join(f"{name!r}: {count}" for name, count in counts.items() if count)
    if not keep.any():
        reason = f" Values are missing in {where}." if where else ""
        raise ValueError(f"No rows are left to fit.{reason}")
    if dropped:
        warn(f"Dropped {dropped} of {len(keep)} rows with missing values ({where}).")
    return keep, dropped


def new_rows(
    table: UserData, fitted: Mapping[str, Tidy], grouped: set[str]
) -> tuple[dict[str, Tidy], np.ndarray]:
    """Return the complete rows of new data, and a mask that says where they are.

    Each column has the type and the levels of its `fitted` one. The numbers in a `grouped` column
    are levels too, so they must all have occurred in the fit.
    """
    raw = {name: table.column(name) for name in fitted}
    keep = ~any_missing(raw.values(), len(table.index))
    if not keep.all():
        where = listing(name for name, column in raw.items() if column.missing.any())
        warn(f"{(~keep).sum()} row(s) have missing values in {where}; their predictions are NaN.")
    columns = {
        name: _like_fitted(column, keep, fitted[name], name in grouped)
        for name, column in raw.items()
        if keep.any()
    }
    return columns, keep


def _like_fitted(column: Column, keep: np.ndarray, fitted: Tidy, is_grouped: bool) -> Tidy:
    if not isinstance(fitted, Labels) and not is_grouped:
        numbers = as_numbers(column.name, column.tidy(keep))
        is_exact = np.array_equal(converted := numbers.astype(fitted.dtype), numbers)
        return converted if is_exact else numbers
    seen = Labels.of(fitted)
    labels = Labels.of(column.tidy(keep, seen.levels))
    places = {label: place for place, label in enumerate(seen.levels)}
    if unseen := [label for label in labels.levels if label not in places]:
        raise ValueError(
            f"Column {column.name!r} has the level {listing(unseen)}, which the fit has not seen. "
            f"Its levels are {listing(sorted(seen.levels, key=str))}."
        )
    codes = np.array([places[label] for label in labels.levels])[labels.codes]
    if isinstance(fitted, Labels):
        return fitted._replace(codes=codes)
    return np.array(seen.levels, fitted.dtype)[codes]


def whole_frequencies(rows: Rows) -> np.ndarray | None:
    """Return the weights if they are whole numbers, as floats, whose sum cannot overflow."""
    weights = rows.frequencies
    return weights if np.all(weights == np.round(weights)) else None
