"""The options of methods: which are traced, and their checks."""

import dataclasses
from copy import copy
from functools import cache
from numbers import Integral, Real
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from brjax.numerics.types import Keys, Scalar


class TracedFloat(float):
    """A number that a compiled program takes as an argument, so that a new one compiles nothing."""


class TracedInt(int):
    """Likewise."""


class Options(eqx.Module):
    """Fields that hold floats are traced, unless they are declared static."""

    # Equinox would make a pytree of each method that is looked up, which a small fit would feel.
    __getattribute__ = object.__getattribute__

    def _with_traced_numbers(self) -> Self:
        marked = self
        for name, kind, static_value in _dynamic_fields(type(self)):
            old = new = getattr(self, name)
            if isinstance(old, Options):
                new = old._with_traced_numbers()
            elif isinstance(old, Real) and old != static_value and (kind or isinstance(old, float)):
                new = (kind or TracedFloat)(old)
            if new is not old:
                marked = copy(self) if marked is self else marked
                object.__setattr__(marked, name, new)
        return marked


@cache
def _dynamic_fields(owner: Any) -> list[tuple[str, Any, Any]]:
    return [
        (field.name, field.metadata.get("traced"), field.metadata.get("static_value"))
        for field in dataclasses.fields(owner)
        if not field.metadata.get("static")
    ]


def number(default: float | None, *, static_value: float | None = None, **field: Any) -> Any:
    """A field that is traced even if it is given as an integer, but not at its `static_value`."""
    metadata = {"traced": TracedFloat, "static_value": static_value}
    return eqx.field(default=default, metadata=metadata, **field)


def tolerance() -> float | None:
    return number(None, kw_only=True)


def max_iterations(default: int) -> int:
    """Traced, but static at its default, so that a call with default options has no argument."""
    metadata = {"traced": TracedInt, "static_value": default}
    return eqx.field(default=default, metadata=metadata, kw_only=True)


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def check_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"`{name}` is {value:,}, and the limit is {most:,}.")


def check_positive(name: str, value: object) -> None:
    if not _holds(value, lambda number: 0 < number < np.inf):
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def check_alpha(alpha: object) -> None:
    if not _holds(alpha, lambda number: 0 < number < 1):
        raise ValueError(f"`alpha` must lie between 0 and 1, not {alpha!r}.")


def check_below_half(name: str, value: object) -> None:
    if not _holds(value, lambda number: 0 <= number < 0.5):
        raise ValueError(f"`{name}` must be at least 0 and below 0.5, not {value!r}.")


def _holds(value: Any, condition: Any) -> bool:
    is_number = isinstance(value, Real) or (eqx.is_array(value) and value.ndim == 0)
    return is_number and (is_traced(value) or condition(float(value)))


def check_solver(tolerance: Scalar | None, max_iterations: Array | int) -> None:
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, 1)
    if tolerance is not None:
        check_positive("tolerance", tolerance)


def first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def as_keys(keys: Keys | None) -> tuple[str | int, ...] | None:
    """One key or index, or several, as a tuple."""
    if keys is None:
        return None
    keys = (keys,) if isinstance(keys, str | int | Integral) else tuple(keys)
    return tuple(key if isinstance(key, str) else int(key) for key in keys)
