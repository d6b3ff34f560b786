"""`brjax.aft`."""

from typing import Any

import numpy as np
import pandas as pd

from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits import random_terms
from brjax.frontend.fits.aft_result import OPEN, AFTResult, MixedAFTResult
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.models import AFT

_QUANTILES = 2048


def aft(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    event: ColumnLike | None = None,
    dist: str = "weibull",
    censored: str = "right",
    upper: str | None = None,
    scale: str | None = None,
    frailty: bool = False,
    censoring: Any = None,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
    approximation: str | None = None,
    nodes: int | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> AFTResult:
    """Fit an accelerated failure time model.

    Either formula may have random terms. In the first they are a frailty that a group shares, and
    multiplies its times by. The other arguments are those of `glm` and `glmm`.

    Args:
        formula: The time on the left.
        event: A column or vector: 1 or true for an event, and 0 or false for a censored time.
        dist: `"weibull"`, `"exponential"`, `"lognormal"`, `"loglogistic"`, or `"gaussian"`, which
            with `censored="left"` is the Tobit model.
        censored: `"right"` or `"left"`.
        upper: For intervals, in place of `event`: the column of upper ends. The response is then
            the lower end. Equal ends are an exact time, and a missing or infinite end is open.
        scale: A formula such as `"~ x"` for the log of the scale. Its coefficients are in
            `auxiliary`, as `scale:column`.
        frailty: Whether each row's hazard is multiplied by a gamma variable of mean 1.
        censoring: For methods that take expectations or draws: each row's fixed censoring time (a
            number, a column or a vector), or their distribution (anything with SciPy's `ppf`). By
            default the Kaplan-Meier estimate of that distribution.
    """
    table, extras = (
        UserData(data),
        {"event": event, "weights": weights, "sampling_weights": sampling_weights},
    )
    if upper is not None:
        if event is not None or censoring is not None or censored == "left":
            raise ValueError(
                "`upper` says how each time is censored: give no `event`, "
                "`censored` or `censoring`."
            )
        censored, extras = (
            "interval",
            {"upper": upper, "weights": weights, "sampling_weights": sampling_weights},
        )
        _mark_open_ends(
            table, Formula(f"{str(formula).partition('~')[0]} ~ 1", table.names, [upper]), upper
        )
    elif censored == "interval":
        raise ValueError("For intervals, name the column of upper ends in `upper`.")
    AFT(dist, censored=censored)
    if scale is not None and dist == "exponential":
        raise ValueError("The exponential distribution has no `scale`. Use dist='weibull'.")
    quantiles = None
    if hasattr(censoring, "ppf"):
        quantiles = np.asarray(censoring.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES), float)
    elif censoring is not None:
        if not isinstance(censoring, str):
            censoring = (
                np.full(len(table.index), censoring) if np.ndim(censoring) == 0 else censoring
            )
        given = (
            table.series(censoring)
            if isinstance(censoring, str)
            else table.vector(censoring, "censoring")
        )
        extras["censoring"] = given.replace([np.inf, -np.inf], [OPEN, -OPEN]).to_numpy()
    options = {"dist": dist, "censored": censored, "frailty": bool(frailty), "quantiles": quantiles}
    formulas = {"formula": formula, "scale": scale}
    arguments = (formulas, table, method, seed, extras, covariance, groups)
    kind, random = random_terms.choose(
        AFTResult, MixedAFTResult, formulas, approximation, nodes, parameterisation, draws
    )
    return pipeline.fit(kind, *arguments, **options, **random)


def _mark_open_ends(table: UserData, formula: Formula, upper: str) -> None:
    """Rows are otherwise dropped for a missing value, and refused for an infinite one."""
    lower = formula.response_factor.plain
    if lower is None:
        raise ValueError("With `upper`, the response must be the plain column of lower ends.")
    ends = [table.column(lower), table.column(upper)]
    unknown = ends[0].missing & ends[1].missing
    for sign, column in zip((-1, 1), ends, strict=True):
        is_open = column.missing | table.series(column.name).isin([sign * np.inf]).to_numpy(bool)
        values = np.where(is_open, sign * OPEN, column.numbers(~is_open))
        table.replace(column.name, pd.Series(np.where(unknown, np.nan, values)))
