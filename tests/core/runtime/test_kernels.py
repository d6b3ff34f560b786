"""An edit of a user's model compiles its kernels alone, and the answers are the whole program's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import logistic

import brjax
from brjax.core import outline
from brjax.core.runtime import compiled, programs
from brjax.core.runtime.kernels import Kernels, NoKernel, call_kernel
from brjax.core.runtime.steps import Steps
from tests.common import flat

RNG = np.random.default_rng(4)
X = np.column_stack([np.ones(20), RNG.normal(size=(20, 2))])
YS = X @ [1, 0.5, -0.5] + RNG.logistic(size=(6, 20))
INIT = {"beta": np.zeros(3), "scale": 1.0}
NUMBER = [jax.ShapeDtypeStruct((), np.float64)]


def model(shift=0.0, stretch=1.0):
    def loglik(theta, y, x):
        return logistic.logpdf(y, x @ theta["beta"] + shift, stretch * theta["scale"])

    return brjax.Model(loglik, support="real")


@pytest.fixture
def made(monkeypatch):
    """The name of each program's function, as it is made."""
    names, make = [], programs.Program._make

    def noting(self, *arguments):
        names.append(self._function.__name__)
        return make(self, *arguments)

    monkeypatch.setattr(programs.Program, "_make", noting)
    return names


@pytest.mark.compiled
def test_an_edit_compiles_only_kernels_and_a_second_call_nothing(made):
    before = brjax.fit(model(), YS[0], X, init=INIT, method="mean")
    made.clear()
    edited = model(shift=2.0, stretch=4.0)
    after = brjax.fit(edited, YS[0], X, init=INIT, method="mean")
    assert set(made) == {"evaluate"}
    np.testing.assert_allclose(after.params["beta"], before.params["beta"] - np.eye(3)[0] * 2, 1e-5)
    np.testing.assert_allclose(after.params["scale"], before.params["scale"] / 4, 1e-5)
    made.clear()
    brjax.fit(edited, YS[1], X, init=INIT, method="mean")
    assert not made


@pytest.mark.compiled
def test_the_whole_fit_is_compiled_once_that_repays_and_gives_the_same(made, monkeypatch):
    own, call = model(), compiled.TimedRuns.run

    def slow(self, *arguments):
        found = call(self, *arguments)
        self._seconds_later *= 1e9
        return found

    monkeypatch.setattr(compiled.TimedRuns, "run", slow)
    fits = [brjax.fit(own, YS[0], X, init=INIT, method="mean") for _ in range(2)]
    assert "program" not in made
    whole = brjax.fit(own, YS[0], X, init=INIT, method="mean")
    assert "program" in made
    np.testing.assert_allclose(flat(whole), flat(fits[0]), 1e-9, 1e-14)


def test_a_batch_and_a_study_by_kernels_are_those_of_whole_programs(monkeypatch):
    def both():
        fits = brjax.fit_many(model(), YS, X, init=INIT, method="median")
        study = brjax.study(model(), INIT, X, methods=["ml"], replicates=8, seed=1)
        return flat([fits.params, fits.se, study.estimates["ml"]])

    in_steps = both()
    monkeypatch.setattr(outline, "_MOST_RESPONSES", -1)
    np.testing.assert_allclose(in_steps, both(), 1e-8, 1e-10)


def plain(a, b):
    return jnp.sin(a) * jnp.exp(a * b)


def by_kernel(a, b):
    return call_kernel("f", [a], [b], NUMBER)[0]


def until_large(f, a, b):
    return jax.lax.while_loop(lambda s: f(s, b) < 0.8, lambda s: s + f(s, b) / 4, a)


PROGRAMS = {
    "derivatives": lambda f, a, b: jax.hessian(lambda v: f(*v) ** 2)(jnp.stack([a[0], b[0]])),
    "a third derivative": lambda f, a, b: jax.vmap(jax.grad(jax.grad(jax.grad(f))))(a, b),
    "a table": lambda f, a, b: jax.vmap(jax.vmap(f, (0, None)), (None, 0), 1)(a, b[:2]),
    "loops of unequal length": lambda f, a, b: jax.vmap(until_large, (None, 0, 0))(f, a, b),
    "a scan": lambda f, a, b: jax.lax.scan(
        lambda s, own: (f(s, own) + b[0], 2 * s), a[0], b, reverse=True
    ),
    "branches": lambda f, a, b: jax.lax.map(
        lambda own: jax.lax.cond(own > 0.3, lambda: f(own, b[0]), lambda: own), a
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_steps_and_kernels_give_what_the_function_does(name):
    a, b = np.array([0.1, 0.5, 0.2]), np.array([0.3, 0.1, 1.0])
    steps = Steps(lambda *both: PROGRAMS[name](by_kernel, *both), [a, b], True)
    found = steps(Kernels({"f": lambda *both: [plain(*both)]}), a, b)
    np.testing.assert_allclose(flat(found), flat(PROGRAMS[name](plain, a, b)), 1e-12)


def test_a_derivative_in_a_vector_is_left_to_the_whole_program():
    with pytest.raises(NoKernel):
        Steps(jax.grad(by_kernel, 1), [1.0, np.ones(2)], True)
