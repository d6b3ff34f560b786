"""One scenario with the study's methods: the size of its blocks, and the work on each."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from brjax.core.messages.errors import warn
from brjax.core.runtime.fingerprints import IMPORTED_SOURCE
from brjax.core.runtime.memory import size_within
from brjax.core.runtime.threads import thread_count
from brjax.numerics import trees
from brjax.numerics.settings import devices
from brjax.numerics.status import Status, explain
from brjax.studies.devices import BlockRunner
from brjax.studies.estimators import Estimator
from brjax.studies.hypotheses import Tests
from brjax.studies.outcomes import FitOutcomes
from brjax.studies.scenario import DataSets, Scenario

_CHUNKS_IN_BLOCK = 16
_LEAST_BLOCKS = 10
"""So that progress is shown and saved."""
_LEAST_FITS = 256
"""In a block, to hide the cost of dispatching it."""


class Settings(NamedTuple):
    """The arguments of `study` that all scenarios share."""

    estimators: list[Estimator]
    seed: int
    replicates: int
    chunk_size: int | None
    memory: float


class Cell:
    """Draws one scenario's data sets in blocks that fit in memory, and fits them."""

    def __init__(
        self, scenario: Scenario, tests: Tests, settings: Settings, host: Scenario | None = None
    ) -> None:
        """`host` is a larger scenario, if any, whose compiled fits this one shares by padding."""
        self.scenario, self.tests, self._settings = scenario, tests, settings
        self._sized, self._padded = host or scenario, None if host is None else host.units
        self._runners: dict[int, BlockRunner] = {}
        self._copies = max(estimator.copies for estimator in settings.estimators)
        size, sized = trees.size(scenario.truth), self._sized
        # Responses and their derivatives, covariates and their whitened copy, and covariances.
        self._least_bytes = 8 * (
            self._copies * 4 * (sized.units + size) + 3 * sized.drawn_covariates + 4 * size**2
        )
        if settings.chunk_size is None and self._least_bytes > settings.memory:
            raise ValueError(
                f"One data set with its {self._copies:,} replicates needs about "
                f"{self._least_bytes:,} bytes, more than `memory` = {settings.memory:,.0f}."
            )

    @property
    def blocks(self) -> BlockRunner:
        return self._layout[0]

    @property
    def threads(self) -> int:
        return self._layout[1]

    def works(self) -> list[str | None]:
        """For each method, digests of the versions and of its work, or None if that is unknown."""
        versions = hashlib.sha256((IMPORTED_SOURCE + jax.__version__).encode()).hexdigest()[:16]
        found = [estimator.identity(self.blocks) for estimator in self._settings.estimators]
        return [f"{versions}:{hashlib.sha256(own).hexdigest()}" if own else None for own in found]

    def run(self, counts: np.ndarray, start: int) -> tuple[np.ndarray, list[FitOutcomes | None]]:
        """A block's signatures, and the outcomes of the methods whose `counts` fall short of it."""
        data = self.blocks.draw(start)
        end = min(start + self.blocks.size, self._settings.replicates)
        _check_draws(np.asarray(data.status))
        return np.asarray(data.signature), [
            self._outcomes(estimator, start, data) if count < end else None
            for estimator, count in zip(self._settings.estimators, counts, strict=True)
        ]

    def _outcomes(self, estimator: Estimator, start: int, data: DataSets) -> FitOutcomes:
        found = estimator.fit(self.blocks, start, data)
        pvalues = self.tests.pvalues(estimator.method, self.blocks, start, data, found.estimates)
        return found._replace(pvalues=pvalues)

    @cached_property
    def _layout(self) -> tuple[BlockRunner, int]:
        """It compiles the programs, so it waits for the scenario's turn."""
        estimators, _, _, chunk_size, memory = self._settings
        threads = thread_count() if all(own.is_compiled for own in estimators) else 1
        if chunk_size is not None:
            return self._blocks(chunk_size), threads
        size = max(1, min(self._wanted_size(), int(memory / threads / self._least_bytes)))
        blocks = self._blocks(size_within(memory / threads, self._memory, size, lambda: self._tile))
        if (needed := self._memory(blocks.size // len(devices()))) > memory:
            warn(f"One data set needs {needed:,} bytes, more than `memory` = {memory:,.0f}.")
        return blocks, int(np.clip(memory // max(needed, 1), 1, threads))

    @cached_property
    def _tile(self) -> int:
        """The number of data sets that are fitted together."""
        return self._sized.tile(own.method for own in self._settings.estimators)

    def _wanted_size(self) -> int:
        estimators, copies = self._settings.estimators, self._copies
        size = max(self._tile, 8 // copies) * (_CHUNKS_IN_BLOCK if copies == 1 else 2)
        is_compiled = all(estimator.is_compiled for estimator in estimators)
        least = -(-_LEAST_FITS // copies) if is_compiled else 1
        return min(size, max(-(-self._share // _LEAST_BLOCKS), least))

    @property
    def _share(self) -> int:
        return -(-self._settings.replicates // len(devices()))

    def _blocks(self, most: int) -> BlockRunner:
        """Even ones, of at most so many data sets a device."""
        size = -(-self._share // -(-self._share // most))
        if size not in self._runners:
            seed, replicates = self._settings.seed, self._settings.replicates
            self._runners[size] = BlockRunner(self.scenario, seed, replicates, size, self._padded)
        return self._runners[size]

    def _memory(self, size: int) -> int:
        blocks, works = self._blocks(size), []
        for estimator in self._settings.estimators:
            estimates = np.zeros((blocks.size, len(self.tests.null)))
            works += self.tests.works(estimator.method, blocks, estimates)
            works += [(estimator.work(blocks), ())] if estimator.is_compiled else []
        return blocks.memory(works)


def is_comparable(work: str | None, stored: set[str]) -> bool:
    """Whether the same versions made both, so that only the user can have changed the work."""
    return work is not None and any(own.split(":")[0] == work.split(":")[0] for own in stored)


def _check_draws(status: np.ndarray) -> None:
    if np.any(status == Status.OUT_OF_RANGE):
        raise ValueError("The model is not finite at `truth`. Check it, and `x` for NaN.")
    if np.any(status != Status.CONVERGED):
        raise ValueError(f"Cannot draw data at `truth`. {explain(Status.BAD_MASS, ())}")
