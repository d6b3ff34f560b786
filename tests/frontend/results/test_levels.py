"""Robust covariances, the bootstrap and `derive`, against R and closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import brjax
from brjax.datasets import load

ROWS = np.arange(120)
SURVEY = pd.DataFrame(
    {
        "x": ROWS % 2,
        "y": 1 * ((ROWS % 5 == 0) | (ROWS % 6 == 1)),
        "w": 1.25 + ROWS % 7 * 0.75,
        "g": ROWS // 15,
    }
)
NO_EVENTS = pd.DataFrame({"x": np.repeat([0, 1], [1000, 10]), "y": 1 * (np.arange(1010) < 20)})
STUDIES = pd.DataFrame({"study": ROWS[:20] // 4, "vi": 0.02, "z": ROWS[:20] * 3 % 7}).assign(
    yi=np.repeat([0.7, -0.2, 0.5, 0.0, 0.4], 4) + np.tile([-0.06, 0.02, 0.05, -0.01], 5)
)


def logistic(data, **options):
    return brjax.glm("y ~ x", data, family="binomial", **options)


@pytest.mark.parametrize("kind", ["sandwich", "hc3", "cluster"])
def test_a_separated_direction_has_the_models_variance(kind):
    groups = np.arange(1010) % 101 if kind == "cluster" else None
    fit = logistic(NO_EVENTS, method="mean", covariance=kind, groups=groups)
    unexposed = fit.bse["Intercept"] ** 2
    assert fit.bse["x"] ** 2 == pytest.approx(unexposed + 22**2 / 21 / 10, rel=1e-3)
    assert fit.pvalues["x"] > 0.5


def test_so_has_a_level_without_counts_or_without_one_category():
    data = NO_EVENTS.assign(level=np.where(NO_EVENTS.y, 2, np.arange(1010) % 2))
    counts = brjax.glm("y ~ x", data, family="poisson", method="median", covariance="sandwich")
    levels = brjax.multinom("level ~ x", data, method="mean", covariance="sandwich")
    for fit, name in ((counts, "x"), (levels, "2:x")):
        assert fit.bse[name] ** 2 == pytest.approx(fit.cov_params("model")[name][name], rel=0.02)


def test_a_level_with_one_row_has_the_models_variance():
    data = pd.DataFrame({"x": [0, 0, 0, 0, 1], "y": [1.0, 2, 4, 5, 9]})
    assert brjax.glm("y ~ x", data, covariance="sandwich").bse["x"] ** 2 == pytest.approx(
        10 / 16 + 2
    )


def test_sampling_weights_agree_with_r_whatever_their_scale():
    peer = {  # sandwich 3.1
        "sandwich": [0.3517367931, 0.4509647344],
        "hc3": [0.3597324124, 0.4611738967],
        "cluster": [0.1493091117, 0.1890279269],
    }
    fit = logistic(SURVEY, sampling_weights=SURVEY.w / 1e4, covariance="cluster", groups="g")
    assert_allclose(fit.params, [-1.364120504, 1.207362260], 1e-7)
    for kind, errors in peer.items():
        assert_allclose(np.diag(fit.cov_params(kind)) ** 0.5, errors, 1e-7)
    named = pickle.loads(pickle.dumps(logistic(SURVEY, sampling_weights="w")))
    assert (named.cov_type, named.nobs) == ("sandwich", 120)
    assert_allclose(named.bse, peer["sandwich"], 1e-7)
    assert "Sampling weights: w" in " ".join(named.summary().split())


def test_sampling_weights_combine_with_frequencies():
    counted = SURVEY.groupby(["x", "y", "w"], as_index=False).size()
    fit, plain = (
        logistic(data, sampling_weights="w", weights=weights, method="mean")
        for data, weights in ((counted, "size"), (SURVEY, None))
    )
    assert_allclose(fit.to_frame(), plain.to_frame(), 1e-7)


def test_fractional_frequencies_have_no_robust_covariance():
    with pytest.raises(ValueError, match="as `sampling_weights`"):
        logistic(SURVEY, weights="w", covariance="sandwich")
    with pytest.raises(ValueError, match="as `sampling_weights`"):
        logistic(SURVEY, weights="w").cov_params("hc3")
    with pytest.raises(ValueError, match="'w' are negative"):
        logistic(SURVEY.assign(w=SURVEY.w - 2), sampling_weights="w")


def test_five_clusters_give_the_t_test_of_their_means():
    fit = brjax.glm("yi ~ 1", STUDIES, covariance="cluster", groups="study")
    exact = stats.ttest_1samp(STUDIES.groupby("study").yi.mean(), 0)
    tables = [
        fit.to_frame(),
        fit.contrast("Intercept"),
        fit.derive(lambda p: p["Intercept"]),
        fit.predict(interval=0.95),
    ]
    for table in tables:
        assert_allclose(table.iloc[0, 2:], [*exact.confidence_interval(), exact.pvalue])
    assert_allclose(fit.conf_int().iloc[0], exact.confidence_interval())
    assert [fit.pvalues.iloc[0], fit.test("Intercept").pvalue] == pytest.approx([exact.pvalue] * 2)
    assert "P>|t|" in fit.summary()


def test_a_joint_test_over_clusters_is_hotellings(rng):
    y = rng.normal(size=(7, 2)) + 1
    data = {"y": y.ravel(), "g": np.repeat(range(7), 2), "part": ["a", "b"] * 7}
    test = brjax.glm("y ~ 0 + part", data, covariance="cluster", groups="g").test("part")
    squared = 7 * y.mean(0) @ np.linalg.solve(np.cov(y.T), y.mean(0)) * 12 / 13
    assert (test.statistic, test.df) == pytest.approx((squared * 5 / 12, 5))


def test_likelihood_ratios_and_profiles_allow_for_clusters():
    # Copies of a row in one cluster add nothing, but for the factor (n − 1)/(n − k).
    once, copied = (
        logistic(
            SURVEY.loc[SURVEY.index.repeat(n)].reset_index(), covariance="cluster", groups="index"
        )
        for n in (1, 5)
    )
    for kind in ("lr", "score"):
        assert copied.test("x", kind).statistic == pytest.approx(
            once.test("x", kind).statistic, 0.01
        )
    assert once.anova().statistic["x"] == pytest.approx(
        logistic(SURVEY).anova().statistic["x"], 0.02
    )
    for end in copied.conf_int(kind="profile").loc["x"]:
        assert copied.test("x", "lr", value=end).pvalue == pytest.approx(0.05)
    for kind in ("rstar", "bootstrap"):
        with pytest.raises(ValueError, match="rests on the model's variance"):
            copied.conf_int(kind=kind)


def test_knapp_and_hartungs_interval_keeps_a_robust_covariance():
    peer = {  # metafor's `robust`
        "cluster": [[-0.51482374885, 0.8657098248], [0.03188009615, 0.1390059798]],
        "sandwich": [[-0.109198170986, 0.4600842469], [0.009859638153, 0.1610264378]],
    }
    data = STUDIES.assign(yi=STUDIES.yi + STUDIES.z / 20)
    for kind, ends in peer.items():
        options = {"covariance": kind, "groups": "study" if kind == "cluster" else None}
        fit = brjax.meta("yi ~ z", data, variances="vi", method="reml", **options)
        assert_allclose(fit.conf_int(kind="knapp_hartung"), ends, 1e-6)


def test_a_random_slope_leaves_its_variable_the_groups_degrees_of_freedom():
    fit = brjax.lmm("distance ~ age * female + (age | subject)", load("dental"), method="reml")
    assert list(fit.anova("between_within").df_denominator) == [25, 25, 25]  # as Kenward–Roger's


def test_the_bootstrap_of_a_normal_sample_gives_its_exact_intervals():
    y = np.array([4.1, 5.3, 3.2, 6.0, 4.4, 5.1])
    ends = brjax.glm("y ~ 1", {"y": y}).conf_int(kind="bootstrap", replicates=20_000)
    assert_allclose(ends.iloc[0], stats.ttest_1samp(y, 0).confidence_interval(), 0.01)
    assert_allclose(ends.iloc[1], 6 * y.var() / stats.chi2.ppf([0.975, 0.025], 5), 0.05)


def test_a_variance_that_is_often_zero_gets_its_profile_interval():
    fit = brjax.meta("yi ~ 1", load("teacher_expectancy"), variances="vi", method="reml")
    ends = fit.conf_int(kind="bootstrap", replicates=300)
    assert_allclose(ends.loc["tau2"], fit.conf_int(kind="profile").loc["tau2"])


def test_a_derived_interval_stays_in_its_functions_range():
    fit = brjax.glm("HG ~ NV + PI + EH", load("endometrial"), family="binomial", method="mean")
    lower, upper = fit.conf_int().loc["NV"]
    ends = {
        "odds ratio": (lambda p: jnp.exp(p["NV"]), np.exp([lower, upper])),
        "falling": (lambda p: jnp.exp(-p["NV"]), np.exp([-upper, -lower])),
        "turning": (lambda p: p["NV"] ** 2, [0, upper**2]),
        "root": (lambda p: jnp.sqrt(p["NV"]), [0, upper**0.5]),
        "pole": (lambda p: 1 / p["NV"], [-np.inf, np.inf]),
        "linear": (lambda p: p["NV"] - p["EH"], fit.contrast("NV - EH").iloc[0, 2:4]),
    }
    table = fit.derive(lambda p: {name: f(p) for name, (f, _) in ends.items()})
    assert_allclose(table[["lower", "upper"]], [own for _, own in ends.values()], 1e-9, 1e-7)


@pytest.mark.parametrize("y", [[0, 3, 0, 0, 21, 1, 0, 7, 0, 0], [4, 5, 4, 4, 5, 4, 3, 4, 4, 5]])
def test_a_quasi_familys_adjustment_grows_with_its_dispersion(y):
    y = np.array(y)
    for method, share in {"ml": 0, "mean": 1 / 2, "median": 1 / 6, "correction": 1 / 2}.items():
        fit = brjax.glm("y ~ 1", {"y": y}, family="quasipoisson", method=method)
        mean, dispersion = np.exp(fit.params.iloc[0]), fit.auxiliary["dispersion"]
        assert dispersion == pytest.approx(np.sum((y - mean) ** 2 / mean) / 9)
        assert fit.bse.iloc[0] ** 2 == pytest.approx(dispersion / 10 / mean)
        added = y.sum() * np.log(mean / y.mean()) if method == "correction" else 10 * mean - y.sum()
        assert added == pytest.approx(share * dispersion, abs=1e-6)


def test_a_quasi_binomial_fit_centres_its_tests_and_needs_a_dispersion():
    data = {"y": [0, 9, 1, 0, 2], "n": [10] * 5}
    fit = brjax.glm("y ~ 1", data, family="quasibinomial", trials="n", method="mean")
    dispersion = fit.auxiliary["dispersion"]
    assert fit.predict()[0] == pytest.approx((12 + dispersion / 2) / (50 + dispersion))
    assert fit.test("Intercept", "lr", value=fit.params.iloc[0]).statistic < 1e-9
    with pytest.raises(brjax.FitError, match="Use family='binomial'"):
        brjax.glm(
            "y ~ x",
            {"y": [0, 0, 0, 1, 1, 1], "x": [0, 0, 0, 1, 1, 1]},
            family="quasibinomial",
            method="mean",
        )


def test_flics_slopes_keep_firths_errors():
    """logistf's `var` weights the rows by p, not p(1 − p). Its intercept's interval does not."""
    flic, firth = (
        brjax.glm("HG ~ NV + PI + EH", load("endometrial"), family="binomial", method=method).bse
        for method in ("flic", "mean")
    )
    assert_allclose(flic[1:], firth[1:])
    assert flic.iloc[0] == pytest.approx(1.488177, rel=2e-3)
