"""Signs of life during long work, in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

QUIET_SECONDS = 3.0


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def elapsed_time(label: str) -> Iterator[None]:
    """Show the seconds spent. A compiled fit cannot tell how far it has come."""
    if not is_watched():
        yield
        return
    finished, began = threading.Event(), time.monotonic()

    def show() -> None:
        line = ""
        while not finished.wait(1 if line else QUIET_SECONDS):
            line = f"{label}: {time.monotonic() - began:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    (clock := threading.Thread(target=show, daemon=True)).start()
    try:
        yield
    finally:
        finished.set()
        clock.join()
