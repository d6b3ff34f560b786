"""Batches of models written from their densities, beside the built-in ones and release 1.

BRJAX_RELEASE names a checkout of that release. Without it, its rows have no peer.
"""

import common  # isort: skip

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

import brjax
from brjax import models


def gamma(mean, shape, y):
    return shape * jnp.log(shape * y / mean) - shape * y / mean - gammaln(shape) - jnp.log(y)


def beta(mean, precision, y):
    return jax.scipy.stats.beta.logpdf(y, mean * precision, (1 - mean) * precision)


def log_logistic(median, shape, y):
    z = shape * jnp.log(y / median)
    return jnp.log(shape / y) + z - 2 * jnp.logaddexp(0, z)


def student(location, scale, y):
    return jax.scipy.stats.t.logpdf(y, 5, location, scale)


def negative_binomial(mean, dispersion, y):
    size = 1 / dispersion
    choose = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choose + y * jnp.log(mean / (mean + size)) + size * jnp.log(size / (mean + size))


def weibull(theta, y, x):
    z = theta[1] * jnp.log(y / theta[0])
    return jnp.log(theta[1] / y) + z - jnp.exp(z)


def gumbel(theta, y, x):
    z = (y - theta[0]) / theta[1]
    return -jnp.log(theta[1]) - z - jnp.exp(-z)


def pareto(theta, y, x):
    return -jnp.log(theta[0]) - (1 + 1 / theta[1]) * jnp.log1p(theta[1] * y / theta[0])


class Case(NamedTuple):
    model: Any
    ys: Any
    x: Any
    init: Any

    def fit(self, count, method="mean"):
        found = brjax.fit_many(self.model, self.ys[:count], self.x, init=self.init, method=method)
        return [np.column_stack(jax.tree.leaves(part)) for part in (found.params, found.se)]


def cases():
    """Fits of a regression start at coefficients of 0, and any other parameter at 1."""
    rng, found = np.random.default_rng(0), {}
    x = np.column_stack([np.ones(50), rng.normal(size=(50, 3))])
    eta, shape = x @ [0.5, 0.3, -0.3, 0.2], (4000, 50)
    mean, share = np.exp(eta), special.expit(eta)
    links = {"log": jnp.exp, "logit": jax.nn.sigmoid, "identity": lambda eta: eta}
    regressions = {
        "gamma": (gamma, "log", "positive", rng.gamma(3, mean / 3, shape)),
        "beta": (beta, "logit", "unit", rng.beta(10 * share, 10 * (1 - share), shape)),
        "log-logistic": (
            log_logistic,
            "log",
            "positive",
            mean * np.exp(rng.logistic(0, 1 / 3, shape)),
        ),
        "Student's t": (student, "identity", "real", eta + rng.standard_t(5, shape)),
        "negative binomial": (
            negative_binomial,
            "log",
            "counts",
            rng.negative_binomial(1, 1 / (1 + 3 * mean), shape),
        ),
    }
    for name, (density, link, support, ys) in regressions.items():

        def loglik(theta, y, x, density=density, mean=links[link]):
            return density(mean(x @ theta["beta"]), theta["other"], y)

        init = {"beta": np.zeros(4), "other": 1.0}
        found[name] = Case(brjax.Model(loglik, support=support), ys, x, init)
        model = models.Distribution(
            lambda p, y, density=density: density(p["first"], p["other"], y),
            {"first": link, "other": "log"},
            support=support,
        )
        found[f"{name} as a `Distribution`"] = Case(
            model, ys, {"first": x, "other": x[:, :1]}, None
        )

    ys, x, truth = common.logistic_problem(100, 5, 4000)
    model = brjax.Model(lambda b, y, x: y * (x @ b) - jax.nn.softplus(x @ b), support=[0, 1])
    found["logistic"] = Case(model, ys, x, np.zeros(5))
    model = brjax.Model(
        lambda b, y, x: y * (x @ b) - jnp.exp(x @ b) - gammaln(y + 1), support="counts"
    )
    found["Poisson"] = Case(model, rng.poisson(np.exp(x @ truth + 1), ys.shape), x, np.zeros(5))
    samples = {
        "Weibull": (weibull, "positive", 2 * rng.weibull(1.5, shape), [1.0, 1.0]),
        "Gumbel": (gumbel, "real", rng.gumbel(1, 2, shape), [0.0, 1.0]),
        "generalised Pareto": (pareto, "positive", 5 * rng.pareto(5, shape), [1, 0.1]),
    }
    for name, (loglik, support, ys, init) in samples.items():
        found[name] = Case(brjax.Model(loglik, support=support), ys, None, np.array(init))
    return found
