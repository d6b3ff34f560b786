"""`ns`, which formulaic lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> np.ndarray:
    """The basis of cubic splines that are linear beyond the boundary knots, as in R's `splines`."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if not _state:
        _state["knots"] = _place_knots(x, df, knots, intercept, boundary_knots).tolist()
    every = np.pad(_state["knots"], 3, "edge")
    spline = BSpline(every, np.eye(len(every) - 4)[:, int(not intercept) :], 3)
    inside = np.clip(x, every[0], every[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    straight_at_ends = np.linalg.qr(spline(every[[0, -1]], 2).T, "complete")[0][:, 2:]
    columns = dict(enumerate((basis @ straight_at_ends).T, 1))
    return FactorValues(
        columns, kind="numerical", spans_intercept=bool(intercept), drop_field=1, encoded=False
    )


def _place_knots(
    x: np.ndarray,
    df: int | None,
    knots: Any,
    intercept: bool,
    boundary: Sequence[float] | None,
) -> np.ndarray:
    lower, upper = (np.nanmin(x), np.nanmax(x)) if boundary is None else sorted(boundary)
    if knots is None:
        least = 1 + int(intercept)
        if df is not None and (df != int(df) or df < least):
            raise ValueError(f"The `df` of ns must be a whole number of at least {least}.")
        shares = np.linspace(0, 1, int(df or least) - least + 2)[1:-1]
        knots = np.quantile(x[(x >= lower) & (x <= upper)], shares)
        # Quantiles of tied values can fall on the boundary, and R moves those inside.
        if len(inner := knots[(knots > lower) & (knots < upper)]):
            knots = np.clip(
                knots, lower + (inner.min() - lower) / 8, upper - (upper - inner.max()) / 8
            )
    knots = np.sort(np.atleast_1d(np.asarray(knots, float)))
    if not (lower < upper and np.all((knots > lower) & (knots < upper))):
        raise ValueError(
            f"The knots of ns must lie strictly between {lower:g} and {upper:g}. If the variable "
            "has few distinct values, lower `df`."
        )
    return np.concatenate([[lower], knots, [upper]])
