"""The t and F tests that the results of `lmm`, `glmm` and `meta` share."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from brjax.core.messages.errors import FitError, warn
from brjax.frontend.results.restrictions import Hypothesis
from brjax.frontend.results.result import Result
from brjax.inference.hypothesis import HypothesisTest, f_test, wald_statistic


class FTestResult(Result):
    """A subclass says how the denominator's degrees of freedom are found."""

    def _f_test(self, kind: str, tested: Hypothesis) -> HypothesisTest:
        if tested.involved[len(self.params) :].any():
            raise ValueError(f"kind={kind!r} tests coefficients. For a variance, use kind='lr'.")
        estimates, cov, factor, df = self._f_reference(kind, tested.matrix[:, : len(self.params)])
        if not (df > 0 and factor > 0):
            raise FitError(f"The {kind} approximation breaks down: there are too few groups.")
        statistic = factor * wald_statistic(estimates - tested.values, cov) / len(cov)
        se = float(np.sqrt(cov[0, 0])) if len(cov) == 1 else None
        return f_test(kind, tested.labels, statistic, df, se)

    def _t_intervals(self, kind: str, alpha: float) -> pd.DataFrame:
        def interval(index: int) -> np.ndarray:
            contrast = np.eye(len(self.params))[[index]]
            (estimate,), ((variance,),), _, df = self._f_reference(kind, contrast)
            if not df > 0:
                warn(f"{self.params.index[index]!r} has no degrees of freedom: its ends are NaN.")
            return estimate + np.array([-1, 1]) * stdtrit(df, 1 - alpha / 2) * np.sqrt(variance)

        return pd.DataFrame([interval(i) for i in range(len(self.params))], self.params.index)
