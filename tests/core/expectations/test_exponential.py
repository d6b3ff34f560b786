"""A full exponential family's expectations come from a few points, and no other family's do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import logsumexp
from scipy.special import expit

import brjax
from brjax import models
from brjax.core import exponential_family
from brjax.core.method import resolve
from tests.common import flat
from tests.plain import Expectations

RNG = np.random.default_rng(7)
X = np.column_stack([np.ones(15), RNG.normal(size=(15, 2))])
ETA = X @ [0.6, 0.3, -0.2]
INIT = {"beta": np.zeros(3), "other": 1.0}


def gamma(eta, dispersion, y):
    return stats.gamma.logpdf(y, 1 / dispersion, scale=jnp.exp(eta) * dispersion)


def inverse_gaussian(eta, dispersion, y):
    squares = (y * jnp.exp(-eta) - 1) ** 2 / y
    return -(squares / dispersion + jnp.log(2 * jnp.pi * dispersion * y**3)) / 2


def beta(eta, log_precision, y):
    shapes = jax.nn.sigmoid(jnp.array([eta, -eta])) * jnp.exp(log_precision)
    return stats.beta.logpdf(y, *shapes)


FAMILIES = {
    "gamma": (
        gamma,
        "positive",
        RNG.gamma(3, np.exp(ETA) / 3, (3, 15)),
        models.GLM("gamma", "log"),
    ),
    "inverse Gaussian": (
        inverse_gaussian,
        "positive",
        RNG.wald(np.exp(ETA), 8, (3, 15)),
        models.GLM("inverse_gaussian", "log"),
    ),
    "normal": (
        lambda eta, variance, y: stats.norm.logpdf(y, eta, variance**0.5),
        "real",
        1e3 * ETA + RNG.normal(size=(3, 15)) / 10,
        models.GLM("gaussian"),
    ),
    "beta": (
        beta,
        "unit",
        RNG.beta(9 * expit(ETA), 9 * expit(-ETA), (3, 15)),
        brjax.Model(lambda t, y, x: beta(x @ t["beta"], t["other"], y), support="unit", nodes=320),
    ),
}


def is_tried(model, y, x, init):
    return exponential_family.quickest(model, resolve("mean"), y, x, init, None) is not model


@pytest.fixture
def no_rescue(monkeypatch):
    monkeypatch.setattr(brjax.core.plan, "_rescued_statuses", lambda *_: [])


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("gamma", "median"),
        ("inverse Gaussian", "mean"),
        ("normal", "mean"),
        ("beta", "mean"),
    ],
)
@pytest.mark.usefixtures("no_rescue")
def test_a_regression_is_the_built_in_one(name, method):
    density, support, ys, peer = FAMILIES[name]
    model = brjax.Model(lambda t, y, x: density(x @ t["beta"], t["other"], y), support=support)
    init = INIT | {"beta": np.linalg.lstsq(X, ys[0])[0]} if name == "normal" else INIT
    assert is_tried(model, ys[0], X, init)
    found = brjax.fit_many(model, ys, X, init=init, method=method)
    expected = brjax.fit_many(peer, ys, X, init=INIT if peer.is_users else None, method=method)
    assert found.converged.all()
    for part in ("params", "se"):
        np.testing.assert_allclose(
            *(flat(getattr(own, part)) for own in (found, expected)), 1e-6, 1e-6
        )


@pytest.mark.usefixtures("no_rescue")
def test_firth_adds_a_half_to_a_total_of_large_counts():
    model, y = (
        brjax.Model(lambda t, y, x: stats.poisson.logpmf(y, jnp.exp(t)), support="counts"),
        np.array([5000, 5100]),
    )
    assert is_tried(model, y, None, 8.0)
    found = brjax.fit(model, y, init=8.0, method="mean")
    assert np.exp(found.params) == pytest.approx(10_100.5 / 2, rel=1e-9)


def poisson(t, y):
    return stats.poisson.logpmf(y, jnp.exp(t[0]))


NEAR_MISSES = {
    "a few extra zeros": lambda t, y: jnp.log(0.99 * jnp.exp(poisson(t, y)) + 0.01 * (y == 0)),
    "contaminated": lambda t, y: logsumexp(
        jnp.array([poisson(t, y), poisson(t + 1, y)]), b=np.array([0.999, 0.001])
    ),
    "curved": lambda t, y: stats.nbinom.logpmf(y, 50 * jnp.exp(t[0]), 50 / 51),
    "truncated": lambda t, y: jnp.where(
        y > 0, poisson(t, y) - jnp.log1p(-jnp.exp(poisson(t, 0))), -jnp.inf
    ),
    # A Poisson model at the start, but not at the estimate.
    "changing": lambda t, y: jnp.where(t[0] < 0.5, poisson(t, y), NEAR_MISSES["curved"](t, y)),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_solves_its_own_equation(name):
    loglik, y = NEAR_MISSES[name], np.array([2.0, 5, 3, 1, 6, 4])
    model, start = brjax.Model(lambda t, y, x: loglik(t, y), support="counts"), np.array([-1.0])
    assert is_tried(model, y, None, start) == (name in ("truncated", "changing"))
    theta = brjax.fit(model, y, init=start, method="mean").params
    counts = np.arange(name == "truncated", 80.0)
    sums = Expectations.summed(
        loglik, theta, counts, np.exp(jax.vmap(loglik, (None, 0))(theta, counts)), 6
    )
    score = jax.vmap(jax.grad(loglik), (None, 0))(theta, y).sum(0)
    np.testing.assert_allclose(score + sums.mean(), 0, atol=1e-6)


def test_one_unit_whose_mass_is_wrong_fails_a_batch():
    def loglik(t, y, x):
        return stats.poisson.logpmf(y, jnp.exp(x[:3] @ t)) + x[3] * (x[:3] @ t)

    x = np.column_stack([X, np.argsort(np.argsort(ETA)) == 7])
    ys = RNG.poisson(np.exp(ETA), (2, 15))
    found = brjax.fit_many(
        brjax.Model(loglik, support="counts"), ys, x, init=np.zeros(3), method="mean"
    )
    assert (found.status == brjax.Status.BAD_MASS).all()
