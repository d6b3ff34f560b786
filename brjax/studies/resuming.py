"""Taking from a checkpoint the results that are known to be this study's."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from brjax.core.messages.errors import warn
from brjax.core.runtime.progress import elapsed_time
from brjax.core.runtime.threads import map_threads
from brjax.numerics import trees
from brjax.studies import checkpoint
from brjax.studies.cell import Cell, is_comparable
from brjax.studies.devices import share_from_first_host
from brjax.studies.estimators import Estimator, agreement
from brjax.studies.records import Plan, Records

_OTHER_FITS = "the estimates, so the model, covariates, methods or estimands"


class Stored(NamedTuple):
    """A checkpoint's content."""

    path: Path
    plan: Plan
    records: list[Records]
    header: bytes

    @classmethod
    def read(cls, path: Path) -> "Stored | None":
        content = share_from_first_host(lambda: checkpoint.read_bytes(path))
        if not content:
            return None
        return cls(path, *checkpoint.parse(path, content), content[1 : content.index(b"\n")])

    @property
    def is_float32(self) -> bool:
        """Whether its data sets were drawn in that precision."""
        signatures = np.concatenate([own.signatures for own in self.records])
        return bool(signatures.any() and np.all(signatures == signatures.astype(np.float32)))

    def refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self.path} is from a different study (it differs in: {difference}). "
            "It is left untouched: remove it or choose another path."
        )


def resume(
    stored: Stored,
    plan: Plan,
    records: list[Records],
    cells: list[Cell],
    estimators: list[Estimator],
) -> None:
    """Fill in what the checkpoint has. Scenarios and methods are matched by their labels."""
    scenarios, methods = (_matches(plan[key], stored.plan[key]) for key in ("scenarios", "labels"))
    if difference := _planned_difference(plan, stored.plan, scenarios, methods):
        stored.refuse(difference)
    for new, old in scenarios.items():
        own, kept = records[new], stored.records[old]
        if not np.allclose(own.truth, kept.truth, 1e-12, 0):
            stored.refuse("truth")
        block = [
            kept.of_method(methods[k]) if k in methods else None for k in range(len(estimators))
        ]
        own.fill(0, kept.signatures[: kept.counts.max()], block)
        for method, place in methods.items():
            own.works[method] = set(kept.works[place])
    reused, held = (sum(own.counts.sum() for own in group) for group in (records, stored.records))
    if reused < held and any(own.done < plan["replicates"] for own in records):
        stored.refuse(
            "its methods, scenarios or replicates, of which this one would add some and drop others"
        )
    changed = 0
    for new in (new for new in scenarios if records[new].counts.any()):
        works = cells[new].works()  # before any fit, which may change what a function holds
        if difference := _computed_difference(records[new], cells[new], estimators):
            stored.refuse(difference)
        changed += _refit_unknown(stored, records[new], cells[new], estimators, works)
        records[new].add_works(works)
    if changed:
        warn(
            f"{changed} of the {reused} fits in the checkpoint {stored.path} come out differently "
            "now. The study has the new ones, as will the file if the study adds to it."
        )


def holds_all(
    plan: Plan, records: list[Records], other_plan: Plan, other_records: list[Records]
) -> bool:
    """Tell whether the first results are of the same study as the others, and include them all."""
    scenarios, methods = (_matches(plan[key], other_plan[key]) for key in ("scenarios", "labels"))
    if _planned_difference(plan, other_plan, scenarios, methods):
        return False
    shared = 0
    for new, old in scenarios.items():
        ours, theirs = records[new], other_records[old]
        drawn = slice(min(ours.counts.max(), theirs.counts.max()))
        if not (
            np.allclose(ours.truth, theirs.truth, 1e-12, 0)
            and _are_same_draws(ours.signatures[drawn], theirs.signatures[drawn], np.float32)
        ):
            return False
        for method, place in methods.items():
            works = ours.works[method], theirs.works[place]
            if not all(works) or set.intersection(*works):
                shared += min(ours.counts[method], theirs.counts[place])
    return shared == sum(theirs.counts.sum() for theirs in other_records)


def _are_same_draws(signatures: np.ndarray, stored: np.ndarray, dtype: DTypeLike) -> bool:
    precision = float(np.finfo(dtype).eps) ** 0.7
    return np.allclose(signatures, stored, precision, precision * abs(stored).max(initial=0))


def _matches(new: Sequence[object], old: Sequence[object]) -> dict[int, int]:
    return {place: old.index(label) for place, label in enumerate(new) if label in old}


def _planned_difference(
    new: Mapping[str, Any],
    old: Mapping[str, Any],
    scenarios: dict[int, int],
    methods: dict[int, int],
) -> str | None:
    def differs(key: str, matches: dict[int, int]) -> bool:
        return any(new[key][i] != old[key][j] for i, j in matches.items())

    nulls = (
        pair
        for i, j in scenarios.items()
        for pair in zip(new["null"][i], old["null"][j], strict=False)
    )
    found = {
        "seed": new["seed"] != old["seed"],
        "factors": new["factors"] != old["factors"],
        "methods": differs("methods", methods),
        "names or estimands": differs("names", scenarios),
        "intervals or interest": differs("tests", scenarios),
        "null": any(new["tests"]) and any(now not in (then, None) for now, then in nulls),
    }
    return next((name for name, is_different in found.items() if is_different), None)


def _computed_difference(records: Records, cell: Cell, estimators: list[Estimator]) -> str | None:
    """In the draws, or in most of the first fits."""
    blocks, count = cell.blocks, records.counts.max()
    for start in range(0, count, blocks.size):
        data = blocks.draw(start)
        signatures = records.signatures[start : min(start + blocks.size, count)]
        again = np.asarray(data.signature)[: len(signatures)]
        if not _are_same_draws(again, signatures, data.signature.dtype):
            return "the data sets drawn"
        for index, estimator in enumerate(estimators if start == 0 else []):
            stored = records.of_method(index)
            if len(stored.status) and not estimator.refits_agree(blocks, data, stored):
                return _OTHER_FITS
    return None


def _refit_unknown(
    stored: Stored,
    records: Records,
    cell: Cell,
    estimators: list[Estimator],
    works: list[str | None],
) -> int:
    """Replace all the fits of each method that is not known to do the same work.

    A fit that changes shows another study, unless the cause may be another version of brjax or JAX.
    Returns the number of those.
    """
    unknown = [
        k for k, work in enumerate(works) if records.counts[k] and work not in records.works[k]
    ]
    if not unknown:
        return 0
    wanted = np.where(np.isin(range(len(works)), unknown), 0, len(records.signatures))
    starts, changed = range(0, records.counts[unknown].max(), cell.blocks.size), 0
    with elapsed_time("Checking the checkpoint's fits"):
        blocks = map_threads(partial(cell.run, wanted), starts, cell.threads)
        for start, (_, block) in zip(starts, blocks, strict=True):
            for method in unknown:
                then = trees.take(records.of_method(method), slice(start, start + cell.blocks.size))
                now = trees.take(block[method], slice(len(then.status)))
                assert now is not None
                count = int(np.sum(~agreement(now, then, estimators[method].copies)))
                if count and is_comparable(works[method], records.works[method]):
                    stored.refuse(_OTHER_FITS)
                for old, new in zip(then, now, strict=True):
                    old[...] = new
                changed += count
    for method in unknown:
        records.works[method] = set()
    return changed
