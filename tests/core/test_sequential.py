"""`Sequential`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import optimize, stats
from scipy.signal import lfilter

import brjax
from brjax import derivatives, methods
from tests.common import flat, normal_loglik

N = 60
Y = lfilter([1], [1, -0.5], np.random.default_rng(3).normal(size=N))
LAGS = np.append(0, Y[:-1])
INIT = {"c": 0.0, "rho": 0.0, "var": 1.0}


def ar_loglik(theta, y, last, x=None):
    return normal_loglik({"mean": theta["c"] + theta["rho"] * last, "var": theta["var"]}, y, x)


def ar_quantile(u, theta, last, x):
    return theta["c"] + theta["rho"] * last + jnp.sqrt(theta["var"]) * ndtri(u)


AR = brjax.Sequential(ar_loglik, state=0.0, quantile=ar_quantile)
GARCH = brjax.Sequential(
    lambda p, y, var, x: normal_loglik({"mean": 0, "var": var}, y, x),
    state=lambda p: p[0] / (1 - p[1] - p[2]),
    update=lambda p, y, var, x: p[0] + p[1] * y**2 + p[2] * var,
    simulate=lambda key, p, var, x: jnp.sqrt(var) * jax.random.normal(key),
)


def test_maximum_likelihood_is_that_of_a_regression_on_the_lags():
    found, expected = (
        brjax.fit(AR, Y, init=INIT),
        brjax.fit(brjax.Model(ar_loglik), Y, LAGS, init=INIT),
    )
    np.testing.assert_allclose(flat(found.params), flat(expected.params), 1e-6)
    np.testing.assert_allclose(found.cov, expected.cov, 1e-6, 1e-9)


@pytest.mark.parametrize("method", ["irbm", "erbm", brjax.methods.Mean("doubly_observed")])
def test_a_method_that_takes_the_times_as_independent_is_refused(method):
    with pytest.raises(ValueError, match="Use method='mean'"):
        brjax.fit(AR, Y, init=INIT, method=method)


def test_an_autoregression_has_kendalls_bias():
    model = brjax.Sequential(ar_loglik, state=0.0, quantile=ar_quantile, draws=8192)
    for rho in (-0.3, 0.6):
        theta, y = {**INIT, "rho": rho}, np.zeros(200)
        information = derivatives.expected_information(model, theta, y)
        bias = -np.linalg.solve(information, flat(derivatives.adjustment(model, theta, y)))
        np.testing.assert_allclose(200 * bias[1:], [-(1 + 3 * rho), -2], atol=0.15)


@pytest.mark.parametrize(
    "method", ["mean", "correction", "median", methods.IterativeBootstrap(2000)], ids=str
)
def test_bias_reduction_moves_the_coefficient_by_that_much(method):
    plain = np.polyfit(LAGS, Y, 1)[0]
    found = brjax.fit(AR, Y, init=INIT, method=method)
    rho, noise = float(found.params["rho"]), float(found.mc_se["rho"])
    assert 0 < noise < 0.005
    # The median bias is −(1 + 2ρ)/n.
    expected = (1 + (2 if method == "median" else 3) * rho) / N
    assert rho - plain == pytest.approx(expected, abs=3 * noise + 0.004)


def garch_loglik(p, y):
    first = p[0] / (1 - p[1] - p[2])
    variances = lfilter([1], [1, -p[2]], np.append(first, p[0] + p[1] * y[:-1] ** 2))
    return stats.norm.logpdf(y, 0, np.sqrt(variances)).sum()


def garch_series(rng, length, replicates, p):
    ys, variance = np.zeros((replicates, length)), p[0] / (1 - p[1] - p[2])
    for time in range(length):
        ys[:, time] = np.sqrt(variance) * rng.normal(size=replicates)
        variance = p[0] + p[1] * ys[:, time] ** 2 + p[2] * variance
    return ys


def test_garch_has_the_maximum_of_the_plain_recursion(rng):
    y, init = garch_series(rng, 500, 1, [0.2, 0.25, 0.55])[0], np.array([0.3, 0.2, 0.5])
    options = {"xatol": 1e-9, "fatol": 1e-12}
    expected = optimize.minimize(
        lambda p: -garch_loglik(p, y), init, method="Nelder-Mead", options=options
    )
    np.testing.assert_allclose(brjax.fit(GARCH, y, init=init).params, expected.x, 1e-5)


def test_garchs_adjustment_is_that_of_the_whole_series_moments(rng):
    p, length = np.array([0.4, 0.15, 0.45]), 8
    ys = garch_series(rng, length, 1_000_000, p)

    def loglik(p, y):
        def advance(var, now):
            return p[0] + p[1] * now**2 + p[2] * var, -jnp.log(var) / 2 - now**2 / var / 2

        return jax.lax.scan(advance, p[0] / (1 - p[1] - p[2]), y)[1].sum()

    u, h = (
        np.asarray(jax.jit(jax.vmap(f(loglik), (None, 0)))(p, ys)) for f in (jax.grad, jax.hessian)
    )
    inverse = np.linalg.inv(np.cov(u.T))
    terms = u * (np.sum(u @ inverse * u, 1) + np.sum(h * inverse, (1, 2)))[:, None] / 2
    model = brjax.Sequential(
        GARCH.loglik,
        state=GARCH.state,
        update=GARCH.update,
        simulate=GARCH.simulate,
        draws=1_000_000,
    )
    found = derivatives.adjustment(model, p, ys[0])
    assert np.all(abs(found - terms.mean(0)) < 5 * stats.sem(terms) + 0.02 * abs(found))


def test_a_state_of_the_wrong_shape_and_weights_are_refused():
    with pytest.raises(ValueError, match=r"`state` has the shape \(2,\)"):
        brjax.fit(brjax.Sequential(ar_loglik, state=np.zeros(2)), Y, init=INIT)
    with pytest.raises(ValueError, match="no `weights`"):
        brjax.fit(AR, Y, init=INIT, weights=np.ones(N))
