"""`brjax.lmm`."""

from typing import Any

import numpy as np

from brjax.core.errors import warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method, resolve
from brjax.frontend import fitting
from brjax.frontend.fits.lmm_result import LMMData, LMMResult
from brjax.frontend.messages import listing
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.table import Table
from brjax.numerics.status import Status


def lmm(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    parameterisation: str = "covariance",
) -> LMMResult:
    """Fit a linear mixed model.

    Args:
        formula: As in `glm`, with random-effects terms in lme4's syntax: `(1 | g)`, `(x | g)`,
            `(x || g)`, `(1 | a/b)` and `(1 | a:b)`.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        method: `"ml"`, `"reml"`, `"mean"`, `"median"`, a method that simulates, or an instance
            from `brjax.methods`.
        seed: For methods that simulate.
        parameterisation: The scale on which bias is reduced: `"covariance"`, `"cholesky"` or
            `"correlation"`. The result always reports variances and covariances.
    """
    method, table = resolve(method), Table(data)
    parsed = MixedFormula(formula, table.names)
    if parsed.series is not None:
        raise ValueError("ar1(...) is for `glmm`. For a normal response, see GaussianClusters.")
    call = {"formula": formula, "parameterisation": parameterisation, "seed": fitting.as_seed(seed)}
    arrays = LMMData(call, parsed, select_rows(table, parsed, {}))
    arrays.blocks.check_identified(arrays.design, 1)
    estimate, loglik = fitting.run(arrays.model, method, arrays.y, arrays.x, None, seed, pad=False)
    if not estimate.converged:
        arrays.design.check_rank(np.ones(len(arrays.y)))
        reason = _explain(arrays, estimate)
        raise fitting.no_estimate(method, reason)
    notes = fitting.simulation_notes(estimate, method)
    notes += arrays.blocks.boundary_notes(estimate, parameterisation)
    for note in notes:
        warn(note)
    return LMMResult(arrays, method, estimate, float(loglik), notes)


def _explain(data: LMMData, estimate: Estimate) -> str:
    if estimate.status == Status.SINGULAR:
        return (
            f"The data cannot identify all of {listing(data.auxiliary_names, 12)}. "
            "Remove a random effect, or a grouping that repeats another."
        )
    if estimate.status in (Status.OUT_OF_RANGE, Status.INVALID_START):
        return (
            f"Either the effects fit {data.response_name!r} so well that the residual variance is "
            "zero, or the correction leaves the parameter space. Try a simpler model."
        )
    return estimate.message
