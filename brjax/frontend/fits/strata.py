"""`brjax.glm` with `strata`."""

from typing import Any

import numpy as np

from brjax.core.errors import warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method
from brjax.frontend import fitting
from brjax.frontend.fits.strata_result import StrataData, StrataResult, parse
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.table import Table
from brjax.numerics.status import Status


def fit_strata(
    call: dict[str, Any], table: Table, extras: dict[str, Any], method: Method
) -> StrataResult:
    if call["covariance"] != "model":
        raise ValueError("With `strata` the rows' scores are dependent, so there is no sandwich.")
    parsed = parse(call, table.names)
    data = StrataData(call, parsed, select_rows(table, parsed, extras), method)
    data.check_variation()
    estimate, loglik = fitting.run(
        data.model, method, data.y, data.x, None, call["seed"], pad=False
    )
    if not estimate.converged:
        raise fitting.no_estimate(method, _explain(method, estimate))
    notes = fitting.simulation_notes(estimate, method)
    if count := int(np.sum(data.uninformative)):
        dropped = len(data.levels) - data.model._strata
        notes.append(
            f"{count} of {len(data.levels)} strata carry no information on the coefficients: they "
            "have one row, only zeros, or only successes."
            + (f" {dropped} are left out, as their intercepts are infinite." if dropped else "")
        )
    for note in notes:
        warn(note)
    return StrataResult(data, method, estimate, float(loglik), notes)


def _explain(method: Method, estimate: Estimate) -> str:
    if estimate.status == Status.DIVERGED and method.name == "exact_indirect":
        return "The sufficient statistic is at its extreme. Use method='adjusted_responses'."
    if estimate.status == Status.INVALID_DATA and method.name == "exact_indirect":
        return "The covariate must hold only zeros and ones."
    return estimate.message
