"""`brjax.lmm`."""

from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.lmm_result import LMMResult
from brjax.frontend.reading.user_data import ColumnLike, TableLike


def lmm(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "reml",
    seed: int = 0,
    parameterisation: str = "covariance",
    weights: ColumnLike | None = None,
    var_weights: ColumnLike | None = None,
) -> LMMResult:
    """Fit a linear mixed model.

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
    """
    options = {"parameterisation": parameterisation}
    extras = {"weights": weights, "var_weights": var_weights}
    return pipeline.fit(LMMResult, {"formula": formula}, data, method, seed, extras, **options)
