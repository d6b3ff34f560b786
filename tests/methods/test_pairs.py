"""Every method and every built-in model, under JAX's transformations and lowered for CUDA."""

import jax
import numpy as np
import pytest

import brjax
from brjax.core.method import BUILT_IN, resolve
from brjax.core.model import AbstractModel
from tests import pairs
from tests.common import ROOT, flat

STEP = 1e-4


def test_no_model_or_method_is_left_out_of_the_table_or_the_manual():
    built_in = {name: getattr(brjax.models, name) for name in brjax.models.__all__}
    # A GEE has no likelihood. `frontend/fits/test_gee.py` has its methods.
    assert {*pairs.CASES, "GEE"} == {
        n for n, kind in built_in.items() if issubclass(kind, AbstractModel)
    }
    assert set(pairs.METHODS) == set(BUILT_IN)
    assert pairs.table() in (ROOT / "docs/methods.md").read_text()


def test_the_sample_has_every_model_and_method():
    assert {name for pair in pairs.SAMPLE for name in pair} == {*pairs.CASES, *pairs.METHODS}


def is_smooth(name, method):
    if method in ("exact_indirect", "mcem", "mcnr"):
        return False
    if resolve(pairs.METHODS[method]).count_copies():
        return pairs.CASES[name].continuous
    # These expectations are means over discrete draws.
    return name != "AR1" or method in ("ml", "cox_reid", "pql", "pirls", "moments")


@pytest.mark.parametrize(("name", "method"), pairs.SAMPLE)
def test_a_pair_works_under_jit_and_vmap_with_the_right_derivatives(name, method):
    model, y, x, init, _ = pairs.CASES[name]
    smooth = is_smooth(name, method)

    def fit(shift):
        def move(a):  # the designs alone
            return a + shift * np.sin(np.arange(a.size)).reshape(a.shape) if a.ndim > 1 else a

        found = brjax.fit(model, y, jax.tree.map(move, x), init=init, method=pairs.METHODS[method])
        return jax.flatten_util.ravel_pytree(found.params)[0], found

    def with_slope(shift):
        return jax.jvp(fit, (shift,), (1.0,), has_aux=True)[1:] if smooth else fit(shift)

    shifts = np.array([0, STEP, -STEP]) if smooth else np.zeros(2)
    batch = jax.jit(jax.vmap(with_slope))
    assert "callback" not in batch.trace(shifts).lower(lowering_platforms=("cuda",)).as_text()
    slopes, found = jax.tree.map(np.asarray, batch(shifts))
    np.testing.assert_array_equal(found.status, 0)
    if smooth:
        differences = flat(jax.tree.map(lambda a: (a[1] - a[2]) / (2 * STEP), found.params))
        np.testing.assert_allclose(slopes[0], differences, rtol=2e-3, atol=2e-4)
