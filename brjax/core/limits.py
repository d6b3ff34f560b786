"""Refusals that guard a new fit, and must not keep a saved result from opening."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ARE_ENFORCED = ContextVar("limits_are_enforced", default=True)


def are_enforced() -> bool:
    """Return False while a saved result is rebuilt, since its release may have accepted more."""
    return _ARE_ENFORCED.get()


@contextmanager
def lifted() -> Iterator[None]:
    """Suspend these refusals within the block."""
    token = _ARE_ENFORCED.set(False)
    try:
        yield
    finally:
        _ARE_ENFORCED.reset(token)
