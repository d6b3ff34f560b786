"""The folder of stored programs. Whatever goes wrong here costs a compilation and nothing else."""

import hashlib
import os
import secrets
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

from brjax.core.runtime import partial_files

MAX_BYTES = 2**29
_SUFFIX = ".brjax"
_PARTIALS = "partial-" + 8 * "[0-9a-z_]" + _SUFFIX
_ROOM: dict[Path, int] = {}
_DROPPED: set[Path] = set()
"""The entries that have failed. They are remembered since the folder may be read-only."""


def folder() -> Path | None:
    """None if programs are not to be stored."""
    if not hasattr(os, "getuid"):  # as on Windows, where a file's status does not give its owner
        return None
    if chosen := os.environ.get("BRJAX_CACHE_DIR"):
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))
    import platformdirs

    with suppress(RuntimeError):  # the user has no home folder
        return platformdirs.user_cache_path("brjax")
    return None


def read(key: str) -> bytes | None:
    """What this user wrote under this key, if it is whole."""
    if (home := folder()) is None:
        return None
    _clear_up(home)
    if (path := home / (key + _SUFFIX)) in _DROPPED:
        return None
    try:
        # An entry is run as code, so it must be one that nobody else can have written.
        own = path.lstat()
        if not (_is_private(home.stat()) and _is_private(own) and stat.S_ISREG(own.st_mode)):
            return None
        entry = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # the entries that were used longest ago are the first to go
    content = entry[hashlib.sha256().digest_size :]
    return content if entry.startswith(_checksum(key, content)) else None


def write(key: str, content: bytes) -> None:
    if (home := folder()) is None or len(content) > MAX_BYTES // 4:
        return
    with suppress(OSError):
        home.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(home.stat()):
            return
        _make_room(home, len(content))
        path, partial = home / (key + _SUFFIX), home / f"partial-{secrets.token_hex(4)}{_SUFFIX}"
        with partial_files.replacing(path, partial, 0o600) as file:
            file.write(_checksum(key, content) + content)
        _DROPPED.discard(path)


def drop(key: str) -> None:
    """Remove an entry that is whole but does not work. `read` then gives None until a `write`."""
    if (home := folder()) is not None:
        _DROPPED.add(path := home / (key + _SUFFIX))
        with suppress(OSError):
            path.unlink()


@cache
def _clear_up(home: Path) -> None:
    """Remove, once in each process, what writers left when they were killed."""
    with suppress(OSError):
        partial_files.remove_abandoned(home.glob(_PARTIALS))


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & stat.S_IWOTH


def _make_room(home: Path, needed: int) -> None:
    """For a while: the folder may hold thousands of small entries, and is slow to list."""
    _ROOM[home] = _ROOM.get(home, 0) - needed
    if _ROOM[home] >= 0:
        return
    _ROOM[home] = MAX_BYTES // 64
    needed += _ROOM[home]
    entries = {}
    for path in home.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process removed it
            if not path.match(_PARTIALS):
                entries[path] = path.lstat()
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        if (needed := needed + entries[path].st_size) > MAX_BYTES:
            with suppress(OSError):
                path.unlink()
