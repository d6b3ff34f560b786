"""What a study keeps of each data set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brjax.numerics.status import Status, has_estimate
from brjax.studies.scenario import CAVEATS, Outcomes


@dataclass
class Records:
    """One scenario's results. The first `done` data sets are filled in."""

    truth: np.ndarray
    signatures: np.ndarray
    outcomes: Outcomes
    """With the axes method, data set and, where it applies, parameter."""
    done: int

    @classmethod
    def empty(cls, truth: np.ndarray, methods: int, replicates: int) -> "Records":
        values, counts = (methods, replicates, len(truth)), (methods, replicates)
        outcomes = Outcomes(
            np.zeros(values),
            np.zeros(values),
            np.zeros(counts, np.int8),
            np.zeros(counts, np.int32),
            np.zeros(counts, np.int8),
        )
        return cls(truth, np.zeros(replicates), outcomes, 0)

    def append(self, signatures: Any, block: list[Outcomes]) -> None:
        count = min(len(signatures), len(self.signatures) - self.done)
        rows = slice(self.done, self.done + count)
        self.signatures[rows] = signatures[:count]
        for method, outcomes in enumerate(block):
            for stored, new in zip(self.outcomes, outcomes, strict=True):
                stored[method, rows] = new[:count]
        self.done += count

    def count(self, method: int, *caveats: str) -> float:
        """The estimates with any of these caveats. NaN if that was not recorded and may matter."""
        status, bits = self.outcomes.status[method], self.outcomes.caveats[method]
        if np.any((bits < 0) & (status == Status.BOUNDARY)):
            return np.nan
        wanted = sum(2 ** list(CAVEATS).index(name) for name in caveats)
        return int(np.sum(has_estimate(status) & (bits > 0) & (bits & wanted > 0)))

    def arrays(self) -> dict[str, np.ndarray]:
        """The part that is done, by name."""
        outcomes = {name: array[:, : self.done] for name, array in self.outcomes._asdict().items()}
        return {"truth": self.truth, "signatures": self.signatures[: self.done], **outcomes}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], replicates: int) -> "Records":
        arrays = {"caveats": np.full_like(arrays["status"], -1), **arrays}
        outcomes = Outcomes(*(arrays[name] for name in Outcomes._fields))
        records = cls.empty(arrays["truth"], len(outcomes.status), replicates)
        records.append(
            arrays["signatures"], [Outcomes(*own) for own in zip(*outcomes, strict=True)]
        )
        return records
