"""An approximation that brjax chooses is refined until it passes its check, or else fails."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special

import brjax
from brjax import Status
from brjax.core.runtime import progress
from tests.common import exponential_loglik, exponential_quantile, flat


def bernoulli(eta, y):
    return jnp.sum(y * eta - jnp.logaddexp(0, eta))


def standard(theta, u, x):
    return norm.logpdf(u).sum()


def test_item_slopes_are_bock_and_liebermans():
    """Section 6 of the LSAT (Bock and Lieberman, 1970): the count of each pattern of answers."""
    counts = [3, 6, 2, 11, 1, 1, 3, 4, 1, 8, 0, 16, 0, 3, 2, 15]
    counts += [10, 29, 14, 81, 3, 28, 15, 80, 16, 56, 21, 173, 11, 61, 28, 298]
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    model = brjax.Latent(lambda t, u, y, x: bernoulli(t["a"] * u + t["d"], y), standard)
    found = brjax.fit(model, patterns, weights=counts, init={"a": np.ones(5), "d": np.zeros(5)})
    np.testing.assert_allclose(found.params["a"], [0.826, 0.723, 0.891, 0.688, 0.657], atol=1e-3)
    assert found.loglik == pytest.approx(-2466.653, abs=1e-3)


def test_nodes_grow_where_the_first_are_too_few(rng):
    y = 1.0 * (rng.logistic(size=(2000, 4)) < 9 * rng.normal(size=(2000, 1)) - 1)
    totals, z = np.bincount(y.sum(1).astype(int)), np.linspace(-8, 8, 4001)

    def deviance(theta):
        eta, k = theta[0] + theta[1] * z, np.arange(5)[:, None]
        return -totals @ special.logsumexp(k * eta - 4 * np.logaddexp(0, eta) - z**2 / 2, 1)

    exact = optimize.minimize(deviance, [-1, 9], method="Nelder-Mead", tol=1e-9).x
    patterns, init = np.tri(5, 4, -1), np.array([0.0, 3])
    parts = lambda t, u, y, x: bernoulli(t[0] + t[1] * u, y), standard

    def fit(y, **options):
        return brjax.fit(brjax.Latent(*parts, **options), y, weights=totals, init=init)

    fixed, found = fit(patterns, approximation="quadrature"), fit(patterns)
    assert np.max(abs(fixed.params - exact) / found.se) > 0.1
    assert np.max(abs(found.params - exact) / found.se) < 0.01
    batch = brjax.fit_many(brjax.Latent(*parts), patterns[None], weights=totals, init=init)
    for other in (jax.jit(fit)(patterns), batch):
        np.testing.assert_allclose(flat(other.params), found.params, 1e-7)


def test_laplaces_approximation_of_many_effects_passes_only_where_it_is_good(rng):
    def fit(loglik, y):
        model = brjax.Latent(loglik, standard, effects=4)
        return model, brjax.fit(model, y, init=1.0)

    effects = 1.5 * rng.normal(size=(200, 1, 4))
    y = 1.0 * (rng.logistic(size=(200, 2, 4)) < effects)
    assert fit(lambda sd, u, y, x: bernoulli(sd * u, y), y)[1].status == Status.COARSE_GRID
    y = effects[:, 0] + rng.normal(size=(200, 4))
    model, found = fit(lambda sd, u, y, x: norm.logpdf(y, sd * u).sum(), y)
    variance = np.mean(y**2) - 1
    assert found.params == pytest.approx(variance**0.5)
    modes, covariances = model.random_effects(found.params, y)
    np.testing.assert_allclose(modes, y * variance**0.5 / (1 + variance), 1e-6)
    np.testing.assert_allclose(covariances, np.tile(np.eye(4) / (1 + variance), (200, 1, 1)), 1e-6)


def test_draws_grow_until_their_error_is_small():
    def simulate(key, rate, x):
        return exponential_quantile(jax.random.uniform(key), rate, x)

    y, options = np.array([0.4, 1.7]), {"init": 1.0, "method": "mean"}
    fixed = brjax.fit(brjax.Model(exponential_loglik, simulate=simulate, nodes=2048), y, **options)
    found = brjax.fit(brjax.Model(exponential_loglik, simulate=simulate), y, **options)
    assert fixed.mc_se > 0.05 * fixed.se > found.mc_se
    assert abs(found.params - 1 / y.sum()) < 4 * found.mc_se


def test_a_long_refinement_is_announced_with_its_time(rng, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr("brjax.core.model.NOISE_LIMIT", 1e-6)
    model = brjax.Model(exponential_loglik, simulate=lambda k, t, x: jax.random.exponential(k) / t)
    found = brjax.fit(model, rng.exponential(size=3), init=1.0, method="mean")
    assert found.status == brjax.Status.COARSE_GRID
    assert re.search(
        r"Refining the approximation, for about \d+ s.*: \d+ s", capsys.readouterr().err
    )
