"""Intervals and p-values from estimates, their standard errors and a t or normal distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from brjax.inference.hypothesis import critical_value, two_sided_pvalue


class Reference(NamedTuple):
    """A distribution for (estimate − truth) / (scale × Wald's standard error): Student's t.

    Each field is a number, or has an entry for each estimate. An infinite `df` gives the normal.
    """

    scale: np.ndarray | float
    df: np.ndarray | float

    def reach(self, alpha: float) -> np.ndarray | float:
        """Return half the length of an interval, in Wald's standard errors."""
        return self.scale * critical_value(alpha, self.df)


def widest(references: Sequence[Reference], alpha: float) -> Reference:
    """Return the reference that gives the longest interval, for each estimate."""
    best, *others = references
    for other in others:
        is_wider = other.reach(alpha) > best.reach(alpha)
        best = Reference(*(np.where(is_wider, *pair) for pair in zip(other, best, strict=True)))
    return best


def table_of_estimates(
    estimates: np.ndarray,
    errors: np.ndarray,
    references: Sequence[Reference],
    alpha: float,
    index: pd.Index | Sequence[str],
) -> pd.DataFrame:
    """Tabulate each estimate with its standard error, its interval and the p-value of zero."""
    return pd.DataFrame(columns_of_estimates(estimates, errors, references, alpha), index)


def columns_of_estimates(
    estimates: np.ndarray, errors: np.ndarray, references: Sequence[Reference], alpha: float
) -> dict[str, np.ndarray]:
    """Return the estimates, their standard errors, their intervals' ends and their p-values.

    Of several references the most cautious counts: the longest interval and the largest p-value.
    """
    chosen = widest(references, alpha)
    margin = chosen.reach(alpha) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = {"lower": estimates - margin, "upper": estimates + margin}
        each = [two_sided_pvalue(estimates / errors / scale, df) for scale, df in references]
    columns = {"estimate": estimates, "se": chosen.scale * errors, **ends}
    return columns | {"pvalue": np.fmax.reduce(each)}
