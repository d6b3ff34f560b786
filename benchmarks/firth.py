"""Firth logistic regression beside firthmodels, brglm2 and logistf, which run at 1e-6."""

import common  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import timing
from firthmodels import FirthLogisticRegression
from scipy import stats

import brjax

LOGIT = brjax.models.GLM("binomial")
OWN = brjax.Model(lambda beta, y, x: y * (x @ beta) - jax.nn.softplus(x @ beta), support=[0, 1])
R_CALLS = {
    "brglm2": "brglmFit(x, y, family = binomial(), control = brglmControl(type = 'AS_mean'))$coef",
    "logistf": "coef(logistf(y ~ x[, -1], pl = FALSE, control = logistf.control(xconv = 1e-6)))",
}


def firthmodels(slopes, y):
    return FirthLogisticRegression(backend="numba", gtol=1e-6, xtol=1e-6).fit(slopes, y)


def peer(x, ys):
    slopes = x[:, 1:].copy()

    def fit():
        return [np.append((f := firthmodels(slopes, y)).intercept_, f.coef_) for y in ys]

    fit()  # numba compiles
    return timing.Python("firthmodels", fit)


def single(rows, columns, packages):
    y, x, _ = common.logistic_problem(rows, columns)
    arrays, setup = (jnp.asarray(y), jnp.asarray(x)), "x <- as.matrix(x); y <- y[[1]]"
    in_r = [timing.R.start(name, name, R_CALLS[name], setup, x=x, y=y) for name in packages]

    def fit():
        return brjax.fit(LOGIT, *arrays, method="mean")

    name, numba = f"Firth logistic, {rows:,} × {columns}", peer(x, [y])
    found = timing.compare(name, lambda: fit().params["beta"], numba, *in_r, within=1e-5)
    if rows > 100:
        # One product to whiten, and in each iteration the information and the leverages.
        products = 1 + 2 * int(fit().iterations)
        return [*found, timing.share(found[0], products * 2 * rows * columns**2)]
    init = jnp.zeros(columns)
    return found + timing.compare(
        "the same, as a user's own `Model`",
        lambda: brjax.fit(OWN, *arrays, init=init, method="mean").params,
        timing.Python("the built-in", lambda: fit().params["beta"]),
    )


def batch_time(count):
    ys, x, _ = common.logistic_problem(100, 5, count)
    return timing.warm_time(lambda: brjax.fit_many(LOGIT, ys, x, method="mean"))


def batch():
    ys, x, _ = common.logistic_problem(100, 5, 10_000)
    numba = peer(x, ys[:200])

    def compare(problem, method):
        def fit():
            return brjax.fit_many(LOGIT, ys, x, method=method).params["beta"]

        return timing.compare(problem, fit, numba, scale=50, within=1e-5)

    # The last step is taken, which leaves an error of about a tenth of the tolerance.
    rough = brjax.methods.Mean(tolerance=1e-5)
    return [
        *compare("10,000 Firth logistic, 100 × 5", "mean"),
        *compare("the same, to the peer's 1e-6", rough),
    ]


def scan():
    y, x, _ = common.logistic_problem(1000, 6)
    data = pd.DataFrame(x[:, 1:], columns=list("abcde")).assign(y=y)
    columns = np.random.default_rng(1).binomial(2, 0.1, (1000, 2000)) * 1.0

    def each():
        fits = (firthmodels(np.column_stack([x[:, 1:], own]), y) for own in columns.T[:100])
        return stats.norm.isf([fit.lrt(5).lrt_pvalues_[5] / 2 for fit in fits])

    each()
    return timing.compare(
        "scan of 2,000 columns",
        lambda: np.sqrt(brjax.scan("y ~ a + b + c + d + e", data, columns).statistic.to_numpy()),
        timing.Python("firthmodels", each),
        scale=20,
    )


def measure():
    return [
        *single(100, 5, R_CALLS),
        *batch(),
        *single(2000, 200, ["brglm2"]),
        *single(100_000, 50, []),
        *scan(),
        timing.growth("Firth fits in a batch", batch_time, 1000, 10_000),
    ]
