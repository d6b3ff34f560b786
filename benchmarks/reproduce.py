"""Rerun the papers' tables and write their pages of the manual.

Progress is kept in build/reproductions; remove that folder to start afresh. BRJAX_REFERENCE names a
folder with data/meat.csv and data/orobanche.csv.
"""

import common  # isort: skip

import argparse
import multiprocessing
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed

import pandas as pd
from reproductions import claassen, guerrier, kyriakou, nelson, page, saleh  # noqa: F401
from reproductions.experiments import EXPERIMENTS, KEYS, STORE

import brjax

WORKERS = 2


def run(name):
    if (path := STORE / f"{name}.csv").exists():
        return
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the tables count the failures
    warnings.simplefilter("ignore", RuntimeWarning)  # and show what is undefined
    began, table, rows = time.monotonic(), None, []
    for found in EXPERIMENTS[name][0]():
        if isinstance(found, str):
            table = found
        else:
            rows.append((table, *found))
    columns = ["table", *KEYS, "measure", "value", "error", "count", "failed"]
    figures = pd.DataFrame(rows, columns=columns)
    figures.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)
    print(f"{name}: {time.monotonic() - began:.0f} s", flush=True)


def compare(names):
    tables = {}
    for name in names:
        paper, (_, own, data_sets) = name.partition(".")[0], EXPERIMENTS[name]
        ours = pd.read_csv(STORE / f"{name}.csv", dtype={"table": str})
        tables.setdefault(paper, []).extend(page.compared(paper, t, ours, data_sets) for t in own)
    return tables


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="papers or experiments to run, without the pages")
    only = tuple(parser.parse_args().only)
    if common.data("meat") is None or common.data("orobanche") is None:
        parser.error("BRJAX_REFERENCE must name a folder with data/meat.csv and data/orobanche.csv")
    if not (names := [name for name in EXPERIMENTS if name.startswith(only or "")]):
        parser.error(f"the experiments are {', '.join(EXPERIMENTS)}")
    STORE.mkdir(parents=True, exist_ok=True)
    # Compiling uses one core, and a new process for each experiment frees the compiled programs.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(WORKERS, context, max_tasks_per_child=1) as pool:
        runs = [pool.submit(run, name) for name in names]
        for error in filter(None, (done.exception() for done in as_completed(runs))):
            traceback.print_exception(error)
    if any(done.exception() for done in runs):
        sys.exit(1)
    if not only:
        page.write(compare(names))


if __name__ == "__main__":
    main()
