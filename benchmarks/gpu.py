"""Check a GPU: its answers against the CPU's, and its speed against this machine's own cores.

Each device runs in processes of its own. The exit status is 1 if an answer differs, and otherwise
the script writes its table in the manual.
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
import report
from jax.flatten_util import ravel_pytree

sys.path.insert(0, str(Path(__file__).parent.parent))
import brjax
from tests import pairs

LOGIT = brjax.models.GLM("binomial")
STUDENT = brjax.Model(
    lambda p, y, x: jax.scipy.stats.t.logpdf(y, 4, x @ p["beta"], p["scale"]), support="real"
)
MAIN = [("GLM", "mean"), ("LMM", "ml"), ("GLMM", "ml"), *pairs.SAMPLE]
TOLERANCE = 1e-5
"""In standard errors. Simulation adds its Monte Carlo error, as rounding can move a count."""


def answer(pair):
    """Return the status, the estimates and their errors, and how far another device's may lie."""
    (model, y, x, init, _), method = pairs.CASES[pair[0]], pairs.METHODS[pair[1]]
    found, again = (brjax.fit(model, y, x, init=init, method=method) for _ in range(2))
    params, se = (np.asarray(ravel_pytree(tree)[0]) for tree in (found.params, found.se))
    np.testing.assert_array_equal(ravel_pytree(again.params)[0], params, f"{pair} does not repeat")
    noise = 0 if found.mc_se is None else np.asarray(ravel_pytree(found.mc_se)[0])
    allowed = TOLERANCE * np.where(np.isfinite(se), se, 1) + np.nan_to_num(noise)
    return int(found.status), np.append(params, se), np.tile(allowed, 2)


def tasks(share):
    """Return for each label a function that does the work, and one that reads its result."""
    _, x, beta = common.logistic_problem(100, 5)
    fits, own, bootstraps, replicates = (int(n * share) for n in (1e6, 2e5, 2000, 500))
    ys = np.random.default_rng(1).random((fits, 100), np.float32) < 1 / (1 + np.exp(-x @ beta))
    large, obree = common.obree_problem(2000, 0.0), brjax.methods.IterativeBootstrap(replicates)

    def of_fits(found):
        return found.status, found.params["beta"], found.se["beta"]

    def of_study(found):
        return found.status, found.estimates, found.standard_errors

    def study(model, truth, x, method, count):
        return lambda: brjax.study(model, truth, x, methods=[method], replicates=count, seed=0)

    truth, bootstrap = {"beta": beta[:4], "scale": 0.5}, brjax.methods.IterativeBootstrap(100)
    return {
        f"{fits:,} Firth fits, 100 × 5": (
            lambda: brjax.fit_many(LOGIT, ys, x, method="mean"),
            of_fits,
        ),
        "the same as a study": (study(LOGIT, beta, x, "mean", fits), of_study),
        f"a study of {own:,} own Student's t regressions, 50 × 4": (
            study(STUDENT, truth, x[:50, :4], "mean", own),
            of_study,
        ),
        f"a study of {bootstraps:,} `ib` fits of 100 replicates, 100 × 5": (
            study(LOGIT, beta, x, bootstrap, bootstraps),
            of_study,
        ),
        f"one `ib` of {replicates} replicates, 2,000 × 200": (
            lambda: brjax.fit(LOGIT, *large[:2], method=obree),
            of_fits,
        ),
    }


def timings(share):
    """Return the device's name, and for each task its first and warm times and its results."""
    measured = {}
    for label, (work, read) in tasks(share).items():
        seconds = []
        for _ in range(4):
            began = time.perf_counter()
            found = jax.block_until_ready(work())
            seconds.append(time.perf_counter() - began)
        measured[label] = seconds[0], np.median(seconds[1:]), *map(np.asarray, read(found))
    return jax.devices()[0].device_kind, measured


def on(platform, chosen, share):
    """The answers are found side by side, and then the times with nothing else running."""
    os.environ["JAX_PLATFORMS"], context = platform, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count(), 12), context) as pool:
        answers = list(pool.map(answer, chosen))
    with ProcessPoolExecutor(1, context) as pool:
        return answers, *pool.submit(timings, share).result()


def agree(cpu, other):
    (status, values, allowed), (own_status, own, _) = cpu, other
    return status == own_status and np.allclose(own, values, 0, allowed, equal_nan=True)


def row(label, device, host):
    first, warm, status, estimates, _ = device
    _, host_warm, host_status, expected, errors = host
    return {
        "Problem": label,
        "First, s": report.figure(first),
        "Warm, ms": report.figure(1e3 * warm),
        "The cores, ms": report.figure(1e3 * host_warm),
        "Times faster": report.figure(host_warm / warm),
        "Other statuses": int(np.sum(status != host_status)),
        "Largest difference": f"{np.nanmax(abs(estimates - expected) / errors):.0e}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="cuda", help="JAX's name for the device")
    parser.add_argument("--quick", action="store_true", help="four pairs, and small timings")
    options = parser.parse_args()
    chosen, share = (MAIN[:4], 0.02) if options.quick else (MAIN, 1)
    answers, card, times = on(options.platform, chosen, share)
    expected, _, host_times = on("cpu", chosen, share)
    results = zip(chosen, expected, answers, strict=True)
    differing = [" by ".join(pair) for pair, *both in results if not agree(*both)]
    table = common.markdown([row(label, times[label], host_times[label]) for label in times])
    text = (
        f"{table}\n\nMeasured on one {card} beside its machine's {os.cpu_count()} cores, with JAX "
        f"{jax.__version__}. Of {len(answers)} single fits of the built-in models and methods, "
        f"{', '.join(differing) or 'none'} differed from the CPU's."
    )
    print(text)
    if not (differing or options.quick):
        common.publish("speed.md", "gpu", text)
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main())
