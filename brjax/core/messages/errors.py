"""Errors and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import jax

_PACKAGE = str(Path(__file__).parents[2])
_COLLECTED = ContextVar[list[str] | None]("collected", default=None)


class BrjaxWarning(UserWarning):
    """A result stands, with a caveat: dropped rows, separation, failed replicates."""


class FitError(ValueError):
    """The method has no estimate for these data. The message gives the cause and the remedy."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Caveats:
    """The warnings given while a program was traced. It returns them, so every call gives them."""

    messages: tuple[str, ...]

    @staticmethod
    @contextmanager
    def collected() -> Iterator[list[str]]:
        messages: list[str] = []
        token = _COLLECTED.set(messages)
        try:
            yield messages
        finally:
            _COLLECTED.reset(token)

    def issue(self) -> None:
        for message in self.messages:
            warn(message)


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package this is."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BrjaxWarning, stacklevel=level)
