"""The F tests that the results of `lmm` and `meta` share."""

from abc import abstractmethod

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from brjax.core.errors import FitError
from brjax.frontend.results.standard_result import StandardResult
from brjax.inference.hypothesis import HypothesisTest, f_test, wald_statistic


class GaussianResult(StandardResult):
    @abstractmethod
    def _f_reference(
        self, kind: str, indices: list[int]
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The estimates, their covariance, the F statistic's factor and its denominator's df."""

    def _f_test(self, kind: str, indices: list[int], values: np.ndarray) -> HypothesisTest:
        if max(indices) >= len(self.params):
            raise ValueError(f"kind={kind!r} tests coefficients. For a variance, use kind='lr'.")
        estimates, cov, factor, df = self._f_reference(kind, indices)
        if not (df > 0 and factor > 0):
            raise FitError(f"The {kind} approximation breaks down: there are too few groups.")
        statistic = factor * wald_statistic(estimates - values, cov) / len(indices)
        se = float(np.sqrt(cov[0, 0])) if len(indices) == 1 else None
        return f_test(kind, list(self.params.index[indices]), statistic, df, se)

    def _t_intervals(self, kind: str, alpha: float) -> pd.DataFrame:
        def interval(index: int) -> np.ndarray:
            (estimate,), ((variance,),), _, df = self._f_reference(kind, [index])
            return estimate + np.array([-1, 1]) * stdtrit(df, 1 - alpha / 2) * np.sqrt(variance)

        return pd.DataFrame([interval(i) for i in range(len(self.params))], self.params.index)
