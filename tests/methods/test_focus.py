"""The mean and median corrections of a function of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import brjax
from brjax.datasets import load
from tests import pairs
from tests.common import EXPONENTIAL, LOGIT, flat

Y = np.array([0.3, 1.9, 0.8, 0.1, 2.4, 0.7])


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_a_rates_corrections_have_their_closed_forms(method):
    """The total is gamma, with the median n − ⅓ to this order."""
    n, rate = len(Y), (len(Y) - (method == "mean")) / Y.sum()
    own = (method == "ml") / n

    def both(rate):
        return {"mean": 1 / rate, "rate": rate}

    expected = {
        "mean": [(1 + own - 1 / n) / rate, rate * (1 - own)],
        "median": [(1 + own - 2 / 3 / n) / rate, rate * (1 - own + 2 / 3 / n)],
        False: [1 / rate, rate],
    }
    for correct, values in expected.items():
        found = brjax.focus(EXPONENTIAL, Y, interest=both, init=1.0, method=method, correct=correct)
        assert_allclose(flat(found.params), values, 1e-6)
        assert_allclose(flat(found.se), np.array([1 / rate, rate]) / n**0.5, 1e-6)


def test_it_works_under_jit_vmap_and_grad_and_reports_a_failure():
    def mean_of(y):
        return brjax.focus(EXPONENTIAL, y, interest=lambda rate: 1 / rate, init=1.0)

    found = jax.jit(jax.vmap(mean_of))(np.stack([Y, 2 * Y, Y * np.nan]))
    factor = (1 - 2 / 3 / 6) / 5
    assert_allclose(found.params, np.array([1, 2, np.nan]) * factor * Y.sum(), 1e-6)
    assert found.converged.tolist() == [True, True, False]
    assert_allclose(jax.grad(lambda y: mean_of(y).params)(Y), factor, 1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "GLM",
        "StratifiedGLM",
        "LMM",
        "Meta",
        "GLMM",
        "AFT",
        "Ordinal",
        "NegativeBinomial",
        "Beta",
    ],
)
def test_a_median_reduced_parameter_needs_no_median_correction(name):
    model, y, x, init, _ = pairs.CASES[name]
    found = brjax.fit(model, y, x, init=init, method="median")
    shared = len(found.cov)

    def interest(params):
        return jnp.exp(jax.flatten_util.ravel_pytree(params)[0][:shared] / 5)

    focused = brjax.focus(model, y, x, interest=interest, init=init, method="median")
    assert_allclose(focused.params, interest(found.params), 1e-9)


def test_every_table_gives_the_correction_of_its_function():
    data = load("endometrial")
    fit = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method="mean")
    design = np.column_stack([np.ones(79), data[["NV", "PI", "EH"]]])

    def functions(p):
        beta = jnp.stack([p[name] for name in fit.params.index])
        risks = [jax.nn.sigmoid(design @ beta + (nv - design[:, 1]) * p["NV"]) for nv in (0, 1)]
        risk = jax.nn.sigmoid(design @ beta)
        effects = [jnp.mean(risks[1] - risks[0]), *(jnp.mean(risk * (1 - risk)) * beta[2:])]
        return jnp.array([p["NV"] - 2 * p["EH"], *risk[:2], *effects])

    for correct in ("mean", "median"):
        expected = fit.derive(functions, correct=correct)
        tables = [
            fit.contrast("NV - 2*EH", correct=correct),
            fit.predict(data[:2], interval=0.95, correct=correct),
            fit.marginal_effects(correct=correct),
        ]
        assert_allclose(pd.concat(tables)[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)
        assert_allclose(pd.concat(tables[:2])[["lower", "upper"]], expected[["lower", "upper"]][:3])
        assert_allclose(fit.predict(data[:2], correct=correct), expected.estimate[1:3])
    found = brjax.focus(LOGIT, data.HG, design, interest=lambda p: jnp.exp(p["beta"][1]))
    assert found.params == pytest.approx(29.2969971692)  # focuson


def test_corrected_probabilities_of_the_categories_are_the_shares():
    data = {"y": list("aaabbbbbcc"), "g": [0, 1] * 5}
    fit = brjax.multinom("y ~ 1", data)
    assert_allclose(fit.predict(correct="mean").iloc[0], [0.3, 0.5, 0.2])


def test_a_studys_estimands_are_corrected_as_by_focus():
    estimands = {"mean": lambda rate: 1 / rate}
    options = {"n": 6, "methods": ["ml"], "replicates": 2000, "seed": 0, "estimands": estimands}
    study = brjax.study(EXPONENTIAL, 2.0, correct="median", **options)
    estimates = study.estimates["ml"]
    assert_allclose(estimates["mean"], (1 + 1 / 18) / estimates["theta"], 1e-6)
    assert study.table().underestimation["ml", "mean"] == pytest.approx(0.5, abs=0.03)


def test_what_cannot_be_corrected_is_refused():
    with pytest.raises(ValueError, match=r"`brjax\.focus` has"):
        brjax.fit(EXPONENTIAL, Y, init=1.0).derive(jnp.log, correct="median")
    with pytest.raises(ValueError, match="'mean', 'median' or False"):
        brjax.focus(EXPONENTIAL, Y, interest=jnp.log, init=1.0, correct="mode")
    with pytest.raises(ValueError, match="takes expectations"):
        brjax.focus(brjax.Model(EXPONENTIAL.loglik), Y, interest=jnp.log, init=1.0, method="irbm")
