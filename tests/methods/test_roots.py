"""`mc_se` is the spread of an adjusted score's root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal

import brjax


def ar1(rho, y, x):
    return (
        jnp.log1p(-(rho**2)) / 2
        - ((1 - rho**2) * y[0] ** 2 + jnp.sum((y[1:] - rho * y[:-1]) ** 2)) / 2
    )


def draw_ar1(key, rho, x):
    noise = jax.random.normal(key, (25,)).at[0].divide(jnp.sqrt(1 - rho**2))
    return jax.lax.scan(lambda last, e: (rho * last + e,) * 2, 0.0, noise)[1]


def root_from_draws(y, noise):
    """Of Firth's equation, with the expectations over the series that this noise gives."""

    def derivatives(rho, y):
        inner, lagged = np.sum(y[1:-1] ** 2, 0), np.sum(y[1:] * y[:-1], 0)
        return lagged - rho * inner - rho / (1 - rho**2), -inner - (1 + rho**2) / (1 - rho**2) ** 2

    def equation(rho):
        innovations = np.vstack([noise[0] / np.sqrt(1 - rho**2), noise[1:]])
        u, h = derivatives(rho, signal.lfilter([1], [1, -rho], innovations, 0))
        return derivatives(rho, y)[0] + np.cov(u, u**2 + h)[0, 1] / np.var(u, ddof=1) / 2

    return optimize.brentq(equation, 0.5, 0.85, xtol=1e-4) if equation(0.85) < 0 else np.nan


def test_the_monte_carlo_error_of_a_root_is_its_spread_over_seeds(rng):
    model, y = brjax.Model(ar1, simulate=draw_ar1, nodes=2048), draw_ar1(jax.random.key(0), 0.8, 0)
    found = brjax.fit_many(model, np.tile(y, (24, 1, 1)), init=0.5, method="mean")
    roots = [root_from_draws(np.asarray(y), rng.normal(size=(25, 2048))) for _ in range(200)]
    assert np.median(found.mc_se) == pytest.approx(np.nanstd(roots), rel=0.25)
    assert np.mean(found.params) == pytest.approx(
        np.nanmean(roots), abs=3 * np.nanstd(roots) / 24**0.5
    )
