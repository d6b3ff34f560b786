"""Timing brjax beside a peer. Each function that ends a measurement returns a row for `report`."""

import common  # isort: skip  # noqa: F401

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd


def timed(function):
    """Milliseconds, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return 1e3 * (time.perf_counter() - start), result


class Python:
    """A contender in this process."""

    def __init__(self, name, function, compiles=False):
        self.name, self.function, self.compiles = name, function, compiles
        self.first, self.value = timed(function)

    def time(self, calls):
        return np.median([timed(self.function)[0] for _ in range(calls)])


class R:
    """A contender in an R process, which stays open so that it can take turns."""

    compiles = False

    @classmethod
    def start(cls, name, package, call, setup="", **frames):
        """None without R or the package."""
        if shutil.which("R") is None:
            return None
        self, pipes = cls(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.name = name
        self._process = subprocess.Popen(["R", "--no-echo", "--vanilla"], text=True, **pipes)
        if not self._ask(f'suppressWarnings(suppressMessages(require("{package}")))')[0]:
            return None
        with tempfile.TemporaryDirectory() as folder:
            for key, frame in frames.items():
                pd.DataFrame(frame).to_csv(path := Path(folder, key).as_posix(), index=False)
                self._ask(f'{key} <- read.csv("{path}", stringsAsFactors = TRUE); 0')
        self._ask(f"{setup}\nonce <- function() suppressWarnings({call}); 0")
        found = self._ask("c(system.time(value <- once(), FALSE)[[3]], value)")
        self.first, self.value = 1e3 * found[0], found[1:]
        return self

    def time(self, calls):
        start, since = "start <- Sys.time()", 'as.numeric(Sys.time() - start, units = "secs")'
        return 1e3 * np.median(self._ask(f"replicate({calls}, {{{start}; once(); {since}}})"))

    def _ask(self, code):
        print(f'cat(sprintf("%.17g", as.numeric({{{code}}})), "\\n")', file=self._process.stdin)
        self._process.stdin.flush()
        answer = self._process.stdout.readline()
        if not answer:
            raise RuntimeError(f"R failed on: {code}")
        return np.array(answer.split(), float)


def race(contenders, rounds=3):
    """Each one's median warm ms. They take turns, so slow spells fall on all alike."""
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for own, contender in zip(times, contenders, strict=True):
            if contender.first > 30_000 and not contender.compiles:
                own.append(contender.first)  # too slow to repeat
                continue
            time.sleep(0.1)  # lets the last contender's idle threads stop spinning
            once = contender.time(1)
            own.append(once if once > 300 else contender.time(int(min(2 + 100 / once, 100))))
    return [float(np.median(own)) for own in times]


def compare(problem, function, *peers, scale=1, within=1e-4, rounds=3):
    """A row for each peer. A call of ours does the work of `scale` calls of the peer.

    The leading values must be `within` this of the peer's, or None if they are not meant to be.
    """
    ours, present = Python("brjax", function, True), [peer for peer in peers if peer is not None]
    warm, *theirs = race([ours, *present], rounds)
    row = {"kind": "ratio", "problem": problem, "first": ours.first, "warm": warm}
    for peer in present if within else ():
        expected = np.ravel(peer.value)
        found = np.ravel(ours.value)[: len(expected)]
        np.testing.assert_allclose(found, expected, within, within, err_msg=problem)
    rows = [
        {**row, "peer": peer.name, "theirs": scale * own}
        for peer, own in zip(present, theirs, strict=True)
    ]
    return rows or [row]


def warm_time(function):
    return race([Python("brjax", function, True)], 3)[0]


def growth(problem, function, small, large):
    """`function(size)` gives warm ms. Each size runs in its own process."""
    (few, _), (many, megabytes) = (in_new_process(function, size) for size in (small, large))
    sizes = {"sizes": [small, large], "times": [few, many]}
    return {"kind": "growth", "problem": problem, **sizes, "megabytes": megabytes}


@cache
def product_rate():
    """Floating-point operations a millisecond in a large float64 matrix product."""
    matrix, square = jnp.ones((2000, 2000)), jax.jit(lambda a: a @ a)
    return 2 * 2000**3 / warm_time(lambda: square(matrix))


def share(row, operations):
    """The share of the matrix-product rate that a row's matrix products come to."""
    rates = {"rate": operations / row["warm"], "peak": product_rate()}
    return {"kind": "share", "problem": row["problem"], **rates}


def in_new_process(function, *arguments):
    """The JSON result of a benchmark's function in a fresh interpreter, and its peak megabytes."""
    module = Path(function.__code__.co_filename).resolve()
    code = (
        f"import timing, json, warnings, {module.stem} as own;"
        "warnings.simplefilter('ignore', timing.common.brjax.BrjaxWarning);"
        f"print(json.dumps([own.{function.__name__}(*{arguments!r}), timing.peak_megabytes()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=module.parent, text=True)
    return json.loads(output.splitlines()[-1])


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
