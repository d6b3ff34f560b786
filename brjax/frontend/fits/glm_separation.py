"""The maximum-likelihood limit of a separated GLM."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import check_choice, listing
from brjax.frontend import fitting, pipeline
from brjax.frontend.fits.family_spec import FamilySpec, check_extras
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.inference.separation import Separation
from brjax.methods import ML
from brjax.models import GLM
from brjax.numerics import trees
from brjax.numerics.status import Status


class Limit(NamedTuple):
    """The coefficients are `finite + t * direction` as t grows without bound."""

    finite: np.ndarray
    direction: np.ndarray
    row_signs: np.ndarray
    """The way that each row's predictor goes, or 0 if it stays finite."""

    def in_rows(self, terms: np.ndarray | None) -> np.ndarray:
        """Return what the limit adds to each row's predictor: ±inf, or 0.

        For new rows, `terms` has each parameter's part in the predictor's move along `direction`.
        """
        signs = self.row_signs
        if terms is not None:
            warn("Under separation, new rows are predicted along one of the ways to infinity.")
            drift = terms.sum(1)
            signs = np.sign(drift) * (abs(drift) > 1e-9 * abs(terms).sum(1))
        return np.where(signs == 0, 0, np.copysign(np.inf, signs))


def separation(
    formula: str,
    data: TableLike,
    *,
    family: str = "binomial",
    trials: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    success: Any = None,
) -> pd.Series:
    """Which maximum-likelihood estimates of a binomial or log-linear Poisson model are infinite.

    For each coefficient: 0 if it is finite, `inf` or `-inf` if it must go that way, and NaN if the
    likelihood reaches its supremum either way. It is decided by linear programming, without a fit.
    The arguments are those of `glm`.
    """
    check_choice("family", family, ("binomial", "poisson"))
    extras = check_extras(GLM(family), {"trials": trials, "weights": weights}, success)
    options = {"family": family, "link": None, "success": success}
    arrays = pipeline.read(FamilySpec, {"formula": formula}, data, "ml", 0, extras, **options)
    arrays.check_rank()
    found = detect(arrays)
    return pd.Series(0.0 if found is None else found.limits, arrays.design.names)


def detect(data: FamilySpec) -> Separation | None:
    """The `Separation` of the rows that carry information, or None."""
    from brjax.inference.separation import find_separation

    family = data.family
    if family.support != "counts" or np.isfinite(family.predictor_range[0]):
        return None
    used, strata = data.informative_rows()
    return find_separation(data.design.matrix[used], row_signs(data)[used], strata)


def behind_failure(data: FamilySpec) -> Separation | None:
    """As `detect`, unless the method's estimates are finite in spite of separation."""
    return None if data.method.is_finite_under_separation else detect(data)


def name_limits(design: Design, signs: np.ndarray) -> str | None:
    """The infinite coefficients in words, if there are any. `signs` is as in `find_separation`."""
    from brjax.inference.separation import find_separation

    found = find_separation(design.matrix, signs)
    return found and _named(design.names, found.limits)


def _named(names: list[str], limits: np.ndarray) -> str:
    groups = {"+inf": limits > 0, "-inf": limits < 0, "undetermined": np.isnan(limits)}
    return "; ".join(
        f"{label} for {listing(np.array(names, object)[mask])}"
        for label, mask in groups.items()
        if mask.any()
    )


def describe(
    data: FamilySpec,
    separation: Separation,
    estimates: str = "maximum-likelihood",
    remedy: str = "Use method='mean' or method='median' for finite estimates.",
) -> str:
    kind = "Complete" if separation.rows.all() else "Quasi-complete"
    return (
        f"{kind} separation: {separation.rows.sum()} row(s) of {data.response_name!r} are "
        f"predicted perfectly, so {estimates} estimates are infinite "
        f"({_named(data.design.names, separation.limits)}). {remedy}"
    )


def fit_limit(
    data: FamilySpec, separation: Separation, failed: Estimate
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
            estimate, loglik, _ = fitting.run(
                data.model, ML(), data.y[rest], x, data.frequencies[rest], 0
            )
            if not estimate.converged:
                return None
            finite[kept] = estimate.params["beta"]
            cov[np.ix_(kept, kept)] = estimate.cov
    limit = Limit(finite, separation.direction, row_signs(data) * separated)
    return fitting.Fitted(infinite_estimate(separation, finite, cov, failed), loglik), limit


def infinite_estimate(
    separation: Separation, finite: np.ndarray, cov: np.ndarray, failed: Estimate
) -> Estimate:
    """Return the limit's coefficients, given the fit to the rows that are not separated."""
    infinite = separation.limits != 0
    cov = np.where(infinite | infinite[:, None], np.nan, cov)
    cov[infinite, infinite] = np.inf
    return Estimate(
        params={"beta": np.where(infinite, separation.limits, finite)},
        se={"beta": np.sqrt(np.diagonal(cov))},
        cov=cast(Any, cov),
        status=cast(Any, np.asarray(Status.DIVERGED.value, np.int32)),
        iterations=failed.iterations,
        mc_se=None,
        diagnostics={},
    )


def row_signs(data: FamilySpec) -> np.ndarray:
    """Return each row's sign, as `find_separation` takes them."""
    has_top = data.glm.family == "binomial" and np.isinf(data.family.predictor_range[1])
    return np.where(data.responses == 0, -1.0, 1.0 * ((data.responses == data.trials) & has_top))
