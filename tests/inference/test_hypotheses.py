"""Tests, intervals and covariances belong to their estimator."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import brjax

CLOTTING = brjax.datasets.load("clotting")


def test_a_profile_is_half_open_where_the_estimate_is_infinite(rng):
    y = abs(rng.normal(size=15))
    model = brjax.Model(lambda slant, y, x: jstats.norm.logcdf(slant * y))
    lower, upper = brjax.Profile(model, y, interest=0, init=1.0).conf_int()
    assert upper == np.inf
    assert -2 * stats.norm.logcdf(lower * y).sum() == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-5)


@pytest.mark.parametrize("kind", ["wald", "lr", "score"])
def test_contrasts_are_tested_as_the_coefficients_of_another_coding(kind):
    data = brjax.datasets.load("endometrial").assign(sum=lambda d: d.PI + d.EH + d.PI * d.EH)
    first, second = (
        brjax.glm(f"HG ~ {terms}", data, family="binomial")
        for terms in ("PI + EH + PI:EH", "sum + EH + PI:EH")
    )
    expected = second.test(["EH", "PI:EH"], kind, value=[-2, 0])
    matrix = np.array([[0, -1, 1, 0], [0, -1, 0, 1]])
    named = pd.DataFrame(matrix[:, :0:-1], columns=["PI:EH", "EH", "PI"])
    for contrasts in (matrix, matrix.tolist(), named):
        found = first.test(contrasts, kind, value=[-2, 0])
        assert (found.statistic, found.df) == (pytest.approx(expected.statistic, 1e-6), 2)
    for wrong, cause in ((matrix[:, 1:], "a column for each"), (matrix[[0, 0]], "follow from")):
        with pytest.raises(ValueError, match=cause):
            first.test(wrong)


def test_reml_gives_both_likelihoods():
    """The restricted one is that of the error contrasts, less ½ log det XᵀX."""
    result = brjax.glm("time ~ lot + conc", CLOTTING, method="reml")
    x, deviation = result._design.matrix, np.sqrt(result.auxiliary.iloc[0])
    contrasts = np.linalg.svd(x)[0][:, 3:].T @ CLOTTING.time
    restricted = (
        stats.norm.logpdf(contrasts, 0, deviation).sum() - np.linalg.slogdet(x.T @ x)[1] / 2
    )
    assert result.restricted_llf == pytest.approx(restricted)
    assert result.llf == pytest.approx(
        stats.norm.logpdf(CLOTTING.time, result.predict(), deviation).sum()
    )
    assert f"{restricted:.4f} (restricted)" in str(result.summary())


@pytest.mark.parametrize(
    ("function", "method"),
    [("glm", "ml"), ("glm", "irbm"), ("negbin", "ml"), ("negbin", "mean")],
)
def test_a_result_names_its_covariance(function, method):
    options = {"family": "poisson", "link": "sqrt"} if function == "glm" else {}
    data = brjax.datasets.load("salmonella")
    result = getattr(brjax, function)("colonies ~ log_dose", data, method=method, **options)
    information = getattr(brjax.derivatives, result.cov_type.replace(" ", "_"))
    named = information(result.model, result.estimate.params, result.y, result.x)
    np.testing.assert_allclose(np.linalg.inv(named), result.estimate.cov, 1e-6, 1e-10)
    assert result.cov_type in str(result.summary())


@pytest.mark.parametrize("method", ["mean", "median"])
def test_an_adjusted_score_test_is_zero_at_its_own_estimate(method):
    lungs = brjax.datasets.load("veteran_lung")
    for result in (
        brjax.negbin("colonies ~ log_dose", brjax.datasets.load("salmonella"), method=method),
        brjax.betareg("share ~ temp", brjax.datasets.load("gasoline"), method=method),
        brjax.aft("time ~ ps", lungs, event="status", censoring=stats.expon(0, 900), method=method),
    ):
        name = result.params.index[1]
        assert result.test(name, "score", value=result.params[name]).statistic < 1e-10
