"""What a study keeps of each data set."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from brjax.numerics import trees
from brjax.numerics.status import Status, has_estimate
from brjax.studies.grid import Label
from brjax.studies.measures import usable
from brjax.studies.outcomes import CAVEATS, FitOutcomes


class Plan(TypedDict):
    """What a study was asked to do, as it is stored in JSON. The lists go by scenario."""

    seed: int
    replicates: int
    labels: list[Label]
    """Of the methods."""
    methods: list[str]
    """Their names with their options."""
    grid: bool
    factors: list[str] | None
    scenarios: list[Any]
    """A label each, or with factors a list of levels."""
    names: list[list[str]]
    tests: list[list[tuple[str, int]]]
    """Each test's kind and row."""
    null: list[list[float | None]]
    plain: list[list[list[str]]]
    """For each method, the kinds of test that use the plain likelihood."""


@dataclass
class Records:
    """One scenario's results."""

    truth: np.ndarray
    signatures: np.ndarray
    outcomes: FitOutcomes
    """With the axes method, data set and, where it applies, parameter or test."""
    counts: np.ndarray
    """For each method, how many of the first data sets are filled in."""
    works: list[set[str]]
    """For each method, the digests from `Cell.works` that are known to give these results."""

    @classmethod
    def empty(cls, truth: np.ndarray, methods: int, replicates: int, tests: int) -> "Records":
        values, counts = (methods, replicates, len(truth)), (methods, replicates)
        outcomes = FitOutcomes(
            np.zeros(values),
            np.zeros(values),
            np.zeros(counts, np.int8),
            np.zeros(counts, np.int32),
            np.zeros(counts, np.int8),
            np.zeros((*counts, tests, 2)),
        )
        works = [set[str]() for _ in range(methods)]
        return cls(truth, np.zeros(replicates), outcomes, np.zeros(methods, int), works)

    @property
    def done(self) -> int:
        """How many data sets every method has fitted."""
        return int(self.counts.min())

    def of_method(self, method: int) -> FitOutcomes:
        return trees.take(self.outcomes, (method, slice(self.counts[method])))

    def measured(self, method: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the method's estimates and errors, with NaN for those that measures leave out."""
        outcomes = self.of_method(method)
        return usable(outcomes.estimates, outcomes.errors, has_estimate(outcomes.status))

    def fill(self, start: int, signatures: np.ndarray, block: list[FitOutcomes | None]) -> None:
        """Add data sets from `start` on. What a method already has is kept."""
        end = min(start + len(signatures), len(self.signatures))
        self.signatures[start:end] = signatures[: end - start]
        for method, outcomes in enumerate(block):
            if outcomes is None:
                continue
            first, last = self.counts[method], min(start + len(outcomes.status), end)
            for stored, new in zip(self.outcomes, outcomes, strict=True):
                stored[method, first:last] = new[first - start : last - start]
            self.counts[method] = max(first, last)

    def add_works(self, works: list[str | None]) -> None:
        for known, work in zip(self.works, works, strict=True):
            known.update([work] if work else [])

    def has_caveat(self, method: int, *caveats: str) -> np.ndarray:
        """One for an estimate with any of them. NaN if that was not recorded and may matter."""
        outcomes = self.of_method(method)
        status, bits = outcomes.status, outcomes.caveats
        wanted = sum(2 ** list(CAVEATS).index(name) for name in caveats)
        found = has_estimate(status) & (bits > 0) & (bits & wanted > 0)
        return np.where((bits < 0) & (status == Status.BOUNDARY), np.nan, found)

    def count(self, method: int, *caveats: str) -> float:
        total = self.has_caveat(method, *caveats).sum()
        return total if np.isnan(total) else int(total)

    def arrays(self) -> dict[str, np.ndarray]:
        """The part that is filled in, by name."""
        rows = slice(self.counts.max())
        outcomes = {name: array[:, rows] for name, array in self.outcomes._asdict().items()}
        works = np.array([" ".join(sorted(known)) for known in self.works])
        own = {"signatures": self.signatures[rows], "counts": self.counts, "works": works}
        return {"truth": self.truth, **own, **outcomes}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], replicates: int) -> "Records":
        """Also from those of earlier formats, which lack some."""
        methods, done = arrays["status"].shape
        arrays = {
            "caveats": np.full_like(arrays["status"], -1),
            "pvalues": np.zeros((methods, done, 0, 2)),
            "counts": np.full(methods, done),
            "works": np.full(methods, ""),
            **arrays,
        }
        outcomes = FitOutcomes(*(arrays[name] for name in FitOutcomes._fields))
        records = cls.empty(arrays["truth"], methods, replicates, outcomes.pvalues.shape[2])
        block = [trees.take(outcomes, (k, slice(n))) for k, n in enumerate(arrays["counts"])]
        records.fill(0, arrays["signatures"], [*block])
        records.works = [set(own.split()) for own in arrays["works"]]
        return records
