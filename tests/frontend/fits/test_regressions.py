"""Categorical, dispersed and user-written distributions, scans and the check for separation."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import digamma

import brjax
from brjax import BrjaxWarning, FitError
from tests.common import flat

ENDOMETRIAL = brjax.datasets.load("endometrial")
TABLE = pd.DataFrame({"y": list("abcabc"), "x": [0, 0, 0, 1, 1, 1], "n": [5, 3, 0, 0, 2, 6]})


def test_mean_reduction_adds_a_half_to_each_cell_of_a_sparse_table():
    with pytest.raises(FitError, match="infinite"):
        brjax.multinom("y ~ x", TABLE, weights="n")
    expected = (TABLE.n.to_numpy().reshape(2, 3) + 0.5) / 9.5
    result = brjax.multinom("y ~ x", TABLE, weights="n", method="mean")
    np.testing.assert_allclose(result.predict({"x": [0, 1]}), expected, rtol=1e-7)
    assert result.test("x").df == 2
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize("link", ["logit", "adjacent", "probit", "cloglog"])
def test_ordinal_estimates_are_finite_under_separation_and_follow_the_order(link):
    data = TABLE.assign(n=[5, 3, 0, 0, 0, 6])
    options = {"weights": "n", "link": link, "method": "median"}
    result = brjax.ordinal("y ~ x", data, order=list("abc"), **options)
    assert 1 < result.params["x"] < 10
    assert list(result.auxiliary.index) == ["a|b", "b|c"]
    np.testing.assert_allclose(result.predict().sum(axis=1), 1)
    if link != "cloglog":
        backwards = data.assign(y=pd.Categorical(data.y, list("cba"), ordered=True))
        np.testing.assert_allclose(
            brjax.ordinal("y ~ x", backwards, **options).params, -result.params
        )
    with pytest.raises(ValueError, match="order of 'y' is not known"):
        brjax.ordinal("y ~ x", data)


def test_adjacent_categories_fit_the_margins_whatever_the_origin(rng):
    data = pd.DataFrame({"y": rng.integers(1, 5, 80), "x": 1.7e9 + 1e3 * rng.normal(size=80)})
    fitted = brjax.ordinal("y ~ x", data, link="adjacent").predict()
    np.testing.assert_allclose(fitted.sum(), data.y.value_counts().sort_index(), rtol=1e-7)
    assert (fitted @ fitted.columns - data.y) @ (data.x - 1.7e9) == pytest.approx(0, abs=1e-3)


def test_the_negative_binomial_is_scipys_and_reaches_the_poisson(rng):
    y = rng.negative_binomial(2, 0.01, 30)
    result = brjax.negbin("y ~ 1", {"y": y}, offset=np.ones(30))
    size = 1 / result.auxiliary["dispersion"]
    assert result.predict().iloc[0] == pytest.approx(y.mean())
    assert result.llf == pytest.approx(stats.nbinom(size, size / (size + y.mean())).logpmf(y).sum())
    with pytest.warns(BrjaxWarning, match="dispersion is zero"):
        result = brjax.negbin("y ~ 1", {"y": [4, 5] * 15}, offset=np.ones(30))
    assert result.llf == pytest.approx(stats.poisson(4.5).logpmf([4, 5] * 15).sum())
    assert result.bse.iloc[0] == pytest.approx(135**-0.5, rel=1e-5)


def test_a_beta_regression_with_a_precision_formula_fits_each_group(rng):
    y = rng.beta([2, 30], [5, 4], (25, 2))
    result = brjax.betareg("y ~ g", {"y": y.ravel(), "g": [0, 1] * 25}, precision="~ g")
    shapes = np.array([stats.beta.fit(own, floc=0, fscale=1)[:2] for own in y.T])
    np.testing.assert_allclose(np.exp(result.auxiliary.cumsum()), shapes.sum(1), rtol=1e-6)
    np.testing.assert_allclose(result.predict()[:2], shapes[:, 0] / shapes.sum(1), rtol=1e-6)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    with pytest.raises(ValueError, match="strictly between"):
        brjax.betareg("y ~ 1", {"y": [0, 0.5, 0.7]})


def normal(p, y):
    return -jnp.log(2 * jnp.pi * p["var"]) / 2 - (y - p["mean"]) ** 2 / (2 * p["var"])


def test_a_users_normal_distribution_gets_the_unbiased_variance():
    options = {"support": "real", "start": {"var": 1.0}, "method": "mean"}
    result = brjax.regress(normal, {"mean": "EH ~ PI", "var": "~ 1"}, ENDOMETRIAL, **options)
    slope, squares = np.polyfit(ENDOMETRIAL.PI, ENDOMETRIAL.EH, 1, full=True)[:2]
    np.testing.assert_allclose(
        result.params[["mean:PI", "var:Intercept"]], [slope[0], squares[0] / 77], rtol=1e-6
    )
    assert list(result.predict().columns) == ["mean", "var"]
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_scan_gives_each_columns_own_fit(rng):
    columns = pd.DataFrame(rng.binomial(2, 0.1, (79, 2)), columns=["plain", "gaps"]).assign(
        same=1, NV=ENDOMETRIAL.NV
    )
    columns.loc[:4, "gaps"] = np.nan
    with pytest.warns(BrjaxWarning) as caught:
        table = brjax.scan("HG ~ PI + EH", ENDOMETRIAL, columns)
    assert "1 candidate(s) have missing" in str(caught[0].message)
    assert "no fit: 'same'" in str(caught[1].message)
    assert table.loc["same"].isna().sum() == 4
    for name in ("plain", "gaps", "NV"):
        data = ENDOMETRIAL.assign(z=columns[name]).dropna()
        own = brjax.glm("HG ~ PI + EH + z", data, family="binomial", method="mean")
        expected = [own.params["z"], own.bse["z"], own.test("z", "lr").pvalue, len(data)]
        np.testing.assert_allclose(
            table.loc[name, ["coef", "se", "pvalue", "nobs"]], expected, rtol=1e-6
        )


def test_a_scan_with_a_dispersion_and_weights_gives_each_columns_own_fit(rng):
    data = pd.DataFrame({"y": rng.gamma(3, size=40), "x": rng.normal(size=40)})
    data = data.assign(w=np.arange(40) % 3, z=1e4 + rng.normal(size=40), sum=data.x + 1)
    data.loc[:4, "z"] = np.nan
    data["hidden"] = data.z * 0 + data.x
    options = {"family": "gamma", "link": "log", "weights": "w", "method": "jeffreys"}
    with pytest.warns(BrjaxWarning):
        table = brjax.scan("y ~ x", data, ["z", "sum", "hidden"], **options)
    assert list(table.status) == [0, *[brjax.Status.SINGULAR] * 2]
    own = brjax.glm("y ~ x + z", data.dropna(), **options)
    expected = [own.params["z"], own.bse["z"], own.test("z", "lr").pvalue]
    np.testing.assert_allclose(table.loc["z", ["coef", "se", "pvalue"]], expected, rtol=1e-6)


def test_the_separation_check_gives_directions():
    found = brjax.separation("HG ~ NV + PI + EH", ENDOMETRIAL.assign(NV=-ENDOMETRIAL.NV))
    assert found.to_dict() == {"Intercept": 0, "NV": -np.inf, "PI": 0, "EH": 0}


@pytest.mark.parametrize("method", ["flic", "flac"])
def test_mended_firth_regressions_predict_the_observed_proportion(method):
    result = brjax.glm("HG ~ NV + PI + EH", ENDOMETRIAL, family="binomial", method=method)
    assert result.predict().mean() == pytest.approx(ENDOMETRIAL.HG.mean(), rel=1e-8)
    assert np.isfinite(flat(result.estimate.se)).all()


@pytest.mark.parametrize(("mean", "dispersion"), [(0.01, 1), (3, 50), (30, 0.05), (1e4, 0.5)])
def test_the_negative_binomials_information_is_the_variance_of_its_score(mean, dispersion):
    size, counts = 1 / dispersion, np.arange(400_000)
    mass = stats.nbinom.pmf(counts, size, size / (size + mean))
    by_size = digamma(counts + size) - digamma(size) - np.log1p(mean / size)
    score = -(size**2) * (by_size + (mean - counts) / (size + mean))
    theta = {"beta": np.log([mean]), "dispersion": float(dispersion)}
    model = brjax.models.NegativeBinomial()
    found = brjax.derivatives.expected_information(model, theta, np.ones(1), np.ones((1, 1)))
    expected = np.diag([mean / (1 + dispersion * mean), mass @ score**2])
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
