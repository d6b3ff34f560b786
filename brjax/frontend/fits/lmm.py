"""`brjax.lmm`."""

from typing import Any

from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.lmm_result import LMMResult
from brjax.frontend.fits.repeated import RepeatedResult
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.frontend.reading.visits import name_columns
from brjax.models.gaussian.residuals import RESIDUALS


def lmm(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "reml",
    seed: int = 0,
    parameterisation: str = "covariance",
    weights: ColumnLike | None = None,
    var_weights: ColumnLike | None = None,
    correlation: str | None = None,
    groups: ColumnLike | None = None,
    time: ColumnLike | None = None,
) -> LMMResult:
    """Fit a linear mixed model, or with a `correlation` a model of repeated measures.

    Args:
        formula: As in `glm`, with random-effects terms in lme4's syntax: `(1 | g)`, `(x | g)`,
            `(x || g)`, `(1 | a/b)` and `(1 | a:b)`.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        method: `"reml"`, `"ml"`, `"mean"`, `"median"`, a method that simulates, or an instance
            from `brjax.methods`.
        seed: For methods that simulate.
        parameterisation: The scale on which bias is reduced: `"covariance"`, `"cholesky"` or
            `"correlation"`. The result always reports variances and covariances.
        weights: Whole frequencies: the same as repeating rows within their groups.
        var_weights: Precisions: the residual variance is divided by them, as by lme4's `weights`.
        correlation: That of the residuals within each of the `groups`: `"ar1"`, `"exchangeable"`
            or `"unstructured"`, which also gives each time its own variance. The formula then needs
            no random term, and any that it has must be of the same groups. There are no `weights`.
        groups: Each row's group: a column's name or a vector.
        time: Each row's time, likewise. The times are ranked, so their spacing does not matter.
            Only `"exchangeable"` can do without it, and for `"ar1"` labels must be ordered.
    """
    options: dict[str, Any] = {"parameterisation": parameterisation}
    extras, table = {"weights": weights, "var_weights": var_weights}, UserData.of(data)
    arguments = {"formula": formula}, table, method, seed, extras
    if correlation is None:
        if groups is not None or time is not None:
            raise ValueError("`groups` and `time` go with a `correlation` of the residuals.")
        return pipeline.fit(LMMResult, *arguments, **options)
    check_choice("correlation", correlation, tuple(RESIDUALS))
    if weights is not None:
        raise ValueError("With a `correlation` each visit has one row, so there are no `weights`.")
    options |= {
        "correlation": correlation,
        "visits": name_columns(table, correlation, groups, time),
    }
    return pipeline.fit(RepeatedResult, *arguments, **options)
