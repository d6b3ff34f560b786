"""Running a study block by block, with progress and checkpoints."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from brjax.core.errors import warn
from brjax.core.method import Method
from brjax.core.progress import QUIET_SECONDS, is_watched
from brjax.core.threads import map_threads
from brjax.numerics.status import Status, explain
from brjax.studies import checkpoint
from brjax.studies.devices import Blocks, share_from_first_host
from brjax.studies.records import Records

_SAVE_SECONDS = 1.0


def resume(
    path: Path,
    plan: dict[str, Any],
    fresh: list[Records],
    blocks: list[Blocks],
    methods: list[Method],
) -> list[Records]:
    """The records in the checkpoint, if there is one and it belongs to this study."""
    content = share_from_first_host(lambda: checkpoint.read_bytes(path))
    if not content:
        return fresh
    stored_plan, stored = checkpoint.parse(path, content)
    difference = next((key for key in plan if stored_plan[key] != plan[key]), None)
    for old, new, own in zip(stored, fresh, blocks, strict=False):
        difference = difference or _difference(old, new, own, methods)
    if difference:
        raise ValueError(
            f"The checkpoint {path} is from a different study (it differs in: {difference}). "
            "It is left untouched: remove it or choose another path."
        )
    return stored


def _difference(old: Records, new: Records, blocks: Blocks, methods: list[Method]) -> str | None:
    """Functions cannot be compared, so compare what they do: all draws and the first fits."""
    if not np.array_equal(old.truth, new.truth):
        return "truth"
    for start in range(0, old.done, blocks.size):
        data = blocks.draw(start)
        signatures = old.signatures[start : min(start + blocks.size, old.done)]
        precision = float(np.finfo(data.signature.dtype).eps) ** 0.7
        again = np.asarray(data.signature)[: len(signatures)]
        if not np.allclose(again, signatures, precision, precision * abs(signatures).max()):
            return "the data sets drawn"
        for index, method in enumerate(methods if start == 0 else []):
            refit = blocks.fit(method, 0, data)
            for now, then in zip(refit[:2], old.outcomes[:2], strict=True):
                errors = old.outcomes.errors[index, : len(again)]
                rows = slice(len(again))
                # Iterations on discrete draws stop anywhere within their Monte Carlo error, and
                # another release may mend a few fits. Another model would change nearly all.
                noise = method._copies() ** -0.5 / 4 if method._copies() else 0
                slack = np.nan_to_num(errors) * (1e-4 + 1e3 * precision + noise)
                same = np.isclose(now[rows], then[index, rows], 1e-6, slack, equal_nan=True)
                if same.all(1).mean() < 0.75:
                    return "the estimates, so the model, covariates or methods"
    return None


def run(
    path: Path | None,
    plan: dict[str, Any],
    records: list[Records],
    blocks: list[Blocks],
    methods: list[Method],
    progress: bool | None,
) -> None:
    """Fill in the records."""
    saver = _Saver(path if jax.process_index() == 0 else None, plan, records)
    total, done = len(records) * plan["replicates"], sum(own.done for own in records)
    if done < total:
        saver.start()
    with _progress_bar(total, done, progress) as bar:
        try:
            for own, block in zip(records, blocks, strict=True):
                starts = range(own.done, plan["replicates"], block.size)
                for found in map_threads(
                    partial(_run_block, block, methods), starts, block.threads
                ):
                    start = own.done
                    own.append(*found)
                    bar.update(own.done - start)
                    saver.save_when_due()
        finally:
            if sum(own.done for own in records) > done:
                saver.save_last()


def _run_block(block: Blocks, methods: list[Method], start: int) -> tuple[np.ndarray, list[Any]]:
    data = block.draw(start)
    _check_draws(np.asarray(data.status))
    return np.asarray(data.signature), [block.fit(method, start, data) for method in methods]


class _Saver:
    """Saves often, but never for more than about a twentieth of the time."""

    def __init__(self, path: Path | None, plan: dict[str, Any], records: list[Records]) -> None:
        self._path, self._plan, self._records, self._due = path, plan, records, 0.0
        self._has_warned = False

    def start(self) -> None:
        if self._path is not None:
            checkpoint.prepare(self._path)
            self.save()

    def save(self) -> None:
        if (error := self._try()) and not self._has_warned:
            self._has_warned = True
            warn(f"The checkpoint {self._path} was not saved ({error}). The study goes on.")

    def save_last(self) -> None:
        for pause in (0, 0.1, 0.5):  # on Windows a reader holds the file
            time.sleep(pause)
            if not (error := self._try()):
                return
        warn(f"The checkpoint {self._path} lacks the study's last results ({error}).")

    def _try(self) -> OSError | None:
        try:
            if self._path is not None:
                checkpoint.write(self._path, self._plan, self._records)
        except OSError as error:
            return error
        return None

    def save_when_due(self) -> None:
        if (began := time.monotonic()) >= self._due:
            self.save()
            self._due = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - began))


def _check_draws(status: np.ndarray) -> None:
    if np.any(status == Status.OUT_OF_RANGE):
        raise ValueError("The model is not finite at `truth`. Check it, and `x` for NaN.")
    if np.any(status != Status.CONVERGED):
        raise ValueError(f"Cannot draw data at `truth`. {explain(Status.BAD_MASS, ())}")


def _progress_bar(total: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    shown = (is_watched() if progress is None else progress) and jax.process_index() == 0
    delay = 0 if progress else QUIET_SECONDS
    return tqdm(total=total, initial=done, unit=" data sets", disable=not shown, delay=delay)
