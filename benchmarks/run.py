"""Run the speed benchmarks on whatever device JAX has, and write the manual's tables and plot."""

import common  # isort: skip

import argparse
import importlib
import json
import os
import platform
from pathlib import Path

import jax
import report
import timing

SUITES = ("firth", "simulation", "mixed", "latent", "regressions")
KEPT = Path(__file__).with_name(".results.json")


def machine():
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{jax.device_count()} × {device.device_kind}"
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, without a GPU"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", help=f"of {SUITES}; the others keep their last results"
    )
    chosen = parser.parse_args().suites or SUITES
    if "BRJAX_REFERENCE" in os.environ:  # the suites run in another folder
        os.environ["BRJAX_REFERENCE"] = str(Path(os.environ["BRJAX_REFERENCE"]).resolve())
    results = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    for suite in chosen:
        results[suite] = timing.in_new_process(importlib.import_module(suite).measure)[0]
        KEPT.write_text(json.dumps(results))
        print(*report.tables(results[suite]).values(), sep="\n\n", end="\n\n", flush=True)
    if results.keys() >= set(SUITES):
        rows = [row for suite in SUITES for row in results[suite]]
        for kind, table in report.tables(rows).items():
            common.publish("speed.md", kind, table)
        common.publish(
            "speed.md", "machine", f"Measured on {machine()}, with JAX {jax.__version__}."
        )
        report.plot(rows, "speed.svg")
