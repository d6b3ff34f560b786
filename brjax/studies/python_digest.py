"""Recognising a Python function that has no jaxpr, by its code and the values that it names."""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from brjax.core.messages.mistakes import is_library


def python_digest(function: object) -> bytes | None:
    """None if the function holds something that cannot be pickled."""
    digest = hashlib.sha256()
    try:
        _ByValue(SimpleNamespace(write=digest.update)).dump(function)
    except Exception:  # any object's own pickling may raise anything
        return None
    return digest.digest()


class _ByValue(pickle.Pickler):
    """A plain pickle would hold only the name of a user's function or class."""

    def reducer_override(self, value: Any) -> Any:
        parts: list[object]
        if isinstance(value, CodeType):
            parts = [value.co_code, value.co_consts, value.co_names]
        elif isinstance(value, ModuleType):
            parts = [value.__name__, getattr(value, "__version__", None)]
        elif isinstance(value, FunctionType) and not is_library(value.__code__.co_filename):
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value)]
            parts += _named_values(value)
        elif isinstance(value, type) and _is_users(sys.modules.get(value.__module__)):
            members = (getattr(own, "__func__", own) for own in vars(value).values())
            parts = [value.__bases__, *(own for own in members if not hasattr(own, "__objclass__"))]
        else:
            return NotImplemented
        return list, (), None, iter(parts)


def _named_values(function: FunctionType) -> list[object]:
    names = list(dict.fromkeys(_names(function.__code__)))
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [own for own in values if isinstance(own, ModuleType) and _is_users(own)]
    return values + [vars(own)[name] for own in modules for name in names if name in vars(own)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_users(module: ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return False
    return not is_library(getattr(module, "__file__", None) or "")
