"""The settings of JAX under which brjax computes, and the devices on which it does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax


def platform() -> str:
    """Where programs run, such as `"cpu"` or `"gpu"`."""
    return jax.default_backend() if jax.default_device.value is None else devices()[0].platform


def devices() -> list[Any]:
    """All of them, or those that `jax.default_device` names."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


@contextmanager
def tracing() -> Iterator[None]:
    """For every program and derivative rule."""
    # Accelerators otherwise round the factors of float32 products to ten bits.
    with jax.default_matmul_precision("highest"), _usual_promotion():
        yield


@contextmanager
def float64() -> Iterator[None]:
    """For the layers that return NumPy arrays."""
    with jax.enable_x64(True), _usual_promotion():
        yield


@contextmanager
def _usual_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
