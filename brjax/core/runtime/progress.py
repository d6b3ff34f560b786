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


class Stopwatch:
    """The seconds since it was made, and those of them that went on compiling."""

    _compiled = 0.0

    def __init__(self) -> None:
        self._began, self._before = time.monotonic(), Stopwatch._compiled

    def forecast(self, factor: float) -> float:
        """For work that is compiled as long, and runs so many times as long."""
        compiling = Stopwatch._compiled - self._before
        return compiling + factor * max(time.monotonic() - self._began - compiling, 0)


@contextmanager
def compiling() -> Iterator[None]:
    began = time.monotonic()
    with elapsed_time("Compiling"):
        yield
    Stopwatch._compiled += time.monotonic() - began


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
