"""The folder of stored programs. Whatever goes wrong here costs a compilation and nothing else."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 2**29
_SUFFIX = ".brjax"
_ROOM: dict[Path, int] = {}


def folder() -> Path | None:
    """None if programs are not to be stored."""
    if not hasattr(os, "getuid"):  # as on Windows, where a file's status does not give its owner
        return None
    if chosen := os.environ.get("BRJAX_CACHE_DIR"):
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))
    import platformdirs

    return platformdirs.user_cache_path("brjax")


def read(key: str) -> bytes | None:
    """What this user wrote under this key, if it is whole."""
    if (home := folder()) is None:
        return None
    path = home / (key + _SUFFIX)
    try:
        # An entry is run as code, so it must be one that nobody else can have written.
        own = path.lstat()
        if not (_is_private(home.stat()) and _is_private(own) and stat.S_ISREG(own.st_mode)):
            return None
        entry = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # the entries that were used longest ago are the first to go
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
        descriptor, partial = tempfile.mkstemp(_SUFFIX, "partial-", home)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, home / (key + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)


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
            entries[path] = path.lstat()
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        if (needed := needed + entries[path].st_size) > MAX_BYTES:
            with suppress(OSError):
                path.unlink()
