"""Warnings of a study's failures, and of anything that ran in place of what was asked for."""

import numpy as np

from brjax.core.messages.errors import warn
from brjax.numerics import trees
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

    def count_missing(values: list[np.ndarray]) -> int:
        missing = np.concatenate([np.isnan(own).any(tuple(range(1, own.ndim))) for own in values])
        return int(np.sum(missing & has_estimate(status)))

    pairs = zip(parts, scenarios, strict=True)
    if count := count_missing([part.estimates[:, trees.size(own.truth) :] for part, own in pairs]):
        warn(
            f"On {count} of {len(status)} data sets, an estimand is NaN at the estimate of method "
            f"{label!r}. Its measures leave those out."
        )
    if plain := sorted({kind for kinds in plan["plain"] for kind in kinds[index]}):
        warn(
            f"Method {label!r} has no likelihood of its own for the intervals {plain}, so they "
            "use the plain likelihood and centre on its maximum."
        )
    if estimator.method is None and any(plan["tests"]):
        warn(f"Method {label!r} is a function, so it has only Wald's intervals.")
    elif count := count_missing([part.pvalues for part in parts]):
        warn(
            f"On {count} of {len(status)} data sets, a test after method {label!r} found no fit "
            "at the truth or at `null`. The measures leave them out; see `failed_tests`."
        )
