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
from brjax.studies.resuming import holds_all

_SAVE_SECONDS = 1.0


def run(
    path: Path | None,
    header: bytes | None,
    plan: Plan,
    records: list[Records],
    cells: list[Cell],
    progress: bool | None,
) -> None:
    """Fill in the records. `header` is that of the checkpoint from which they were resumed."""
    # A link is followed, since a save would replace it and leave its target behind.
    target = path.resolve() if path is not None and jax.process_index() == 0 else None
    saver = _Saver(target, header, plan, records)
    if target is not None:
        checkpoint.clear_up(target)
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


class _Overtaken(Exception):
    """Another process has saved all that this one has, and more."""


class _Saver:
    """Saves often, but never for more than about a twentieth of the time."""

    def __init__(
        self, path: Path | None, header: bytes | None, plan: Plan, records: list[Records]
    ) -> None:
        self._path, self._plan, self._records, self._due = path, plan, records, 0.0
        self._header, self._has_warned = header, False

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
                check = partial(self._check_nothing_is_lost, self._path)
                self._header = checkpoint.write(self._path, self._plan, self._records, check)
        except _Overtaken:
            pass
        except OSError as error:
            return error
        return None

    def _check_nothing_is_lost(self, path: Path) -> None:
        """Raise an exception if the file has changed, and holds anything that this study lacks."""
        if checkpoint.header_of(path) in (None, self._header):
            return
        try:
            theirs = checkpoint.parse(path, checkpoint.read_bytes(path))
        except ValueError:
            raise FileExistsError("it has been damaged or replaced by another file") from None
        if holds_all(self._plan, self._records, *theirs):
            return
        if holds_all(*theirs, self._plan, self._records):
            raise _Overtaken
        raise FileExistsError("another study has saved its own results there")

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
