"""Reduced estimates of mixed models, against sums over every outcome of a cluster in NumPy."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import brjax
from brjax.latent.filters import AdaptiveGrid, HermiteFilter
from brjax.models import AR1, GLMM
from tests.common import flat
from tests.plain import Expectations

Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()


def derivatives(function, theta):
    """The value, gradient and Hessian, by central differences, with the outcomes first."""
    steps = 1e-3 * np.eye(len(theta))

    def slopes(at):
        return np.stack([function(at + h) - function(at - h) for h in steps], -1) / 2e-3

    curvatures = np.stack([slopes(theta + h) - slopes(theta - h) for h in steps], -1) / 2e-3
    return function(theta), slopes(theta), curvatures


def assert_solves(fit, method, loglik, outcomes, observed):
    """The clusters share a design, and `loglik(θ, ys)` has an entry for each of `ys`."""
    theta = flat(fit.estimate.params)
    values, u, h = derivatives(lambda at: loglik(at, outcomes), theta)
    assert np.exp(values).sum() == pytest.approx(1, abs=1e-5)
    w = len(observed) * np.exp(values)
    exact = Expectations(
        np.einsum("y,yr,ys->rs", w, u, u),
        np.einsum("y,yr,ys,yt->rst", w, u, u, u),
        np.einsum("y,yrs,yt->rst", w, h, u),
    )
    score = derivatives(lambda at: loglik(at, observed), theta)[1].sum(0)
    errors, adjustment = np.sqrt(np.diagonal(exact.inverse)), getattr(exact, method)()
    noise = flat(fit.estimate.mc_se) / errors
    assert noise.max() < 0.05
    allowed = (3 * noise + 0.01) * errors
    assert np.all(abs(exact.inverse @ (score + adjustment)) < allowed)
    assert np.any(abs(exact.inverse @ score) > 2 * allowed), "the plain estimate would pass"
    assert_allclose(flat(fit.estimate.se), errors, rtol=0.04)


@pytest.mark.parametrize("method", ["mean", "median"])
def test_an_ordinal_estimate_solves_the_enumerated_equation(method):
    rng, x = np.random.default_rng(2), np.array([-1.0, 0, 0, 1, 1])
    ys = np.digitize(x + 1.3 * rng.normal(size=(12, 1)) + rng.logistic(size=(12, 5)), [-0.5, 1])

    def loglik(theta, ys):
        eta = theta[0] * x[:, None] + theta[1] ** 0.5 * Z
        chances = np.diff(expit(np.r_[-np.inf, theta[2:], np.inf][:, None, None] - eta), axis=0)
        return np.log(chances[ys, np.arange(5)].prod(1) @ WEIGHTS)

    data = {"y": ys.ravel(), "x": np.tile(x, 12), "g": np.arange(60) // 5}
    fit = brjax.ordinal("y ~ x + (1 | g)", data, method=method)
    assert_solves(fit, method, loglik, np.array(list(itertools.product(range(3), repeat=5))), ys)


def test_a_zero_inflated_estimate_solves_the_enumerated_equation():
    rng, x = np.random.default_rng(1), np.array([0.0, 1])
    ys = rng.poisson(np.exp(1.2 + 0.3 * x + 0.5 * rng.normal(size=(20, 1))))
    ys *= rng.random((20, 2)) > 0.25

    def loglik(theta, ys):
        means, zero = (
            np.exp(theta[0] + theta[1] * x[:, None] + theta[3] ** 0.5 * Z),
            expit(theta[2]),
        )
        counts = np.arange(90)[:, None, None]
        chances = zero * (counts == 0) + (1 - zero) * stats.poisson.pmf(counts, means)
        return np.log(chances[ys, [0, 1]].prod(1) @ WEIGHTS)

    data = {"y": ys.ravel(), "x": np.tile(x, 20), "g": np.arange(40) // 2}
    fit = brjax.regress("zero_inflated_poisson", {"mean": "y ~ x + (1 | g)"}, data, method="mean")
    assert_solves(fit, "mean", loglik, np.indices((90, 90)).reshape(2, -1).T, ys)


@pytest.mark.parametrize("design", ["few groups", "crossed"])
def test_mean_reduction_of_a_normal_glmm_is_reml_and_its_monte_carlo_error_is_honest(design):
    """With four groups the adjustment flattens the equation, so a root moves more than a step."""
    rng, rows = np.random.default_rng(3), np.arange(48)
    groups = [rows // 12] if design == "few groups" else [rows // 6, rows % 6]
    y = rng.normal(size=48) + sum(1.5 * rng.normal(size=8)[g] for g in groups)
    random, x = [(g, None) for g in groups], np.column_stack([np.ones(48), rows // 24])
    reml = brjax.fit(brjax.models.LMM(random), y, x, method="reml")
    expected = flat([reml.params[key] for key in ("beta", "residual", "random")])
    model = GLMM("gaussian", random, draws=2048)
    fits = [brjax.fit(model, y, x, method="mean", key=key) for key in range(24)]
    estimates, errors = (np.array([flat(getattr(f, k)) for f in fits]) for k in ("params", "mc_se"))
    spread = estimates.std(0, ddof=1)
    assert np.all(abs(estimates.mean(0) - expected) < spread)
    assert_allclose(np.sqrt(np.mean(errors**2, 0)), spread, rtol=0.4)


def test_mean_reduction_takes_many_rows():
    rng, groups = np.random.default_rng(0), np.arange(40_000) // 10
    y = 1.0 * rng.poisson(np.exp(0.5 * rng.normal(size=4000))[groups])
    model, x = GLMM("poisson", [(groups, None)]), np.ones((40_000, 1))
    reduced = brjax.fit(model, y, x, method="mean")
    assert reduced.converged
    assert np.all(abs(flat(reduced.params) - [0, 0.25]) < 3 * flat(reduced.se))
    assert np.all(flat(reduced.mc_se) < 0.01 * flat(reduced.se))


@pytest.mark.parametrize(
    ("family", "mean", "rho"),
    [("poisson", 0.0, 0.6), ("poisson", 5.0, 0.97), ("binomial", -1.0, -0.8)],
)
def test_the_filter_of_drawn_series_has_the_derivatives_of_the_fine_grid(family, mean, rho):
    theta, x = {"beta": np.array([mean]), "rho": rho, "var": 1.0}, np.ones((60, 1))

    @jax.jit
    def hessians(key):
        likelihood = AR1(family, np.arange(60)).bind(None, x, theta, None, 60)
        position = likelihood.start()
        likelihood = likelihood.replace(y=likelihood.draw(key, position)[0])
        mode = likelihood.marginal(position).find_mode()

        def loglik(at, kind, nodes):
            marginal = replace(likelihood.marginal(at), nodes=nodes, holds_expansion=True)
            return kind(**vars(marginal)).by_set(mode)[0]

        return [
            jax.hessian(loglik)(position, *by) for by in [(HermiteFilter, 7), (AdaptiveGrid, 64)]
        ]

    quick, fine = hessians(jax.random.key(0))
    sizes = np.sqrt(abs(np.diagonal(fine)))
    assert np.max(abs(quick - fine) / sizes / sizes[:, None]) < 0.01
