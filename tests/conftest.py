import gc
import os
import re

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

# The tests' time goes on tracing and compiling, which these settings cut by more than half. XLA
# aborts on a flag that it does not know. The tour's test runs without them.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version__.startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
gc.set_threshold(200_000, 50, 100)

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests marked so")


def is_thorough(item):
    marker = item.get_closest_marker("thorough")
    kept = marker and marker.kwargs.get("unless")
    return marker is not None and not (kept and re.fullmatch(kept, item.callspec.id))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        left_out = [item for item in items if is_thorough(item)]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True, scope="session")
def _folder_of_programs(tmp_path_factory):
    """Empty at the start of a run, and shared by its workers."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["BRJAX_CACHE_DIR"] = str(shared / "programs")


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def optimised(monkeypatch):
    """For a test that spends longer running than compiling."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of compiled programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
