"""Tests of hypotheses about parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of `Result.test`.

    Attributes:
        kind: The kind of test.
        names: The parameters tested.
        statistic: χ² under the hypothesis for the Wald, score and likelihood-ratio tests; for the
            bootstrap the likelihood ratio; otherwise F, whose numerator has `len(names)` df.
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
    pvalue = float(fdtrc(len(names), df, statistic))
    return HypothesisTest(kind, tuple(names), float(statistic), float(df), pvalue, se)


def wald_statistic(difference: np.ndarray, cov: np.ndarray) -> float:
    errors = np.sqrt(np.diagonal(cov))
    standardised = difference / errors
    return float(standardised @ np.linalg.solve(cov / errors / errors[:, None], standardised))
