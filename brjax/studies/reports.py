"""Warnings of a study's failures, and of anything that ran in place of what was asked for."""

import numpy as np

from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing
from brjax.numerics.status import has_estimate
from brjax.studies.estimators import Estimator
from brjax.studies.outcomes import CAVEATS
from brjax.studies.records import Plan, Records
from brjax.studies.scenario import Scenario


def report(
    plan: Plan,
    records: list[Records],
    scenarios: list[Scenario],
    index: int,
    estimator: Estimator,
) -> None:
    """On the method with this index."""
    label, parts = plan["labels"][index], [own.of_method(index) for own in records]
    status = np.concatenate([part.status for part in parts])
    if len(failed := status[~has_estimate(status)]):
        commonest = estimator.explain(int(np.bincount(failed).argmax()), scenarios)
        warn(
            f"Method {label!r} failed on {len(failed)} of {len(status)} data sets, which its "
            f"measures leave out. Most often: {commonest}"
        )
    for name, text in CAVEATS.items():
        if count := int(np.nansum([own.count(index, name) for own in records])):
            warn(f"On {count} of {len(status)} data sets, method {label!r} {text}.")
    _report_gaps(plan, records, index, is_function=estimator.method is None)
    if plain := sorted({kind for kinds in plan["plain"] for kind in kinds[index]}):
        warn(
            f"Method {label!r} has no likelihood of its own for the intervals {plain}, so they "
            "use the plain likelihood and centre on its maximum."
        )
    no_pvalue = np.concatenate([np.isnan(part.pvalues).any((1, 2)) for part in parts])
    if estimator.method is None and any(plan["tests"]):
        warn(f"Method {label!r} is a function, so it has only Wald's intervals.")
    elif count := np.sum(no_pvalue & has_estimate(status)):
        warn(
            f"On {count} of {len(status)} data sets, a test after method {label!r} found no fit "
            "at the truth or at `null`. The measures leave them out; see `failed_tests`."
        )


def _report_gaps(plan: Plan, records: list[Records], index: int, is_function: bool) -> None:
    """Warn of the fits that succeeded, and yet lack an estimate or a standard error in some row.

    A function need not give standard errors. If it never gives one for a row, nothing is left out
    of those measures: they are NaN.
    """
    no_estimates, no_errors, rows_with_errors = [], [], list[str]()
    for scenario, names in zip(records, plan["names"], strict=True):
        outcomes, (estimates, errors) = scenario.of_method(index), scenario.measured(index)
        no_estimate = np.isnan(estimates) & has_estimate(outcomes.status)[:, None]
        no_estimates.append(no_estimate)
        no_errors.append(np.isnan(errors) & ~np.isnan(estimates))
        rows_with_errors += _flagged(names, ~np.isnan(outcomes.errors))
    if is_function:
        pairs = zip(no_errors, plan["names"], strict=True)
        no_errors = [gaps & np.isin(names, rows_with_errors) for gaps, names in pairs]

    def warn_of(gaps: list[np.ndarray], problem: str, consequence: str) -> None:
        if count := sum(int(gap.any(1).sum()) for gap in gaps):
            pairs = zip(plan["names"], gaps, strict=True)
            rows = dict.fromkeys(row for names, gap in pairs for row in _flagged(names, gap))
            warn(
                f"On {count} of {sum(map(len, gaps))} data sets, {problem} method "
                f"{plan['labels'][index]!r}. For {listing(rows)}, {consequence}."
            )

    warn_of(
        no_estimates,
        "a parameter or an estimand is NaN or infinite at the estimate of",
        "all measures leave those out; see `failed`",
    )
    warn_of(
        no_errors,
        "a standard error is missing, infinite or negative after",
        "`mean_se` and the measures of Wald's intervals leave those out; see `failed_tests`",
    )


def _flagged(names: list[str], flags: np.ndarray) -> list[str]:
    """Return the names of the columns that are flagged for any data set."""
    return [names[column] for column in np.flatnonzero(flags.any(0))]
