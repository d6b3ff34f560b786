"""What a study keeps of each data set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brjax.studies.scenario import Outcomes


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

    def arrays(self) -> dict[str, np.ndarray]:
        """The part that is done, by name."""
        outcomes = {name: array[:, : self.done] for name, array in self.outcomes._asdict().items()}
        return {"truth": self.truth, "signatures": self.signatures[: self.done], **outcomes}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], replicates: int) -> "Records":
        outcomes = Outcomes(*(arrays[name] for name in Outcomes._fields))
        records = cls.empty(arrays["truth"], len(outcomes.status), replicates)
        records.append(
            arrays["signatures"], [Outcomes(*own) for own in zip(*outcomes, strict=True)]
        )
        return records
