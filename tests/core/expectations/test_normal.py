"""A normal vector's expectations are exact, from its log-likelihood alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from numpyro import distributions as dist

import brjax
from brjax import models
from tests.common import flat


def by_closed_form(moments):
    """The model whose response has the mean and covariance `moments(theta, x)`."""

    def loglik(theta, y, x):
        return multivariate_normal.logpdf(y, *moments(theta, x))

    def expected(theta, truth, x):
        (_, cov), (mean, true_cov) = moments(theta, x), moments(truth, x)
        return loglik(theta, mean, x) - jnp.trace(jnp.linalg.solve(cov, true_cov)) / 2

    return brjax.Model(loglik, expected_loglik=expected)


def factor(theta, x):
    return theta["mean"], jnp.outer(theta["loading"], theta["loading"]) + jnp.diag(theta["unique"])


def process(theta, sites):
    cov = theta["sill"] * jnp.exp(-abs(sites - sites[:, None]) / theta["range"])
    return jnp.full(len(sites), theta["mean"]), cov


def level(theta, times):
    cov = theta["step"] * jnp.minimum(times, times[:, None]) + theta["noise"] * jnp.eye(len(times))
    return jnp.full(len(times), theta["first"]), cov


def kalman(theta, y, times):
    def update(state, value):
        mean, variance = state[0], state[1] + theta["step"]
        gain = variance / (total := variance + theta["noise"])
        state = mean + gain * (value - mean), variance * (1 - gain)
        return state, norm.logpdf(value, mean, jnp.sqrt(total))

    return jax.lax.scan(update, (theta["first"], 0.0), y)[1].sum()


FACTOR = {"mean": np.zeros(4), "loading": np.ones(4), "unique": np.full(4, 0.5)}
PROCESS = {"mean": 3.0, "range": 2.0, "sill": 1.0}
# The moments, the truth, each unit's covariates, and the model if it is written another way.
CASES = {
    "process": (process, PROCESS, np.linspace(0, 50, 52)[None], None),
    "factor": (factor, FACTOR, np.zeros(40), None),
    "kalman": (
        level,
        {"first": 1.0, "noise": 1.0, "step": 0.5},
        np.arange(1.0, 41)[None],
        brjax.Model(kalman, support="real"),
    ),
    "numpyro": (
        factor,
        FACTOR,
        np.zeros(40),
        brjax.Model.from_distribution(lambda *at: dist.MultivariateNormal(*factor(*at))),
    ),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("factor", method) for method in ("mean", "median", "correction")),
        ("process", "median"),
        ("kalman", "mean"),
        ("numpyro", "mean"),
    ],
)
def test_the_estimate_is_that_of_the_closed_form(name, method, rng):
    moments, truth, x, model = CASES[name]
    y = rng.multivariate_normal(*moments(truth, x[0]), len(x))
    exact = by_closed_form(moments)
    found, expected = (
        brjax.fit(own, y, x, init=truth, method=method)
        for own in (model or brjax.Model(exact.loglik, support="real"), exact)
    )
    assert found.converged
    assert found.mc_se is None
    np.testing.assert_allclose(*(flat((e.params, e.se)) for e in (found, expected)), 1e-6)


def test_a_random_intercept_is_the_built_in_one(rng):
    def loglik(theta, y, x):
        cov = theta["random"] + theta["residual"] * jnp.eye(4)
        return multivariate_normal.logpdf(y, x @ theta["beta"], cov)

    x = np.dstack([np.ones((8, 4)), rng.normal(size=(8, 4))])
    y = x @ [1, 2] + rng.normal(size=(8, 1)) + rng.normal(size=(8, 4)) / 2
    init = {"beta": np.zeros(2), "random": 1.0, "residual": 1.0}
    own = brjax.fit(brjax.Model(loglik, support="real"), y, x, init=init, method="mean")
    mixed = models.LMM([(np.arange(32) // 4, None)])
    built_in = brjax.fit(mixed, y.ravel(), x.reshape(32, 2), method="mean")
    np.testing.assert_allclose(*(flat((e.params, e.se)) for e in (own, built_in)), 1e-6)


def test_a_study_draws_vectors_of_the_right_length_and_covariance():
    def moments(y, x):
        cov = jnp.cov(y.T)
        return {"mean": y.mean(0), "loading": cov[0], "unique": cov.diagonal()}

    model = brjax.Model(by_closed_form(factor).loglik, support="real")
    table = brjax.study(model, FACTOR, n=50, methods=[moments], replicates=2000, seed=0).table()
    expected = [1.5, 1, 1, 1] + [0] * 4 + [1.5] * 4
    assert np.all(abs(table.bias + table.truth - expected) < 4 * table.bias_mcse)


@pytest.mark.parametrize("density", [jax.scipy.stats.logistic, jax.scipy.stats.laplace])
def test_a_vector_that_is_not_normal_is_refused(density, rng):
    model = brjax.Model(lambda mean, y, x: density.logpdf(y, mean).sum(), support="real")
    with pytest.raises(ValueError, match=r"must be normal.*`simulate`"):
        brjax.fit(model, rng.normal(size=(10, 3)), init=0.1, method="mean")
