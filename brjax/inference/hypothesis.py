"""Tests of hypotheses about parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of `Result.test`.

    Attributes:
        kind: The kind of test.
        names: The parameters tested.
        statistic: χ² under the hypothesis for the Wald, score and likelihood-ratio tests; for the
            bootstrap the likelihood ratio; otherwise, and with clusters, F, whose numerator has
            `len(names)` df.
        df: The degrees of freedom of χ², or of F's denominator.
        pvalue: The probability of a larger statistic under the hypothesis.
        se: For an F test of one coefficient, the standard error that it uses.
    """

    kind: str
    names: tuple[str, ...]
    statistic: float
    df: float
    pvalue: float
    se: float | None = None


def chi_squared_test(kind: str, names: list[str], statistic: float) -> HypothesisTest:
    statistic = float(np.maximum(statistic, 0))
    return HypothesisTest(
        kind, tuple(names), statistic, len(names), float(chdtrc(len(names), statistic))
    )


def f_test(
    kind: str, names: list[str], statistic: float, df: float, se: float | None
) -> HypothesisTest:
    count = len(names)
    pvalue = float(
        chdtrc(count, count * statistic) if np.isinf(df) else fdtrc(count, df, statistic)
    )
    return HypothesisTest(kind, tuple(names), float(statistic), float(df), pvalue, se)


def large_sample_test(kind: str, names: list[str], statistic: float, df: float) -> HypothesisTest:
    """χ², or Hotelling's T² if the statistic's covariance has only `df` degrees of freedom."""
    if np.isinf(df):
        return chi_squared_test(kind, names, statistic)
    left = df - len(names) + 1
    return f_test(kind, names, max(statistic, 0) * left / df / len(names), left, None)


def critical_value(alpha: float, df: Any) -> Any:
    """Return that of a two-sided t test, which is normal where `df` is infinite."""
    return np.where(np.isinf(df), ndtri(1 - alpha / 2), stdtrit(df, 1 - alpha / 2))[()]


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    return 2 * np.where(np.isinf(df), ndtr(-abs(statistic)), stdtr(df, -abs(statistic)))[()]


def wald_statistic(difference: np.ndarray, cov: np.ndarray) -> float:
    errors = np.sqrt(np.diagonal(cov))
    standardised = difference / errors
    return float(standardised @ np.linalg.solve(cov / errors / errors[:, None], standardised))
