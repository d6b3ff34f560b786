"""Tests of hypotheses about parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of `Result.test`.

    Attributes:
        kind: The kind of test.
        names: The parameters tested.
        statistic: The test statistic, χ² under the hypothesis.
        df: Its degrees of freedom.
        pvalue: The probability of a larger statistic under the hypothesis.
    """

    kind: str
    names: tuple[str, ...]
    statistic: float
    df: float
    pvalue: float


def chi_squared_test(kind: str, names: list[str], statistic: float) -> HypothesisTest:
    statistic = float(np.maximum(statistic, 0))
    return HypothesisTest(
        kind, tuple(names), statistic, len(names), float(chdtrc(len(names), statistic))
    )


def wald_statistic(difference: np.ndarray, cov: np.ndarray) -> float:
    errors = np.sqrt(np.diagonal(cov))
    standardised = difference / errors
    return float(standardised @ np.linalg.solve(cov / errors / errors[:, None], standardised))
