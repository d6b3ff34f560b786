"""What a study returns."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brjax.numerics.status import Status, has_estimate
from brjax.studies import checkpoint
from brjax.studies.measures import measure_defined
from brjax.studies.records import Records


class Study:
    """The results of `brjax.study`.

    Tables are labelled by method and parameter, and before them by scenario if there is a grid.
    """

    def __init__(self, plan: dict[str, Any], records: list[Records]) -> None:
        self._plan, self._records = plan, records

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Open the checkpoint of a finished study, without the code that ran it."""
        plan, records = checkpoint.parse(Path(path), b"+" + Path(path).read_bytes())
        done = sum(own.done for own in records)
        total = len(records) * plan["replicates"]
        if done < total:
            raise ValueError(
                f"{path} holds {done} of {total} data sets. Run the study to finish it."
            )
        return cls(plan, records)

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

    def table(self, alpha: float = 0.05, null: Any = 0.0) -> pd.DataFrame:
        """Performance over the fits that succeeded, each measure with its `*_mcse`.

        | column | meaning |
        |---|---|
        | `truth` | the true value |
        | `bias`, `median_bias` | the estimates' mean and median, minus the truth |
        | `variance`, `rmse` | their variance, and their root mean squared error |
        | `underestimation` | the share below the truth |
        | `mean_se` | the mean standard error |
        | `coverage`, `interval_length` | of Wald intervals of level 1 − `alpha` |
        | `rejection` | the share of Wald tests that reject `null`, a number or one a parameter |
        | `failed` | the number of data sets without an estimate |
        | `boundary` | the number with an estimate on the boundary, which count as successes |
        | `failed_replicates` | simulated data sets that failed inside the successful fits |
        | `unadjusted` | the number whose equation had no root, so that a plainer estimate stands |
        """
        if not 0 < alpha < 1:
            raise ValueError(f"`alpha` must lie between 0 and 1, not {alpha!r}.")
        parts = {}
        for key, names, records, method in self._cells():
            if np.shape(null) not in ((), (len(names),)):
                raise ValueError(f"`null` must be one number, or {len(names)} of them.")
            estimates, errors, status, inner = (array[method] for array in records.outcomes[:4])
            good = has_estimate(status)
            columns: dict[str, Any] = {"truth": records.truth}
            found = measure_defined(estimates[good], errors[good], records.truth, alpha, null)
            failed = int(np.sum(~good))
            for name, (value, mcse) in {
                **found,
                "failed": (failed, (failed * good.mean()) ** 0.5),
            }.items():
                columns[name], columns[f"{name}_mcse"] = value, mcse
            columns["boundary"] = int(np.sum(status == Status.BOUNDARY))
            columns["failed_replicates"] = int(inner[good].sum())
            columns["unadjusted"] = records.count(method, "unadjusted", "on_covariance_scale")
            parts[key] = pd.DataFrame(columns, names)
        return pd.concat(parts, names=[*self._levels(), "parameter"])

    def plot(self, alpha: float = 0.05) -> Any:
        """Plot bias and coverage with their Monte Carlo errors. Returns the Matplotlib figure."""
        from brjax.studies.plots import plot_study

        return plot_study(self.table(alpha), alpha)

    def __repr__(self) -> str:
        return f"<Study: {self._plan['replicates']} data sets, methods {self._plan['labels']}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles name `_restore` and hold the checkpoint's arrays, so they outlive this class.
        return _restore, (checkpoint.VERSION, self._plan, [own.arrays() for own in self._records])

    def _levels(self) -> list[str]:
        return ["scenario", "method"] if self._plan["grid"] else ["method"]

    def _cells(self) -> list[tuple[Any, list[str], Records, int]]:
        plan = self._plan
        return [
            ((scenario, label) if plan["grid"] else label, names, records, method)
            for scenario, names, records in zip(
                plan["scenarios"], plan["names"], self._records, strict=True
            )
            for method, label in enumerate(plan["labels"])
        ]

    def _by_data_set(self, field: str) -> pd.DataFrame:
        parts = {}
        for key, names, records, method in self._cells():
            values = getattr(records.outcomes, field)[method]
            parts[key] = (
                pd.Series(values) if values.ndim == 1 else pd.DataFrame(values, columns=names)
            )
        levels = self._levels() + ([] if field == "status" else ["parameter"])
        return pd.concat(parts, axis=1, names=levels).rename_axis("replicate")


def _restore(version: int, plan: dict[str, Any], groups: list[dict[str, np.ndarray]]) -> Study:
    if version > checkpoint.VERSION:
        raise ValueError(f"This study was saved by a newer brjax (format {version}). Upgrade.")
    return Study(plan, [Records.from_arrays(arrays, plan["replicates"]) for arrays in groups])
