"""Sample-space derivatives, modified likelihoods and strata, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtri
from scipy import optimize, stats
from scipy.special import expit, gamma, logit

import brjax
from brjax import BrjaxWarning, derivatives
from brjax.core.expectations.sample_space import SampleSpace
from brjax.methods import AdjustedProfile, IterativeBootstrap, Mean
from brjax.models import GLM, AdjustedResponses, ExactIndirect, StratifiedGLM
from examples.gamma_pairs import gamma_pairs
from tests.common import (
    EXPONENTIAL,
    LOGIT,
    PEERS,
    approx,
    flat,
    logistic_data,
    normal_loglik,
)

BABIES = brjax.datasets.load("crying_babies")
NORMAL = brjax.Model(normal_loglik, quantile=lambda u, t, x: t["mean"] + t["var"] ** 0.5 * ndtri(u))
UNINFORMATIVE = "ignore:.*strata carry no information"


def test_a_batch_has_the_sample_space_derivative_that_is_not_symmetric(rng):
    def loglik(theta, y, x):
        mean = jnp.exp(x @ theta[:2])
        return normal_loglik({"mean": mean, "var": theta[2] * mean}, y, None)

    model, x = brjax.Model(loglik, support="real"), rng.normal(size=(20, 2))
    y, top, away = rng.gamma(2, size=20), np.array([0.3, 0.2, 1]), np.array([0.5, -0.1, 1.5])

    def expected(theta, truth):
        mean = jnp.exp(x @ truth[:2])
        roots = mean + np.array([[-1], [1]]) * jnp.sqrt(truth[2] * mean)
        return jax.vmap(loglik, (None, 0, None))(theta, roots, x).sum() / 2

    @jax.jit
    def slope(y):
        likelihood = model.bind(y, x, top).for_batches()
        at = likelihood.geometry.position
        found = SampleSpace(likelihood, at(top)).slope(at(away))
        inverse = likelihood.space.shared_inverse(jnp.eye(3))
        return inverse.T @ found @ inverse

    exact = jax.jacfwd(jax.grad(expected), 1)(away, top)
    assert abs(exact - exact.T).max() > 0.1
    np.testing.assert_allclose(slope(y), exact, 1e-5)


def test_sample_space_derivatives_are_exact_in_an_exponential_family(rng):
    """ℓ = θᵀκ′(θ̂) − κ(θ), so the derivative is the information at θ̂, whatever θ is."""
    y, x = logistic_data(rng, 30, 3)
    expected = np.linalg.inv(brjax.fit(LOGIT, y, x).cov)
    np.testing.assert_allclose(
        derivatives.sample_space(LOGIT, {"beta": np.ones(3)}, y, x), expected, rtol=1e-6
    )


def test_sample_space_derivatives_are_exact_in_a_location_scale_model(rng):
    def loglik(t, y, x):
        return -jnp.log(t[1]) - jnp.log1p(((y - t[0]) / t[1]) ** 2)

    model = brjax.Model(loglik, quantile=lambda u, t, x: t[0] + t[1] * jnp.tan(jnp.pi * (u - 0.5)))
    y, theta = rng.standard_cauchy(15), jnp.array([0.4, 1.5])
    hat = brjax.fit(model, y, init=theta).params
    ancillary = (y - hat[0]) / hat[1]
    exact = jax.jit(
        jax.jacfwd(jax.grad(lambda t, h: loglik(t, h[0] + h[1] * ancillary, None).sum()), 1)
    )(theta, hat)
    np.testing.assert_allclose(
        derivatives.sample_space(model, theta, y, estimate=hat), exact, rtol=1e-6
    )


def test_rstar_gives_nearly_exact_tails_and_is_smooth_at_the_estimate():
    y = np.array([0.3, 1.1, 2.2])
    profile = brjax.Profile(EXPONENTIAL, y, interest=0, init=1.0)
    rates = [0.15, 0.8, 1 / 1.2, 0.84, 2.5]
    exact = stats.gamma(3).sf(y.sum() * np.array(rates))
    tails = {
        k: stats.norm.cdf([profile.root(rate, k) for rate in rates]) for k in ("profile", "rstar")
    }
    np.testing.assert_allclose(tails["rstar"], exact, rtol=0.01)
    assert abs(tails["profile"] - exact).max() > 0.07
    np.testing.assert_allclose(
        profile.conf_int(kind="rstar"), stats.gamma(3).ppf([0.025, 0.975]) / y.sum(), rtol=0.005
    )


def test_the_curves_of_a_normal_variance_are_its_marginal_likelihood(rng):
    y, values = rng.normal(size=6), np.array([0.4, 1, 3])
    profile = brjax.Profile(
        NORMAL, y, interest="var", init={"mean": 0.0, "var": 1.0}, replicates=1000
    )
    curves, ratio = profile.curves(values), y.var(ddof=1) / values
    marginal = 2.5 * (np.log(ratio) + 1 - ratio)
    np.testing.assert_allclose(
        curves[["cox_reid", "modified_profile"]].T, [marginal] * 2, atol=1e-7
    )
    # The curve's Monte Carlo error is about 8% of its height, from the variance of a chi-square.
    np.testing.assert_allclose(curves.adjusted_profile, marginal, rtol=0.25, atol=0.02)
    np.testing.assert_allclose(
        curves.profile, 3 * (np.log(ratio * 5 / 6) + 1 - ratio * 5 / 6), atol=1e-7
    )
    assert len(profile.plot(["profile", "cox_reid"]).get_legend().get_texts()) == 2


def test_rstar_for_a_regression_coefficient_is_nearly_students_t(rng):
    data = pd.DataFrame(rng.normal(size=(10, 3)), columns=list("yab"))
    result = brjax.glm("y ~ a + b", data)
    margin = stats.t(7).ppf(0.975) * result.bse["a"] * (10 / 7) ** 0.5
    found = result.test("a", "rstar", value=result.params["a"] + margin).pvalue
    # The closed form for a normal linear model, with n = 10 and three coefficients.
    t = stats.t(7).ppf(0.975)
    r, u = np.sqrt(10 * np.log1p(t**2 / 7)), t * (10 / 7) ** 0.5 / (1 + t**2 / 7) ** 2
    assert found == pytest.approx(2 * stats.norm.sf(r + np.log(u / r) / r), rel=1e-6)
    assert abs(found - 0.05) < abs(2 * stats.norm.sf(r) - 0.05) / 4
    modified = brjax.glm("y ~ a + b", data, method="modified_profile")
    assert modified.auxiliary["dispersion"] == pytest.approx(
        result.auxiliary["dispersion"] * 10 / 7
    )
    assert (
        modified.test("dispersion", "lr", value=modified.auxiliary["dispersion"]).statistic < 1e-10
    )


M = 2
UNBIASED = M * (gamma(M) / gamma(M + 0.5)) ** 2


@pytest.mark.parametrize(
    ("method", "factor"),
    [
        ("ml", 1),
        ("modified_profile", 4 * M / (4 * M - 1)),
        ("correction", (4 * M + 1) / (4 * M)),
        ("mean", None),
        (
            Mean("observed_step"),
            (16 * M**2 + 8 * M - 1) / ((4 * M + 1) ** 1.5 * (4 * M - 1) ** 0.5),
        ),
        (IterativeBootstrap(500), UNBIASED),
        ("cox_reid", 4 * M / (4 * M - 1)),
        (AdjustedProfile(500), UNBIASED),
    ],
    ids=[
        "ml",
        "modified_profile",
        "correction",
        "mean",
        "observed_step",
        "ib",
        "cox_reid",
        "adjusted_profile",
    ],
)
def test_matched_gamma_pairs_have_salehs_closed_forms(rng, method, factor):
    y = rng.gamma(M, size=(12, 2)) * [0.5, 2]
    products, init = y.prod(1), {"interest": 1.0, "nuisance": np.ones(12)}
    found = brjax.fit(gamma_pairs(M), y, init=init, method=method)
    if factor is None:
        expected = optimize.brentq(
            lambda psi: (1 - 4 * M) * psi + np.sqrt(psi**2 + 16 * products).mean(), 0.01, 9
        )
    else:
        expected = factor * np.sqrt(products).mean() / M
    slack = 1e-7 if found.mc_se is None else 3.5 * found.mc_se["interest"]
    assert found.params["interest"] == approx(expected, abs=slack)
    assert slack < 0.04 * expected


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("binomial", "median"),
        ("gamma", "mixed"),
        ("poisson", "correction"),
        ("gaussian", "median"),
    ],
)
def test_strata_are_the_same_as_dummy_variables(rng, family, method):
    codes, x = rng.permutation(np.arange(40) % 6), rng.normal(3, size=(40, 2))
    y = {"binomial": rng.random(40) < 0.5, "poisson": rng.poisson(3, 40)}.get(
        family, rng.gamma(4, size=40)
    ) * 1.0
    link = "log" if family == "gamma" else None
    found = brjax.fit(StratifiedGLM(family, codes, link), y, x, method=method)
    dense = brjax.fit(GLM(family, link), y, np.hstack([x, np.eye(6)[codes]]), method=method)
    for own, other in ((found.params, dense.params), (found.se, dense.se)):
        np.testing.assert_allclose(
            [*own["interest"]["beta"], *own["nuisance"], *flat(own["interest"])[2:]],
            flat(other),
            rtol=1e-6,
        )


def test_many_strata_take_linear_memory_and_have_derivatives(rng):
    codes, x = np.arange(4000) // 2, rng.normal(size=(4000, 1))
    model, y = StratifiedGLM("gaussian", codes), rng.normal(size=4000)
    both = jax.jit(
        jax.value_and_grad(
            lambda y: brjax.fit(model, y, x, method="mean").params["interest"]["dispersion"]
        )
    )
    both = both.lower(y).compile()
    a, b = (np.diff(v.reshape(-1, 2)).ravel() for v in (y, x))
    residuals = a - b * (a @ b) / (b @ b)
    dispersion, gradient = both(y)
    assert dispersion == approx(residuals @ residuals / 2 / 1999, rel=1e-8)
    np.testing.assert_allclose(gradient[1::2], residuals / 1999, atol=1e-9)
    assert both.memory_analysis().temp_size_in_bytes < 8 * 2000**2 / 3  # of one dense matrix


@pytest.mark.filterwarnings(UNINFORMATIVE)
def test_conditional_logistic_regression_matches_clogit():
    data = brjax.datasets.load("veteran_lung").assign(
        s=np.arange(137) // 9, y=lambda d: d.time > 80
    )
    result = brjax.glm(
        "y ~ ps + prior + age", data, family="binomial", strata="s", method="conditional"
    )
    peer = PEERS["clogit"]
    np.testing.assert_allclose([result.params, result.bse], [peer["coef"], peer["se"]], rtol=1e-6)
    assert result.test("prior", "lr").statistic == pytest.approx(peer["ratio"], rel=1e-5)
    with pytest.raises(ValueError, match="'twice' is constant within every stratum"):
        brjax.glm("y ~ ps + twice", data.assign(twice=2 * data.s), family="binomial", strata="s")


def babies(method, data=BABIES):
    return brjax.glm(
        "y ~ treated", data, family="binomial", trials="total", strata="day", method=method
    )


def test_uninformative_strata_are_counted_and_predicted():
    data = BABIES.assign(y=BABIES.y.mask(BABIES.day == 3, BABIES.total))
    with pytest.warns(BrjaxWarning, match="1 of 18 strata carry no information.*1 are left out"):
        result = babies("ml", data)
    assert np.isposinf(result.intercepts).sum() == 1
    np.testing.assert_allclose(
        (result.predict(data) * data.total - data.y).groupby(data.day).sum(), 0, atol=1e-8
    )
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.filterwarnings(UNINFORMATIVE)
@pytest.mark.parametrize(
    ("method", "published"),
    [(AdjustedResponses(0.05), (1.174, 0.656)), (ExactIndirect(0.05), (1.157, 0.669))],
    ids=["adjusted", "indirect"],
)
def test_adjusted_responses_reproduce_salehs_table_5_21(method, published):
    result = babies(method)
    assert (result.params.iloc[0], result.bse.iloc[0]) == pytest.approx(published, abs=6e-4)


def test_an_exact_study_matches_the_binomial_distribution():
    """With one success in each pair, T is binomial and the estimate is 2 logit(T/q)."""
    data = {
        "y": np.ravel([[k % 2, 1 - k % 2] for k in range(30)]),
        "x": [1, 0] * 30,
        "pair": np.arange(60) // 2,
    }
    result = brjax.glm("y ~ x", data, family="binomial", strata="pair")
    table, t = result.exact_study(1.0, kind="lr").iloc[0], np.arange(1, 30)
    mass = stats.binom(30, expit(1)).pmf(t)
    assert table.bias == pytest.approx(mass @ (2 * np.log(t / (30 - t))) / mass.sum() - 1)
    assert table.excluded == pytest.approx(1 - mass.sum())
    assert (table.variance, table.coverage) == pytest.approx((0.787, 0.578), abs=6e-4)

    def excess(ratio, t):  # the profile likelihood of these pairs is a squared binomial one
        return 4 * np.diff(stats.binom.logpmf(t, 30, [expit(ratio / 2), t / 30]))[0] - 3.841459

    ends = [[optimize.brentq(excess, 2 * logit(k / 30), far, (k,)) for far in (-40, 40)] for k in t]
    assert table.interval_length == pytest.approx(mass @ np.diff(ends)[:, 0] / mass.sum(), 1e-5)


def test_an_exact_study_of_indirect_inference_matches_the_thesis():
    data = brjax.datasets.load("crying_babies")
    fit = brjax.glm("y ~ treated", data, family="binomial", trials="total", strata="day")
    table = fit.exact_study([-2, 0, 2], methods={"": brjax.models.ExactIndirect(0.05)})
    published = [[0.014, 0.343], [0.008, 0.297], [-0.234, 0.334]]  # Saleh (2020), table 5.22
    np.testing.assert_allclose(table[["bias", "variance"]], published, atol=6e-4)
