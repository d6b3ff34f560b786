"""How often each built-in model fails on small, hard data sets, and whether it missed a root.

It writes its table in the manual.
"""

import common  # isort: skip

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import brjax
from brjax import derivatives, models
from brjax.numerics import trees
from brjax.numerics.status import has_estimate

STARTS, BLOCK, SECONDS = 6, 20, 30
REDUCTIONS = ("ml", "mean", "median")


def design(rows):
    return np.column_stack([np.ones(rows), np.linspace(-1, 1, rows), np.arange(rows) % 2])


def log_logistic(p, y):
    z = p["shape"] * jnp.log(y / p["median"])
    return jnp.log(p["shape"] / y) + z - 2 * jnp.logaddexp(0, z)


BETA, GROUPS, X = np.array([0.0, 1, -0.5]), np.arange(16) // 4, design(16)
SLOPES = [(np.arange(24) // 4, np.column_stack([np.ones(24), np.arange(24) % 4 - 1.5]))]
WITH_SLOPES = {"beta": BETA, "random": [np.array([0.5, 0, 0.1])], "residual": 1.0}
LIFETIMES = models.AFT(), {"design": X, "censoring": np.full(16, 0.7)}, {"beta": BETA, "scale": 0.7}
# The model, its covariates and the truth.
CASES = {
    "logistic": (models.GLM("binomial"), X, {"beta": 2 * BETA}),
    "Poisson": (models.GLM("poisson"), X, {"beta": BETA - [1, 0, 0]}),
    "gamma": (models.GLM("gamma", "log"), X[::2, :2], {"beta": BETA[:2], "dispersion": 3.0}),
    "stratified logistic": (
        models.StratifiedGLM("binomial", GROUPS),
        X[:, 2:],
        {"interest": {"beta": np.ones(1)}, "nuisance": np.linspace(-1, 0, 4)},
    ),
    "linear mixed": (models.LMM(SLOPES), design(24), WITH_SLOPES),
    "linear mixed, Cholesky": (models.LMM(SLOPES, "cholesky"), design(24), WITH_SLOPES),
    "Gaussian clusters": (
        models.GaussianClusters(lambda psi, _: psi[0] + psi[1] * jnp.eye(4)),
        X.reshape(4, 4, 3),
        {"beta": BETA, "psi": np.array([0.5, 1])},
    ),
    "meta-analysis": (
        models.Meta(),
        {"design": np.ones((5, 1)), "variances": np.geomspace(0.01, 1, 5)},
        {"beta": np.zeros(1), "tau2": 0.1},
    ),
    "binary GLMM": (
        models.GLMM("binomial", [(np.arange(24) // 3, None)], approximation="laplace"),
        np.column_stack([np.ones(24), np.arange(24) % 3 - 1]),
        {"beta": BETA[:2], "random": [np.ones(1)]},
    ),
    "AR(1) counts": (
        models.AR1("poisson", np.arange(16), approximation="laplace"),
        X[:, :1],
        {"beta": np.array([1.5]), "rho": 0.4, "var": 0.5},
    ),
    "selection": (
        models.Selection(),
        {"selection": design(40), "outcome": design(40)[:, ::2]},
        {"beta": [np.array([0.5, 2, 0.5]), BETA[:2]], "rho": np.array([0.5]), "sigma": np.ones(1)},
    ),
    "Weibull": LIFETIMES,
    "Cox": (models.Cox(), X[:, 1:], {"beta": -BETA[1:]}),
    "multinomial": (models.Multinomial(3), X, {"beta": np.array([BETA, -BETA])}),
    "ordinal": (
        models.Ordinal(3),
        X[:, 1:],
        {"beta": 2 * BETA[1:], "thresholds": np.array([-1.0, 1])},
    ),
    "negative binomial": (
        models.NegativeBinomial(),
        X,
        {"beta": BETA - [0.5, 0, 0], "dispersion": 1.0},
    ),
    "beta": (models.Beta(), X[::2, :2], {"beta": BETA[:2], "precision": 2.0}),
    "log-logistic `Distribution`": (
        models.Distribution(log_logistic, {"median": "log", "shape": "log"}, support="positive"),
        {"median": X[::2, :2], "shape": X[::2, :1]},
        {"beta": [BETA[:2], np.zeros(1)]},
    ),
}
# `derivatives` forms no matrices for strata.
PLAIN = {
    "stratified logistic": (
        models.GLM("binomial"),
        np.column_stack([X[:, 2], np.eye(4)[GROUPS]]),
        {"beta": np.append(1, np.linspace(-1, 0, 4))},
    )
}


def searcher(model, x, truth, method):
    """y ↦ a root that MINPACK finds from the truth and from starts around it, or None."""
    centre, unravel = ravel_pytree(jax.tree.map(jnp.asarray, truth))

    @jax.jit
    def equation(theta, y):
        params = unravel(theta)
        score = ravel_pytree(derivatives.score(model, params, y, x))[0]
        if method == "ml":
            information = derivatives.observed_information(model, params, y, x)
        else:
            score += ravel_pytree(derivatives.adjustment(model, params, y, x, method=method))[0]
            information = derivatives.expected_information(model, params, y, x)
        likelihood = model.bind(y, x, params, None, trees.length(y))
        valid = likelihood.is_inside(likelihood.start()) & (
            jnp.linalg.eigvalsh(information)[0] > 1e-9
        )
        return score, jnp.linalg.solve(information, score), valid

    def search(y):
        rng = np.random.default_rng(0)
        for attempt in range(STARTS):
            noise = rng.normal(size=(2, len(centre))) * (attempt > 0)
            start = centre * np.exp(noise[0] / 2) + noise[1] * (centre == 0)
            found = optimize.root(
                lambda at: np.nan_to_num(equation(at, y)[0], nan=1e6),
                start,
                options={"maxfev": 120},
            ).x
            _, step, valid = equation(found, y)
            # On the way to infinity the score vanishes too, but Newton's step does not.
            if valid and abs(step).max() < 1e-6:
                return found
        return None

    return search


def fit_in_blocks(name, method, count):
    """The responses and their statuses, for as many of `count` as `SECONDS` allow."""
    model, x, truth = CASES[name]
    drawn_from = LIFETIMES if name == "Cox" else CASES[name]
    ys = common.draws(drawn_from[0], drawn_from[2], drawn_from[1], trees.length(x), count)
    init, statuses, spent = None if model.finds_start else truth, [], 0
    for first in range(0, count, BLOCK):
        began, block = time.perf_counter(), trees.take(ys, slice(first, first + BLOCK))
        statuses.append(
            np.asarray(brjax.fit_many(model, block, x, init=init, method=method).status)
        )
        if (spent := spent + (first > 0) * (time.perf_counter() - began)) > SECONDS:
            break
    return ys, np.concatenate(statuses)


def cell(name, method, count):
    """The failed fits, and those among them that have a root."""
    ys, status = fit_in_blocks(name, method, count)
    failed, missed, searched = np.flatnonzero(~has_estimate(status)), [], 0
    search, began = searcher(*PLAIN.get(name, CASES[name]), method), None
    for i in failed:
        if search(trees.take(ys, i)) is not None:
            missed.append(int(i))
        searched, began = searched + 1, began or time.perf_counter()
        if time.perf_counter() - began > SECONDS:
            break
    statuses = {brjax.Status(s).name: int(n) for s, n in enumerate(np.bincount(status)) if n}
    print(
        name, method, statuses, f"with roots, of {searched}: {missed}", status[missed], flush=True
    )
    text = f"{len(failed):,}" + f" of {len(status):,}" * (len(status) < count)
    return text + (f" ({len(missed)}" + f" of {searched}" * (searched < len(failed)) + ")") * bool(
        searched
    )


def row(name, count):
    methods = ("ml", "jeffreys") if name == "Cox" else REDUCTIONS
    cells = [cell(name, method, count) for method in methods]
    jax.clear_caches()
    rows = len(jax.tree.leaves(CASES[name][1])[0])
    return {"Model": f"{name}, {rows} units"} | dict(
        zip((f"`{method}`" for method in REDUCTIONS), [*cells, ""], strict=False)
    )


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table = common.markdown(list(pool.map(partial(row, count=100 if quick else 2000), CASES)))
    print(table)
    if not quick:
        common.publish("validity.md", "failures", table)
