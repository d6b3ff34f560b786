"""A study on disk. The manual's page on studies gives the format."""

import hashlib
import io
import json
import os
import secrets
import tempfile
from pathlib import Path
from typing import Any, cast

import numpy as np

from brjax.studies.records import Plan, Records

VERSION = 3
_MAGIC = b"brjax-study"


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
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        plan = json.loads(archive["plan"].item())
        groups = [
            {name.partition(".")[2]: archive[name] for name in archive if name.startswith(f"{i}.")}
            for i in range(len(plan["scenarios"]))
        ]
    return restored(plan, groups)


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


def write(path: Path, plan: Plan, records: list[Records]) -> None:
    """Replace the file in one step, so that a kill at any moment leaves a whole checkpoint."""
    arrays: dict[str, Any] = {
        f"{i}.{name}": array
        for i, own in enumerate(records)
        for name, array in own.arrays().items()
    }
    payload = io.BytesIO()
    np.savez(payload, plan=json.dumps(plan), **arrays)
    digest = hashlib.sha256(payload.getbuffer()).hexdigest()
    # A name of its own, since another process may be running the same study.
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(_MAGIC + f" {VERSION} {digest}\n".encode())
            file.write(payload.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def prepare(path: Path) -> None:
    """Make the folder. One that cannot be written should fail now, not after the first hour."""
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()
