"""`brjax.glm`."""

from collections.abc import Hashable, Sequence

from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits import quasi
from brjax.frontend.fits.family_spec import check_extras
from brjax.frontend.fits.glm_result import GLMResult
from brjax.frontend.fits.strata_result import StrataResult
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results.result import Result
from brjax.models import GLM
from brjax.models.glm.families import QUASI_FAMILIES


def glm(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    family: str = "gaussian",
    link: str | None = None,
    trials: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    var_weights: ColumnLike | None = None,
    success: Hashable = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
    strata: str | Sequence[str] | None = None,
) -> Result:
    """Fit a generalised linear model.

    `trials`, `offset` and the three kinds of weights each take a column's name or a vector.

    Args:
        formula: `"response ~ terms"` in formulaic's syntax. It is run as code, so it must be
            trusted.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        method: A method's name, or an instance from `brjax.methods`.
        seed: For methods that simulate.
        family: `"binomial"`, `"poisson"`, `"gaussian"`, `"gamma"` or `"inverse_gaussian"`; or
            `"quasibinomial"` or `"quasipoisson"`, whose errors are scaled by Pearson's dispersion.
        link: See `brjax.models.GLM`. By default the canonical link.
        trials: Binomial totals; the response then counts successes.
        offset: Added to the linear predictor.
        weights: Frequencies: the same as repeating rows.
        var_weights: Precisions: the dispersion is divided by them.
        success: The level of a binary response that counts as success. By default 1, true or yes,
            and otherwise the second level.
        sampling_weights: Inverse-probability or survey weights, of any scale. They imply
            `covariance="sandwich"`, unless it is `"hc3"` or `"cluster"`.
        covariance: `"model"`; `"sandwich"` or its small-sample form `"hc3"`, for standard errors
            that hold when the variance is not the family's; or `"cluster"`, for errors that hold
            when the rows of each of the `groups` are dependent.
        groups: A column or vector of labels.
        strata: A column, or several, whose levels each get an intercept of their own, at a cost
            that is linear in their number. The covariance is then `"model"` or `"cluster"`, and
            there is no quasi family and no `sampling_weights`. See `StrataResult`.

    Raises:
        ValueError: The arguments or the data are at fault; the message names the column.
        FitError: The method has no estimate for these data.
    """
    is_quasi = isinstance(family, str) and family in QUASI_FAMILIES
    model = GLM(QUASI_FAMILIES[family] if is_quasi else family, link)
    given = {"trials": trials, "offset": offset, "weights": weights, "var_weights": var_weights}
    extras = check_extras(model, given, success) | {"sampling_weights": sampling_weights}
    options = {"family": model.family, "link": model.link, "success": success}
    arguments = ({"formula": formula}, data, method, seed, extras, covariance, groups)
    if strata is None:
        return pipeline.fit(quasi.QuasiResult if is_quasi else GLMResult, *arguments, **options)
    if is_quasi:
        raise ValueError("A quasi family takes no `strata`. Put the factor in the formula.")
    columns = [strata] if isinstance(strata, str) else list(strata)
    return pipeline.fit(StrataResult, *arguments, **options, strata=columns)
