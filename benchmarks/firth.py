"""Firth logistic regression beside firthmodels, brglm2 and logistf.

The peers run at a tolerance of 1e-6 and brjax at its default. "error" is the largest distance
of a coefficient from the root found at a tolerance of 1e-11.
"""

import common  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from firthmodels import FirthLogisticRegression

import brjax

LOGIT = brjax.models.GLM("binomial")
OWN = brjax.Model(lambda beta, y, x: y * (x @ beta) - jax.nn.softplus(x @ beta), support=[0, 1])
R_CALLS = {
    "brglm2": "brglmFit(x, y, family = binomial(), control = brglmControl(type = 'AS_mean'))$coef",
    "logistf": "coef(logistf(y ~ x[, -1], pl = FALSE, control = logistf.control(xconv = 1e-6)))",
}


def ours(y, x):
    return brjax.fit(LOGIT, y, x, method="mean").params["beta"]


def peer(y, slopes):
    fit = FirthLogisticRegression(backend="numba", gtol=1e-6, xtol=1e-6).fit(slopes, y)
    return np.append(fit.intercept_, fit.coef_)


def rows_of(results, exact):
    return [
        {
            "by": name,
            "first call, ms": first,
            "warm, ms": warm,
            "times faster than firthmodels": results["firthmodels"][1] / warm,
            "error": np.abs(value - exact[: len(value)]).max(),
        }
        for name, (first, warm, value) in results.items()
    ]


def single(rows, columns, calls, with_r):
    y, x, _ = common.logistic_problem(rows, columns)
    slopes, on_device = x[:, 1:].copy(), (jnp.asarray(y), jnp.asarray(x))
    contenders = {
        "brjax": lambda: ours(*on_device),
        "brjax, from NumPy arrays": lambda: ours(y, x),
        "firthmodels": lambda: peer(y, slopes),
    }
    if rows == 100:
        init = jnp.zeros(columns)
        contenders["brjax, own Model"] = lambda: (
            brjax.fit(OWN, *on_device, init=init, method="mean").params
        )
    results = common.race(contenders, calls)
    for name in with_r:
        setup = "x <- as.matrix(x); y <- y[[1]]"
        if found := common.run_r(
            [name], setup, R_CALLS[name], calls if rows == 100 else 1, x=x, y=y
        ):
            results[name] = (None, *found)
    exact = brjax.fit(LOGIT, y, x, method=brjax.methods.Mean(tolerance=1e-11)).params["beta"]
    common.show(f"One fit, {rows:,} x {columns}", rows_of(results, exact))


def fit_batch():
    ys, x, _ = common.logistic_problem(100, 5, 10_000)
    return int(brjax.fit_many(LOGIT, ys, x, method="mean").converged.sum())


def batch():
    ys, x, _ = common.logistic_problem(100, 5, 10_000)
    slopes = x[:, 1:].copy()
    results = common.race(
        {
            "brjax": lambda: brjax.fit_many(LOGIT, ys, x, method="mean").params["beta"],
            "firthmodels": lambda: np.array([peer(y, slopes) for y in ys[:500]]),
        },
        calls=2,
    )
    _, warm, value = results["firthmodels"]
    results["firthmodels"] = (None, 20 * warm, value)
    exact = brjax.fit_many(LOGIT, ys, x, method=brjax.methods.Mean(tolerance=1e-11)).params["beta"]
    common.show("10,000 responses on 100 x 5 (the peer: 20 times 500)", rows_of(results, exact))
    converged, megabytes = common.in_new_process(fit_batch)
    print(f"{converged:,} converged; the process peaks at {megabytes:.0f} MB")


def formula_calls():
    data = brjax.datasets.load("endometrial")
    importing, glm = common.timed(lambda: brjax.glm)
    first, longer = (
        common.timed(lambda d=d: glm("HG ~ NV + PI + EH", d, family="binomial", method="mean"))[0]
        for d in (data[:70], data)
    )
    return {"importing formulaic": importing, "first call": first, "nine more rows": longer}


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    single(100, 5, 200, ["brglm2", "logistf"])
    batch()
    if not quick:
        single(2000, 200, 5, ["brglm2", "logistf"])
        single(100_000, 50, 2, ["brglm2"])
    common.show(
        "brjax.glm in a new process, ms",
        [common.in_new_process(formula_calls)[0] for _ in range(3)],
    )
