"""Turning untidy columns into numbers or categories, or saying what is wrong with them."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing

_NUMBER = re.compile(r"[\s<>≤≥=~(+−–$€£¥-]*(\d[\d\s.,'_]*|[.,]\d+)([eE][+-]?\d+)?[\s%$€£)]*")
_BAND = re.compile(r".*\d\s*(\+|(-|–|to)\s*\d.*)")
_BOUND = re.compile(r"\s*[<>≤≥]")
_MOST_BANDS = 20
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))
_PLACEHOLDERS = {"na", "n/a", "#n/a", "<na>", "nan", "null", "missing", "?", ".", "-", "--"}
_NUMERIC = ("floating", "mixed-integer-float", "decimal", "empty")
_READY = frozenset(map(np.dtype, (bool, np.int64, np.float64)))


class Labels(NamedTuple):
    """A factor, with no unused level. Unlike pandas' own, it costs next to nothing to make."""

    codes: np.ndarray
    levels: list[Any]
    ordered: bool = False

    @classmethod
    def of(cls, values: "Tidy") -> "Labels":
        if isinstance(values, Labels):
            return values
        levels, codes = np.unique(values, return_inverse=True)
        return cls(codes, levels.tolist())

    @property
    def are_numbers(self) -> bool:
        return all(isinstance(level, Real) for level in self.levels)

    def reordered(self, order: Sequence[int]) -> "Labels":
        """With only the levels at these places. Rows of the others get the code −1."""
        places = np.full(len(self.levels) + 1, -1)
        places[list(order)] = np.arange(len(order))
        return Labels(places[self.codes], [self.levels[i] for i in order], self.ordered)

    def take(self, rows: np.ndarray) -> "Labels":
        taken = self._replace(codes=self.codes[rows])
        return taken.reordered(np.flatnonzero(np.bincount(taken.codes)).tolist())


Tidy = np.ndarray | Labels
"""A complete column. Arrays are bool, int64 or float64."""


class Column:
    """A column as the user gave it. `missing` marks nulls, NaN and blank text."""

    def __init__(self, name: str, series: pd.Series) -> None:
        self.name, self._series, dtype = name, series, series.dtype
        self.is_category = isinstance(dtype, pd.CategoricalDtype)
        self._labels: Labels | None = None
        if self.is_category:
            self._labels = Labels(series.array.codes, dtype.categories.tolist(), dtype.ordered)
        elif isinstance(dtype, pd.StringDtype):
            self._labels = _sorted_labels(series)
        if self._labels is not None:
            blank = [*map(_is_blank, self._labels.levels), True]  # the last is for the code −1
            self.missing = np.array(blank)[self._labels.codes]
        elif dtype in _READY:
            self.missing = np.isnan(series.values)
        else:
            self.missing = _missing(series)

    def is_zero(self) -> np.ndarray:
        if self._series.dtype in _READY:
            return self._series.values == 0
        return self._series.isin([0]).to_numpy(bool)

    def tidy(self, keep: np.ndarray, known: Iterable[Hashable] = ()) -> Tidy:
        """The rows to keep, which must not be missing. Labels are spelt as any `known` ones are."""
        values = self._untidy(keep)
        return _respelt(values, known) if isinstance(values, Labels) else values

    def _untidy(self, keep: np.ndarray) -> Tidy:
        if self._labels is not None:
            return self._labels.take(keep)
        ready = self._series.dtype in _READY
        values = self._series.values[keep] if ready else _converted(self.name, self._series[keep])
        if isinstance(values, np.ndarray) and (infinite := np.count_nonzero(np.isinf(values))):
            raise ValueError(
                f"Column {self.name!r} has {infinite} infinite value(s). Correct or drop them."
            )
        return values

    def numbers(self, keep: np.ndarray | bool = True) -> np.ndarray:
        """Every row, with NaN where it is missing or not kept."""
        known, values = ~self.missing & keep, np.full(len(self.missing), np.nan)
        if known.any():
            values[known] = as_numbers(self.name, self.tidy(known))
        return values


def any_missing(columns: Iterable[Column], rows: int) -> np.ndarray:
    return np.any([np.zeros(rows, bool), *(column.missing for column in columns)], axis=0)


def as_frame(columns: Mapping[str, Tidy], rows: int) -> pd.DataFrame:
    arrays = {
        name: pd.Categorical.from_codes(*values) if isinstance(values, Labels) else values
        for name, values in columns.items()
    }
    return pd.DataFrame(arrays, pd.RangeIndex(rows))


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def clean(label: Any) -> Any:
    """Text without stray spaces, in Unicode's composed form."""
    if not isinstance(label, str):
        return label
    return " ".join(unicodedata.normalize("NFC", label.translate(_INVISIBLE)).split())


def _identity(label: Any) -> Any:
    return unicodedata.normalize("NFKC", clean(label)) if isinstance(label, str) else label


def _respelt(labels: Labels, known: Iterable[Hashable]) -> Labels:
    """With one level for labels that differ only in stray spaces or in their Unicode form."""
    if not any(isinstance(label, str) for label in labels.levels):
        return labels
    known = dict.fromkeys(known)
    spellings = {_identity(label): label for label in known}
    for label in labels.levels:
        spellings.setdefault(_identity(label), clean(label))
    # A result saved by an earlier release may have levels that differ only so.
    spelt = [label if label in known else spellings[_identity(label)] for label in labels.levels]
    if spelt == labels.levels:
        return labels
    levels = list(dict.fromkeys(spelt))
    if not labels.ordered and labels.levels == sorted(labels.levels, key=str):
        levels.sort(key=str)
    places = {label: place for place, label in enumerate(levels)}
    return Labels(
        np.array([places[label] for label in spelt])[labels.codes], levels, labels.ordered
    )


def fold(label: object) -> str:
    """The label without its case, spacing, Unicode form and any full stop at its end."""
    text = _identity(str(label)).casefold().replace(" ", "")
    return text.removesuffix(".") or text


def check_not_numbers(name: str, levels: Sequence[Hashable], remedy: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become a factor."""
    labels = [str(label) for label in levels if fold(label) not in _PLACEHOLDERS]
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    # "<25" is a band among other bands, but a number below a limit among other numbers.
    has_bands = len(labels) <= _MOST_BANDS and any(
        _BAND.fullmatch(label) and not _NUMBER.fullmatch(label) for label in labels
    )
    if not has_bands and not all(map(_BOUND.match, numbers)) and 2 * len(numbers) >= len(labels):
        odd = [label for label in levels if not _is_plain_number(label)]
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {listing(odd or numbers, 3)}. "
            f"Convert it to numbers{remedy}."
        )


def check_labels(name: str, levels: list[Any]) -> None:
    spellings: dict[str, list[object]] = {}
    for label in levels:
        spellings.setdefault(fold(label), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(
            f"Column {name!r} has labels that differ only in case, inner spaces or a full stop: "
            f"{listing(alike)}. They count as different levels; recode them if they are the same."
        )
    if found := [label for key in sorted(_PLACEHOLDERS) for label in spellings.get(key, [])]:
        warn(
            f"Column {name!r} has the label {listing(found)}, which counts as a level. "
            "If it means a missing value, replace it with None."
        )


def as_numbers(name: str, values: Tidy) -> np.ndarray:
    """A column that must be numeric."""
    if not isinstance(values, Labels):
        return values.astype(float)
    if not values.are_numbers:
        check_not_numbers(name, values.levels, "")
        labels = listing(values.levels, 3)
        raise ValueError(f"Column {name!r} must hold numbers, but has the labels {labels}.")
    return np.array(values.levels, float)[values.codes]


def _missing(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    missing = column.isna().to_numpy()
    if column.dtype.kind in "biumM":
        return missing
    return missing | column.isin(list(filter(_is_blank, _distinct(column)))).to_numpy(bool)


def _converted(name: str, column: pd.Series) -> Tidy:
    kind = infer_dtype(column)
    if kind in ("boolean", "integer"):
        fits = kind == "boolean" or max(abs(int(column.min())), int(column.max())) < 2**63
        return column.to_numpy(bool if kind == "boolean" else np.int64 if fits else float)
    if kind in _NUMERIC:
        return column.to_numpy(float)
    if kind in ("datetime64", "datetime", "date", "period"):
        warn(f"Column {name!r} holds dates; it enters as days since 1970-01-01 UTC.")
        return _in_days(_starts_of(column) if kind == "period" else _as_times(column, "M8"))
    if kind in ("timedelta64", "timedelta"):
        warn(f"Column {name!r} holds durations; it enters in days.")
        if column.dtype == object and isinstance(column.iloc[0], timedelta):
            # Python's durations reach further than NumPy's microseconds.
            return (column.to_numpy() / timedelta(days=1)).astype(float)
        return _in_days(_as_times(column, "m8"))
    plain = (str, int, float, np.number, np.bool_)
    if kind != "string" and not all(isinstance(label, plain) for label in _distinct(column)):
        raise ValueError(f"Column {name!r} holds {kind} values, not numbers or labels.")
    return _sorted_labels(column.astype(str))


def _as_times(column: pd.Series, kind: str) -> np.ndarray:
    """Return NumPy's dates (`"M8"`, in UTC) or durations (`"m8"`), in the column's own unit.

    pandas' conversions may choose nanoseconds, which reach only 292 years either way.
    """
    dtype = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "base", None))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*timezone")  # NumPy converts to UTC, as it should
        return np.asarray(column.to_numpy(dtype)).astype(kind)


def _starts_of(periods: pd.Series) -> np.ndarray:
    return pd.PeriodIndex(periods).asfreq("us", "start").asi8.view("M8[us]")


def _in_days(times: np.ndarray) -> np.ndarray:
    """Return durations, or the time since 1970, in days."""
    unit: Any = np.datetime_data(times.dtype)
    if unit[0] in ("Y", "M"):  # these are no fixed number of days
        return times.astype(f"{times.dtype.kind}8[D]").astype(float)
    return times.astype(float) / (np.timedelta64(1, "D") / np.timedelta64(1, unit))


def _sorted_labels(text: pd.Series) -> Labels:
    codes, found = text.array.factorize()
    levels = np.asarray(found).tolist()
    return Labels(codes, levels).reordered(sorted(range(len(levels)), key=levels.__getitem__))


def _is_blank(label: object) -> bool:
    return isinstance(label, str) and not label.translate(_INVISIBLE).strip()


def _distinct(column: pd.Series) -> np.ndarray:
    try:
        return np.asarray(column.dropna().unique(), object)
    except (TypeError, NotImplementedError):  # lists and other values without a hash
        return column.to_numpy(object)


def _is_plain_number(label: object) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", str(label)) is not None
