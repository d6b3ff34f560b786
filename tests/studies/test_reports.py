"""A study reports what a single fit would warn of, and each fit that a measure leaves out."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import poisson
from scipy import stats

import brjax
from brjax import BrjaxWarning, Status, methods, models
from brjax.studies import exact
from brjax.studies.measures import MEASURES
from tests.common import EXPONENTIAL


def test_a_study_counts_the_fits_that_are_left_unadjusted():
    model, method = models.Meta(), methods.Mean("observed")
    x = {"design": np.ones((5, 1)), "variances": np.linspace(0.5, 1, 5)}
    with pytest.warns(BrjaxWarning) as caught:
        study = brjax.study(
            model, {"beta": np.zeros(1), "tau2": 0.1}, x, methods=[method], replicates=200, seed=0
        )
    count = study.table()["unadjusted"].iloc[0]
    assert 0 < count <= (study.status == Status.BOUNDARY).sum().item()
    assert any(f"On {count} of 200 data sets" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("gap", [np.nan, np.inf, -1.0])
def test_one_fit_without_a_standard_error_is_left_out_and_counted(gap):
    calls = itertools.count(1)

    def rival(y, x):
        return y.mean(), gap if next(calls) == 100 else (y.mean() / 20) ** 0.5

    model = brjax.Model(lambda mean, y, x: poisson.logpmf(y, mean), support="counts")
    options = {"n": 20, "methods": {"rival": methods.External(rival)}, "replicates": 500, "seed": 1}
    with pytest.warns(BrjaxWarning, match="On 1 of 500 data sets, a standard error is missing"):
        study = brjax.study(model, 2.0, **options)
    row, means = study.table(null=1.5).iloc[0], study.estimates.to_numpy().ravel()
    assert (row.failed, row.failed_tests, row.bias) == (0, 1, pytest.approx(means.mean() - 2))
    assert row.coverage == pytest.approx(0.927856, abs=5e-7)
    assert row.coverage_mcse == pytest.approx((row.coverage * (1 - row.coverage) / 499) ** 0.5)
    means = np.delete(means, 99)
    errors, z = np.sqrt(means / 20), stats.norm.ppf(0.975)
    assert (row.mean_se, row.mean_se_mcse) == pytest.approx((errors.mean(), stats.sem(errors)))
    assert row.interval_length == pytest.approx(2 * z * errors.mean())
    assert row.rejection == pytest.approx(np.mean(abs(means - 1.5) > z * errors))
    assert "failed tests" in study.to_latex()
    assert study.plot().legends[0].get_texts()[0].get_text().endswith("1 without an interval)")
    assert study.plot(kind="zipper").axes[0].get_xlabel().startswith("1 of 500")


def test_an_estimand_that_is_not_finite_is_left_out_of_its_own_row_alone():
    estimands = {
        "nan": lambda rate: jnp.where(rate < 3, rate, jnp.nan),
        "inf": lambda rate: jnp.where(rate < 3, rate, jnp.inf),
    }
    with pytest.warns(BrjaxWarning) as caught:
        study = brjax.study(
            EXPONENTIAL, 2.0, n=10, methods=["ml"], estimands=estimands, replicates=60, seed=0
        )
    table, rates = study.table().loc["ml"], study.estimates["ml", "theta"]
    kept = rates[rates < 3]
    assert 0 < (lost := 60 - len(kept)) < 30
    (message,) = (str(warning.message) for warning in caught)
    assert message.startswith(f"On {lost} of 60 data sets")
    assert table.failed.to_dict() == {"theta": 0, "nan": lost, "inf": lost}
    assert np.isfinite(table[[*MEASURES, *(f"{name}_mcse" for name in MEASURES)]]).all(axis=None)
    expected = [kept.mean() - 2, kept.sem(), kept.median() - 2, kept.var(), np.mean(kept < 2)]
    columns = ["bias", "bias_mcse", "median_bias", "variance", "underestimation"]
    np.testing.assert_allclose(table.loc[["nan", "inf"], columns], [expected] * 2)


def test_an_exact_study_does_not_take_a_missing_interval_for_a_miss(monkeypatch):
    fits = exact._fits

    def without_one_error(*arguments):
        estimates, errors, converged = fits(*arguments)
        return estimates, np.where(np.arange(11)[:, None] == 5, np.nan, errors), converged

    pairs = {"y": [0, 1] * 10, "x": [0, 1] * 5 + [1, 0] * 5, "pair": np.arange(20) // 2}
    result = brjax.glm("y ~ x", pairs, family="binomial", strata="pair", method="conditional")
    monkeypatch.setattr(exact, "_fits", without_one_error)
    with pytest.warns(BrjaxWarning, match="no interval at 1 of"):
        row = result.exact_study(2.0).iloc[0]
    # McNemar's estimate, from the number of the ten pairs in which the exposed one succeeds.
    t = np.array([1, 2, 3, 4, 6, 7, 8, 9])
    margins = stats.norm.ppf(0.975) * np.sqrt(1 / t + 1 / (10 - t))
    mass = stats.binom.pmf(t, 10, stats.logistic.cdf(2))
    covers = abs(np.log(t / (10 - t)) - 2) <= margins
    assert row.coverage == pytest.approx(np.average(covers, weights=mass))
    assert row.interval_length == pytest.approx(np.average(2 * margins, weights=mass))
