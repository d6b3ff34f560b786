"""Results do not depend on JAX's settings or on earlier calls, and resources stay bounded."""

import gc
import re
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brjax
import brjax.sklearn
from brjax import BrjaxWarning, methods
from brjax.core.runtime import compiled, compiler_options, progress, threads
from tests.common import EXPONENTIAL, LOGISTIC, LOGIT, logistic_data

ENDOMETRIAL = brjax.datasets.load("endometrial")
Y = np.linspace(0.2, 2, 8)


def test_an_option_that_xla_refuses_does_not_cost_the_others(monkeypatch):
    known = {"xla_cpu_enable_fast_math": False}
    monkeypatch.setattr(compiler_options, "_CPU_OPTIONS", {"xla_no_such_option": True, **known})
    assert compiler_options.compiler_options() == known


def test_a_gpu_is_asked_to_add_in_a_fixed_order(monkeypatch):
    monkeypatch.setattr(compiler_options, "platform", lambda: "gpu")
    assert compiler_options.compiler_options() == {"xla_gpu_deterministic_ops": True}


def test_this_jax_takes_the_option_on_which_large_glmms_depend():
    assert "xla_cpu_experimental_ynn_fusion_type" in compiler_options.compiler_options(True)


@pytest.mark.parametrize("model", [LOGIT, LOGISTIC], ids=["built-in", "own"])
@pytest.mark.parametrize("of", ["fit", "fit twice", "adjustment"])
def test_every_matrix_product_of_a_derivative_is_at_full_precision(rng, model, of):
    y, x = logistic_data(rng, 20, 3)

    def total(x):
        if of == "adjustment":
            return jax.tree.leaves(brjax.derivatives.adjustment(model, np.zeros(3), y, x))[0].sum()
        init = np.zeros(3) if model is LOGISTIC else None
        found = brjax.fit(model, y, x, init=init, method="mean")
        return sum(map(jnp.sum, jax.tree.leaves((found.params, found.se))))

    slope = jax.grad(total)
    derivative = jax.grad(lambda x: slope(x).sum()) if of == "fit twice" else slope
    text = jax.jit(derivative).trace(x).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.default_device(jax.devices()[0]),
        lambda: jax.threefry_partitionable(False),
    ],
)
def test_workers_have_the_callers_settings(setting):
    with setting():
        found = threads.map_threads(lambda _: [jax.config.values], range(6), 2)
        assert list(found) == [[jax.config.values]] * 6


@pytest.mark.compiled
def test_any_key_or_seed_gives_answers_that_do_not_depend_on_the_batch():
    method = methods.Bootstrap(10, lambda y, x: 1 / y.mean())

    def estimates(key, count=3):
        ys = np.tile(Y, (count, 1))
        return brjax.fit_many(EXPONENTIAL, ys, init=1.0, method=method, key=key).params[:2]

    rbg = jax.random.key(1, impl="rbg")
    np.testing.assert_allclose(estimates(rbg), estimates(rbg, 2), equal_nan=False)
    np.testing.assert_array_equal(estimates(2**32), estimates(jax.random.key(2**32)))
    with jax.enable_x64(False):
        assert np.all(estimates(2**32) != estimates(0))
    with pytest.raises(ValueError, match="64 bits"):
        estimates(2**64)


def test_strict_promotion_changes_nothing():
    def run():
        result = brjax.glm("HG ~ PI + EH", ENDOMETRIAL, family="binomial", method="mean")
        return np.append(result.params, result.predict())

    expected = run()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        np.testing.assert_array_equal(run(), expected)


def test_weights_that_sum_to_one_warn():
    x, y = ENDOMETRIAL[["PI", "EH"]], ENDOMETRIAL.HG
    with pytest.warns(BrjaxWarning, match="sum to only 1"):
        brjax.sklearn.Classifier().fit(x, y, sample_weight=np.full(79, 1 / 79))


def test_padding_does_not_depend_on_earlier_calls():
    from brjax.core.spaces.padding import pad

    rows = [*range(1, 3000, 7), 10**5, 10**6]
    sizes = {count: len(pad(np.ones(count), None, None)[2]) for count in rows}
    assert all(len(pad(np.ones(count), None, None)[2]) == sizes[count] for count in rows[::-1])
    assert all(count <= size <= max(62, 1.55 * count) for count, size in sizes.items())


@pytest.mark.compiled
def test_old_programs_are_freed():
    def run():
        def function(a):
            return a

        compiled.call_compiled(function, (), Y)
        return weakref.ref(function)

    first = run()
    for _ in range(compiled.KEPT_PROGRAMS):
        last = run()
    gc.collect()
    assert first() is None
    assert last() is not None


def test_long_work_shows_its_time_to_a_watcher(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    for watched in (False, True):
        monkeypatch.setattr(progress, "is_watched", lambda watched=watched: watched)
        with progress.elapsed_time("Fitting"):
            time.sleep(0.3)
        assert ("Fitting: " in capsys.readouterr().err) == watched
