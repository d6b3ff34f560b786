"""What a study returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.options import check_alpha
from brjax.studies import checkpoint
from brjax.studies.records import Plan, Records
from brjax.studies.tables import Part, lacking_intervals, latex_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """The results of `brjax.study`.

    Tables are labelled by method and parameter, and before them by scenario or by a grid's factors.
    """

    def __init__(self, plan: Plan, records: list[Records]) -> None:
        self._plan, self._records = plan, records

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Open a study's checkpoint, without the code that ran it.

        If the study was interrupted, this gives the fits that are finished, and warns. Each method
        in each scenario is then measured over the data sets that it has fitted, and is left out if
        it has fitted none.
        """
        plan, records = checkpoint.parse(Path(path), b"+" + Path(path).read_bytes())
        study, replicates = cls(plan, records), plan["replicates"]
        if not study._parts():
            raise ValueError(f"{path} holds no fit yet. Run the study to finish it.")
        if unfinished := [part for part in study._planned_parts() if part.unfinished]:
            counts = (f"{part.key!r} has {len(part.outcomes.status)}" for part in unfinished)
            warn(
                f"The study in {path} is unfinished: of its {replicates} data sets, "
                f"{listing(counts)}. The measures are over the finished fits, and the table counts "
                "the others as `unfinished`. Run the study to finish it."
            )
        return study

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each data set, NaN where a fit failed; `estimates[label]` is one method's."""
        return self._by_data_set("estimates")

    @property
    def standard_errors(self) -> pd.DataFrame:
        """Laid out like `estimates`."""
        return self._by_data_set("errors")

    @property
    def status(self) -> pd.DataFrame:
        """Each fit's `Status`, as an integer."""
        return self._by_data_set("status")

    def table(
        self,
        alpha: float = 0.05,
        null: float | Sequence[float] | Mapping[str, float] | None = None,
        interval: str = "wald",
    ) -> pd.DataFrame:
        """Performance over the fits that succeeded, each measure with its `*_mcse`.

        | column | meaning |
        |---|---|
        | `truth` | the true value |
        | `bias`, `median_bias` | the estimates' mean and median, minus the truth |
        | `variance`, `rmse` | their variance, and their root mean squared error |
        | `underestimation` | the share below the truth |
        | `mean_se` | the mean standard error |
        | `coverage`, `interval_length` | of the intervals of level 1 − `alpha` |
        | `rejection` | the share of tests that reject `null` |
        | `failed` | the number of data sets without a finite estimate of this row |
        | `boundary` | the number with an estimate on the boundary, which count as successes |
        | `failed_replicates` | simulated data sets that failed inside the successful fits |
        | `unadjusted` | the number whose equation had no root, so that a plainer estimate stands |
        | `failed_tests` | only if there are any: the number with an estimate but no interval |
        | `unfinished` | only if a row's fits were interrupted: the number still to be fitted |

        Every measure leaves out the `failed`. Wald's interval needs a standard error that is finite
        and not negative, so `mean_se`, `coverage`, `interval_length` and `rejection` leave out its
        `failed_tests` too.

        Args:
            alpha: The tests' level.
            null: For Wald's tests: a number, one for each row, or a dict by name. By default the
                study's.
            interval: `"wald"`, or one of the study's `intervals`. For those the table has the rows
                of `interest`, and no lengths. `failed_tests` then counts the estimates that lack a
                p-value at the truth or at `null`. `plain_likelihood` marks a method that has no
                likelihood of its own for this kind.
        """
        check_alpha(alpha)
        parts = self._parts(interval)
        tables = {part.key: part.table(alpha, null, interval) for part in parts}
        if any(part.unfinished for part in parts):
            for part in parts:
                tables[part.key]["unfinished"] = part.unfinished
        table = self._joined(tables)
        has_gaps = interval != "wald" or lacking_intervals(table).any()
        return table if has_gaps else table.drop(columns="failed_tests")

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario, method, data set and parameter.

        Beside the labels it has `truth`, `estimate`, `se`, `status` and `unadjusted`. Each kind in
        `intervals` adds p-values at the truth and at `null`, such as `profile_p_truth` and
        `profile_p_null`. A factor with the name of one of these gets the prefix `scenario_`.
        """
        frame = self._joined({part.key: part.long_frame() for part in self._parts()})
        names = [f"scenario_{name}" if name in frame else name for name in frame.index.names]
        return frame.reset_index(names=names)

    def to_latex(
        self,
        measures: Sequence[str] = ("bias", "rmse", "coverage"),
        *,
        digits: int = 3,
        **options: Any,
    ) -> str:
        """A `tabular` of some measures, with Monte Carlo errors in brackets. It needs booktabs.

        Any counts of fits left out or unadjusted are added. `options` are those of `table`.
        """
        return latex_table(self.table(**options), measures, digits)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        kind: str = "points",
        measure: str | None = None,
        parameter: str | None = None,
        x: str | None = None,
        col: str | None = None,
        interval: str = "wald",
    ) -> "Figure":
        """Plot the performance, with two Monte Carlo errors. Returns the Matplotlib figure.

        Args:
            alpha: The tests' level.
            kind: `"points"`, for the bias and coverage of every row; `"lines"`, for a measure over
                a factor, with a curve for each method; or `"zipper"`, for each data set's Wald
                interval, ranked by how far it is from the truth.
            measure: For lines, a column of `table`. By default the bias.
            parameter: The only one to show. By default each has a row of panels.
            x: For lines, the factor along the horizontal axis. By default the first.
            col: The factor that gives the columns of panels. Any others give their rows.
            interval: As for `table`.
        """
        from brjax.studies import plots

        check_choice("kind", kind, ("points", "lines", "zipper"))
        table = plots.only(self.table(alpha, interval=interval), parameter)
        if kind == "lines":
            return plots.plot_lines(table, alpha, measure or "bias", x, col)
        if measure is not None or x is not None:
            raise ValueError("`measure` and `x` are for kind='lines'.")
        if kind == "points":
            return plots.plot_study(table, alpha)
        check_choice("interval", interval, ("wald",))
        frame = self._joined({part.key: part.intervals() for part in self._parts()})
        return plots.plot_zipper(plots.only(frame, parameter), table, alpha, col)

    def __repr__(self) -> str:
        plan, is_unfinished = self._plan, any(part.unfinished for part in self._planned_parts())
        state = ", unfinished" if is_unfinished else ""
        return f"<Study: {plan['replicates']} data sets, methods {plan['labels']}{state}>"

    def __reduce__(self) -> tuple[object, ...]:
        # Pickles name `_restore` and hold the checkpoint's arrays, so they outlive this class.
        return _restore, (checkpoint.VERSION, self._plan, [own.arrays() for own in self._records])

    def _levels(self) -> list[str]:
        plan = self._plan
        return [*(plan["factors"] or (["scenario"] if plan["grid"] else [])), "method"]

    def _parts(self, interval: str = "wald") -> list[Part]:
        plan = self._plan
        kinds = dict.fromkeys(kind for tests in plan["tests"] for kind, _ in tests)
        if interval != "wald" and interval not in kinds:
            raise ValueError(
                f"`interval` must be one of {['wald', *kinds]}, not {interval!r}. The study's "
                "`intervals` decide which there are."
            )
        return [part for part in self._planned_parts() if len(part.outcomes.status)]

    def _planned_parts(self) -> list[Part]:
        plan = self._plan
        return [
            Part(plan, records, scenario, method)
            for scenario, records in enumerate(self._records)
            for method in range(len(plan["labels"]))
        ]

    def _joined(self, parts: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts, names=self._levels())

    def _by_data_set(self, field: str) -> pd.DataFrame:
        parts = {}
        for part in self._parts():
            values = getattr(part.outcomes, field)
            parts[part.key] = (
                pd.Series(values) if values.ndim == 1 else pd.DataFrame(values, columns=part.names)
            )
        levels = self._levels() + ([] if field == "status" else ["parameter"])
        return pd.concat(parts, axis=1, names=levels).rename_axis("replicate")


def _restore(version: int, plan: Plan, groups: list[dict[str, np.ndarray]]) -> Study:
    if version > checkpoint.VERSION:
        raise ValueError(f"This study was saved by a newer brjax (format {version}). Upgrade.")
    return Study(*checkpoint.restored(plan, groups))
