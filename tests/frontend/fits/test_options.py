"""Risk ratios and differences, negative binomial mixed models, weights, and Cox's strata."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import brjax
from brjax import Status
from brjax.datasets import load
from tests.frontend.results.test_after_fit import PEER


def risks(rng, link, replicates, rows=30):
    """Probabilities that come near the ends, so that many maxima are on them."""
    x = np.column_stack([np.ones(rows), rng.random(rows), np.arange(rows) % 2])
    p = np.exp(x @ [-1.2, 0.9, 0.3]) if link == "log" else x @ [0.05, 0.7, 0.2]
    return (rng.random((replicates, rows)) < p) * 1.0, x


def distance_from_optimality(beta, y, x, link):
    """The score, less the best sum of the outward normals of the rows that are at an end."""
    p = np.exp(x @ beta) if link == "log" else x @ beta
    assert np.all((p > 0) & (p < 1))
    slopes = (y / p - (1 - y) / (1 - p)) * (p if link == "log" else 1)
    normals = np.vstack([x[p > 1 - 1e-6], -x[p < 1e-6], 0 * x[:1]])
    return optimize.nnls(normals.T, slopes @ x)[1]


@pytest.mark.parametrize("link", ["log", "identity"])
def test_risk_models_reach_their_maximum_from_any_start(rng, link):
    ys, x = risks(rng, link, 200)
    model = brjax.models.GLM("binomial", link)
    starts = [[0.0, 0, 0], [5.0, 3, -2], [-400.0, 100, 0], [0.5, -30, 30]]
    fits = [brjax.fit_many(model, ys, x, init={"beta": np.array(start)}) for start in starts]
    kept = np.array([y[::2].any() and y[1::2].any() for y in ys])
    for fit in fits:
        assert np.all(fit.converged[kept])
        pairs = zip(np.asarray(fit.params["beta"])[kept], ys[kept], strict=True)
        assert max(distance_from_optimality(beta, y, x, link) for beta, y in pairs) < 1e-5
    assert 40 < np.sum(fit.status == Status.BOUNDARY) < 200


def test_a_group_of_successes_has_the_risk_one():
    data = {"y": [12, 5], "n": [12, 10], "control": [0, 1]}
    options = {"family": "binomial", "link": "log", "trials": "n"}
    with pytest.warns(brjax.BrjaxWarning, match="boundary"):
        fit = brjax.glm("y ~ control", data, **options)
    assert fit.estimate.status == Status.BOUNDARY
    assert_allclose(fit.predict(), [1, 0.5], 1e-7)
    assert fit.predict(interval=0.95).upper.max() <= 1
    pooled = stats.binom.logpmf([12, 5], [12, 10], 17 / 22).sum()
    assert fit.test("control", "lr").statistic == pytest.approx(2 * (fit.llf - pooled))
    ends = fit.conf_int(kind="profile").loc["Intercept"]
    assert list(ends) == pytest.approx([-stats.chi2.ppf(0.95, 1) / 24, 0], abs=1e-6)
    # Median reduction follows any transformation: (y + 1/6)/(n + 1/3), as under the logit.
    median = brjax.glm("y ~ control", data, **options, method="median")
    assert median.predict()[0] == pytest.approx((12 + 1 / 6) / (12 + 1 / 3))
    with pytest.raises(ValueError, match="outside 0 to 1"):
        brjax.glmm("y ~ 1 + (1 | control)", data, **options)


def test_an_estimate_on_the_boundary_can_be_differentiated(rng):
    (ys, x), model = risks(rng, "log", 20), brjax.models.GLM("binomial", "log")
    y = ys[np.argmax(brjax.fit_many(model, ys, x).status == Status.BOUNDARY)]

    def slope(weights):
        return brjax.fit(model, y, x, weights=weights).params["beta"][1]

    ones, move = np.ones(30), rng.normal(size=30)
    expected = (slope(ones + 1e-5 * move) - slope(ones - 1e-5 * move)) / 2e-5
    assert float(jax.grad(slope)(ones) @ move) == pytest.approx(float(expected), rel=1e-4)


def polio(**options):
    return brjax.glmm(
        "cases ~ I(t/100) + (1 | year)",
        load("polio"),
        family="negbin",
        approximation="laplace",
        **options,
    )


def test_a_negative_binomial_glmm_agrees_with_glmmtmb():
    fit, peer = polio(), PEER["polio"]
    assert_allclose(fit.params, peer["params"], 1e-3)
    assert_allclose(fit.auxiliary, [peer["dispersion"], peer["variance"]], 1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)


def test_a_negative_binomial_glmm_without_overdispersion_is_the_poisson(rng):
    data = {"g": np.arange(60) % 10, "y": rng.binomial(20, 0.1 + np.arange(60) % 10 / 15)}
    with pytest.warns(brjax.BrjaxWarning, match="dispersion is zero"):
        fit = brjax.glmm("y ~ 1 + (1 | g)", data, family="negbin")
    poisson = brjax.glmm("y ~ 1 + (1 | g)", data, family="poisson")
    assert_allclose(fit.auxiliary, [0, *poisson.auxiliary], 1e-6)


def test_precisions_in_a_mixed_model_agree_with_lme4():
    formula, peer = "distance ~ age + (age | subject)", PEER["dental_weighted"]
    fit = brjax.lmm(formula, load("dental"), var_weights="age", method="reml")
    assert fit.restricted_llf == pytest.approx(peer["restricted_llf"])
    assert_allclose(fit.predict()[:3], peer["fitted"], 1e-6)
    assert_allclose(fit.residuals("pearson")[:3], peer["pearson"], 1e-4)
    (intercept, both, slope, residual), age = fit.auxiliary, load("dental").age
    variances = intercept + 2 * both * age + slope * age**2 + residual / age
    assert_allclose(fit.simulate(4000).var(axis=1), variances, 0.1)


@pytest.mark.parametrize("model", ["lmm", "glmm"])
def test_frequencies_in_a_mixed_model_repeat_rows(model):
    data = load("polio")[:48].assign(count=lambda d: d.index % 3)
    formula, options = "cases ~ t + (1 | year)", {"family": "poisson"} if model == "glmm" else {}
    weighted = getattr(brjax, model)(formula, data, weights="count", **options)
    repeated = getattr(brjax, model)(formula, data.loc[data.index.repeat(data["count"])], **options)
    assert_allclose(weighted.to_frame(), repeated.to_frame())
    assert (weighted.nobs, weighted.bic) == pytest.approx((48, repeated.bic))
    for table in (lambda fit: fit.predict(interval=0.9), lambda fit: fit.simulate(2)):
        pd.testing.assert_frame_equal(table(weighted), table(repeated).groupby(level=0).first())
    with pytest.raises(ValueError, match="whole numbers"):
        getattr(brjax, model)(formula, data, weights=data["count"] / 2, **options)


def test_strata_in_a_cox_model_agree_with_survival():
    data, peer = load("veteran_lung"), PEER["veteran_lung"]
    options = {"event": "status", "strata": ["celltype", "prior"], "ties": "breslow"}
    fit = brjax.cox("time ~ ps + trt", data, **options)
    assert_allclose(fit.params, peer["params"], 1e-6)
    assert [fit.aic, fit.bic] == pytest.approx([peer["aic"], peer["bic"]])
    # A stratum's own level of a covariate is absorbed, however large.
    shifted = brjax.cox("time ~ ps + trt", data.eval("ps = ps + 1e5 * prior"), **options)
    assert_allclose(shifted.params, fit.params)
    with pytest.raises(ValueError, match="'prior' is constant within"):
        brjax.cox("time ~ ps + prior", data, **options)
