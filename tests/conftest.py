import gc
import os

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from brjax.core.runtime import compiled
from tests import interpreter

# Tracing makes many objects and little garbage.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--compile", action="store_true", help="compile every program; takes hours")


def pytest_configure(config):
    if not config.getoption("--compile"):
        interpreter.install()


@pytest.fixture(autouse=True)
def _compiled_as_shipped(request, monkeypatch):
    if request.node.get_closest_marker("compiled"):
        monkeypatch.setattr(interpreter, "is_on", False)
        compiled._program.cache_clear()


@pytest.fixture(autouse=True, scope="session")
def _folder_of_programs(tmp_path_factory):
    """Empty at the start of a run, and shared by its workers."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["BRJAX_CACHE_DIR"] = str(shared / "programs")


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of compiled programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
