"""Noticing that a value which a user's function reads has changed."""

import dis
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_COMPARED_ELEMENTS = 4096
_EMPTY_CELL = CellType()


def captured_values(functions: Iterable[Any]) -> tuple[Any, ...]:
    """The numbers, arrays and functions that a user's functions find outside themselves.

    JAX would go on using those of the first call, after a notebook's cell has changed them.
    """
    found: list[Any] = []
    waiting, seen = list(functions), set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, int | float | str | np.generic):
            found.append(repr(value))
        elif id(value) in seen:
            continue
        elif isinstance(value, np.ndarray) and value.size <= _COMPARED_ELEMENTS:
            found.append(value.tobytes())
        elif isinstance(value, np.ndarray | jax.Array):
            found.append(_Same(value))
        elif isinstance(value, FunctionType) and _is_users(value):
            found.append(value.__code__)
            waiting += _outside(value)
        elif isinstance(value, partial):
            waiting.append(value.func)
        elif isinstance(value, tuple) and len(value) <= _COMPARED_ELEMENTS:
            waiting += value
        elif isinstance(value, dict | list) and len(value) <= _COMPARED_ELEMENTS:
            # Their other items may be a record that the function itself keeps.
            items = value.values() if isinstance(value, dict) else value
            waiting += [item for item in items if isinstance(item, float)]
        seen.add(id(value))
    return tuple(found)


class _Same:
    """Compares by identity, and keeps its object alive so that no other takes its id."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _is_users(function: FunctionType) -> bool:
    package = str(function.__module__).partition(".")[0]
    return package != "brjax" and "site-packages" not in function.__code__.co_filename


def _outside(function: FunctionType) -> Iterator[Any]:
    read, assigned = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in read if name not in assigned)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned and cell != _EMPTY_CELL:
            yield cell.cell_contents


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[list[str], set[str]]:
    """The global names that it reads, and the outer names that it assigns."""
    steps = list(dis.get_instructions(code))
    read = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            read, assigned = read + _names(inner)[0], assigned | _names(inner)[1]
    return read, assigned
