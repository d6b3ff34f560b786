"""Check a GPU: its answers against the CPU's, and its speed against this machine's own cores.

Each device runs in a process of its own. The exit status is 1 if an answer differs.
"""

import common  # isort: skip

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

sys.path.insert(0, str(Path(__file__).parent.parent))
import brjax
from tests import pairs

LOGIT = brjax.models.GLM("binomial")
MAIN = [("GLM", "ml"), ("GLM", "mean"), ("LMM", "ml"), ("GLMM", "ml"), *pairs.SAMPLE]
TOLERANCE = 1e-5
"""In standard errors. Simulation adds its Monte Carlo error, as rounding can move a count."""


def answer(name, method):
    model, y, x, init, _ = pairs.CASES[name]
    found = brjax.fit(model, y, x, init=init, method=pairs.METHODS[method])
    params, se = (np.asarray(ravel_pytree(tree)[0]) for tree in (found.params, found.se))
    noise = 0 if found.mc_se is None else np.asarray(ravel_pytree(found.mc_se)[0])
    allowed = TOLERANCE * np.where(np.isfinite(se), se, 1) + np.nan_to_num(noise)
    return int(found.status), np.append(params, se), np.tile(allowed, 2)


def first_and_warm(function):
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        failed = int(function())
        seconds.append(time.perf_counter() - began)
    return *seconds, failed


def timings(fits, replicates):
    _, x, beta = common.logistic_problem(100, 5)
    ys = np.random.default_rng(1).random((fits, 100), np.float32) < 1 / (1 + np.exp(-x @ beta))
    large, method = common.obree_problem(2000, 0.0), brjax.methods.IterativeBootstrap(replicates)

    def batch():
        return np.sum(~np.asarray(brjax.fit_many(LOGIT, ys, x, method="mean").converged))

    def study():
        found = brjax.study(LOGIT, beta, x, methods=["mean"], replicates=fits, seed=0)
        return found.estimates.isna().any(axis=1).sum()

    def obree():
        return not brjax.fit(LOGIT, *large[:2], method=method).converged

    return {
        f"{fits:,} Firth fits, 100 × 5": first_and_warm(batch),
        "the same as a study": first_and_warm(study),
        f"OBREE, 2,000 × 200, H = {replicates}": first_and_warm(obree),
    }


def work(chosen, fits, replicates):
    return (
        jax.devices()[0].device_kind,
        [answer(*pair) for pair in chosen],
        timings(fits, replicates),
    )


def on(platform, *arguments):
    os.environ["JAX_PLATFORMS"] = platform
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def agree(cpu, other):
    (status, values, allowed), (own_status, own, _) = cpu, other
    return status == own_status and np.allclose(own, values, 0, allowed, equal_nan=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="cuda", help="JAX's name for the device")
    parser.add_argument("--quick", action="store_true", help="four pairs, and small timings")
    options = parser.parse_args()
    arguments = (MAIN[:4], 10_000, 10) if options.quick else (MAIN, 1_000_000, 500)
    card, answers, times = on(options.platform, *arguments)
    _, expected, host_times = on("cpu", *arguments)
    results = zip(arguments[0], expected, answers, strict=True)
    differing = [" by ".join(pair) for pair, *both in results if not agree(*both)]
    print(f"{card} beside {os.cpu_count()} cores, with JAX {jax.__version__}")
    print(f"Of {len(answers)} fits, these differ: {', '.join(differing) or 'none'}\n")
    rows = [
        {
            "task": task,
            "first call, s": f"{own[0]:.2f}",
            "warm, s": f"{own[1]:.2f}",
            "the cores' warm, s": f"{host[1]:.2f}",
            "speed-up": f"{host[1] / own[1]:.1f}",
            "failed fits": f"{own[2]} and {host[2]}",
        }
        for (task, own), host in zip(times.items(), host_times.values(), strict=True)
    ]
    print(common.markdown(rows))
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main())
