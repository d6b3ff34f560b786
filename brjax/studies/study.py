"""`brjax.study`."""

import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from brjax.core.inputs import as_arrays
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.options import check_count
from brjax.core.runtime.memory import memory_to_use
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.numerics import trees
from brjax.numerics.types import PyTree
from brjax.studies import runner
from brjax.studies.cell import Cell, Settings
from brjax.studies.estimands import Estimands
from brjax.studies.estimators import estimators_of
from brjax.studies.grid import Label, as_label
from brjax.studies.hypotheses import tests_of
from brjax.studies.records import Records
from brjax.studies.reports import report
from brjax.studies.result import Study
from brjax.studies.resuming import Stored, resume
from brjax.studies.scenario import Scenario
from brjax.studies.sharing import largest_alike

MAX_STORED_ESTIMATES = 2**27


def study(
    model: AbstractModel,
    truth: PyTree,
    x: PyTree = None,
    *,
    n: int | None = None,
    methods: Mapping[str, str | Method | Callable[..., PyTree]] | Sequence[str],
    replicates: int,
    seed: int,
    checkpoint: str | PathLike[str] | None = None,
    generator: Callable[..., PyTree] | None = None,
    scenarios: Mapping[Label | tuple[Label, ...], Mapping[str, object]] | None = None,
    names: Sequence[str] | None = None,
    estimands: Mapping[str, Callable[[PyTree], PyTree]] | None = None,
    correct: bool | str = False,
    intervals: Sequence[str] = (),
    interest: str | int | Sequence[str | int] | None = None,
    null: float | Sequence[float] | Mapping[str, float] | None = None,
    chunk_size: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw data sets at `truth`, fit each by every method, and measure how the methods do.

    Data sets are spread over all devices and hosts. Each depends only on `seed` and its own number.

    Args:
        model: The model to fit, and by default to draw from. Fits of a user's model start at
            `truth`.
        truth: The true parameters.
        x: The covariates, or a JAX function `key -> x` that draws new ones for each data set.
        n: The number of units, if there is no `x`.
        methods: A dict from labels to methods, or a list of methods' names. A method may also be a
            JAX function `(y, x) -> params` or `Estimate`, or a `methods.External`.
        replicates: The number of data sets.
        seed: Decides all random numbers.
        checkpoint: A file that keeps the progress. The same call resumes from it, and one with
            more replicates, methods or scenarios adds to it.
        generator: A JAX function `(key, truth, x) -> y` that draws a whole data set in place of
            the model, as for contamination.
        scenarios: A dict from labels to dicts, each replacing some of `model`, `truth`, `x`, `n`,
            `generator` and `names`. A label is text or a number. Or a `brjax.grid`.
        names: The parameters' names, in `ravel_pytree` order.
        estimands: A dict from names to JAX functions of the parameters, shaped like `truth`. Each
            gives rows beside the parameters', with errors by the delta method.
        correct: `"median"` or `"mean"`, to correct the estimands as `brjax.focus` does.
        intervals: Kinds of intervals and tests beyond Wald's: `"profile"`, `"score"`, `"rstar"`,
            `"cox_reid"`, `"modified_profile"`; for an LMM `"satterthwaite"` and `"kenward_roger"`;
            for meta-analysis `"knapp_hartung"`.
        interest: The rows that get them, by name, key or position. By default all that can.
        null: What tests are to reject: a number, a dict by name, or one for each of `interest`.
            By default 0. A row of `intervals` that cannot be 0, such as a rate, then has no test.
        chunk_size: Data sets for each device at a time. By default chosen from their size.
        memory: The bytes of working memory for each device, by the compiler's account of
            the programs: by default 1 GiB, or a quarter of a GPU's memory. It has no effect with
            `chunk_size`.
        progress: Whether to show a bar. By default only for long work in a terminal or notebook.
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    memory = memory_to_use(memory)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    estimators = estimators_of(methods)
    if correct and (plain := [label for label, own in estimators.items() if own.method is None]):
        raise ValueError(f"`correct` needs a method's bias, and {plain[0]!r} is a function.")
    settings = Settings(list(estimators.values()), int(seed), int(replicates), chunk_size, memory)
    base = {"model": model, "truth": truth, "x": x, "n": n, "generator": generator, "names": names}
    factors, grid = _read_scenarios(scenarios, base)
    path = None if checkpoint is None else Path(checkpoint)
    stored = None if path is None else Stored.read(path)
    labels = {
        "labels": list(estimators),
        "grid": bool(scenarios),
        "factors": factors,
        "scenarios": list(grid),
    }
    # A checkpoint of float32 goes on in that precision, since the other has other random numbers.
    with call_in(_needs_float64(grid) and not (stored and stored.is_float32)):
        functions, rows, truths, tests = Estimands(estimands, correct), [], [], []
        built = [
            Scenario(own["model"], own["truth"], own["x"], own["n"], own["generator"], functions)
            for own in grid.values()
        ]
        for scenario, own in zip(built, grid.values(), strict=True):
            rows.append(_names(scenario, own["names"]))
            truths.append(_true_values(scenario, rows[-1]))
            tests.append(tests_of(scenario, rows[-1], intervals, interest, null))
        cells = [
            Cell(scenario, tested, settings, host)
            for scenario, tested, host in zip(
                built, tests, largest_alike(built, replicates), strict=True
            )
        ]
        _check_storage(settings, cells)
        plan = json.loads(json.dumps(labels | _plan(settings, cells, rows)))
        records = [
            Records.empty(values, len(estimators), replicates, len(tests))
            for values, tests in zip(truths, plan["tests"], strict=True)
        ]
        if stored is not None:
            resume(stored, plan, records, cells, settings.estimators)
        header = None if stored is None else stored.header
        runner.run(path, header, plan, records, cells, progress)
        for index, estimator in enumerate(settings.estimators):
            report(plan, records, [cell.scenario for cell in cells], index, estimator)
    return Study(plan, records)


def _needs_float64(grid: dict[Any, dict[str, Any]]) -> bool:
    xs = [as_arrays(own["x"], "x") for own in grid.values() if not callable(own["x"])]
    return needs_float64(xs, [as_arrays(own["truth"], "truth") for own in grid.values()])


def _plan(settings: Settings, cells: list[Cell], rows: list[list[str]]) -> dict[str, object]:
    return {
        "seed": settings.seed,
        "replicates": settings.replicates,
        "methods": [estimator.description for estimator in settings.estimators],
        "names": rows,
        "tests": [cell.tests.listed() for cell in cells],
        "null": [[None if np.isnan(v) else v for v in cell.tests.null.tolist()] for cell in cells],
        "plain": [
            [cell.tests.plain_kinds(own.method, cell.scenario) for own in settings.estimators]
            for cell in cells
        ],
    }


def _read_scenarios(
    scenarios: Any, base: dict[str, Any]
) -> tuple[tuple[str, ...] | None, dict[Any, dict[str, Any]]]:
    """The names of a grid's factors, and each scenario's settings under its label."""
    if scenarios is not None and not isinstance(scenarios, Mapping):
        raise TypeError("`scenarios` must be a dict from labels to dicts, or a `brjax.grid`.")
    factors, found = getattr(scenarios or None, "factors", None), {}
    for label, changes in (scenarios or {"": {}}).items():
        if not isinstance(changes, Mapping) or not changes.keys() <= base.keys():
            raise ValueError(
                f"Each of `scenarios` must be a dict with some of the keys {list(base)}; "
                f"that labelled {label!r} is not."
            )
        found[tuple(map(as_label, label)) if factors else as_label(label)] = {**base, **changes}
    return factors, found


def _names(scenario: Scenario, given: Sequence[str] | None) -> list[str]:
    names = trees.names(scenario.truth)
    if given is not None and len(given) != len(names):
        raise ValueError(f"`names` has {len(given)} entries for {len(names)} parameters.")
    names = names if given is None else [str(name) for name in given]
    derived = scenario.estimands.names(scenario.truth)
    if repeated := [name for name in derived if name in names]:
        raise ValueError(f"`estimands` has {repeated[0]!r}, which is the name of a parameter.")
    return names + derived


def _true_values(scenario: Scenario, names: list[str]) -> np.ndarray:
    values = trees.flat_on_host(scenario.truth).astype(float)
    if len(names) > len(values):
        values = np.append(values, scenario.quantities(jnp.asarray(values))[len(values) :])
    if len(infinite := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(f"The estimand {names[infinite[0]]!r} is not finite at `truth`.")
    return values


def _check_storage(settings: Settings, cells: list[Cell]) -> None:
    each = sum(len(cell.tests.null) + len(cell.tests.listed()) for cell in cells)
    if (stored := settings.replicates * len(settings.estimators) * each) > MAX_STORED_ESTIMATES:
        raise ValueError(
            f"The study would keep {stored:,} estimates; the limit is {MAX_STORED_ESTIMATES:,}. "
            "Lower `replicates`, or split it into studies with different seeds."
        )
