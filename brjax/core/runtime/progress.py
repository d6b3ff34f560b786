"""Signs of life during long work, in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

QUIET_SECONDS = 2.0
_LABELS = ContextVar[list[str] | None]("labels", default=None)


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def elapsed_time(label: str) -> Iterator[None]:
    """Show the seconds spent. A compiled fit cannot tell how far it has come."""
    if not is_watched():
        yield
        return
    if (outer := _LABELS.get()) is not None:  # one line shows the work and its current stage
        outer.append(label.lower())
        try:
            yield
        finally:
            outer.pop()
        return
    token = _LABELS.set(labels := [label])
    finished, began = threading.Event(), time.monotonic()

    def show() -> None:
        line = ""
        while not finished.wait(1 if line else QUIET_SECONDS):
            line = f"{', '.join(labels)}: {time.monotonic() - began:.0f} s".ljust(len(line))
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    (clock := threading.Thread(target=show, daemon=True)).start()
    try:
        yield
    finally:
        _LABELS.reset(token)
        finished.set()
        clock.join()
