"""The speed and memory of simulation-based estimators and of studies."""

import common  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from obree import TRUTH, covariates

import brjax
from brjax.methods import Bootstrap, IterativeBootstrap

LOGIT = brjax.models.GLM("binomial")


def obree_data():
    x = covariates(2000, 0.0)
    return (np.random.default_rng(1).logistic(size=2000) < x @ TRUTH) * 1.0, x


def whole_obree():
    y, x = obree_data()
    first, warm = (common.timed(lambda: brjax.fit(LOGIT, y, x, method="ib")) for _ in range(2))
    assert warm[1].converged
    return {
        "first call, s": first[0] / 1e3,
        "warm, s": warm[0] / 1e3,
        "rounds": int(warm[1].iterations),
    }


def one_round():
    """The bootstrap is one round from cold starts, with its draws and the fit to the data."""
    y, x = obree_data()
    first, warm, estimate = common.race(
        {"": lambda: brjax.fit(LOGIT, y, x, method=Bootstrap(500))}
    )[""]
    assert estimate.diagnostics["failed_replicates"] == 0
    row = {"first call, ms": first, "warm, ms": warm}
    call = "glm.fit(x, y, family = binomial())$coefficients"
    if found := common.run_r([], "x <- as.matrix(x); y <- y[[1]]", call, 10, x=x, y=y):
        batch = brjax.fit_many(LOGIT, np.tile(y, (8, 1)), x).params["beta"][0]
        row |= {"500 glm.fit, ms": 500 * found[0], "times faster": 500 * found[0] / warm}
        row["difference"] = np.abs(batch - found[1]).max()
    common.show("One round of 500 logistic refits, 2,000 x 200", [row])
    times, megabytes = common.in_new_process(whole_obree)
    common.show("The whole estimate", [{**times, "peak MB": megabytes}])


def run_study(replicates):
    _, x, beta = common.logistic_problem(100, 5)
    return brjax.study(LOGIT, beta, x, methods=["mean"], replicates=replicates, seed=0)


def time_study(replicates):
    return [common.timed(lambda: run_study(replicates))[0] for _ in range(2)][1]


def studies(sizes):
    ys, x, _ = common.logistic_problem(100, 5, 50_000)
    results = common.race(
        {
            "study": lambda: run_study(50_000),
            "fit_many": lambda: brjax.fit_many(LOGIT, ys, x, method="mean"),
        }
    )
    times = {f"{name}, ms": result[1] for name, result in results.items()}
    common.show(
        "50,000 Firth fits, 100 x 5",
        [{**times, "ratio": results["study"][1] / results["fit_many"][1]}],
    )
    rows = [(size, *common.in_new_process(time_study, size)) for size in sizes]
    common.show(
        "A study's growth",
        [dict(zip(("data sets", "warm, ms", "peak MB"), r, strict=True)) for r in rows],
    )


def acceleration():
    rate = brjax.Model(
        lambda t, y, x: jnp.log(t) - t * y, quantile=lambda u, t, x: -jnp.log1p(-u) / t
    )
    times = jax.random.exponential(jax.random.key(0), (20, 10))
    ys, x, _ = common.logistic_problem(100, 10, 20)
    problems = {
        "exponential rate, ML": (rate, times, None, 1.0, "ml"),
        "exponential rate, a fifth of ML": (rate, times, None, 1.0, lambda y, x: 0.2 / y.mean()),
        "logistic 100 x 10, ML": (LOGIT, ys, x, None, "ml"),
        "logistic 100 x 10, robust": (LOGIT, ys, x, None, brjax.models.Robust(delta=0.1)),
    }
    rows = []
    for name, (model, ys, x, init, initial) in problems.items():
        rows.append({"initial estimator": name})
        for label, on in (("plain", False), ("Anderson", True)):
            method = IterativeBootstrap(200, initial, consistent=True, accelerate=on)
            rows[-1][label] = float(
                brjax.fit_many(model, ys, x, init=init, method=method).iterations.mean()
            )
    common.show("Mean rounds of the iterative bootstrap over 20 data sets", rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    one_round()
    studies([10_000, 100_000] if quick else [100_000, 1_000_000])
    acceleration()
