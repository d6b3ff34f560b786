"""The paths that most users take, compiled as they are for them."""

import sys

import jax
import numpy as np
import pytest

import brjax
from brjax.core.runtime import compiled, programs
from tests import interpreter, pairs
from tests.common import LOGISTIC, LOGIT, firth_logit_step, flat, logistic_data

MAIN = [
    *("GLM-mean", "GLM-ib", "StratifiedGLM-median", "LMM-reml", "GLMM-ml", "AR1-ml", "AFT-mean"),
    *("Cox-jeffreys", "Ordinal-ml", "NegativeBinomial-ml", "Selection-ml"),
]


@pytest.mark.parametrize("pair", MAIN)
def test_a_compiled_fit_is_the_one_that_the_other_tests_check(pair, monkeypatch):
    name, method = pair.split("-")
    model, y, x, init, _ = pairs.CASES[name]
    expected = brjax.fit(model, y, x, init=init, method=pairs.METHODS[method])
    monkeypatch.setattr(interpreter, "is_on", False)
    compiled._program.cache_clear()
    found = brjax.fit(model, y, x, init=init, method=pairs.METHODS[method])
    assert found.converged
    np.testing.assert_allclose(*(flat((e.params, e.se)) for e in (found, expected)), 1e-7, 1e-9)


@pytest.mark.compiled
@pytest.mark.parametrize(("model", "init"), [(LOGIT, None), (LOGISTIC, np.zeros(5))])
def test_a_large_batch_solves_firths_equation_whatever_the_design(rng, model, init):
    ys, x = logistic_data(rng, 100, 5, scale=2, replicates=6000)
    ys[0] = x[:, 1] > 0
    found = flat(brjax.fit_many(model, ys, x, init=init, method="mean").params).reshape(-1, 5)
    assert max(map(firth_logit_step, found[:300], ys, [x] * 300)) < 1e-8
    mixing = np.eye(5)
    mixing[0, 1], mixing[2, 3], mixing[3, 3], mixing[4, 4] = 2000, 1, 1e-4, 1e-12
    awkward = brjax.fit_many(model, ys, x @ mixing, init=init, method="mean").params
    np.testing.assert_allclose(flat(awkward).reshape(-1, 5) @ mixing.T, found, atol=1e-5)


@pytest.mark.compiled
def test_a_gradient_under_jit_is_that_of_adding_a_half():
    def log_odds(weights):
        y, x = np.array([1.0, 0]), np.ones((2, 1))
        return brjax.fit(LOGIT, y, x, weights=weights, method="mean").params["beta"][0]

    np.testing.assert_allclose(jax.jit(jax.grad(log_odds))(np.array([3.0, 5])), [2 / 7, -2 / 11])


def test_a_users_fit_is_one_program_which_lowers_for_cuda(rng, monkeypatch):
    texts, make = [], programs.Program._make

    def lowering(program, leaves):
        traced = jax.jit(lambda *own: program._function(*own)).trace(*leaves)
        texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
        return make(program, leaves)

    monkeypatch.setattr(programs.Program, "_make", lowering)
    model = brjax.Model(lambda b, y, x: jax.scipy.stats.logistic.logpdf(y, x @ b), support="real")
    x = logistic_data(rng, 11, 2)[1]
    assert brjax.fit(model, rng.logistic(size=11), x, init=np.zeros(2), method="mean").converged
    assert len(texts) == 1
    assert not any("callback" in text or "lapack" in text for text in texts)


def test_the_plan_reads_back_only_statuses(rng, monkeypatch):
    """On an accelerator the whole fit is one program, and each reading waits for it."""
    ys, x = jax.device_put(logistic_data(rng, 30, 3, replicates=8))
    sizes, read = [], np.asarray

    class Watched:
        def __getattr__(self, name):
            return getattr(np, name)

        def asarray(self, array, *others):
            sizes.append(np.size(array))
            return read(array, *others)

    for module in ("plan", "fit_many", "inputs", "runtime.threads", "messages.diagnosis"):
        monkeypatch.setattr(sys.modules[f"brjax.core.{module}"], "np", Watched())
    assert brjax.fit_many(LOGIT, ys, x, method="mean").converged.all()
    assert set(sizes) == {8}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_interpreter_has_the_compilers_random_numbers_and_special_functions(dtype):
    def draws(seed):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 7), (2, 2)).ravel()
        z = jax.vmap(lambda key: jax.random.normal(key, (3, 2), dtype))(keys)
        return z, jax.scipy.special.polygamma(1, abs(z)), jax.numpy.polyval(z[0, 0], z)

    seed = np.int64(2**40 + 5)
    found = interpreter.Block(jax.make_jaxpr(draws)(seed))
    interpreter.local.allowance = np.inf
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found(seed), jax.jit(draws).lower(seed).compile()(seed), 1e-4)
