"""An adjusted score fails only without a root, and `mc_se` is the spread of that root."""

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


def test_a_fit_fails_only_where_its_equation_has_no_root():
    lags = abs(np.arange(25) - np.arange(25)[:, None])

    def covariance(t):
        return t[1] * jnp.vander(t[:1], 25, increasing=True)[0][lags] / (1 - t[0] ** 2)

    def loglik(t, y, x):
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.full(25, t[2]), covariance(t))

    def expected(t, t0, x):
        spread = jnp.trace(jnp.linalg.solve(covariance(t), covariance(t0)))
        return loglik(t, jnp.full(25, t0[2]), x) - spread / 2

    model, truth = brjax.Model(loglik, expected_loglik=expected), np.array([0.6, 1, 0])
    ys = np.random.default_rng(0).multivariate_normal(np.zeros(25), covariance(truth), (12, 1))
    found = brjax.fit_many(model, ys, init=truth, method="mean")
    has_root = np.min([ar1_adjusted_score(rho, ys[:, 0]) for rho in np.arange(100) / 100], 0) < 0
    np.testing.assert_array_equal(found.converged, has_root)
    assert 0 < has_root.sum() < 12
    assert "No root" in found.message


def ar1_adjusted_score(rho, ys):
    """That of ρ in closed form, with the mean and the variance at the roots of their own."""
    lags, one = abs(np.arange(25) - np.arange(25)[:, None]), np.ones(25)
    low, shape, high = (r**lags / (1 - r**2) for r in rho + np.array([-1e-5, 0, 1e-5]))
    inverse = np.linalg.inv(shape)
    slope, bend = inverse @ (high - low) / 2e-5, inverse @ (high - 2 * shape + low) / 1e-10
    residuals = ys - (ys @ inverse @ one / inverse.sum())[:, None]
    cov = np.linalg.inv([[np.trace(slope @ slope), np.trace(slope)], [np.trace(slope), 25]])

    def adjustment(change):
        second = cov[0, 0] * np.trace(change @ bend) + 2 * cov[0, 1] * np.trace(change @ slope)
        return (second + one @ change @ inverse @ one / inverse.sum()) / 2

    variances = np.sum(residuals @ inverse * residuals, 1) / (25 - 2 * adjustment(np.eye(25)))
    squares = np.sum(residuals @ slope @ inverse * residuals, 1) / variances
    return (squares - np.trace(slope)) / 2 + adjustment(slope)
