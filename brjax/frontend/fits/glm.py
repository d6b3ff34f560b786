"""`brjax.glm`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brjax.core.errors import warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method, resolve
from brjax.frontend import fitting
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.glm_data import GLMData, check_extras
from brjax.frontend.fits.glm_result import COVARIANCES, GLMResult, check_sandwich
from brjax.frontend.messages import check_choice
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.table import Table
from brjax.frontend.results.result import Result
from brjax.methods import ML
from brjax.models import GLM
from brjax.numerics.settings import float64
from brjax.numerics.status import Status


def glm(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    offset: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    success: Any = None,
    covariance: str = "model",
    strata: str | Sequence[str] | None = None,
) -> Result:
    """Fit a generalised linear model.

    `trials`, `offset`, `weights` and `var_weights` each take a column's name or a vector.

    Args:
        formula: `"response ~ terms"` in formulaic's syntax. It is run as code, so it must be
            trusted.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        method: A method's name, or an instance from `brjax.methods`.
        seed: For methods that simulate.
        family: `"binomial"`, `"poisson"`, `"gaussian"`, `"gamma"` or `"inverse_gaussian"`.
        link: See `brjax.models.GLM`. By default the canonical link.
        trials: Binomial totals; the response then counts successes.
        offset: Added to the linear predictor.
        weights: Frequencies: the same as repeating rows.
        var_weights: Precisions: the dispersion is divided by them.
        success: The level of a binary response that counts as success. By default 1, true or yes,
            and otherwise the second level.
        covariance: `"model"`, or `"sandwich"` for standard errors that hold when the variance is
            not the family's.
        strata: A column, or several, whose levels each get an intercept of their own, at a cost
            that is linear in their number. See `StrataResult`.

    Raises:
        ValueError: The arguments or the data are at fault; the message names the column.
        FitError: The method has no estimate for these data.
    """
    model, method = GLM(family, link), resolve(method)
    given = {"trials": trials, "offset": offset, "weights": weights, "var_weights": var_weights}
    extras = check_extras(model, given, success)
    check_choice("covariance", covariance, COVARIANCES)
    if covariance == "sandwich":
        check_sandwich(method)

    table = Table(data)
    named = {key: value for key, value in extras.items() if isinstance(value, str)}
    call: dict[str, Any] = {
        "formula": formula,
        "family": family,
        "link": model.link,
        "success": success,
        "columns": named,
        "covariance": covariance,
        "seed": fitting.as_seed(seed),
    }
    if strata is not None:
        from brjax.frontend.fits.strata import fit_strata

        call["strata"] = [strata] if isinstance(strata, str) else list(strata)
        return fit_strata(call, table, extras, method)
    parsed = Formula(formula, table.names, list(named.values()))
    if method.name == "flic" and "1" not in map(str, parsed.terms):
        raise ValueError("method='flic' refits the intercept, so the formula must have one.")
    return _fit(GLMData(call, parsed, select_rows(table, parsed, extras)), method)


def _fit(data: GLMData, method: Method) -> GLMResult:
    rows, columns = data.design.matrix.shape
    needed = columns + data.model._family.has_dispersion
    if (data.frequencies > 0).sum() < columns or max(rows, data.frequencies.sum()) < needed:
        raise ValueError(f"{rows} usable row(s) are too few for the model's {needed} parameters.")
    fitted = fitting.run(data.model, method, data.y, data.x, data.weights, data.call["seed"])
    limit, notes = None, fitting.simulation_notes(fitted.estimate, method)
    if _has_no_dispersion(data, fitted.estimate):
        data.design.check_rank(data.frequencies)
        reason = f"The terms fit {data.response_name!r} exactly, which leaves no dispersion."
        raise fitting.no_estimate(method, reason)
    if not fitted.estimate.converged:
        data.design.check_rank(data.frequencies)
        separation = None if method._finite_under_separation else glm_separation.detect(data)
        if separation is None:
            raise fitting.no_estimate(method, _explain(data, fitted.estimate))
        notes = [glm_separation.describe(data, separation)]
        found = isinstance(method, ML) and glm_separation.fit_limit(
            data, separation, fitted.estimate
        )
        if not found:
            raise fitting.no_estimate(method, notes[0])
        fitted, limit = found
    for note in notes:
        warn(note)
    return GLMResult(data, method, fitted.estimate, float(fitted.loglik), notes, limit=limit)


def _explain(data: GLMData, estimate: Estimate) -> str:
    if estimate.status == Status.INVALID_START:
        return f"No start gives valid means under the {data.model.link} link. Add an intercept."
    return estimate.message


def _has_no_dispersion(data: GLMData, estimate: Estimate) -> bool:
    """Rounding error can pass for one, and the fit then converges."""
    if not data.model._family.has_dispersion:
        return False
    if np.max(estimate.se["beta"]) > 1e-9 * np.max(abs(estimate.params["beta"])):
        return False
    with float64(), np.errstate(all="ignore"):
        target = np.asarray(data.model._family.link.predictor(data.y)) - data.offset
        basis, _ = np.linalg.qr(data.design.matrix)
        return bool(
            np.linalg.norm(target - basis @ (target @ basis)) <= 1e-11 * np.linalg.norm(target)
        )
