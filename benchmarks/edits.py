"""The waits while a model is being written: a gamma regression of 50 × 4, with nothing stored."""

import common  # isort: skip

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import timing
from jax.scipy.special import gammaln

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


def second_method():
    fit(model := gamma(1.0))
    return seconds(fit, model, "median")


WAITS = {
    "`fit` and `summary` by `mean`, after an edit": (after_an_edit, fit),
    "`fit_many` of 2,000, after an edit": (after_an_edit, batch),
    "a study of `ml` and `mean`, 1,000 replicates, after an edit": (after_an_edit, study),
    "`median` after `mean`, on the same model": (second_method,),
}

if __name__ == "__main__":
    os.environ["BRJAX_CACHE_DIR"] = "off"
    rows = [
        {"The wait": name, "Seconds": f"{timing.in_new_process(*call)[0]:.1f}"}
        for name, call in WAITS.items()
    ]
    print(table := common.markdown(rows))
    common.publish("speed.md", "edits", table)
