"""`brjax.glmm`."""

import dataclasses
from collections.abc import Hashable

from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method, resolve
from brjax.frontend import pipeline
from brjax.frontend.fits.family_spec import check_extras
from brjax.frontend.fits.glmm_result import GLMMResult
from brjax.frontend.fits.glmm_spec import reading_family
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.methods import ML
from brjax.models import PIRLS


def glmm(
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
    approximation: str | None = None,
    nodes: int | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> GLMMResult:
    """Fit a generalised linear mixed model. The other arguments are those of `glm` and `lmm`.

    Args:
        formula: As in `lmm`. In place of random effects it may have `ar1(time)` or
            `ar1(time | series)`, for a latent autoregressive process.
        family: One with a distribution, or `"negbin"`: variance μ + dispersion · μ².
        approximation: By default the estimate is within 0.1 standard errors of the exact
            likelihood's, for `ar1` and for one grouping with up to three effects. Beside other
            groupings the largest is integrated as accurately, and the rest take Laplace's
            approximation, checked for artefacts. So do links such as the inverse.
            `"laplace"` is lme4's default, and `"pirls"` its `nAGQ=0`. `"quadrature"` is adaptive
            Gauss-Hermite with a fixed number of nodes, and for `ar1` a filter on a fixed grid.
        nodes: For `"quadrature"`, which they imply. By default 25, 11 or 7 in each dimension, and
            a grid that grows until it is exact.
        draws: As in `models.GLMM`.
    """
    glm, table = reading_family(family, link), UserData(data)
    if approximation is not None:
        check_choice("approximation", approximation, ("laplace", "quadrature", "pirls"))
    method = _on_joint_mode(resolve(method)) if approximation == "pirls" else resolve(method)
    given = {"trials": trials, "offset": offset, "weights": weights, "var_weights": var_weights}
    extras = check_extras(glm, given, success)
    options = {
        "family": family,
        "link": glm.link,
        "success": success,
        "approximation": approximation,
        "nodes": nodes,
        "draws": draws,
        "parameterisation": parameterisation,
    }
    return pipeline.fit(GLMMResult, {"formula": formula}, table, method, seed, extras, **options)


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
