"""By default a GLMM's estimate is the exact likelihood's, or Laplace's if that is no artefact.

The exact likelihoods here are sums over a fine fixed grid, in NumPy.
"""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit, logsumexp

import brjax
from brjax import FitError, Status
from brjax.latent import marginal, mixed_likelihood
from brjax.models import AR1, GLMM
from tests.common import flat, poisson_log_density, series_loglik

TIMES, ONES = np.arange(120), np.ones((120, 1))


def process(rng, rho, variance):
    values = [rng.normal() * variance**0.5]
    for _ in TIMES[1:]:
        values.append(rho * values[-1] + rng.normal() * (variance * (1 - rho**2)) ** 0.5)
    return np.array(values)


def bernoulli(y, eta):
    return y * eta - np.logaddexp(0, eta)


def distance_from_maximum(loglik, estimate):
    """The length of Newton's step on another log-likelihood, in standard errors."""
    values, errors = flat(estimate.params), flat(estimate.se)
    steps = np.diag(1e-4 * errors)
    score = [(loglik(*(values + h)) - loglik(*(values - h))) / 2 / h.sum() for h in steps]
    return np.max(abs(estimate.cov @ np.array(score)) / errors)


def test_a_binary_series_has_the_exact_estimate_and_laplaces_artefact_is_refused():
    rng = np.random.default_rng(3)
    uniform = rng.random(120)
    data = {"y": 1 * (uniform < expit(process(rng, 0.5, 1.5) - 2)), "t": TIMES}
    fit = brjax.glmm("y ~ 1 + ar1(t)", data, family="binomial")
    assert_allclose(flat(fit.estimate.params), [-1.789, 0.977, 0.663], atol=1e-3)
    exact = series_loglik(bernoulli, data["y"], *flat(fit.estimate.params))
    assert fit.llf == pytest.approx(exact, abs=0.01)
    with pytest.raises(FitError, match=r"artefact.*Leave out `approximation`"):
        brjax.glmm("y ~ 1 + ar1(t)", data, family="binomial", approximation="laplace")


def test_series_of_sparse_and_of_large_counts_have_the_exact_estimates(rng):
    settings = [(-1.5, 0.5, 1.0), (-1, -0.6, 1.0), (1, 0.95, 1.0), (6, 0.8, 0.5)]
    ys = np.array([rng.poisson(np.exp(b + process(rng, *psi))) for b, *psi in settings], float)
    for y in ys:
        fit = brjax.fit(AR1("poisson", TIMES), y, ONES)
        assert fit.status == Status.CONVERGED
        assert (
            distance_from_maximum(partial(series_loglik, poisson_log_density, y, nodes=1200), fit)
            < 0.03
        )


def test_the_filter_follows_gaps_and_several_series():
    times, series, y = [0, 1, 4, 2, 3], [0, 0, 0, 1, 1], np.array([2.0, 0, 5, 1, 0])
    theta = {"beta": np.zeros(1), "rho": -0.7, "var": 1.5}
    default, fixed = (
        brjax.derivatives.score(AR1("poisson", times, series, nodes=nodes), theta, y, ONES[:5])
        for nodes in (None, 256)
    )
    assert_allclose(flat(default), flat(fixed), atol=1e-3)


def test_a_ridge_towards_an_infinite_variance_is_no_estimate_and_hides_none():
    rng = np.random.default_rng(1)
    means = expit([process(rng, 0.5, 1.5) - 2 for _ in range(30)])
    with_peak, y = 1.0 * (rng.random(means.shape) < means)[[0, 5]]
    fit = brjax.glmm("y ~ 1 + ar1(t)", {"y": with_peak, "t": TIMES}, family="binomial")
    assert distance_from_maximum(partial(series_loglik, bernoulli, with_peak), fit.estimate) < 0.03
    assert fit.llf > series_loglik(bernoulli, with_peak, -6.3, 0.034, 42) + 0.4

    def profile(variance):
        def loss(theta):
            return -series_loglik(bernoulli, y, theta[0] * variance**0.5, theta[1], variance, 200)

        return -optimize.minimize(loss, [-1, 0], bounds=[(-5, 0), (-0.9, 0.9)]).fun

    assert np.all(np.diff([profile(variance) for variance in (1, 4, 16, 64)]) > 0)
    with pytest.raises(FitError, match="as a variance grows without limit"):
        brjax.glmm("y ~ 1 + ar1(t)", {"y": y, "t": TIMES}, family="binomial")


def test_the_nodes_grow_until_the_estimate_is_exact_and_the_result_keeps_them(rng):
    codes = np.arange(1200) // 4
    y = 1 * (rng.logistic(size=1200) < 8 * rng.normal(size=300)[codes] - 1)
    totals, z = np.bincount(y.reshape(-1, 4).sum(1)), np.linspace(-8, 8, 4001)

    def loglik(intercept, variance):
        eta, k = intercept + variance**0.5 * z, np.arange(5)[:, None]
        heights = k * eta - 4 * np.logaddexp(0, eta) + stats.norm.logpdf(z)
        return totals @ (logsumexp(heights, 1) + np.log(z[1] - z[0]))

    fit = brjax.glmm("y ~ 1 + (1 | g)", {"y": y, "g": codes}, family="binomial")
    assert "quadrature, 150 nodes" in fit.summary()
    assert distance_from_maximum(loglik, fit.estimate) < 0.03
    held = optimize.minimize_scalar(lambda variance: -loglik(0, variance), bounds=(10, 300))
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.summary() == fit.summary()
    ratio = restored.test("Intercept", "lr").statistic
    assert ratio == pytest.approx(2 * (fit.llf + held.fun), abs=0.01)


@pytest.mark.filterwarnings("ignore:.*standard deviation exceeds")
def test_the_likelihood_stays_exact_where_no_cluster_has_both_outcomes():
    data = {"y": TIMES[:40] // 4 % 2, "g": TIMES[:40] // 4}
    fit = brjax.glmm("y ~ 1 + (1 | g)", data, family="binomial", method="mspl")
    effects = stats.norm(0, fit.auxiliary.iloc[0] ** 0.5)
    chance = integrate.quad(lambda b: expit(b) ** 4 * effects.pdf(b), -40, 40, points=[0])[0]
    assert effects.std() > 10
    assert fit.llf == pytest.approx(10 * np.log(chance + effects.sf(40)), abs=1e-6)


def test_two_effects_have_the_exact_estimate_when_the_nodes_are_taken_in_turn(rng, monkeypatch):
    monkeypatch.setattr(marginal, "CELLS_TOGETHER", 3000)
    z = np.column_stack([np.ones(4), np.linspace(-1.5, 1.5, 4)])
    y = 1.0 * (rng.logistic(size=(60, 4)) < 2 * rng.normal(size=(60, 2)) @ z.T - 0.5)
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), -1).reshape(-1, 2)

    def loglik(intercept, first, between, second):
        eta = intercept + grid @ (z @ np.linalg.cholesky([[first, between], [between, second]])).T
        return logsumexp(bernoulli(y[:, None], eta).sum(2) - (grid**2).sum(1) / 2, 1).sum()

    model = GLMM("binomial", [(np.arange(240) // 4, np.tile(z, (60, 1)))])
    fit = brjax.fit(model, y.ravel(), np.ones((240, 1)))
    assert fit.status == Status.CONVERGED
    assert distance_from_maximum(loglik, fit) < 0.03


def pairs():
    rng, codes = np.random.default_rng(9), np.arange(120) // 2
    raters, x = rng.integers(0, 5, 120), rng.normal(size=120)
    y = rng.random(120) < expit(-2.5 + 0.5 * x + 2.5 * rng.normal(size=60)[codes])
    return pd.DataFrame({"y": 1 * y, "x": x, "g": codes, "r": raters, "school": codes // 6})


def test_binary_pairs_have_the_exact_estimate():
    fit = brjax.glmm("y ~ x + (1 | g)", pairs(), family="binomial")
    assert_allclose([fit.params["Intercept"], *fit.auxiliary], [-2.692, 5.754], atol=2e-3)


def test_a_crossed_grouping_without_variance_leaves_the_exact_estimate_of_the_pairs():
    with pytest.warns(brjax.BrjaxWarning, match="over 'r' is zero"):
        fit = brjax.glmm("y ~ x + (1 | g) + (1 | r)", pairs(), family="binomial")
    assert_allclose([fit.params["Intercept"], *fit.auxiliary], [-2.692, 5.754, 0], atol=2e-3)
    with pytest.raises(FitError, match=r"artefact.*Leave out `approximation`"):
        brjax.glmm("y ~ x + (1 | g) + (1 | r)", pairs(), family="binomial", approximation="laplace")


def test_pairs_within_schools_are_near_the_estimate_by_quadrature_at_both_levels():
    data, (z, weights) = pairs(), np.polynomial.hermite_e.hermegauss(60)
    log_weights = np.log(weights / weights.sum())

    def loglik(intercept, slope, between, within):
        eta = intercept + slope * data.x.to_numpy() + within**0.5 * z[:, None]
        rows = bernoulli(data.y.to_numpy(), eta + between**0.5 * z[:, None, None])
        of_pairs = logsumexp(rows.reshape(60, 60, 10, 6, 2).sum(4) + log_weights[:, None, None], 1)
        return logsumexp(of_pairs.sum(2) + log_weights[:, None], 0).sum()

    fit = brjax.glmm("y ~ x + (1 | school/g)", data, family="binomial")
    assert distance_from_maximum(loglik, fit.estimate) < 0.1
    assert fit.llf == pytest.approx(loglik(*flat(fit.estimate.params)), abs=0.02)


def test_a_fixed_grid_grows_in_the_array_layer_too():
    rng = np.random.default_rng(0)
    y = 1.0 * rng.poisson(np.exp(4 + process(rng, 0.8, 0.5)))
    fit = brjax.fit(AR1("poisson", TIMES, approximation="quadrature"), y, ONES)
    assert_allclose(flat(fit.params), [4.177, 0.809, 0.528], atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_fits_with_different_approximations_are_compared_by_the_larger_ones():
    def fit(terms, **options):
        data = brjax.datasets.load("polio")
        return brjax.glmm(f"cases ~ {terms}", data, family="poisson", **options)

    smaller, larger = fit("(1 | year)"), fit("(1 | year) + (1 | month)")
    by_laplace = fit("(1 | year)", approximation="laplace")
    assert abs(smaller.llf - by_laplace.llf) > 0.01
    ratio = brjax.compare(smaller, larger).statistic
    assert ratio == pytest.approx(2 * (larger.llf - by_laplace.llf), abs=1e-5)
    with pytest.raises(ValueError, match="not nested"):
        brjax.compare(fit("(1 | year)", offset=np.arange(168) / 168), larger)


def test_mean_reduction_with_fewer_nodes_in_its_expectations_is_as_accurate(monkeypatch):
    monkeypatch.setattr(mixed_likelihood, "_LISTED_WORK", 0)
    data = pairs()
    x = np.column_stack([np.ones(120), TIMES % 2])
    default, exact = (
        brjax.fit(GLMM("binomial", [(data.g, None)], nodes=nodes), 1.0 * data.y, x, method="mean")
        for nodes in (None, 40)
    )
    assert np.all(abs(flat(default.params) - flat(exact.params)) < 0.03 * flat(exact.se))
    assert_allclose(flat(default.se), flat(exact.se), rtol=0.03)


def test_the_default_is_laplaces_where_that_is_exact_or_the_only_one():
    groups = [(TIMES // 4, None)]
    models = [
        GLMM("gaussian", groups),
        GLMM("poisson", groups, link="sqrt"),
        GLMM("poisson", [*groups, (TIMES % 3, None)]),
        GLMM("poisson", [(TIMES // 12, np.vander(TIMES % 12, 4))]),
    ]
    assert {model.approximation for model in models} == {"laplace"}
