"""The key of a stored program, which covers all that the program depends on."""

import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import takewhile
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

_OWN_PACKAGES = ("brjax", "builtins", "copyreg", "equinox", "numpy")
_WITHOUT_LOGGING = {"jax_log_compiles": False, "jax_explain_cache_misses": False}


def source_digest() -> str:
    """Of brjax's code, as it is on disk now."""
    digest, package = hashlib.sha256(), Path(__file__).parents[2]
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


IMPORTED_SOURCE = source_digest()


def source_is_unchanged() -> bool:
    """As it was when the latest of brjax's modules was imported."""
    return _digest_with(len(sys.modules)) == IMPORTED_SOURCE


@lru_cache(maxsize=1)
def _digest_with(modules: int) -> str:
    return source_digest()


def store_key(program: bytes) -> str:
    """`program` describes a call, or is its lowered text."""
    device = jax.devices()[0]
    surroundings = (
        IMPORTED_SOURCE,
        sys.modules["brjax"].__version__,
        [sys.version, *(package.__version__ for package in (jax, jaxlib, eqx, np))],
        (device.device_kind, device.client.platform_version, jax.device_count(), _processor()),
        sorted(jax_settings()),
        sorted(item for item in os.environ.items() if item[0] in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")),
    )
    return hashlib.sha256(repr(surroundings).encode() + program).hexdigest()


def jax_settings() -> tuple[tuple[str, object], ...]:
    """Return JAX's settings by name, with those that only log turned off."""
    return tuple((jax.config.values | _WITHOUT_LOGGING).items())


@cache
def _processor() -> tuple[object, ...]:
    """XLA compiles for every instruction that it has, and divides work by its number of cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    details = []
    if (info := Path("/proc/cpuinfo")).exists():
        with info.open() as lines:
            wanted = ("model", "flags", "Features", "CPU part")
            details = [line for line in takewhile(str.strip, lines) if line.startswith(wanted)]
    return sys.platform, cores, np.show_config("dicts").get("SIMD Extensions"), details


class _OwnPickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if type(value) is jax.tree_util.Partial:
            return _partial, (value.func, value.args, value.keywords)
        named = value if isinstance(value, type | FunctionType) else type(value)
        if str(named.__module__).partition(".")[0] not in _OWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def _partial(
    function: Callable[..., object], arguments: tuple[object, ...], keywords: dict[str, object]
) -> Callable[..., object]:
    return jax.tree_util.Partial(function, *arguments, **keywords)


def describe(value: object) -> bytes | None:
    """A pickle, if the value names only brjax's code, which the key covers. Otherwise None."""
    pickler = _OwnPickler(buffer := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, whichever objects they share
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError):  # the last two for local functions
        return None
    return buffer.getvalue()
