"""Published values are from Kyriakou (2018) and Nelson (2002), recomputed to more digits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import brjax
from brjax import BrjaxWarning, FitError
from brjax.methods import IterativeBootstrap
from brjax.models import PQL
from tests.common import PEERS, flat

TRIAL, CULCITA, POLIO = map(brjax.datasets.load, ("multicenter_trial", "culcita", "polio"))
WAVES = " + ".join(f"np.{f}(2 * np.pi * t / {k})" for k in (12, 6) for f in ("cos", "sin"))
EXACT = [0.23829, -3.74608, 0.16143, -0.48025, 0.41374, -0.01078, 0.66057, 0.48462]


def trial(data=TRIAL, **options):
    return brjax.glmm(
        "favourable ~ drug + (1 | clinic)", data, family="binomial", trials="total", **options
    )


def polio(data=POLIO, term="ar1(t)", **options):
    return brjax.glmm(
        f"cases ~ I(t / 1000) + {WAVES} + {term}",
        data,
        family="poisson",
        approximation="laplace",
        **options,
    )


@pytest.mark.parametrize(("method", "sigma"), [("cpql", 1.4420), ("pql", 1.4257)])
def test_pql_and_its_correction_on_the_multicenter_trial(method, sigma):
    assert trial(method=method).auxiliary.iloc[0] ** 0.5 == pytest.approx(sigma, abs=1e-4)


def test_effects_predictions_and_likelihood_ratios():
    result = trial(approximation="laplace")
    variance, effects = result.auxiliary.iloc[0], result.random_effects["clinic"]["Intercept"]
    scores = (TRIAL.favourable - TRIAL.total * result.predict()).groupby(TRIAL.clinic).sum()
    np.testing.assert_allclose(effects, variance * scores, atol=1e-8)
    pd.testing.assert_series_equal(result.predict(TRIAL), result.predict())
    eta = result.predict(which="linear", random=False).iloc[0]
    exact = integrate.quad(lambda b: expit(eta + b) * stats.norm(0, variance**0.5).pdf(b), -20, 20)[
        0
    ]
    assert result.predict(TRIAL[["drug"]], which="marginal").iloc[0] == pytest.approx(
        exact, rel=1e-8
    )
    intervals = result.conf_int(kind="profile")
    np.testing.assert_allclose(intervals, PEERS["trial"]["profile"], rtol=2e-3)
    assert result.test("drug", "lr").statistic == pytest.approx(
        PEERS["trial"]["ratios"][0], rel=1e-4
    )
    assert result.test(result.auxiliary.index[0], "lr").statistic == pytest.approx(
        PEERS["trial"]["ratios"][1], rel=1e-4
    )
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    moved = trial(
        TRIAL.assign(drug=1.7e9 + 1e4 * TRIAL.drug).sample(frac=1, random_state=0),
        approximation="laplace",
    )
    assert moved.llf == pytest.approx(result.llf, abs=1e-7)


def test_awkward_outcomes_name_their_cause():
    with pytest.warns(BrjaxWarning, match="over 'clinic' is zero"):
        result = trial(TRIAL.assign(total=10, favourable=4 + TRIAL.drug))
    assert result.bse["drug"] == pytest.approx((1 / 19.2 + 1 / 20) ** 0.5, rel=1e-5)
    with pytest.raises(FitError, match=r"separation.*'drug'"):
        trial(TRIAL.assign(favourable=TRIAL.favourable * TRIAL.drug))
    with pytest.raises(FitError, match="variance is infinite"):
        trial(TRIAL.assign(favourable=TRIAL.total * (np.arange(16) // 2 % 2)))


@pytest.mark.parametrize(
    ("method", "values", "errors"),
    [
        (
            PQL(),
            [0.32969, -3.46152, 0.15457, -0.45847, 0.4, -0.0087, 0.70267, 0.50638],
            [0.29421, 0.13122, 0.17007],
        ),
        (
            "moments",
            [0.55724, -4.79866, 0.13713, -0.53499, 0.4588, -0.06963, 0.48338, 0.56248],
            None,
        ),
        (
            PQL(restricted=False),
            [0.35275, -3.5996, 0.1543, -0.46312, 0.40264, -0.01263, 0.6669, 0.43571],
            None,
        ),
    ],
    ids=["pql", "moments", "pql-ml"],
)
def test_the_polio_series_in_any_row_order(method, values, errors):
    result = polio(POLIO.sample(frac=1, random_state=0), method=method)
    np.testing.assert_allclose(flat(result.estimate.params), values, atol=1e-5)
    if errors:
        np.testing.assert_allclose(flat(result.estimate.se)[[0, 6, 7]], errors, atol=1e-5)


@pytest.mark.parametrize("method", ["mcnr", "mcem"])
def test_the_chains_reach_the_exact_maximum(method):
    estimate = polio(method=method).estimate
    assert np.all(abs(flat(estimate.params) - EXACT) < 3 * flat(estimate.mc_se))
    np.testing.assert_allclose(flat(estimate.se)[:3], [0.280, 2.879, 0.145], rtol=0.15)


def test_the_process_is_named_plotted_and_forecast():
    kept = POLIO[POLIO.t % 10 != 5]
    result = brjax.glmm("cases ~ ar1(t)", kept, family="poisson")
    rho, variance, innovation = result.auxiliary[["ar1:rho", "ar1:var", "ar1:innovation_var"]]
    assert innovation == pytest.approx(variance * (1 - rho**2))
    process, times = result.random_effects["ar1"], np.array([171, 15, 4])
    cov, across = (
        variance * rho ** abs(t[:, None] - kept.t.to_numpy()) for t in (kept.t.to_numpy(), times)
    )
    found = result.predict({"t": times}, which="linear") - result.params["Intercept"]
    np.testing.assert_allclose(found, across @ np.linalg.solve(cov, process.effect), atol=1e-9)
    posterior = np.linalg.inv(np.linalg.inv(cov) + np.diag(result.predict()))
    np.testing.assert_allclose(process.sd**2, np.diagonal(posterior), rtol=1e-8)
    assert len(result.plot_process().lines) == 2
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    with pytest.warns(BrjaxWarning, match="'ar1:var' is zero"):
        flat_series = brjax.glmm(
            "cases ~ ar1(t)",
            kept.assign(cases=3 + (kept.t % 7 == 0)),
            family="poisson",
            approximation="laplace",
        )
    assert np.isnan(flat_series.auxiliary["ar1:rho"])
    assert flat_series.bse.iloc[0] == pytest.approx(np.sum(flat_series.y) ** -0.5, rel=1e-4)
    with pytest.raises(ValueError, match=r"'month'.*duplicated"):
        polio(term="ar1(month)")


def test_corrected_moments_without_excess_variance_are_on_the_boundary():
    y = np.tile([2, 3, 3, 2, 4, 3, 1, 3], 6)
    with pytest.warns(brjax.BrjaxWarning, match="zero"):
        result = brjax.glmm(
            "y ~ ar1(t)",
            {"y": y, "t": np.arange(48)},
            family="poisson",
            method=IterativeBootstrap(1000, "moments"),
        )
    assert result.estimate.params["var"] == 0
    assert np.isnan(result.estimate.params["rho"])
    # Firth's estimate of a Poisson log mean is unbiased to second order.
    np.testing.assert_allclose(result.params, np.log((y.sum() + 0.5) / 48), atol=0.01)


def test_the_corrected_moments_and_several_binomial_series(rng):
    result = polio(method=IterativeBootstrap(2000, "moments"))
    np.testing.assert_allclose(result.auxiliary[:2], [0.550, 0.707], atol=0.025)
    np.testing.assert_allclose(result.bse[:2], [0.30, 3.2], rtol=0.1)
    process = np.linalg.cholesky(0.6 ** abs(np.arange(50) - np.arange(50)[:, None])) @ rng.normal(
        size=(50, 20)
    )
    data = {
        "y": rng.binomial(8, expit(process)).ravel(),
        "t": np.arange(1000) // 20,
        "s": np.arange(1000) % 20,
    }
    for method in ("ml", IterativeBootstrap(100, "moments")):
        result = brjax.glmm(
            "y ~ ar1(t | s)",
            data,
            family="binomial",
            trials=np.full(1000, 8),
            method=method,
            approximation="laplace",
        )
        assert np.all(
            abs(flat(result.estimate.params) - [0, 0.6, 1]) < 3 * flat(result.estimate.se)
        )
