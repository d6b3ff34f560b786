"""Replacing a file in one step, and clearing up after a writer that was killed.

The new content goes to a *partial file* beside the old, and is then renamed. The writer holds a
lock on its partial file, which the system releases when the process ends in any way. So a partial
file without a lock has been abandoned.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":  # there a file that is open can be neither removed nor renamed
    import fcntl


@contextmanager
def replacing(path: Path, partial: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open the new file `partial`, which becomes `path` unless the block raises an exception."""
    with ExitStack() as held:
        descriptor = _create_locked(partial, mode, held)
        try:
            with open(descriptor, "wb") as file:
                yield file
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def remove_abandoned(partials: Iterable[Path]) -> None:
    """Remove those of these partial files that no running process is writing."""
    for partial in partials:
        with suppress(OSError), ExitStack() as held:
            if partial.is_symlink() or not partial.is_file():
                continue
            if sys.platform != "win32":
                fcntl.flock(held.enter_context(partial.open("rb")), fcntl.LOCK_SH | fcntl.LOCK_NB)
            partial.unlink()


def _create_locked(partial: Path, mode: int, held: ExitStack) -> int:
    """Return the descriptor of a new file. Its lock outlasts that, until `held` is closed."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    while True:
        descriptor = os.open(partial, flags, mode)
        if sys.platform != "win32":
            held.callback(os.close, os.dup(descriptor))
            with suppress(OSError):  # on a file system without locks nothing is removed either
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        if partial.exists():
            return descriptor
        os.close(descriptor)  # another process took it for abandoned just before it was locked
