"""The settings of JAX under which brjax computes, and the devices on which it does."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

HAS_OLDER_COMPILER = jax.__version_info__ < (0, 11)
"""Whether XLA has its former code generator for a CPU, which vectorises other loops."""
_computing_process: int | None = None
"""The process in which brjax first used JAX. A child that it forks inherits this number."""


def refuse_forked_process() -> None:
    """Raise an error in a forked child, which lacks the threads that JAX started in its parent."""
    global _computing_process
    _computing_process = _computing_process or os.getpid()
    if _computing_process != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had used JAX, so a fit in it would never "
            "return. Start it with multiprocessing.get_context('spawn'), or fit all the data sets "
            "at once with `brjax.fit_many`, which uses every core."
        )


def platform() -> str:
    """Where programs run, such as `"cpu"` or `"gpu"`."""
    return jax.default_backend() if jax.default_device.value is None else devices()[0].platform


def devices() -> list[jax.Device]:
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
    refuse_forked_process()
    with jax.enable_x64(True), _usual_promotion():
        yield


@contextmanager
def _usual_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
