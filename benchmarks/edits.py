"""The waits while a model is being written: a gamma regression of 50 × 4, with nothing stored."""

import common  # isort: skip

import time

import jax
import jax.numpy as jnp
import numpy as np
import report
import timing
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from run import machine

import brjax

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(50), RNG.normal(size=(50, 3))])
TRUTH = {"beta": np.array([0.5, 0.3, -0.3, 0.2]), "dispersion": 1 / 3}
YS = RNG.gamma(3, np.exp(X @ TRUTH["beta"]) / 3, (2000, 50))


def gamma(scale):
    """Each scale of the dispersion stands for an edit."""

    def loglik(theta, y, x):
        shape, ratio = scale / theta["dispersion"], y / jnp.exp(x @ theta["beta"])
        return shape * (jnp.log(shape * ratio) - ratio) - gammaln(shape) - jnp.log(y)

    return brjax.Model(loglik, support="positive")


def fit(model, method="mean"):
    return brjax.fit(model, YS[0], X, init=TRUTH, method=method).summary()


def batch(model):
    return brjax.fit_many(model, YS, X, init=TRUTH, method="mean")


def study(model):
    return brjax.study(model, TRUTH, X, methods=["ml", "mean"], replicates=1000, seed=0)


def seconds(work, *arguments):
    began = time.perf_counter()
    jax.block_until_ready(work(*arguments))
    return time.perf_counter() - began


def after_an_edit(work):
    work(gamma(1.0))
    return seconds(work, gamma(1.1))


def fits_in_turn():
    model = gamma(1.0)
    return [seconds(fit, model), seconds(fit, model), seconds(fit, model, "median")]


def first_gradient():
    def loglik(theta, y, dose):
        mean = theta["e0"] + theta["emax"] * dose / (theta["ed50"] + dose)
        return norm.logpdf(y, mean, theta["sigma"])

    model, doses = brjax.Model(loglik, support="real"), np.repeat([0.0, 10, 25, 50, 100, 150], 5)
    y = 1 + 8 * doses / (25 + doses) + RNG.normal(size=30) / 2
    init = {"e0": 1.0, "emax": 8.0, "ed50": 25.0, "sigma": 0.5}
    error = jax.grad(lambda at: brjax.fit(model, y, at, init=init, method="mean").se["ed50"])
    return seconds(error, doses)


def edited(name):
    return after_an_edit(globals()[name])


def measure():
    """Each in a new process."""
    first, again, second = timing.in_new_process(fits_in_turn)[0]
    fitted, many, studied = (
        timing.in_new_process(edited, own)[0] for own in ("fit", "batch", "study")
    )
    return {
        "the very first `fit` and `summary`": first,
        "the same call again": again,
        "then `median`": second,
        "`fit` and `summary`, after an edit": fitted,
        "`fit_many` of 2,000, after an edit": many,
        "a study of `ml` and `mean`, 1,000 replicates, after an edit": studied,
        "the first gradient of an Emax model's standard error in its design": timing.in_new_process(
            first_gradient
        )[0],
    }


if __name__ == "__main__":
    rows = [{"The wait": name, "Seconds": report.figure(s)} for name, s in measure().items()]
    print(table := common.markdown(rows))
    common.publish(
        "speed.md", "edits", f"{table}\n\nMeasured on {machine()}, with JAX {jax.__version__}."
    )
