"""A program is never run for a function that has changed."""

import os
import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import brjax
from brjax.core.runtime import programs, store
from brjax.extend import AdjustedScore
from tests.common import output_of, python

Y = np.array([-1.0, 0, 1])
MODULE = types.ModuleType("settings")


def shifted(shift):
    return brjax.Model(lambda t, y, x: -((y - t + shift()) ** 2) / 2)


def in_a_dict(wrap=lambda c: c, unwrap=lambda c: c):
    settings = {}
    return lambda: unwrap(settings["c"]), lambda c: settings.update(c=wrap(c))


def in_an_attribute(owner):
    return lambda: owner.c, partial(setattr, owner, "c")


def in_a_default():
    def shift(c=0):
        return c

    return shift, lambda c: setattr(shift, "__defaults__", (c,))


def in_a_partial():
    shift = partial(lambda c: c, c=0)
    return shift, lambda c: shift.keywords.update(c=c)


def in_a_large_array():
    values = np.zeros(10_000)
    return lambda: jnp.asarray(values)[7000], partial(values.__setitem__, 7000)


PLACES = {
    "an integer": in_a_dict,
    "an array": lambda: in_a_dict(lambda c: np.full(2, c), jnp.mean),
    "a function": lambda: in_a_dict(lambda c: lambda: c, lambda f: f()),
    "an attribute": lambda: in_an_attribute(types.SimpleNamespace()),
    "a module": lambda: in_an_attribute(MODULE),
    "a default": in_a_default,
    "a partial": in_a_partial,
    "in place": in_a_large_array,
}


@pytest.mark.parametrize("place", PLACES)
def test_an_edited_constant_is_seen(place):
    shift, edit = PLACES[place]()
    model = shifted(shift)
    for value in (1, 2):
        edit(value)
        assert brjax.fit(model, Y, init=0.3).params == pytest.approx(value)


@pytest.mark.compiled
def test_an_edit_is_seen_under_a_trace_and_in_a_batch():
    shift, edit = in_a_dict()
    model = shifted(shift)
    for value in (1, 2):
        edit(value)
        assert jax.vmap(lambda y: brjax.fit(model, y, init=0.3).params)(Y[None]) == pytest.approx(
            value
        )
        assert brjax.fit_many(model, Y[None], init=0.3).params == pytest.approx(value)


@pytest.mark.compiled
def test_a_program_keeps_its_own_copy_of_a_constant():
    memory = np.ones(1024)
    first = memory[-memory.ctypes.data % 64 // 8 :][:16]  # so aligned, JAX shares the memory
    settings = {"c": first}
    model = shifted(lambda: jnp.mean(settings["c"]))
    brjax.fit(model, Y, init=0.3)
    settings["c"], first[:] = first.copy(), 5
    assert brjax.fit(model, Y, init=0.3).params == pytest.approx(1)


def test_an_edit_is_seen_in_a_distribution_an_estimator_and_a_derivative_rule():
    shift, edit = in_a_dict()

    class Pulled(AdjustedScore):
        def adjustment(self, point):
            return point.gradient(lambda t: 3 * shift() * t)

    @jax.custom_jvp
    def square(r):
        return r**2

    square.defjvp(lambda r, dr: (square(r[0]), 2 * shift() * r[0] * dr[0]))
    normal = brjax.Model.from_distribution(lambda t, x: distributions.Normal(t - shift(), 1))
    plain, ruled = shifted(lambda: 0), brjax.Model(lambda t, y, x: -square(y - t) / 2)
    for value in (1, 2):
        edit(value)
        assert brjax.derivatives.score(normal, 0.0, Y) == pytest.approx(3 * value)
        assert brjax.fit(plain, Y, init=0.3, method=Pulled()).params == pytest.approx(value)
        assert brjax.derivatives.score(ruled, 1.0, Y) == pytest.approx(-3 * value)


def test_an_unchanged_model_is_not_made_again(monkeypatch):
    class Ridge(AdjustedScore):
        def penalty(self, point):
            return -(point.params**2) * point.observed_information[0, 0] / 100

    model = brjax.Model.from_distribution(lambda t, x: distributions.Normal(t, np.ones(()) / 2))
    first = brjax.fit(model, Y + 1, init=0.3, method=Ridge())
    monkeypatch.setattr(programs.Program, "_make", None)
    assert brjax.fit(model, Y + 1, init=0.3, method=Ridge()).params == first.params


def test_nothing_is_stored_where_a_files_owner_is_unknown(monkeypatch):
    monkeypatch.delattr(os, "getuid")
    assert store.folder() is None


def test_a_forked_process_is_told_to_spawn():
    code = """
import multiprocessing, numpy as np, brjax
def fit(_):
    return brjax.fit(brjax.models.GLM("poisson"), np.ones(3), np.ones((3, 1))).message
def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(fit, [0]).get(120)
print(in_child(), fit(0))
try:
    in_child()
except RuntimeError as error:
    print(error)
"""
    both, refusal = output_of(python(code)).splitlines()
    assert both.count("converged") == 2
    assert "'spawn'" in refusal
