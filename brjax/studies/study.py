"""`brjax.study`."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from brjax.core.errors import warn
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.core.options import check_count, check_positive
from brjax.core.threads import thread_count
from brjax.numerics import trees
from brjax.numerics.status import explain, has_estimate
from brjax.studies import runner
from brjax.studies.devices import Blocks
from brjax.studies.records import Records
from brjax.studies.result import Study
from brjax.studies.scenario import CAVEATS, Scenario

MAX_STORED_ESTIMATES = 2**27


def study(
    model: AbstractModel,
    truth: Any,
    x: Any = None,
    *,
    n: int | None = None,
    methods: Mapping[str, str | Method] | Sequence[str],
    replicates: int,
    seed: int,
    checkpoint: str | PathLike[str] | None = None,
    generator: Callable[..., Any] | None = None,
    scenarios: Mapping[Any, Mapping[str, Any]] | None = None,
    names: Sequence[str] | None = None,
    chunk_size: int | None = None,
    memory: float = 2**30,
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
        methods: A dict from labels to methods, or a list of methods' names.
        replicates: The number of data sets.
        seed: Decides all random numbers.
        checkpoint: A file that keeps the progress. The same call resumes from it.
        generator: A JAX function `(key, truth, x) -> y` that draws a whole data set in place of
            the model, as for contamination.
        scenarios: A dict from labels to dicts, each replacing some of `model`, `truth`, `x`, `n`,
            `generator` and `names`. A label is text or a number.
        names: The parameters' names, in `ravel_pytree` order.
        chunk_size: Data sets for each device at a time. By default chosen from their size.
        memory: The bytes of working memory that this choice may plan on, for each device.
        progress: Whether to show a bar. By default only for long work in a terminal or notebook.
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    check_positive("memory", memory)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    labelled = label_methods(methods)
    estimators = list(labelled.values())
    base = {"model": model, "truth": truth, "x": x, "n": n, "generator": generator, "names": names}
    grid = {_plain(label): _merge(base, own) for label, own in (scenarios or {"": {}}).items()}
    settings = [Scenario(*(own[key] for key in list(base)[:-1])) for own in grid.values()]
    truths = [trees.flat_on_host(scenario.truth).astype(float) for scenario in settings]
    if (stored := replicates * len(labelled) * sum(map(len, truths))) > MAX_STORED_ESTIMATES:
        raise ValueError(
            f"The study would keep {stored:,} estimates; the limit is {MAX_STORED_ESTIMATES:,}. "
            "Lower `replicates`, or split it into studies with different seeds."
        )
    plan = {
        "seed": int(seed),
        "replicates": int(replicates),
        "labels": list(labelled),
        "methods": [method._describe() for method in estimators],
        "grid": bool(scenarios),
        "scenarios": list(grid),
        "names": [
            _names(s.truth, own["names"]) for s, own in zip(settings, grid.values(), strict=True)
        ],
    }
    plan = json.loads(json.dumps(plan))

    share = -(-replicates // jax.device_count())
    blocks = []
    for scenario in settings:
        size, most = (
            (chunk_size, math.inf) if chunk_size else scenario.block_size(estimators, memory)
        )
        size = -(-share // -(-share // min(size, share)))  # even blocks
        blocks.append(Blocks(scenario, seed, size, int(min(thread_count(), most / size))))
    records = [Records.empty(flat, len(labelled), replicates) for flat in truths]
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None:
        records = runner.resume(path, plan, records, blocks, estimators)
    runner.run(path, plan, records, blocks, estimators, progress)
    _report_failures(plan, records, settings, estimators)
    return Study(plan, records)


def label_methods(methods: Any) -> dict[Any, Method]:
    if isinstance(methods, str | Method):
        methods = [methods]
    if not isinstance(methods, Mapping):
        listed = [resolve(method) for method in methods]
        methods = {method.name: method for method in listed}
        if len(methods) < len(listed):
            raise ValueError("Two of `methods` have the same name: give a dict with labels.")
    if not methods:
        raise ValueError("`methods` is empty.")
    return {_plain(label): resolve(method) for label, method in methods.items()}


def _plain(label: Any) -> str | int | float:
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | int | float):
        raise TypeError(f"A label must be text or a number, not {label!r}.")
    return label


def _merge(base: dict[str, Any], changes: Any) -> dict[str, Any]:
    if not isinstance(changes, Mapping) or not changes.keys() <= base.keys():
        raise ValueError(f"Each of `scenarios` must be a dict with some of the keys {list(base)}.")
    return {**base, **changes}


def _names(truth: Any, given: Sequence[str] | None) -> list[str]:
    names = trees.names(truth)
    if given is not None and len(given) != len(names):
        raise ValueError(f"`names` has {len(given)} entries for {len(names)} parameters.")
    return names if given is None else [str(name) for name in given]


def _report_failures(
    plan: dict[str, Any], records: list[Records], settings: list[Scenario], methods: list[Method]
) -> None:
    for index, (label, method) in enumerate(zip(plan["labels"], methods, strict=True)):
        status = np.concatenate([own.outcomes.status[index] for own in records])
        if len(failed := status[~has_estimate(status)]):
            remedies = set.intersection(*(scenario.remedies(method) for scenario in settings))
            commonest = explain(int(np.bincount(failed).argmax()), remedies)
            warn(
                f"Method {label!r} failed on {len(failed)} of {len(status)} data sets, which its "
                f"measures leave out. Most often: {commonest}"
            )
        for name, text in CAVEATS.items():
            if count := int(np.nansum([own.count(index, name) for own in records])):
                warn(f"On {count} of {len(status)} data sets, method {label!r} {text}.")
