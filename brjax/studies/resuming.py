"""Taking from a checkpoint the results that a study can use."""

from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from brjax.studies import checkpoint
from brjax.studies.cell import Cell
from brjax.studies.devices import share_from_first_host
from brjax.studies.estimators import Estimator
from brjax.studies.records import Records


def resume(
    path: Path,
    plan: dict[str, Any],
    records: list[Records],
    cells: list[Cell],
    estimators: list[Estimator],
) -> None:
    """Fill in what the checkpoint has. Scenarios and methods are matched by their labels."""
    if not (content := share_from_first_host(lambda: checkpoint.read_bytes(path))):
        return
    old_plan, stored = checkpoint.parse(path, content)

    def refuse(difference: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {path} is from a different study (it differs in: {difference}). "
            "It is left untouched: remove it or choose another path."
        )

    scenarios, methods = (_matches(plan[key], old_plan[key]) for key in ("scenarios", "labels"))
    if difference := _planned_difference(plan, old_plan, scenarios, methods):
        refuse(difference)
    for new, old in scenarios.items():
        if not np.allclose(records[new].truth, stored[old].truth, 1e-12, 0):
            refuse("truth")
        block = [
            stored[old].of_method(methods[k]) if k in methods else None
            for k in range(len(estimators))
        ]
        records[new].fill(0, stored[old].signatures[: stored[old].counts.max()], block)
    reused, held = (sum(own.counts.sum() for own in group) for group in (records, stored))
    if reused < held and any(own.done < plan["replicates"] for own in records):
        refuse(
            "its methods, scenarios or replicates, of which this one would add some and drop others"
        )
    for new in scenarios:
        if difference := _computed_difference(records[new], cells[new], estimators):
            refuse(difference)


def _matches(new: list[Any], old: list[Any]) -> dict[int, int]:
    return {place: old.index(label) for place, label in enumerate(new) if label in old}


def _planned_difference(
    new: dict[str, Any], old: dict[str, Any], scenarios: dict[int, int], methods: dict[int, int]
) -> str | None:
    def differs(key: str, matches: dict[int, int]) -> bool:
        return any(new[key][i] != old[key][j] for i, j in matches.items())

    found = {
        "seed": new["seed"] != old["seed"],
        "factors": new["factors"] != old["factors"],
        "methods": differs("methods", methods),
        "names or estimands": differs("names", scenarios),
        "intervals or interest": differs("tests", scenarios),
        "null": any(new["tests"]) and differs("null", scenarios),
    }
    return next((name for name, is_different in found.items() if is_different), None)


def _computed_difference(records: Records, cell: Cell, estimators: list[Estimator]) -> str | None:
    """Functions cannot be compared, so compare what they do: all draws and the first fits."""
    if not (count := records.counts.max()):
        return None
    blocks = cell.blocks
    for start in range(0, count, blocks.size):
        data = blocks.draw(start)
        signatures = records.signatures[start : min(start + blocks.size, count)]
        precision = float(np.finfo(data.signature.dtype).eps) ** 0.7
        again = np.asarray(data.signature)[: len(signatures)]
        if not np.allclose(again, signatures, precision, precision * abs(signatures).max()):
            return "the data sets drawn"
        for index, estimator in enumerate(estimators if start == 0 else []):
            stored = records.of_method(index)
            if len(stored.status) and not estimator.refits_agree(blocks, data, stored):
                return "the estimates, so the model, covariates, methods or estimands"
    return None
