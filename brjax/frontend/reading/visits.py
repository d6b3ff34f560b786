"""The columns `groups` and `time` of repeated measures, and the errors that name their rows."""

from typing import Any

import numpy as np

from brjax.core.messages.phrases import listing
from brjax.frontend.reading.columns import Labels
from brjax.frontend.reading.rows import Rows
from brjax.frontend.reading.user_data import ColumnLike, UserData
from brjax.models.visits import NEEDS_TIME, Visits


def name_columns(
    table: UserData, correlation: str, groups: ColumnLike | None, time: ColumnLike | None
) -> dict[str, str]:
    """Return the names of the columns, by argument. A vector joins the table as a column."""
    if groups is None:
        raise ValueError("`groups` must name the column that tells the independent groups apart.")
    if time is None and correlation in NEEDS_TIME:
        raise ValueError(
            f"correlation={correlation!r} needs `time`, the column of each row's time."
        )
    given = {"groups": groups, "time": time}
    return {key: table.name_of(value, key) for key, value in given.items() if value is not None}


class VisitColumns:
    """The `visits` of the fitted rows, with the user's labels for their groups and times."""

    def __init__(self, call: dict[str, Any], rows: Rows, units: np.ndarray) -> None:
        """`units` are the rows that the model has."""
        self.correlation, self._row_labels = call["correlation"], rows.labels[units]
        self.group_name, self.time_name = call["visits"]["groups"], call["visits"].get("time")
        groups = Labels.of(rows.columns[self.group_name]).take(units)
        self.group_labels, self.time_labels, self.times = groups.levels, [], None
        if self.time_name is not None:
            times = self._in_order(rows.columns[self.time_name]).take(units)
            self.time_labels, self.times = times.levels, times.codes
        self.visits = Visits.of(groups.codes, self.times)
        if len(self.group_labels) < 2:
            raise ValueError(
                f"Column {self.group_name!r} has only the group {listing(self.group_labels)} in "
                f"{self._rows(slice(None))}. The groups are the independent units, so there must "
                "be several."
            )
        if len(repeated := self.visits.repeated_rows()):
            group, time = (codes[repeated[0]] for codes in self.visits)
            raise ValueError(
                f"Column {self.time_name!r} repeats a time within a group of {self.group_name!r}, "
                f"in {self._rows(np.unique(repeated))}. The first is the time "
                f"{self.time_labels[time]!r} in the group {self.group_labels[group]!r}. A group "
                "has at most one row for each time."
            )
        if self.correlation == "unstructured":
            self.visits.check_unstructured_size(f"Column {self.time_name!r}")

    def _in_order(self, values: np.ndarray | Labels) -> Labels:
        if not isinstance(values, Labels) or values.ordered:
            return Labels.of(values)
        if values.are_numbers:
            return values.reordered(np.argsort(values.levels).tolist())
        if self.correlation == "ar1":
            raise ValueError(
                f"Column {self.time_name!r} has the labels {listing(values.levels, 3)}, with no "
                "known order. For correlation='ar1', make it numbers or an ordered category."
            )
        return values

    def check_pairs(self, least: int) -> None:
        """Refuse a correlation that fewer than so many pairs of rows would estimate."""
        visits, need = self.visits, f"and its correlation needs at least {least}"
        if self.correlation == "unstructured":
            attendance = visits.attendance()
            counts = attendance.T @ attendance
            first, second = np.unravel_index(counts.argmin(), counts.shape)
            if counts[first, second] < least:
                rarer = min(first, second, key=lambda time: counts[time, time])
                times = listing([self.time_labels[first], self.time_labels[second]])
                raise ValueError(
                    f"Column {self.time_name!r} has the pair of times {times} in only "
                    f"{counts[first, second]:.0f} group(s), {need}. The time "
                    f"{self.time_labels[rarer]!r} is in {self._rows(visits.times == rarer)}. Merge "
                    "or drop rare times, or use correlation='ar1' or 'exchangeable'."
                )
        if self.correlation == "ar1" and (pairs := np.sum(self._lags == 1)) < least:
            raise ValueError(
                f"Column {self.time_name!r} has only {pairs} pair(s) of neighbouring times within "
                f"a group, in {self._rows(slice(None))}, {need}. Times are ranked over all the "
                "groups, so give the number of the visit if each group has its own dates."
            )
        pairs = np.sum(visits.sizes * (visits.sizes - 1) // 2)
        if self.correlation != "independence" and pairs < least:
            raise ValueError(
                f"Column {self.group_name!r} has only {pairs} pair(s) of rows within a group, "
                f"{need}."
            )

    def notes(self) -> list[str]:
        if self.correlation != "ar1" or np.mean(self._lags == 1) >= 0.5:
            return []
        return [
            f"Most successive visits are not at neighbouring values of {self.time_name!r}. Times "
            "are ranked over all the groups, so give the number of the visit if each group has "
            "its own dates."
        ]

    def facts(self) -> dict[str, str]:
        sizes = self.visits.sizes
        spread = f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else sizes[0]
        over = f" over {self.time_name}" * (self.correlation in NEEDS_TIME)
        return {
            "Groups": f"{self.group_name} ({len(sizes)}, of {spread} rows)",
            "Correlation": self.correlation + over,
        }

    @property
    def _lags(self) -> np.ndarray:
        earlier, later = self.visits.successive()
        return self.visits.times[later] - self.visits.times[earlier]

    def _rows(self, chosen: np.ndarray | slice) -> str:
        return f"the rows {listing(self._row_labels[chosen], 6)}"
