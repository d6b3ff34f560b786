"""The tables of one method in one scenario, and a study's table in LaTeX."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from brjax.core.estimates import latex
from brjax.core.options import check_count
from brjax.numerics.status import Status, has_estimate
from brjax.studies.hypotheses import null_values
from brjax.studies.measures import MEASURES, measure, share_known
from brjax.studies.records import Plan, Records

_UNADJUSTED = ("unadjusted", "on_covariance_scale")
OF_INTERVALS = ("mean_se", "coverage", "interval_length", "rejection")
"""The measures that need a standard error or a test."""


class Part:
    """The results of one method in one scenario."""

    def __init__(self, plan: Plan, records: Records, scenario: int, method: int) -> None:
        own, label = plan["scenarios"][scenario], plan["labels"][method]
        self.key = (*own, label) if plan["factors"] else (own, label) if plan["grid"] else label
        self.names, self.outcomes = plan["names"][scenario], records.of_method(method)
        self._tests, self._null = plan["tests"][scenario], np.array(plan["null"][scenario], float)
        self._plain, self._records, self._method = plan["plain"][scenario][method], records, method
        self.unfinished = plan["replicates"] - len(self.outcomes.status)

    def table(
        self,
        alpha: float,
        null: Any,
        interval: str,
    ) -> pd.DataFrame:
        null = self._null if null is None else null_values(null, 0 * self._null, self.names)
        outcomes, truth = self.outcomes, self._records.truth
        good, (estimates, errors) = has_estimate(outcomes.status), self.measured()
        failed = np.isnan(estimates).sum(0)
        measures = measure(estimates, errors, truth, alpha, null)
        measures["failed"] = failed, np.sqrt(failed * (1 - failed / len(estimates)))
        columns: dict[str, object] = {"truth": truth}
        for name, pair in measures.items():
            columns[name], columns[f"{name}_mcse"] = pair
        columns["boundary"] = int(np.sum(outcomes.status == Status.BOUNDARY))
        columns["failed_replicates"] = int(outcomes.failed_replicates[good].sum())
        columns["unadjusted"] = self._records.count(self._method, *_UNADJUSTED)
        columns["failed_tests"] = np.isnan(errors).sum(0) - failed
        table = pd.DataFrame(columns, pd.Index(self.names, name="parameter"))
        return table if interval == "wald" else self._with_tests(table, alpha, null, interval)

    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        return self._records.measured(self._method)

    def _with_tests(
        self, table: pd.DataFrame, alpha: float, null: np.ndarray, kind: str
    ) -> pd.DataFrame:
        rows, pvalues = self._pvalues(kind)
        if not np.array_equal(null[rows], self._null[rows], equal_nan=True):
            raise ValueError(
                f"The {kind!r} tests were of the study's own `null`. Run it with this one."
            )
        pvalues, table = pvalues[has_estimate(self.outcomes.status)], table.iloc[rows].copy()
        at_truth, at_null = np.moveaxis(pvalues, -1, 0)
        table["coverage"], table["coverage_mcse"] = share_known(at_truth >= alpha, at_truth)
        table["rejection"], table["rejection_mcse"] = share_known(at_null < alpha, at_null)
        table[["interval_length", "interval_length_mcse"]] = np.nan
        failed = np.sum(np.isnan(at_truth) | np.isnan(at_null) & ~np.isnan(null[rows]), 0)
        return table.assign(failed_tests=failed, plain_likelihood=kind in self._plain)

    def _pvalues(self, kind: str) -> tuple[list[int], np.ndarray]:
        """The rows that were tested, and their p-values."""
        places = [place for place, (own, _) in enumerate(self._tests) if own == kind]
        rows, pvalues = (
            [self._tests[place][1] for place in places],
            self.outcomes.pvalues[:, places],
        )
        pvalues[:, np.isnan(self._null[rows]), 1] = np.nan
        return rows, pvalues

    def long_frame(self) -> pd.DataFrame:
        outcomes, shape = self.outcomes, self.outcomes.estimates.shape
        columns = {
            "truth": self._records.truth,
            "estimate": outcomes.estimates,
            "se": outcomes.errors,
            "status": outcomes.status[:, None],
            "unadjusted": self._records.has_caveat(self._method, *_UNADJUSTED)[:, None],
        }
        for kind in dict.fromkeys(kind for kind, _ in self._tests):
            (rows, found), pvalues = self._pvalues(kind), np.full((*shape, 2), np.nan)
            pvalues[:, rows] = found
            columns |= {f"{kind}_p_truth": pvalues[..., 0], f"{kind}_p_null": pvalues[..., 1]}
        index = pd.MultiIndex.from_product(
            [range(shape[0]), self.names], names=["replicate", "parameter"]
        )
        return pd.DataFrame(
            {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index
        )

    def intervals(self) -> pd.DataFrame:
        """Return `long_frame`, with NaN for the estimates and errors that measures leave out."""
        estimates, errors = self.measured()
        return self.long_frame().assign(estimate=estimates.ravel(), se=errors.ravel())


def lacking_intervals(table: pd.DataFrame) -> pd.Series:
    """Return `failed_tests`, but 0 for a row that has no intervals at all and so no coverage."""
    return table.get("failed_tests", 0) * table["coverage"].notna()


def latex_table(table: pd.DataFrame, measures: Sequence[str], digits: int) -> str:
    check_count("digits", digits, 0)
    measures = [measures] if isinstance(measures, str) else list(measures)
    if unknown := [name for name in measures if name not in table]:
        raise ValueError(f"`measures` has {unknown[0]!r}. Choose from {list(MEASURES)}.")
    counts = ["failed", "failed_tests", "unadjusted", "plain_likelihood", "unfinished"]
    is_wald, shows_intervals = "plain_likelihood" not in table, set(measures) & set(OF_INTERVALS)
    if is_wald and not (shows_intervals and lacking_intervals(table).any()):
        counts.remove("failed_tests")
    measures += [name for name in counts if name in table and table[name].any()]

    def cells(name: str) -> list[str]:
        is_count = name not in ("truth", *MEASURES) and not name.endswith("_mcse")
        values = [latex.number(value, 0 if is_count else digits) for value in table[name]]
        if name not in MEASURES:
            return values
        errors = table[f"{name}_mcse"]
        return [
            value if np.isnan(error) else f"{value} ({latex.number(error, digits)})"
            for value, error in zip(values, errors, strict=True)
        ]

    columns = {name.replace("_", " "): cells(name) for name in measures}
    return latex.tabular(table.index.names, list(table.index), columns)
