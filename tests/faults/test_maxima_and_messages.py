"""The highest maximum is found, inference belongs to its estimator, and advice can be followed."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from scipy import optimize, special, stats

import brjax
from brjax import BrjaxWarning, FitError, Status, methods, models
from tests import pairs
from tests.common import thorough

CLOTTING = brjax.datasets.load("clotting")
VARIANCES = np.append(0, np.geomspace(1e-5, 100, 3000))


def profile_of_tau2(y, v, restricted):
    w = 1 / (v + VARIANCES[:, None])
    residuals = y - (w @ y / w.sum(1))[:, None]
    return (np.log(w) - w * residuals**2).sum(1) / 2 - restricted * np.log(w.sum(1)) / 2


@pytest.mark.parametrize("method", ["ml", *thorough("reml", "mean")])
def test_a_meta_analysis_reaches_the_higher_of_two_maxima(rng, method):
    v = np.array([0.001, 0.002, 0.5, 0.5, 1, 1, 2])
    ys = rng.normal(size=(400, 7)) * np.sqrt(v + np.array([0, 0, 1, 1, 1, 1, 1]) * 2)
    found = brjax.fit_many(
        models.Meta(), ys, {"design": np.ones((7, 1)), "variances": v}, method=method
    )
    profiles = np.array([profile_of_tau2(y, v, method != "ml") for y in ys])
    falls = np.diff(profiles) < 0
    assert np.mean((falls[:, :-1] & ~falls[:, 1:]).any(1)) > 0.1
    reached = [
        np.interp(t, VARIANCES, own) for t, own in zip(found.params["tau2"], profiles, strict=True)
    ]
    np.testing.assert_allclose(reached, profiles.max(1), 0, 1e-3)


def unequal_groups(rng, count):
    groups = np.append(np.zeros(10_000, int), 1 + np.arange(9000) // 6)
    effects = rng.normal(size=(count, 1501)) * 0.35 * (np.arange(1501) > 0)
    return groups, effects[:, groups]


@pytest.mark.thorough
@pytest.mark.usefixtures("optimised")
def test_a_glmm_with_very_unequal_groups_reaches_the_higher_maximum(rng):
    groups, effects = unequal_groups(rng, 12)
    ys, sizes = 1.0 * (rng.logistic(size=effects.shape) < effects), np.bincount(groups)

    def laplace(intercept, variance, totals):
        mode = np.zeros(len(sizes))
        for _ in range(12):
            p = special.expit(intercept + mode)
            curvature = 1 + variance * sizes * p * (1 - p)
            mode += (variance * (totals - sizes * p) - mode) / curvature
        eta, prior = intercept + mode, mode**2 / max(variance, 1e-300) + np.log(curvature)
        return np.sum(totals * eta - sizes * np.logaddexp(0, eta) - prior / 2)

    found = brjax.fit_many(models.GLMM("binomial", [(groups, None)]), ys, np.ones((19_000, 1)))
    for y, beta, variance in zip(ys, found.params["beta"], found.params["random"][0], strict=True):
        totals = np.bincount(groups, y)
        best = max(
            -optimize.minimize_scalar(
                lambda b, *a: -laplace(b, *a), (-0.1, 0.1), args=(v, totals)
            ).fun
            for v in np.linspace(0, 0.3, 16)
        )
        assert laplace(float(beta[0]), float(variance[0]), totals) > best - 1e-6


@pytest.mark.thorough
def test_a_linear_mixed_model_with_very_unequal_groups_reaches_the_higher_maximum(rng):
    sizes = np.array([400, 400, *[2] * 30])
    groups = np.repeat(np.arange(32), sizes)
    ys = (rng.normal(size=(200, 32)) * 0.6 * (sizes < 3))[:, groups] + rng.normal(size=(200, 860))

    def profile(y, ratios):
        means, w = np.bincount(groups, y) / sizes, sizes / (1 + sizes * ratios[:, None])
        between = np.sum(w * (means - (w @ means / w.sum(1))[:, None]) ** 2, 1)
        return np.log(w).sum(1) / 2 - 430 * np.log(np.sum((y - means[groups]) ** 2) + between)

    found = brjax.fit_many(models.LMM([(groups, None)]), ys, np.ones((860, 1))).params
    for y, ratio in zip(
        ys, np.asarray(found["random"][0] / found["residual"][:, None]), strict=True
    ):
        assert profile(y, ratio)[0] > profile(y, VARIANCES).max() - 1e-3


@pytest.mark.parametrize("name", pairs.CASES)
@pytest.mark.thorough(unless="StratifiedGLM")
def test_a_refusal_gives_the_reason_and_advises_only_what_the_model_accepts(name):
    model, y, x, init, _ = pairs.CASES[name]
    reasons = {method: pairs.refusal(name, method) for method in pairs.METHODS}
    for method in filter(reasons.get, reasons):
        with pytest.raises(ValueError, match=f"{reasons[method]}.*Use ") as caught:
            brjax.fit(model, y, x, init=init, method=pairs.METHODS[method])
        advised = re.findall(r"'(\w+)'", str(caught.value).rpartition("Use ")[2])
        assert advised
        assert not any(map(reasons.__getitem__, advised))


@pytest.mark.thorough
def test_an_infinite_estimate_gets_advice_that_fits_the_model_and_the_method():
    y, x = np.array([0.0, 0, 1, 1]), np.array([[-2.0], [-1], [1], [2]])

    def loglik(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    class Nothing(brjax.extend.AdjustedScore):
        def adjustment(self, point):
            return 0 * point.score

    listed, times = brjax.Model(loglik, support=[0, 1]), {"time": x[:, 0], "event": np.ones(4)}
    messages = [
        brjax.fit(listed, y, x, init=np.zeros(1)).message,
        brjax.fit(models.Cox(), times, x).message,
        brjax.fit(brjax.Model(loglik), y, x, init=np.zeros(1)).message,
        brjax.fit(listed, y, x, init=np.zeros(1), method=Nothing()).message,
    ]
    advised = [re.findall(r"mean|jeffreys|Penalised", message) for message in messages]
    assert advised == [["mean"], ["jeffreys"], ["Penalised"], ["Penalised"]]


@pytest.mark.thorough
def test_a_profile_is_half_open_where_the_estimate_is_infinite(rng):
    y = abs(rng.normal(size=15))
    model = brjax.Model(lambda slant, y, x: jstats.norm.logcdf(slant * y))
    lower, upper = brjax.Profile(model, y, interest=0, init=1.0).conf_int()
    assert upper == np.inf
    assert -2 * stats.norm.logcdf(lower * y).sum() == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-5)


@pytest.mark.thorough
def test_one_event_at_the_longest_time_is_explained():
    data = {"time": [1.0, 2, 3, 4, 9], "event": [0, 0, 0, 0, 1]}
    with pytest.raises(FitError, match=r"scale goes to 0.*dist='exponential'"):
        brjax.aft("time ~ 1", data, event="event")
    result = brjax.aft("time ~ 1", data, event="event", dist="exponential")
    assert result.params.iloc[0] == pytest.approx(np.log(19))


@pytest.mark.parametrize("kind", ["wald", *thorough("lr", "score")])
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
    [("glm", "ml"), *thorough(("glm", "irbm"), ("negbin", "ml"), ("negbin", "mean"))],
)
def test_a_result_names_its_covariance(function, method):
    options = {"family": "poisson", "link": "sqrt"} if function == "glm" else {}
    data = brjax.datasets.load("salmonella")
    result = getattr(brjax, function)("colonies ~ log_dose", data, method=method, **options)
    information = getattr(brjax.derivatives, result.cov_type.replace(" ", "_"))
    named = information(result.model, result.estimate.params, result.y, result.x)
    np.testing.assert_allclose(np.linalg.inv(named), result.estimate.cov, 1e-6, 1e-10)
    assert result.cov_type in str(result.summary())


@pytest.mark.thorough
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


@pytest.mark.thorough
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
