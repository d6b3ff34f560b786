"""Checks of the options that several methods have."""

from numbers import Integral, Real
from typing import Any


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def check_solver(tolerance: float | None, max_iterations: int) -> None:
    check_count("max_iterations", max_iterations, 1)
    if tolerance is not None:
        check_positive("tolerance", tolerance)


def as_keys(keys: Any) -> Any:
    """One key or index, or several, as a tuple."""
    if keys is None:
        return None
    keys = (keys,) if isinstance(keys, str | Integral) else tuple(keys)
    return tuple(key if isinstance(key, str) else int(key) for key in keys)
