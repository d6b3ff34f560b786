"""What the benchmarks share. Import it before NumPy or JAX."""

import os

# Where these are set, they slow the peers' BLAS.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

jax.config.update("jax_enable_x64", True)


def is_quick(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="fewer data sets")
    return parser.parse_args().quick


def timed(function):
    """Milliseconds, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return 1e3 * (time.perf_counter() - start), result


def race(contenders, calls=1, rounds=5):
    """For each function: first-call ms, median warm ms, and its result.

    The contenders take turns, so a machine's slow spells fall on all alike.
    """
    first = {name: timed(function) for name, function in contenders.items()}
    warm = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(0.2)  # lets the last contender's idle threads stop spinning
            function()
            warm[name] += [timed(function)[0] for _ in range(calls)]
    return {name: (first[name][0], np.median(warm[name]), first[name][1]) for name in contenders}


def run_r(packages, setup, call, calls, **frames):
    """Median warm ms of an R call and its numeric value, or None without R or the packages.

    With `calls` = 0, for a very slow call, the first is timed.
    """
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            pd.DataFrame(frame).to_csv(Path(folder) / name, index=False)
        lines = [
            *(f'if (!suppressMessages(require("{name}"))) quit(status = 3)' for name in packages),
            *(f'{name} <- read.csv("{name}", stringsAsFactors = TRUE)' for name in frames),
            setup,
            f"once <- function() {call}",
            "seconds <- system.time(value <- once())[[3]]",
            f"if ({calls}) seconds <- replicate(3, system.time(for (i in 1:{calls}) once())[[3]])",
            f'cat(sprintf("%.17g", c(1000 * median(seconds) / {max(calls, 1)}, value)))',
        ]
        (Path(folder) / "peer.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(done.stderr)
    milliseconds, *value = map(float, done.stdout.split())
    return milliseconds, np.array(value)


def in_new_process(function, *arguments):
    """The JSON result of a benchmark's function in a fresh interpreter, and its peak megabytes."""
    module = Path(function.__code__.co_filename)
    code = (
        f"import common, json, {module.stem} as own;"
        f"print(json.dumps([own.{function.__name__}(*{arguments!r}), common.peak_megabytes()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=module.parent, text=True)
    return json.loads(output.splitlines()[-1])


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def logistic_problem(rows, columns, replicates=None):
    """An intercept of -0.5, standard normal covariates, and slopes N(0, 1/p)."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    beta = np.array([-0.5, *rng.normal(size=columns - 1) / columns**0.5])
    shape = rows if replicates is None else (replicates, rows)
    return (rng.random(shape) < 1 / (1 + np.exp(-x @ beta))).astype(float), x, beta


def with_error(value, error):
    return f"{value:.3f} ± {error:.3f}"


def mean_with_error(values):
    values = np.asarray(values, float)
    return with_error(values.mean(), values.std(ddof=1) / len(values) ** 0.5)


def outside_data(name):
    """A data set that may not be bundled, from the folder that BRJAX_REFERENCE names, or None."""
    path = Path(os.environ.get("BRJAX_REFERENCE", ""), "data", f"{name}.csv")
    return pd.read_csv(path) if path.exists() else None


def against(problem, ours, peer, fits=1):
    """A table's row, from an entry of `race` and the result of `run_r`.

    "error" is the largest relative distance from the peer's values, on the first data set.
    """
    first, warm, value = ours
    row = {"problem": problem, "first call, ms": first, "each fit, ms": warm / fits}
    if peer is None:
        return row
    error = np.abs(np.ravel(value[0] if fits > 1 else value) / peer[1] - 1).max()
    return {**row, "peer, ms": peer[0], "times faster": peer[0] * fits / warm, "error": error}


def alone(function, calls=1, rounds=3):
    return race({"": function}, calls, rounds)[""]


def draws(model, truth, x, rows, count):
    """Responses drawn at the truth."""
    problem = model._bind(None, jax.tree.map(jax.numpy.asarray, x), truth, None, rows)
    draw = jax.vmap(lambda key: problem.draw(key, problem.position(truth))[0])
    return jax.tree.map(np.array, jax.jit(draw)(jax.random.split(jax.random.key(0), count)))


def beside(study, label, parameter, truth, published, transform=None, **labels):
    """A row of published measures and ours. `published` maps measures to their values."""
    estimates = study.estimates[label][parameter].to_numpy()
    kept = ~np.isnan(estimates)
    values = estimates[kept] if transform is None else transform(estimates[kept])
    margins = 1.959964 * study.standard_errors[label][parameter].to_numpy()[kept]
    error = values - truth
    ours = {
        "mean": values,
        "bias": error,
        "mse": error**2,
        "under": error < 0,
        "coverage": abs(error) <= margins,
        "rejection": abs(error) > margins,
    }
    row = {**labels, "method": label, "parameter": parameter}
    for measure, value in published.items():
        row |= {measure: value, f"our {measure}": mean_with_error(ours[measure])}
    return {**row, "failed": int((~kept).sum())}


def show(title, rows):
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}", flush=True)
