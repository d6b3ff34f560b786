"""`brjax.glmm`."""

import dataclasses
from typing import Any

import numpy as np

from brjax.core.errors import warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method, resolve
from brjax.frontend import fitting
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.glm_data import check_extras
from brjax.frontend.fits.glmm_data import GLMMData
from brjax.frontend.fits.glmm_result import GLMMResult, result_class
from brjax.frontend.messages import check_choice, listing
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.table import Table
from brjax.methods import ML
from brjax.models import GLM, PIRLS
from brjax.numerics.status import Status

_FINEST_AUTOMATIC_GRID = 512


def glmm(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    offset: Any = None,
    var_weights: Any = None,
    success: Any = None,
    approximation: str = "laplace",
    nodes: int | None = None,
    parameterisation: str = "covariance",
) -> GLMMResult:
    """Fit a generalised linear mixed model. The other arguments are those of `glm` and `lmm`.

    Args:
        formula: As in `lmm`. In place of random effects it may have `ar1(time)` or
            `ar1(time | series)`, for a latent autoregressive process.
        approximation: `"laplace"`; `"quadrature"`, which is adaptive Gauss-Hermite for one grouping
            with up to three effects, and the grid filter for `ar1`; or `"pirls"` (lme4's `nAGQ=0`).
        nodes: For quadrature. By default 25, 11 or 7 in each dimension, and a grid that is doubled
            until it is exact.
    """
    glm, table = GLM(family, link), Table(data)
    check_choice("approximation", approximation, ("laplace", "quadrature", "pirls"))
    method = _on_joint_mode(resolve(method)) if approximation == "pirls" else resolve(method)
    given = {"trials": trials, "offset": offset, "var_weights": var_weights}
    extras = check_extras(glm, given, success)
    named = {key: value for key, value in extras.items() if isinstance(value, str)}
    parsed = MixedFormula(formula, table.names, list(named.values()))
    rows = select_rows(table, parsed, extras)
    call = {
        "formula": formula,
        "family": family,
        "link": glm.link,
        "success": success,
        "columns": named,
        "approximation": approximation,
        "nodes": nodes,
        "parameterisation": parameterisation,
        "seed": fitting.as_seed(seed),
    }
    while True:
        arrays = GLMMData(call, parsed, rows)
        arrays.blocks.check_identified(
            arrays.design, 2 if parsed.series else glm._family.has_dispersion
        )
        estimate, loglik = fitting.run(
            arrays.model, method, arrays.y, arrays.x, None, seed, pad=False
        )
        finer = 2 * arrays.model._nodes
        if estimate.status != Status.COARSE_GRID or nodes or finer > _FINEST_AUTOMATIC_GRID:
            break
        call = {**call, "nodes": finer}
    if not estimate.converged:
        reason = _explain(arrays, method, estimate)
        raise fitting.no_estimate(method, reason)
    notes = fitting.simulation_notes(estimate, method)
    if parsed.series is None:
        notes += arrays.blocks.boundary_notes(estimate, parameterisation)
        if family == "binomial" and np.median(arrays.blocks.variances(estimate, None)) > 100:
            notes.append(
                "The effects' standard deviation exceeds 10 on the scale of the link. Most groups "
                "then have one outcome only, and the approximation to the likelihood is poor."
            )
    elif estimate.status == Status.BOUNDARY:
        notes.append("The estimate is on the boundary: 'ar1:var' is zero, so ρ has no meaning.")
    for note in notes:
        warn(note)
    return result_class(arrays)(arrays, method, estimate, float(loglik), notes)


def _on_joint_mode(method: Method) -> Method:
    """The method with `PIRLS` in place of maximum likelihood."""
    if isinstance(method, ML | PIRLS):
        return PIRLS(tolerance=method.tolerance, max_iterations=method.max_iterations)
    for field in {"initial", "auxiliary"} & {f.name for f in dataclasses.fields(method)}:
        if isinstance(inner := getattr(method, field), ML | PIRLS):
            return dataclasses.replace(method, **{field: _on_joint_mode(inner)})
    raise ValueError(
        "approximation='pirls' gives estimates but no likelihood to adjust. "
        "It goes with method='ml', 'bootstrap', 'ib' or 'indirect'."
    )


def _explain(data: GLMMData, method: Method, estimate: Estimate) -> str:
    data.design.check_rank(data.frequencies)
    separation = None if method._finite_under_separation else glm_separation.detect(data)
    if separation is not None:
        return glm_separation.describe(data, separation)
    if estimate.status == Status.DIVERGED:
        ends = np.all((data.y == 0) | (data.y == data.trials))
        cause = ", as when most groups have all successes or all failures" if ends else ""
        return f"A variance is infinite: the fit keeps improving as it grows{cause}."
    if estimate.status == Status.SINGULAR:
        return (
            f"The data cannot identify all of {listing(data.auxiliary_names, 12)}. "
            "Remove a random effect, or a grouping that repeats another."
        )
    if estimate.status == Status.OUT_OF_RANGE and data.series is not None:
        return "The correlation 'ar1:rho' runs to 1 or −1. Try a random intercept, or a trend."
    return estimate.message
