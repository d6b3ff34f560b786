"""`brjax.grid`."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Label = str | int | float
_RESERVED = ("method", "parameter", "replicate")


class Grid(dict[tuple[Label, ...], Mapping[str, object]]):
    """Scenarios, each under the tuple of its factors' values."""

    factors: tuple[str, ...]


def grid(build: Callable[..., Mapping[str, object]], /, **factors: Iterable[Label]) -> Grid:
    """A study's `scenarios`: one for each combination of the factors' values.

    Each factor is a level in the index of the study's tables. The result is a dict, from which
    unwanted combinations can be deleted.

    Args:
        build: Takes a value of each factor, by name, and returns that scenario's dict.
        factors: Each factor's values, which are text or numbers.
    """
    if not callable(build) or not factors:
        raise TypeError("`grid` takes a function and its factors, as in grid(build, n=[20, 40]).")
    levels = [_levels(name, values) for name, values in factors.items()]
    found = Grid(
        (cell, build(**dict(zip(factors, cell, strict=True))))
        for cell in itertools.product(*levels)
    )
    found.factors = tuple(factors)
    return found


def as_label(label: Any, subject: str = "A label") -> Label:
    is_number = isinstance(getattr(label, "dtype", None), np.dtype) and np.ndim(label) == 0
    label = label.item() if is_number else label
    if not isinstance(label, Label) or label != label:
        raise TypeError(f"{subject} must be text or a number, not {label!r}.")
    return label


def _levels(name: str, values: object) -> list[Label]:
    if name in _RESERVED:
        raise ValueError(f"A factor cannot be named {name!r}, which the tables use.")
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(f"The factor `{name}` must be a list of values, not {values!r}.")
    levels = [as_label(value, f"Each value of the factor `{name}`") for value in values]
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"The factor `{name}` must have values, and none twice: {levels}.")
    return levels
