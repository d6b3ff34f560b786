"""The speed and memory of the iterative bootstrap and of studies."""

import common  # isort: skip

import numpy as np
import timing

import brjax
from brjax.methods import Bootstrap, IterativeBootstrap

LOGIT = brjax.models.GLM("binomial")


def obree_time(replicates):
    y, x, _ = common.obree_problem(2000, 0.0)
    return timing.warm_time(lambda: brjax.fit(LOGIT, y, x, method=IterativeBootstrap(replicates)))


def one_round():
    """The bootstrap is one round from cold starts, with its draws and the fit to the data."""
    y, x, _ = common.obree_problem(2000, 0.0)
    call, setup = "glm.fit(x, y, family = binomial())$coef", "x <- as.matrix(x); y <- y[[1]]"
    peer = timing.R.start("`glm.fit`", "stats", call, setup, x=x, y=y)
    rows = timing.compare(
        "500 logistic refits, 2,000 × 200",
        lambda: brjax.fit(LOGIT, y, x, method=Bootstrap(500)),
        peer,
        scale=500,
        within=None,
    )
    # Such refits, on their own: their accuracy, and their iterations of two products each.
    fitted = brjax.fit(LOGIT, y, x).params
    ys = np.vstack([y, common.draws(LOGIT, fitted, x, len(y), 49)])
    refits = brjax.fit_many(LOGIT, ys, x, init=fitted)
    if peer is not None:
        np.testing.assert_allclose(refits.params["beta"][0], peer.value, atol=1e-5)
    return [*rows, timing.share(rows[0], 500 * float(refits.iterations[1:].mean()) * 4 * x.size)]


def run_study(replicates):
    _, x, beta = common.logistic_problem(100, 5)
    return brjax.study(LOGIT, beta, x, methods=["mean"], replicates=replicates, seed=0)


def study_time(replicates):
    run_study(replicates // 10)
    return min(timing.timed(lambda: run_study(replicates))[0] for _ in range(2))


def measure():
    ys, x, _ = common.logistic_problem(100, 5, 50_000)
    alone = timing.Python("`fit_many`", lambda: brjax.fit_many(LOGIT, ys, x, method="mean"))
    name = "a study of 50,000 Firth fits"
    return [
        *one_round(),
        *timing.compare(name, lambda: run_study(50_000), alone, within=None),
        timing.growth("replicates of a whole `ib` at 2,000 × 200", obree_time, 50, 500),
        timing.growth("data sets in a study", study_time, 100_000, 1_000_000),
    ]
