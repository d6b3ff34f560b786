"""`brjax.meta`."""

from typing import Any

import numpy as np

from brjax.core.errors import warn
from brjax.core.method import Method, resolve
from brjax.frontend import fitting
from brjax.frontend.fits.meta_result import MetaData, MetaResult
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.table import Table
from brjax.numerics.status import Status


def meta(
    formula: str, data: Any, *, variances: Any, method: str | Method = "ml", seed: int = 0
) -> MetaResult:
    """Fit a random-effects meta-analysis (`"y ~ 1"`) or meta-regression.

    Args:
        formula: The studies' estimates on the left, and moderators on the right.
        data: A pandas, Polars or Arrow table, or a dict of columns, with a row for each study.
        variances: The estimates' own variances, not their standard errors: a column's name or a
            vector.
        method: `"dl"`, `"ml"`, `"reml"`, `"mean"`, `"median"`, or any other method.
        seed: For methods that simulate.
    """
    method, table = resolve(method), Table(data)
    label = variances if isinstance(variances, str) else "variances"
    parsed = Formula(formula, table.names, [label])
    call = {"formula": formula, "variances": label, "seed": fitting.as_seed(seed)}
    arrays = MetaData(call, parsed, select_rows(table, parsed, {"variances": variances}))
    studies, columns = arrays.design.matrix.shape
    if studies <= columns:
        raise ValueError(
            f"{studies} studies are too few to identify {columns} coefficient(s) and 'tau2'."
        )
    estimate, loglik = fitting.run(arrays.model, method, arrays.y, arrays.x, None, seed)
    if not estimate.converged:
        arrays.design.check_rank(np.ones(studies))
        raise fitting.no_estimate(method, estimate.message)
    notes = fitting.simulation_notes(estimate, method)
    if estimate.status == Status.BOUNDARY:
        notes.append("The estimate is on the boundary: the between-study variance 'tau2' is zero.")
    for note in notes:
        warn(note)
    return MetaResult(arrays, method, estimate, float(loglik), notes)
