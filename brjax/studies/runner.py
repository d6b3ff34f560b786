"""Running a study block by block, with progress and checkpoints."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import jax

from brjax.core.messages.errors import warn
from brjax.core.runtime.progress import QUIET_SECONDS, is_watched
from brjax.core.runtime.threads import map_threads
from brjax.studies import checkpoint
from brjax.studies.cell import Cell
from brjax.studies.records import Plan, Records

_SAVE_SECONDS = 1.0


def run(
    path: Path | None,
    plan: Plan,
    records: list[Records],
    cells: list[Cell],
    progress: bool | None,
) -> None:
    """Fill in the records."""
    saver = _Saver(path if jax.process_index() == 0 else None, plan, records)
    replicates, done = plan["replicates"], sum(own.done for own in records)
    unfinished = [(r, cell) for r, cell in zip(records, cells, strict=True) if r.done < replicates]
    if not unfinished:
        return
    saver.start()
    with _progress_bar(len(records) * replicates, done, progress) as advance:
        try:
            for own, cell in unfinished:
                starts = range(own.done, replicates, cell.blocks.size)
                blocks = map_threads(partial(cell.run, own.counts.copy()), starts, cell.threads)
                with nullcontext() if path is None else _noting_works(own, cell):
                    for start, found in zip(starts, blocks, strict=True):
                        own.fill(start, *found)
                        advance(own.done - start)
                        saver.save_when_due()
        finally:
            if sum(own.done for own in records) > done:
                saver.save_last()


@contextmanager
def _noting_works(records: Records, cell: Cell) -> Iterator[None]:
    """Afterwards too, since running a function may change what it holds, such as a generator."""
    records.add_works(cell.works())
    try:
        yield
    finally:
        records.add_works(cell.works())


class _Saver:
    """Saves often, but never for more than about a twentieth of the time."""

    def __init__(self, path: Path | None, plan: Plan, records: list[Records]) -> None:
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


@contextmanager
def _progress_bar(
    total: int, done: int, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    if not (is_watched() if progress is None else progress) or jax.process_index() > 0:
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if progress else QUIET_SECONDS
    with tqdm(total=total, initial=done, unit=" data sets", delay=delay) as bar:
        yield bar.update
