"""A GLM with strata under separation, and the log-likelihood of a conditional fit."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import brjax
from brjax import BrjaxWarning


def make_data():
    rng, g = np.random.default_rng(1), np.arange(24) % 4
    binary, x, offset = 1 * (np.arange(24) % 3 == 0), *rng.normal(size=(2, 24))
    counts = binary * rng.integers(1, 5, 24)
    # Within a stratum, b is larger in some rows without an event, and otherwise constant.
    b = (1 - binary) * (np.arange(24) < 12) + np.array([0.7, -0.3, 0, 1.1])[g]
    return pd.DataFrame(
        {"binomial": binary, "poisson": counts, "g": g, "x": x, "b": b, "offset": offset / 2}
    )


DATA = make_data()
FAMILIES = ["binomial", "poisson"]


@pytest.mark.parametrize(
    ("family", "terms"),
    [("binomial", "x + b"), ("poisson", "x + b"), ("binomial", "b"), ("binomial", "split")],
)
def test_separation_within_strata_is_that_of_dummy_variables(family, terms):
    data = DATA.assign(split=DATA.binomial + DATA.g - 0.5)
    formula, options = f"{family} ~ {terms}", {"family": family, "offset": "offset"}
    with pytest.warns(BrjaxWarning, match=f"inf for '{terms.split()[-1]}'"):
        result = pickle.loads(pickle.dumps(brjax.glm(formula, data, strata="g", **options)))
    with pytest.warns(BrjaxWarning, match="separation"):
        dummies = brjax.glm(f"{formula} + C(g) - 1", data, **options)
    names = result.params.index
    assert not result.converged
    assert_allclose([result.params, result.bse], [dummies.params[names], dummies.bse[names]], 1e-6)
    assert_allclose(result.intercepts, dummies.params.drop(names), 1e-6)
    assert_allclose([result.llf, result.aic], [dummies.llf, dummies.aic])
    assert_allclose(result.predict(), dummies.predict(), 1e-6)
    with pytest.warns(BrjaxWarning, match="ways to infinity"):
        assert_allclose(result.predict(data), dummies.predict(), 1e-6)


def test_a_conditional_fit_to_separated_data_names_the_coefficient():
    with pytest.raises(brjax.FitError, match="-inf for 'b'"):
        brjax.glm("binomial ~ b", DATA, family="binomial", strata="g", method="conditional")


def given_total(family, y, eta):
    """Return the log probability of one stratum's responses, given their sum."""
    if family == "poisson":
        return stats.multinomial.logpmf(y, y.sum(), special.softmax(eta))
    return y @ eta - special.logsumexp(list(map(sum, combinations(eta, y.sum()))))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_conditional_fit_reports_the_likelihood_given_the_totals(family):
    fit = brjax.glm(f"{family} ~ x", DATA, family=family, strata="g", method="conditional")
    fit = pickle.loads(pickle.dumps(fit))
    llf, null = (
        sum(given_total(family, s[family].values, beta * s.x.values) for _, s in DATA.groupby("g"))
        for beta in (fit.params.x, 0)
    )
    criteria = [2 - 2 * llf, np.log(DATA[family].sum()) - 2 * llf]
    assert_allclose([fit.llf, fit.aic, fit.bic, fit.df_resid], [llf, *criteria, 24 - 5])
    assert fit.test("x", "lr").statistic == pytest.approx(2 * (llf - null))
