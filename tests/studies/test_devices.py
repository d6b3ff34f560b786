import socket

import pandas as pd

import brjax
from tests.common import output_of, python

STUDY = """
import jax, numpy as np, brjax
jax.config.update("jax_enable_x64", True)

def run(path):
    x = np.column_stack([np.ones(30), np.linspace(-1, 1, 30)])
    methods = {"mean": "mean", "bootstrap": brjax.methods.Bootstrap(20)}
    model, truth = brjax.models.GLM("poisson"), np.array([1.0, 0.5])
    return brjax.study(model, truth, x, methods=methods, replicates=23, seed=4, checkpoint=path)
"""


def assert_like_one_device(path):
    scope = {}
    exec(STUDY, scope)
    pd.testing.assert_frame_equal(
        brjax.Study.load(path).estimates, scope["run"](None).estimates, atol=1e-7
    )


def test_several_devices_give_the_same_results(tmp_path):
    code = STUDY + "import sys; run(sys.argv[1]); print(jax.device_count())"
    assert output_of(python(code, tmp_path / "study", JAX_NUM_CPU_DEVICES="3")).strip() == "3"
    assert_like_one_device(tmp_path / "study")


def test_arrays_on_an_explicit_mesh_give_the_same_fits():
    code = """
import brjax, jax, numpy as np
rng, model = np.random.default_rng(0), brjax.models.GLM("poisson")
x, ys = rng.normal(size=(20, 2)).astype("f4"), rng.poisson(2, (4, 20)).astype("f4")
sharding = jax.NamedSharding(jax.make_mesh((2,), ("i",)), jax.P("i"))
spread = lambda array: jax.device_put(array, sharding)
many = lambda ys: brjax.fit_many(model, ys, x).params["beta"]
expected = np.asarray(many(ys))
found = many(spread(ys)), jax.jit(many)(spread(ys))
one = brjax.fit(model, spread(ys[0]), spread(x)).params["beta"]
print(np.allclose(found, expected, atol=1e-4), np.allclose(one, expected[0], atol=1e-4))
"""
    assert output_of(python(code, JAX_NUM_CPU_DEVICES="2")).split() == ["True", "True"]


def test_two_processes_share_a_study_and_resume_it_without_sharing_files(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""
import jax, sys
jax.distributed.initialize("{address}", 2, int(sys.argv[1]), coordinator_bind_address="{address}")
{STUDY}
first, resumed = run(sys.argv[2]), run(sys.argv[2])
assert first.estimates.equals(resumed.estimates)
print("total", jax.device_count(), first.estimates.to_numpy().sum())
"""
    processes = [python(code, rank, tmp_path / f"study{rank}") for rank in range(2)]
    try:
        outputs = [output_of(process).splitlines()[-1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert outputs[0] == outputs[1]
    assert outputs[0].startswith("total 2")
    assert not (tmp_path / "study1").exists()
    assert_like_one_device(tmp_path / "study0")
