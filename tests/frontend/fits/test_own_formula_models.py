"""`brjax.extend.FormulaModel`, against the built-in models that it can imitate."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import brjax

SHIPS = brjax.datasets.load("ships").query("service > 0")
SHIPS = SHIPS.assign(log_service=np.log(SHIPS.service))


def rate(theta, x):
    return x["exposure"] * jnp.exp(x["design"] @ theta["beta"])


def poisson(theta, y, x):
    return y * jnp.log(rate(theta, x)) - rate(theta, x) - gammaln(y + 1)


def two_parts(theta, y, x):
    mean = x["slopes"] @ theta["beta"]["slopes"] + x["levels"] @ theta["beta"]["levels"]
    return norm.logpdf(y, mean, theta["other"]["sd"])


COUNTS = brjax.extend.FormulaModel(brjax.Model(poisson, support="counts"), mean=rate, title="Rates")
PARTS = brjax.extend.FormulaModel(brjax.Model(two_parts), other={"sd": 10.0})


def test_it_gives_what_the_built_in_model_gives_and_can_be_saved():
    own = COUNTS.fit("incidents ~ type", SHIPS, columns={"exposure": "service"})
    theirs = brjax.glm("incidents ~ type", SHIPS, family="poisson", offset="log_service")
    for result in (own, pickle.loads(pickle.dumps(own))):
        pd.testing.assert_series_equal(result.params, theirs.params)
        pd.testing.assert_series_equal(result.bse, theirs.bse)
        pd.testing.assert_series_equal(result.predict(SHIPS[3:9]), theirs.predict(SHIPS[3:9]))
        assert result.summary().startswith("Rates")
    assert own.llf == pytest.approx(theirs.llf)
    assert own.test("type", "lr").statistic == pytest.approx(theirs.test("type", "lr").statistic)


def test_several_formulas_keep_their_names():
    formulas = {"slopes": "incidents ~ 0 + log_service", "levels": "~ type"}
    own, theirs = PARTS.fit(formulas, SHIPS), brjax.glm("incidents ~ type + log_service", SHIPS)
    assert own.params["slopes:log_service"] == pytest.approx(theirs.params["log_service"])
    assert own.bse["levels:type[T.B]"] == pytest.approx(theirs.bse["type[T.B]"])
    assert own.auxiliary["sd"] ** 2 == pytest.approx(theirs.auxiliary["dispersion"])
    np.testing.assert_allclose(own.predict(which="linear").sum(axis=1), theirs.predict())
    with pytest.raises(ValueError, match="a `mean`"):
        own.predict()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"'log_service'.*support is 'counts'"):
        COUNTS.fit("log_service ~ type", SHIPS, columns={"exposure": "service"})
    with pytest.raises(ValueError, match="key 'design'"):
        COUNTS.fit("incidents ~ type", SHIPS, columns={"design": "service"})
    started = brjax.extend.FormulaModel(COUNTS.model, start=lambda y, x: {"beta": jnp.zeros(2)})
    with pytest.raises(ValueError, match="`start` must return the shapes"):
        started.fit("incidents ~ type", SHIPS)
