"""The settings of JAX under which brjax computes, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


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
