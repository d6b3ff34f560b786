"""An answer is found if it exists, is checked, and is the same however it is asked for."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import binom, norm
from numpyro import distributions as dist
from scipy import optimize, special

import brjax
from brjax import Status, methods, models
from tests.common import LOGIT, flat, logistic_loglik, normal_loglik

pytestmark = pytest.mark.filterwarnings("ignore:Method .* failed on")

PATTERNS = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
SHARES = np.linspace(0, 1, 51)


def occupancy(theta, y, x):
    seen, p, psi = y.sum(), theta["p"], theta["psi"]
    return jnp.log(psi * p**seen * (1 - p) ** (4 - seen) + (1 - psi) * (seen == 0))


def inflated(theta, y, x):
    present = jnp.exp(binom.logpmf(y, 6, theta["p"]))
    return jnp.log(theta["psi"] * present + (1 - theta["psi"]) * (y == 0))


def mixture(theta, y, x):
    shifted, plain = (norm.pdf(y, centre, theta["s"]) for centre in (2, 0))
    return jnp.log(theta["w"] * shifted + (1 - theta["w"]) * plain)


OCCUPANCY = brjax.Model(occupancy, support=PATTERNS, bounds=(0, 1))
# The model, the truth, and a grid.
BOUNDED = {
    "occupancy": (OCCUPANCY, {"p": 0.25, "psi": 0.6}, {"p": SHARES, "psi": SHARES}),
    "inflated": (
        brjax.Model(inflated, support=range(7), bounds=(0, 1)),
        {"p": 0.2, "psi": 0.6},
        {"p": SHARES, "psi": SHARES},
    ),
    "mixture": (
        brjax.Model(mixture, support="real", bounds={"w": (0, 1)}),
        {"s": 1.0, "w": 0.03},
        {"s": 0.4 + 1.6 * SHARES, "w": SHARES},
    ),
}


def total(model, theta, y):
    return jax.vmap(model.loglik, (None, 0, None))(theta, y, None).sum()


def study_with_data(name, estimators, replicates):
    """And the data sets that it drew."""
    (model, truth, _), ys = BOUNDED[name], []

    def keep(y, x):
        ys.append(y)
        return truth, None

    options = {"n": 15, "replicates": replicates, "seed": 0}
    found = brjax.study(model, truth, methods=[*estimators, methods.External(keep)], **options)
    return found, np.array(ys)


@pytest.mark.parametrize("name", ["occupancy", "inflated", "mixture"])
def test_bounds_never_lose_the_highest_point_of_a_grid(name):
    (model, truth, axes), (_, ys) = BOUNDED[name], study_with_data(name, [], 2000)
    grid = {k: jnp.ravel(v) for k, v in zip(axes, np.meshgrid(*axes.values()), strict=True)}
    heights = jax.vmap(total, (None, 0, None))
    highest = jax.lax.map(lambda y: jnp.nanmax(heights(model, grid, y)), ys)
    found, has_data = brjax.fit_many(model, ys, init=truth), ys.reshape(len(ys), -1).any(1)
    np.testing.assert_array_equal(found.converged, has_data)
    assert np.all(found.status[~has_data] == Status.SINGULAR)
    reached = jax.vmap(total, (None, 0, 0))(model, found.params, ys)
    assert np.all(reached[has_data] > highest[has_data] - 1e-8)
    np.testing.assert_allclose(found.loglik[has_data], reached[has_data], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "method"), [("inflated", "ml"), ("occupancy", "mean"), ("mixture", "mean")]
)
def test_one_fit_a_batch_and_a_study_agree(name, method):
    (model, truth, _), (study, ys) = BOUNDED[name], study_with_data(name, [method], 200)
    batch = brjax.fit_many(model, ys, init=truth, method=method)
    # The first few data sets of each status.
    rows = pd.Series(np.asarray(batch.status)).groupby(np.asarray(batch.status)).head(3).index
    each = [brjax.fit(model, y, init=truth, method=method) for y in ys[rows]]
    estimates = np.column_stack(jax.tree.leaves(batch.params))
    np.testing.assert_array_equal([one.status for one in each], np.array(batch.status)[rows])
    np.testing.assert_array_equal(study.status.iloc[:, 0], batch.status)
    np.testing.assert_allclose([flat(one.params) for one in each], estimates[rows], atol=1e-5)
    np.testing.assert_allclose(study.estimates[method], estimates, atol=1e-5)
    reached = jax.vmap(total, (None, 0, 0))(model, batch.params, ys)
    at_truth = jax.vmap(total, (None, None, 0))(model, truth, ys)
    assert np.all((reached > at_truth - 10)[batch.converged])
    assert Status.BAD_MASS not in batch.status


def test_an_adjusted_root_is_not_a_limit_at_which_the_data_are_impossible():
    y, init = np.zeros((15, 4)), {"p": 0.3, "psi": 0.6}
    y[:5, 0] = y[0, 1] = 1

    def loglik(theta, y):
        return occupancy({"p": theta[0], "psi": theta[1]}, y, None)

    @jax.jit
    def firth(theta):
        masses, scores = jax.vmap(jax.value_and_grad(loglik), (None, 0))(theta, PATTERNS)
        second = jax.vmap(jax.hessian(loglik), (None, 0))(theta, PATTERNS)
        second += scores[:, None] * scores[:, :, None]
        inverse = jnp.linalg.inv(jnp.einsum("j,jr,js", jnp.exp(masses), scores, scores))
        adjustment = jnp.einsum("j,jt,jrs,rs", jnp.exp(masses), scores, second, inverse) / 2
        return jax.vmap(jax.grad(loglik), (None, 0))(theta, y).sum(0) + adjustment

    found = brjax.fit(OCCUPANCY, y, init=init, method="mean")
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(flat(found.params), optimize.root(firth, [0.13, 0.3]).x, 1e-6)


def test_a_limit_at_which_the_likelihood_is_infinite_is_no_estimate():
    model = brjax.Model(normal_loglik, bounds={"var": (0, None)})
    assert not brjax.fit(model, np.ones(5), init={"mean": 1.0, "var": 1.0}).converged


@pytest.mark.parametrize(("seed", "variance"), [(102, 0.1189), (103, 0.0924), (108, 0.1216)])
def test_one_large_group_does_not_hide_the_variance_of_the_others(seed, variance):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(1401), [15_000] + [4] * 1400)
    y = rng.poisson(np.exp(-1 + np.append(0, 0.33 * rng.normal(size=1400))[group]))
    found = brjax.glmm(
        "y ~ 1 + (1 | g)",
        pd.DataFrame({"y": y, "g": group}),
        family="poisson",
        approximation="laplace",
    )
    assert found.auxiliary.iloc[0] == pytest.approx(variance, abs=1e-4)


def test_a_series_has_no_variance_only_if_it_has_none_at_any_correlation(rng):
    ys, x = rng.poisson(3.0, (200, 30)) * 1.0, np.ones((30, 1))
    found = brjax.fit_many(models.AR1("poisson", np.arange(30), approximation="laplace"), ys, x)
    at_zero = ys[found.params["var"] == 0]
    residuals, lags = at_zero - at_zero.mean(1, keepdims=True), np.arange(30)
    correlations = np.linspace(-1, 1, 201)[:, None, None] ** abs(lags - lags[:, None])
    # Twice the score in the variance, where that is zero.
    scores = np.einsum("ns,kst,nt->kn", residuals, correlations, residuals) - at_zero.sum(1)
    assert len(at_zero) > 10
    assert scores[[0, 10, 50, 100, 130, 170, 190, 200]].max() < 1e-6
    # Between these, a Newton step would gain less than the accuracy of the search's heights.
    information = np.sum(correlations**2, (1, 2))[:, None] * at_zero.mean(1) ** 2
    assert np.max(np.maximum(scores, 0) ** 2 / information / 4) < 1e-4
    assert np.all(found.converged)


def test_a_maximum_that_only_laplaces_approximation_has_is_no_estimate(rng):
    group, x = np.arange(200) // 2, np.column_stack([np.ones(200), np.arange(200) % 2])
    effects = 3 * rng.normal(size=(60, 100))[:, group]
    ys = 1.0 * (rng.logistic(size=(60, 200)) < x @ [-2, 1] + effects)
    laplace, exact = (
        brjax.fit_many(models.GLMM("binomial", [(group, None)], approximation=way), ys, x)
        for way in ("laplace", "quadrature")
    )
    assert 0 < np.sum(laplace.status == Status.COARSE_GRID) < 30
    assert np.nanmax(laplace.params["random"][0] / exact.params["random"][0]) < 2


def test_separation_that_makes_the_information_singular_is_divergence(rng):
    x = rng.standard_t(4, (3000, 12, 6))
    x[:, :, 0], x[:, :, -1] = 1, np.arange(12) < 2
    ys = 1.0 * (rng.random((3000, 12)) < special.expit(x @ np.full(6, 0.7)))
    statuses = brjax.fit_many(LOGIT, ys, xs=x).status
    assert set(statuses.tolist()) == {Status.CONVERGED, Status.DIVERGED}


def test_a_failure_names_the_parameters_at_fault():
    x = np.column_stack([np.ones(6), [0, 0, 0, 0, 1, 1]])
    found = brjax.fit(brjax.Model(logistic_loglik), [0.0, 1, 0, 0, 1, 1], x, init=np.zeros(2))
    assert "estimate of `theta[1]` runs to infinity" in found.message
    product = brjax.Model(lambda t, y, x: norm.logpdf(y, t["a"] * t["b"], t["sd"]))
    found = brjax.fit(product, [1.0, 2, 4], init={"a": 1.0, "b": 1.0, "sd": 1.0})
    assert "do not tell apart `a` and `b`:" in found.message


def test_an_equation_without_a_root_points_to_the_maximum():
    def emax(theta, y, dose):
        share = dose ** theta["h"] / (theta["ed50"] ** theta["h"] + dose ** theta["h"])
        return norm.logpdf(y, theta["e0"] + theta["emax"] * share, theta["s"])

    dose = np.repeat([0, 5, 25, 50, 100.0], 8)
    y = 140 - 20 * dose / (15 + dose) + 5 * np.random.default_rng(2).normal(size=40)
    init = {"e0": 135.0, "ed50": 20.0, "emax": -10.0, "s": 5.0, "h": 1.0}
    message = brjax.fit(
        brjax.Model(emax, support="real"), y, dose, init=init, method="mean"
    ).message
    assert "Use method='ml', which has an estimate" in message
    assert "separation" not in message


@pytest.mark.parametrize(
    ("make", "rate"),
    [
        (lambda rate, x: dist.RightCensoredDistribution(dist.Exponential(rate), x), 2 / 10),
        (lambda rate, x: dist.Exponential(rate).mask(x == 0), 2 / 3),
    ],
    ids=["censored", "masked"],
)
def test_maximum_likelihood_needs_no_whole_density(make, rate):
    model = brjax.Model.from_distribution(make)
    found = brjax.fit(model, np.array([1.0, 2, 3, 4]), np.array([0, 0, 1, 1]), init=1.0)
    np.testing.assert_allclose([found.params, found.se], [rate, rate / 2**0.5], 1e-7)
