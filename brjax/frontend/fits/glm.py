"""`brjax.glm`."""

from collections.abc import Sequence
from typing import Any

from brjax.core.messages import check_choice
from brjax.core.method import Method, resolve
from brjax.frontend import pipeline
from brjax.frontend.fits.family_spec import check_extras
from brjax.frontend.fits.glm_result import COVARIANCES, GLMResult, check_sandwich
from brjax.frontend.fits.strata_result import StrataResult
from brjax.frontend.results.result import Result
from brjax.models import GLM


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

    options = {"family": family, "link": model.link, "success": success, "covariance": covariance}
    arguments = ({"formula": formula}, data, method, seed, extras)
    if strata is None:
        return pipeline.fit(GLMResult, *arguments, **options)
    if covariance != "model":
        raise ValueError("With `strata` the rows' scores are dependent, so there is no sandwich.")
    columns = [strata] if isinstance(strata, str) else list(strata)
    return pipeline.fit(StrataResult, *arguments, **options, strata=columns)
