"""Every built-in model at 10,000, 100,000 and a million rows, under a cap on memory.

It writes its table in the manual. Arguments choose the models whose rows are measured again.
"""

import common  # isort: skip

import resource
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import timing
from failures import log_logistic
from scipy.signal import lfilter
from scipy.special import expit

import brjax
from brjax import models

CAP, SECONDS = 4 * 2**30, 120
SIZES = (10**4, 10**5, 10**6)


def cases(rows):
    """By name, a function that gives the model, y, x and `init`. Groups have 5 rows."""
    rng, groups = np.random.default_rng(0), np.arange(rows) // 5
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
    eta, noise = x @ [0.5, 0.3, -0.3, 0.2, 0], rng.normal(size=rows)
    mixed = eta + 0.7 * rng.normal(size=rows // 5)[groups]
    binary, times = 1.0 * (rng.logistic(size=rows) < mixed), np.exp(eta) * rng.weibull(1.5, rows)
    lifetimes = {"time": np.minimum(times, 3), "event": 1.0 * (times < 3)}
    levels = 1.0 * np.digitize(eta + noise, [0, 1])
    return {
        "GLM": lambda: (models.GLM("binomial"), binary, x, None),
        "StratifiedGLM": lambda: (
            models.StratifiedGLM("gaussian", groups),
            mixed + noise,
            x[:, 1:],
            None,
        ),
        "LMM": lambda: (models.LMM([(groups, None)]), mixed + noise, x, None),
        "GaussianClusters": lambda: (
            models.GaussianClusters(lambda psi, _: psi[0] + psi[1] * np.eye(5)),
            (mixed + noise).reshape(-1, 5),
            x.reshape(-1, 5, 5),
            {"beta": np.zeros(5), "psi": np.ones(2)},
        ),
        "Meta": lambda: (models.Meta(), mixed + noise, {"design": x, "variances": x[:, 0]}, None),
        "GLMM": lambda: (
            models.GLMM("binomial", [(groups, None)], approximation="laplace"),
            binary,
            x,
            None,
        ),
        "AR1": lambda: (
            models.AR1("poisson", np.arange(rows), approximation="laplace"),
            1.0 * rng.poisson(np.exp(eta + lfilter([0.5], [1, -0.5], noise))),
            x,
            None,
        ),
        "Selection": lambda: (
            models.Selection(),
            {"selected": 1.0 * (eta + x[:, 4] + noise > 0), "outcome": mixed + noise / 2},
            {"selection": x, "outcome": x[:, :4]},
            None,
        ),
        "AFT": lambda: (models.AFT(), lifetimes, {"design": x, "censoring": 3 * x[:, 0]}, None),
        "Cox": lambda: (models.Cox(), lifetimes, x[:, 1:], None),
        "Multinomial": lambda: (models.Multinomial(3), levels, x, None),
        "Ordinal": lambda: (models.Ordinal(3), levels, x[:, 1:], None),
        "NegativeBinomial": lambda: (
            models.NegativeBinomial(),
            1.0 * rng.poisson(np.exp(mixed)),
            x,
            None,
        ),
        "Beta": lambda: (models.Beta(), expit(mixed), x, None),
        "Distribution": lambda: (
            models.Distribution(
                log_logistic, {"median": "log", "shape": "log"}, support="positive"
            ),
            np.exp(eta + rng.logistic(size=rows) / 2),
            {"median": x, "shape": x[:, :1]},
            None,
        ),
    }


def measure(name, method, rows):
    """The processor seconds beyond compiling, and the peak memory."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    compiled = [0.0]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: (
            event.endswith("backend_compile_duration") and compiled.append(time.process_time())
        )
    )
    model, y, x, init = cases(rows)[name]()
    began = time.process_time()
    try:
        found = jax.block_until_ready(brjax.fit(model, y, x, init=init, method=method))
    except ValueError:
        return f"refused in {time.process_time() - began:.0f} s"
    seconds = time.process_time() - compiled[-1]
    if not found.converged:
        return f"`{brjax.Status(int(found.status)).name}`"
    return f"{float(f'{seconds:.2g}'):g} s, {timing.peak_megabytes() / 1024:.1f} GB"


def cell(*case):
    try:
        return timing.in_new_process(measure, *case)[0]
    except subprocess.CalledProcessError as error:
        return f"over {SECONDS} s" if error.returncode == -signal.SIGKILL else "failed"


def row(name, method):
    cells = [cell(name, method, rows) for rows in SIZES]
    print(name, method, *cells, sep=" | ", flush=True)
    sizes = {f"{rows:,} rows": cell for rows, cell in zip(SIZES, cells, strict=True)}
    return {"Model": f"`{name}`", "Method": f"`{method}`", **sizes}


if __name__ == "__main__":
    table = [
        row(name, method)
        for name in sys.argv[1:] or cases(10)
        for method in ("ml", "jeffreys" if name == "Cox" else "mean")
    ]
    table = common.with_published("validity.md", "sizes", table, "Model", "Method")
    common.publish("validity.md", "sizes", common.markdown(table))
