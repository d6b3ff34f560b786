"""`Model(bounds=)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import brjax
from brjax import Status, methods
from tests.common import flat, normal_loglik, poisson_loglik

VARIANCES = np.array([0.3, 0.5, 0.4, 0.6, 0.35, 0.45, 0.55, 0.5])
SPREAD = np.array([0.3, -1.9, 1.4, 0.8, -1.5, 1.0, 0.1, 2.2])
INIT = {"mean": 0.0, "tau2": 1.0}


def meta_loglik(theta, y, variance):
    return normal_loglik({"mean": theta["mean"], "var": variance + theta["tau2"]}, y, None)


def meta_quantile(u, theta, variance):
    return theta["mean"] + jnp.sqrt(variance + theta["tau2"]) * jax.scipy.special.ndtri(u)


META = brjax.Model(meta_loglik, quantile=meta_quantile, bounds={"tau2": (0, None)})
METHODS = ["ml", "mean", "median", "jeffreys", "correction", "irbm", "erbm"]


@pytest.mark.parametrize("method", METHODS)
def test_a_variance_reaches_zero_as_the_built_in_one_does(method):
    ys, x = np.stack([SPREAD, SPREAD / 20]), {"design": np.ones((8, 1)), "variances": VARIANCES}
    found = brjax.fit_many(META, ys, VARIANCES, init=INIT, method=method)
    built_in = brjax.fit_many(brjax.models.Meta(), ys, x, method=method)
    np.testing.assert_array_equal(found.status, built_in.status)
    np.testing.assert_allclose(flat(found.params), flat(built_in.params), 1e-5)
    np.testing.assert_allclose(found.se["mean"], built_in.se["beta"][:, 0], 1e-5)
    assert found.status[1] == Status.BOUNDARY or method in ("correction", "erbm")


@pytest.mark.parametrize("method", [methods.Bootstrap(50), methods.IterativeBootstrap(50)])
def test_a_method_that_simulates_keeps_within_the_bounds(method):
    found = brjax.fit(META, SPREAD / 20, VARIANCES, init=INIT, method=method)
    assert (found.status, found.params["tau2"]) == (Status.BOUNDARY, 0)


def test_several_bounds_give_bounded_least_squares_and_its_derivative(rng):
    x = rng.normal(size=(30, 5)) + np.array([0, 0, 0, 1e5, 1e5])
    y = x[:, :3] @ [-1, 0.5, 2] + rng.normal(size=30)
    limits = [0, 0, 0, -np.inf, -np.inf], [1, 1, 1, np.inf, np.inf]
    model = brjax.Model(lambda beta, y, x: -((y - x @ beta) ** 2) / 2, bounds=limits)

    def fit(y):
        found = brjax.fit(model, y, x, init=np.zeros(5))
        return found.params, found

    slopes, found = jax.jacfwd(fit, has_aux=True)(y)
    assert found.status == Status.BOUNDARY
    np.testing.assert_array_equal(found.params[::2][:2], [0, 1])
    np.testing.assert_allclose(found.params, optimize.lsq_linear(x, y, limits, "bvls").x, 1e-6)
    np.testing.assert_allclose(slopes[::2][:2], 0, atol=1e-9)
    np.testing.assert_allclose(
        slopes[np.array([1, 3, 4])], np.linalg.pinv(x[:, [1, 3, 4]]), atol=1e-7
    )


def test_a_share_whose_logarithm_is_taken_can_be_zero():
    def inflated(theta, y, x):
        count = jnp.log1p(-theta["zero"]) + poisson_loglik(theta["log_rate"], y, x)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(theta["zero"]), count), count)

    y, init = np.array([1, 2, 1, 0, 1, 2, 1, 1, 3.0]), {"log_rate": 0.0, "zero": 0.3}
    found = brjax.fit(brjax.Model(inflated, bounds={"zero": (0, 1)}), y, init=init)
    assert (found.status, found.params["zero"]) == (Status.BOUNDARY, 0)
    assert stats.poisson(np.exp(found.params["log_rate"])).mean() == pytest.approx(y.mean())


@pytest.mark.parametrize(
    ("bounds", "words"),
    [({"tau": (0, None)}, "'tau'"), ({"tau2": (1, 0)}, "lower limit"), ({"tau2": 0}, "a pair")],
)
def test_bad_bounds_are_named(bounds, words):
    with pytest.raises(ValueError, match=words):
        brjax.fit(brjax.Model(meta_loglik, bounds=bounds), SPREAD, VARIANCES, init=INIT)
