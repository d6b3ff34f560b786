"""`brjax.meta`."""

from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.meta_result import MetaResult
from brjax.frontend.reading.user_data import ColumnLike, TableLike


def meta(
    formula: str,
    data: TableLike,
    *,
    variances: ColumnLike,
    method: str | Method = "reml",
    seed: int = 0,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
) -> MetaResult:
    """Fit a random-effects meta-analysis (`"y ~ 1"`) or meta-regression.

    Args:
        formula: The studies' estimates on the left, and moderators on the right.
        data: A pandas, Polars or Arrow table, or a dict of columns, with a row for each study.
        variances: The estimates' own variances, not their standard errors: a column's name or a
            vector.
        method: `"reml"`, `"dl"`, `"ml"`, `"mean"`, `"median"`, or any other method.
        seed: For methods that simulate.
        covariance: As in `glm`, like `groups` and `sampling_weights`.
    """
    if variances is None:
        raise TypeError("`variances` must be a column's name or a vector.")
    label = variances if isinstance(variances, str) else "variances"
    arguments = (
        {"formula": formula},
        data,
        method,
        seed,
        {"variances": variances, "sampling_weights": sampling_weights},
        covariance,
        groups,
    )
    return pipeline.fit(MetaResult, *arguments, variances=label)
