"""Turning untidy columns into numbers or categories, or saying what is wrong with them."""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from brjax.core.errors import warn
from brjax.frontend.messages import listing

_NUMBER = re.compile(r"[\s<>≤≥=~(+−–$€£¥-]*(\d[\d\s.,'_]*|[.,]\d+)([eE][+-]?\d+)?[\s%$€£)]*")
_PLACEHOLDERS = {"na", "n/a", "#n/a", "<na>", "nan", "null", "missing", "?", ".", "-", "--"}
_NUMERIC = {"floating": float, "mixed-integer-float": float, "decimal": float, "empty": float}


def is_missing(column: pd.Series) -> np.ndarray:
    """Nulls, NaN and blank text."""
    missing = column.isna().to_numpy()
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "biumM":
        return missing
    blank = [label for label in _distinct(column) if isinstance(label, str) and not label.strip()]
    return missing | column.isin(blank).to_numpy(bool)


def tidy(name: str, column: pd.Series) -> pd.Series:
    """A complete column as bool, int64, float64 or a category with no unused level."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = infer_dtype(column)
    if kind in ("boolean", "integer"):
        fits = kind == "boolean" or max(abs(int(column.min())), int(column.max())) < 2**63
        return column.astype(bool if kind == "boolean" else np.int64 if fits else float)
    if kind in _NUMERIC:
        column = column.astype(float)
        if infinite := int(np.isinf(column.to_numpy()).sum()):
            raise ValueError(
                f"Column {name!r} has {infinite} infinite value(s). Correct or drop them."
            )
        return column
    if kind in ("datetime64", "datetime", "date"):
        warn(f"Column {name!r} holds dates; it enters as days since 1970-01-01 UTC.")
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    if kind in ("timedelta64", "timedelta"):
        warn(f"Column {name!r} holds durations; it enters in days.")
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    plain = (str, int, float, np.number, np.bool_)
    if kind != "string" and not all(isinstance(label, plain) for label in _distinct(column)):
        raise ValueError(f"Column {name!r} holds {kind} values, not numbers or labels.")
    return column.astype(str).astype("category")


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def fold(label: object) -> str:
    """The label without its case, spacing and Unicode form."""
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).strip(
        "\u200b\ufeff"
    )


def check_not_numbers(name: str, column: pd.Series, remedy: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become a factor."""
    labels = [str(label) for label in column.cat.categories if fold(label) not in _PLACEHOLDERS]
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    if numbers and 2 * len(numbers) >= len(labels):
        odd = [label for label in column.cat.categories if not _is_plain_number(label)]
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {listing(odd or numbers, 3)}. "
            f"Convert it to numbers{remedy}."
        )


def check_labels(name: str, column: pd.Series) -> None:
    spellings: dict[str, list[object]] = {}
    for label in column.cat.categories:
        spellings.setdefault(fold(label), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(
            f"Column {name!r} has labels that differ only in case or spaces: {listing(alike)}. "
            "They count as different levels; recode them if they are the same."
        )
    if found := [label for key in sorted(_PLACEHOLDERS) for label in spellings.get(key, [])]:
        warn(
            f"Column {name!r} has the label {listing(found)}, which counts as a level. "
            "If it means a missing value, replace it with None."
        )


def as_numbers(name: str, column: pd.Series) -> np.ndarray:
    """A tidy column that must be numeric."""
    if is_category(column) and column.cat.categories.dtype.kind not in "biuf":
        check_not_numbers(name, column, "")
        labels = listing(column.cat.categories, 3)
        raise ValueError(f"Column {name!r} must hold numbers, but has the labels {labels}.")
    return column.to_numpy(float)


def _distinct(column: pd.Series) -> np.ndarray:
    try:
        return np.asarray(column.dropna().unique(), object)
    except (TypeError, NotImplementedError):  # lists and other values without a hash
        return column.to_numpy(object)


def _is_plain_number(label: object) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", str(label)) is not None
