"""A study on disk. The manual's page on studies gives the format."""

import glob
import hashlib
import io
import json
import os
import secrets
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast
from zipfile import BadZipFile

import numpy as np

from brjax.core.runtime import partial_files
from brjax.studies.records import Plan, Records

VERSION = 3
_MAGIC = b"brjax-study"
_HEADER_LIMIT = 256


def read_bytes(path: Path) -> bytes:
    """The file's content after a marker byte, or nothing if there is no file."""
    return b"+" + path.read_bytes() if path.exists() else b""


def parse(path: Path, marked: bytes) -> tuple[Plan, list[Records]]:
    header, _, payload = marked[1:].partition(b"\n")
    fields = header.split(b" ")
    advice = "It is left untouched: remove it or choose another path."
    if len(fields) != 3 or fields[0] != _MAGIC or not fields[1].isdigit():
        raise ValueError(f"{path} is not a study checkpoint, or is damaged. {advice}")
    if int(fields[1]) > VERSION:
        raise ValueError(f"The checkpoint {path} is from a newer brjax. {advice}")
    if int(fields[1]) < 1 or hashlib.sha256(payload).hexdigest().encode() != fields[2]:
        raise ValueError(f"The checkpoint {path} is damaged. {advice}")
    try:
        with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
            plan = json.loads(archive["plan"].item())
            groups = [
                {key.partition(".")[2]: archive[key] for key in archive if key.startswith(f"{i}.")}
                for i in range(len(plan["scenarios"]))
            ]
        return restored(plan, groups)
    except (BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"The checkpoint {path} is damaged. {advice}") from error


def restored(plan: Plan, groups: list[dict[str, np.ndarray]]) -> tuple[Plan, list[Records]]:
    """From the content of a file or a pickle in any format. Format 1 has no factors or tests."""
    absent: dict[str, Any] = {
        "factors": None,
        "tests": [[] for _ in groups],
        "null": [[0.0] * len(names) for names in plan["names"]],
        "plain": [[[] for _ in plan["labels"]] for _ in groups],
    }
    return cast(Plan, absent | plan), [
        Records.from_arrays(arrays, plan["replicates"]) for arrays in groups
    ]


def header_of(path: Path) -> bytes | None:
    """Return the file's first line, which identifies its content, or None if there is no file."""
    try:
        with path.open("rb") as file:
            return file.readline(_HEADER_LIMIT).rstrip(b"\n")
    except FileNotFoundError:
        return None


def write(
    path: Path, plan: Plan, records: list[Records], check: Callable[[], None] = lambda: None
) -> bytes:
    """Replace the file in one step, so that a kill at any moment leaves a whole checkpoint.

    `check` is called at the last moment, and keeps the old file by raising an exception. Returns
    the new file's header.
    """
    arrays: dict[str, Any] = {
        f"{i}.{name}": array
        for i, own in enumerate(records)
        for name, array in own.arrays().items()
    }
    payload = io.BytesIO()
    np.savez(payload, plan=json.dumps(plan), **arrays)
    header = _MAGIC + f" {VERSION} {hashlib.sha256(payload.getbuffer()).hexdigest()}".encode()
    # A name of its own, since another process may be running the same study.
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    with partial_files.replacing(path, partial) as file:
        file.write(header + b"\n")
        file.write(payload.getbuffer())
        file.flush()
        os.fsync(file.fileno())
        check()
    return header


def clear_up(path: Path) -> None:
    """Remove the partial files that studies left beside this checkpoint when they were killed."""

    def is_ours(partial: Path) -> bool:
        # Eight digits may also be a date in the name of a user's file.
        is_date = partial.suffixes[-2][1:].isdigit()
        return not is_date or _MAGIC.startswith((header_of(partial) or b"")[: len(_MAGIC)])

    with suppress(OSError):
        partials = path.parent.glob(f"{glob.escape(path.name)}.{8 * '[0-9a-f]'}.partial")
        partial_files.remove_abandoned(filter(is_ours, filter(Path.is_file, partials)))


def prepare(path: Path) -> None:
    """Make the folder. One that cannot be written should fail now, not after the first hour."""
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()
