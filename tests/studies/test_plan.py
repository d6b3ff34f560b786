"""How a study is cut into blocks. The accelerator is pretended: its programs run on the CPU."""

import jax
import numpy as np
import pytest

import brjax
from brjax import Status
from brjax.core.runtime.compiled import planned_memory
from brjax.studies import devices, records
from tests.common import EXPONENTIAL, LOGIT, logistic_data, output_of, python


@pytest.fixture
def accelerator(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture
def sizes(monkeypatch):
    """The number of data sets in each block that is recorded."""
    found, fill = [], records.Records.fill

    def counting(self, start, signatures, block):
        found.append(len(signatures))
        fill(self, start, signatures, block)

    monkeypatch.setattr(records.Records, "fill", counting)
    return found


@pytest.mark.usefixtures("accelerator")
def test_a_study_has_several_blocks(sizes):
    brjax.study(EXPONENTIAL, 2.0, n=10, methods=[lambda y, x: y.mean()], replicates=5000, seed=0)
    assert sizes == [500] * 10


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("method", ["mean", "median", brjax.methods.Bootstrap(20)])
@pytest.mark.compiled
def test_the_programs_that_run_fit_in_the_memory_given(monkeypatch, rng, method):
    needed, call = [], devices.call_compiled

    def measuring(*arguments, **named):
        needed.append(planned_memory(*arguments, **named))
        return call(*arguments, **named)

    monkeypatch.setattr(devices, "call_compiled", measuring)
    x, model = logistic_data(rng, 100, 5)[1], brjax.models.GLM("binomial", "probit")
    brjax.study(model, np.zeros(5), x, methods=[method], replicates=2000, seed=0, memory=2e6)
    assert 2e6 / 8 < max(needed) <= 2e6


def test_slow_fits_are_gathered_without_changing_any(rng):
    x, truth, ys = logistic_data(rng, 20, 4)[1], np.array([0, 2.0, -2, 1]), []
    keep = brjax.methods.External(lambda y, x: ys.append(y) or (truth, None))
    options = {"replicates": 600, "seed": 0, "chunk_size": 600}
    study = brjax.study(LOGIT, truth, x, methods=["median", keep], **options)
    alone = jax.vmap(lambda y: brjax.fit(LOGIT, y, x, method="median"))(np.array(ys))
    assert alone.iterations.max() > 2 * alone.iterations.mean()
    np.testing.assert_allclose(study.estimates["median"], alone.params["beta"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:Method .* failed")
def test_only_the_fits_that_stall_take_the_fallback(monkeypatch, rng):
    stalled, rerun = [], devices.BlockRunner.rerun

    def recording(self, work, start, data, rows):
        stalled.extend(start + rows)
        return rerun(self, work, start, data, rows)

    monkeypatch.setattr(devices.BlockRunner, "rerun", recording)
    x, truth, ys = logistic_data(rng, 12, 4)[1], np.array([0, 2.0, -2, 1]), []
    model, hurried = (
        brjax.models.GLM("binomial"),
        {"median": brjax.methods.Median(max_iterations=20)},
    )
    keep = brjax.methods.External(lambda y, x: ys.append(y) or (truth, None))
    study = brjax.study(model, truth, x, methods={**hurried, "": keep}, replicates=400, seed=0)
    assert 0 < len(stalled) < 400
    alone = brjax.fit_many(model, np.array(ys), x, method=hurried["median"])
    np.testing.assert_array_equal(study.status["median"], alone.status)
    assert (study.status["median"][stalled] == Status.CONVERGED).any()
    np.testing.assert_allclose(study.estimates["median"], alone.params["beta"], atol=1e-5)


def test_the_default_device_is_the_one_used():
    code = """
import jax, brjax
from brjax.studies import devices
from tests.common import EXPONENTIAL

used, call = set(), devices.call_compiled
def recording(*arguments, **named):
    result = call(*arguments, **named)
    used.update(d.id for leaf in jax.tree.leaves(result) for d in leaf.devices())
    return result

devices.call_compiled = recording
with jax.default_device(jax.devices()[2]):
    brjax.study(EXPONENTIAL, 2.0, n=10, methods=["ml"], replicates=30, seed=0)
print(used)
"""
    assert output_of(python(code, JAX_NUM_CPU_DEVICES="3")).strip() == "{2}"
