"""Invariances on random designs. The shapes are fixed, so that each model compiles once."""

import warnings

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import brjax
from brjax.core.expectations import table
from brjax.frontend.reading import recipes
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.user_data import UserData
from tests import pairs
from tests.common import flat

SEEDS = st.integers(0, 2**32 - 1)
# The function, the response, the rest of the formula, and the options.
FITS = {
    "glm": ("glm", "binary", "", {"family": "binomial", "method": "mean"}),
    "cox": ("cox", "time", "", {"event": "binary", "method": "jeffreys"}),
    "aft": ("aft", "time", "", {"event": "event"}),
    "negbin": ("negbin", "count", "", {"method": "mean"}),
    "betareg": ("betareg", "share", "", {"method": "mean"}),
    "multinom": ("multinom", "level", "", {"method": "mean"}),
    "ordinal": ("ordinal", "level", "", {"method": "mean"}),
    "strata": ("glm", "count", "", {"family": "poisson", "strata": "group", "method": "mean"}),
    "meta": ("meta", "normal", "", {"variances": "share", "method": "reml"}),
    "lmm": ("lmm", "normal", " + (1 | group)", {"method": "reml"}),
    "glmm": ("glmm", "count", " + (1 | group)", {"family": "poisson"}),
}


def random_frame(rng, rows=60):
    x, group = rng.normal(size=rows), np.arange(rows) % 10
    eta = rng.normal() * x / 2 + rng.normal(size=10)[group] / 2
    return pd.DataFrame(
        {
            "x": x,
            "kind": rng.permutation(np.resize(list("abc"), rows)),
            "group": group,
            "binary": rng.random(rows) < expit(eta),
            "event": rng.random(rows) < 0.8,
            "count": rng.poisson(np.exp(1 + eta)),
            "time": rng.exponential(np.exp(eta)),
            "share": expit(eta + rng.normal(size=rows)),
            "normal": eta + rng.normal(size=rows),
            "level": rng.permutation(np.arange(rows) % 3),
        }
    )


def fit(name, data, **more):
    function, response, rest, options = FITS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate is on the boundary")
        return getattr(brjax, function)(f"{response} ~ x + kind{rest}", data, **options, **more)


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=10)
@given(seed=SEEDS, power=st.integers(-6, 6), origin=st.floats(-1e3, 1e3))
def test_row_order_units_and_labels_do_not_matter(name, seed, power, origin):
    rng = np.random.default_rng(seed)
    data = random_frame(rng)
    other = data.assign(
        x=10.0**power * (data.x + origin),
        kind=data.kind.map({"a": "z", "b": "x", "c": "y"}),
        group=data.group.map(lambda group: f"g{7 * group % 10}"),
    ).iloc[rng.permutation(len(data))]
    plain, changed = fit(name, data), fit(name, other)
    slopes = [label for label in plain.params.index if label.rpartition(":")[2] == "x"]
    assert changed.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(changed.params[slopes] * 10.0**power, plain.params[slopes], 0, 1e-6)
    np.testing.assert_allclose(changed.bse[slopes] * 10.0**power, plain.bse[slopes], 1e-5)


@pytest.mark.parametrize("name", [name for name in FITS if name not in ("meta", "lmm", "glmm")])
@settings(max_examples=10)
@given(seed=SEEDS)
def test_weights_are_repeated_rows(name, seed):
    rng = np.random.default_rng(seed)
    data, counts = random_frame(rng), rng.permutation(np.resize([0, 1, 1, 1, 2], 60))
    weighted, repeated = (
        fit(name, data, weights=counts),
        fit(name, data.loc[data.index.repeat(counts)]),
    )
    assert weighted.nobs == repeated.nobs
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-6)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-5)


@settings(max_examples=40)
@given(
    seed=SEEDS,
    intercept=st.sampled_from(["1", "0"]),
    terms=st.lists(
        st.sets(st.sampled_from(["x", "kind", "C(level)", "binary", "count"]), min_size=1),
        min_size=1,
        max_size=3,
    ),
)
def test_a_recipe_gives_formulaics_design_on_other_data(seed, intercept, terms):
    rng = np.random.default_rng(seed)
    text = " + ".join([intercept, *(":".join(sorted(term)) for term in terms)])
    for known in (False, True):
        data = random_frame(rng)
        formula = Formula(f"normal ~ {text}", list(data), [])
        rows = select_rows(UserData(data), formula, {})
        assert not known or recipes.Ingredients(formula, rows.columns, len(rows)).recall()
        design, expected = Design(formula, rows), formulaic.model_matrix(text, data)
        assert design.names == list(expected.columns)
        np.testing.assert_allclose(design.matrix, expected.to_numpy(float), rtol=1e-14)


def test_tabulated_expectations_are_the_derivatives_of_the_sum(monkeypatch):
    model, y, x, *_ = pairs.CASES["AFT"]
    theta = {"beta": np.array([1.0, 0.4]), "scale": 0.8}

    def adjustment():
        jax.clear_caches()
        return flat(brjax.derivatives.adjustment(model, theta, y, x, method="median"))

    fast = adjustment()
    monkeypatch.setattr(table, "FEW_PREDICTORS", 0)
    np.testing.assert_allclose(fast, adjustment(), rtol=1e-9)


@pytest.mark.parametrize("name", pairs.CASES)
def test_float32_inputs_give_float32_accuracy(name):
    method = "jeffreys" if pairs.refusal(name, "mean") else "mean"
    model, y, x, init, _ = pairs.CASES[name]
    exact = brjax.fit(model, y, x, init=init, method=method)
    y, x, init = jax.tree.map(np.float32, (y, x, init))
    single = brjax.fit(model, y, x, init=init, method=method)
    assert single.converged
    assert single.cov.dtype == np.float32
    # Other draws are made in float32.
    noise = 0 if exact.mc_se is None else 4 * np.hypot(flat(exact.mc_se), flat(single.mc_se))
    distance = abs(flat(single.params) - flat(exact.params))
    np.testing.assert_array_less(distance, 1e-3 * flat(exact.se) + noise)


@pytest.mark.parametrize("method", pairs.METHODS)
def test_every_method_stays_in_float32(method):
    name = next(name for name in pairs.CASES if not pairs.refusal(name, method))
    model, y, x, init, _ = pairs.CASES[name]
    y, x, init = jax.tree.map(np.float32, (y, x, init))
    found = jax.eval_shape(lambda: brjax.fit(model, y, x, init=init, method=pairs.METHODS[method]))
    assert {leaf.dtype.name for leaf in jax.tree.leaves((found.params, found.cov))} == {"float32"}
