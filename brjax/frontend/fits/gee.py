"""`brjax.gee`."""

from collections.abc import Hashable

from brjax.core.density import EQUATION_COVARIANCES
from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.family_spec import check_extras
from brjax.frontend.fits.gee_result import GEEResult
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.frontend.reading.visits import name_columns
from brjax.models.gee.model import glm_of
from brjax.models.gee.working import WORKING


def gee(
    formula: str,
    data: TableLike,
    *,
    groups: ColumnLike,
    family: str = "gaussian",
    time: ColumnLike | None = None,
    correlation: str = "independence",
    method: str | Method = "ml",
    covariance: str = "hc3",
    link: str | None = None,
    trials: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    var_weights: ColumnLike | None = None,
    success: Hashable = None,
) -> GEEResult:
    """Fit the mean of a response in independent clusters, by generalised estimating equations.

    Clusters may differ in size and miss times, and the rows may come in any order. The arguments
    that are not listed here are those of `glm`.

    Args:
        groups: Each row's cluster: a column's name or a vector.
        time: Each row's time, likewise. The times are ranked, so their spacing does not matter.
            For `"ar1"`, labels must be an ordered category.
        family: As in `glm`, but the dispersion is estimated for all except a binary response.
        correlation: The working correlation: `"independence"`, `"exchangeable"`, `"ar1"` or
            `"unstructured"`. The last two need `time`.
        method: `"ml"` for the plain root. `"mean"`, `"correction"`, `"irbm"` and `"erbm"` reduce
            its bias, and `"jeffreys"` stays finite under separation.
        covariance: `"hc3"` is Mancl and DeRouen's (2001), for few clusters, and `"sandwich"` is
            Liang and Zeger's (1986). `"model"` holds only if the working covariance is right.

    Raises:
        ValueError: The arguments or the data are at fault; the message names the column.
        FitError: The method has no estimate for these data.
    """
    check_choice("correlation", correlation, tuple(WORKING))
    check_choice("covariance", covariance, EQUATION_COVARIANCES)
    glm, table = glm_of(family, link), UserData.of(data)
    given = {"trials": trials, "offset": offset, "var_weights": var_weights}
    return pipeline.fit(
        GEEResult,
        {"formula": formula},
        table,
        method,
        0,
        check_extras(glm, given, success),
        family=family,
        link=glm.link,
        success=success,
        correlation=correlation,
        visits=name_columns(table, correlation, groups, time),
        cluster_covariance=covariance,
    )
