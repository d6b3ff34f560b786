"""The maximum-likelihood limit of a separated GLM."""

from typing import Any, NamedTuple, cast

import numpy as np

from brjax.core.estimate import Estimate
from brjax.frontend import fitting
from brjax.frontend.glm_data import GLMData
from brjax.frontend.messages import listing
from brjax.methods import ML
from brjax.numerics import trees
from brjax.numerics.status import Status


class Limit(NamedTuple):
    """The coefficients are `finite + t * direction` as t grows without bound."""

    finite: np.ndarray
    direction: np.ndarray
    row_signs: np.ndarray
    """The way that each row's predictor goes, or 0 if it stays finite."""


def detect(data: GLMData) -> Any:
    """The `Separation` of the rows that carry information, or None."""
    from brjax.inference.separation import find_separation

    if data.model.family != "binomial" and (data.model.family, data.model.link) != (
        "poisson",
        "log",
    ):
        return None
    used = data.frequencies > 0
    return find_separation(data.design.matrix[used], _signs(data)[used])


def describe(data: GLMData, separation: Any) -> str:
    names, limits = np.array(data.design.names, object), separation.limits
    groups = {"+inf": limits > 0, "-inf": limits < 0, "undetermined": np.isnan(limits)}
    found = [f"{label} for {listing(names[mask])}" for label, mask in groups.items() if mask.any()]
    kind = "Complete" if separation.rows.all() else "Quasi-complete"
    return (
        f"{kind} separation: {separation.rows.sum()} row(s) of {data.response_name!r} are "
        "predicted perfectly, so maximum-likelihood estimates are infinite "
        f"({'; '.join(found)}). "
        "Use method='mean' or method='median' for finite estimates."
    )


def fit_limit(
    data: GLMData, separation: Any, failed: Estimate
) -> tuple[fitting.Fitted, Limit] | None:
    """The finite coefficients are those of the rows that are not separated."""
    size, kept = len(separation.limits), separation.columns
    separated = np.zeros(len(data.y), bool)
    separated[data.frequencies > 0] = separation.rows
    finite, cov, loglik = np.zeros(size), np.zeros((size, size)), 0.0
    if (rest := ~separated & (data.frequencies > 0)).any():
        x = trees.take(data.x if isinstance(data.x, dict) else {"design": data.x}, rest)
        if len(kept) == 0:
            loglik = fitting.loglik(
                data.model, {"beta": finite}, data.y[rest], x, data.frequencies[rest]
            )
        else:
            x["design"] = x["design"][:, kept]
            estimate, loglik = fitting.run(
                data.model, ML(), data.y[rest], x, data.frequencies[rest], 0
            )
            if not estimate.converged:
                return None
            finite[kept], cov[np.ix_(kept, kept)] = estimate.params["beta"], estimate.cov
    infinite = separation.limits != 0
    cov[infinite], cov[:, infinite] = np.nan, np.nan
    cov[infinite, infinite] = np.inf
    estimate = Estimate(
        params={"beta": np.where(infinite, separation.limits, finite)},
        se={"beta": np.sqrt(np.diagonal(cov))},
        cov=cast(Any, cov),
        status=cast(Any, np.asarray(Status.DIVERGED.value, np.int32)),
        iterations=failed.iterations,
        mc_se=None,
        diagnostics={},
    )
    limit = Limit(finite, separation.direction, _signs(data) * separated)
    return fitting.Fitted(estimate, loglik), limit


def _signs(data: GLMData) -> np.ndarray:
    at_top = (data.y == data.trials) & (data.model.family == "binomial")
    return np.where(data.y == 0, -1.0, at_top * 1.0)
