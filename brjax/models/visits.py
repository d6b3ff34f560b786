"""Rows that are the visits of independent groups, in any order and with any visits missing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brjax.core import limits
from brjax.latent.terms import places

MAX_TIMES = 100
"""For a correlation that is free for each pair of times."""
MAX_CELLS = 2**25
NEEDS_TIME = ("ar1", "unstructured")


class Visits(NamedTuple):
    """Each row's group and time, both counted from zero. Times are ranks over all the groups."""

    groups: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, groups: ArrayLike, time: ArrayLike | None) -> "Visits":
        """Without `time`, a group's rows are taken in the order given."""
        codes = _ranks("groups", groups)
        if time is not None and np.asarray(time).dtype.kind not in "biufMm":
            raise ValueError("`time` must hold numbers or dates. For labels, give their ranks.")
        ranks = places(codes) if time is None else _ranks("time", time)
        if len(ranks) != len(codes):
            raise ValueError(f"`groups` has {len(codes)} rows, and `time` has {len(ranks)}.")
        return cls(codes, ranks.astype(np.int32))

    @classmethod
    def for_correlation(
        cls, correlation: str, groups: ArrayLike, time: ArrayLike | None
    ) -> "Visits":
        """Return the visits, if the correlation within groups can be defined on them."""
        if time is None and correlation in NEEDS_TIME:
            raise ValueError(f"correlation={correlation!r} needs each row's `time`.")
        visits = cls.of(groups, time)
        if visits.group_count < 2:
            raise ValueError("`groups` has only one level. The groups are the independent units.")
        if len(rows := visits.repeated_rows()):
            raise ValueError(f"The rows {rows[:2].tolist()} have the same group and `time`.")
        if correlation == "unstructured":
            visits.check_unstructured_size("`time`")
        return visits

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def time_count(self) -> int:
        return int(self.times.max()) + 1

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    def successive(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the earlier and the later row of each pair of a group's successive visits."""
        order = np.lexsort((self.times, self.groups))
        is_pair = self.groups[order[1:]] == self.groups[order[:-1]]
        return order[:-1][is_pair], order[1:][is_pair]

    def repeated_rows(self) -> np.ndarray:
        """Return the rows that share their group and their time with another, pair by pair."""
        pairs = np.column_stack(self.successive())
        return pairs[self.times[pairs[:, 0]] == self.times[pairs[:, 1]]].ravel()

    def attendance(self) -> np.ndarray:
        """Return a groups × times table, with 1 where there is a row and 0 elsewhere."""
        table = np.zeros((self.group_count, self.time_count))
        table[self.groups, self.times] = 1
        return table

    def check_unstructured_size(self, time_name: str) -> None:
        times, groups = self.time_count, self.group_count
        if (times > MAX_TIMES or groups * times**2 > MAX_CELLS) and limits.are_enforced():
            raise ValueError(
                f"An unstructured correlation takes at most {MAX_TIMES} times, and {MAX_CELLS:,} "
                f"groups × times². {time_name} has {times:,} values, in {groups:,} groups. Use "
                "correlation='ar1' or 'exchangeable'."
            )


def _ranks(name: str, values: ArrayLike) -> np.ndarray:
    values = np.asarray(values)
    if values.ndim != 1 or not values.size or np.any(values != values):
        raise ValueError(f"`{name}` must be a vector without missing values.")
    return np.unique(values, return_inverse=True)[1].astype(np.int32)
