"""`brjax.cox`."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from brjax.core.estimate import Estimate
from brjax.core.method import Method
from brjax.frontend.fits.regression import RegressionData, RegressionResult
from brjax.frontend.messages import check_choice
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, repeated
from brjax.models import Cox
from brjax.numerics.status import Status


def cox(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    event: Any = None,
    ties: str = "efron",
    weights: Any = None,
) -> "CoxResult":
    """Fit Cox's proportional hazards model. The other arguments are those of `glm`.

    Args:
        formula: The time on the left.
        method: `"ml"`, or `"jeffreys"` for Firth's penalty, which keeps estimates finite.
        event: A column or vector: 1 or true for an event, and 0 or false for a censored time.
        ties: `"efron"` or `"breslow"`.
    """
    return CoxResult._fit(
        {"formula": formula}, data, method, seed, {"event": event, "weights": weights}, ties=ties
    )


class CoxData(RegressionData):
    pad: ClassVar[bool] = False
    fits_few_rows = True

    def build(self) -> None:
        times = response.numbers(self.formulas.first, self.rows.columns)
        response.check_range(self.response_name, times, times >= 0, "a time cannot be negative")
        self.design = Design(self.formulas.first, self.rows, intercept=False)
        self.y = {"time": times, "event": response.events(self.call, self.rows)}
        self.x = self.design.matrix
        if self.weights is not None:
            self.y, self.x = repeated((self.y, self.x), self.rows)
        self.model = Cox(self.call["ties"])
        self.designs = {"design": self.design}
        self.auxiliary_names = []
        self.title = "Cox regression"

    def facts(self) -> dict[str, str]:
        return {"Ties": self.model.ties, "Events": f"{self.y['event'].sum():.0f}"}

    def explain(self, method: Method, estimate: Estimate) -> str:
        if estimate.status != Status.DIVERGED:
            return estimate.message
        cause = "The partial likelihood is monotone, as when a group has no events."
        return f"{cause} {estimate.message}"


class CoxResult(RegressionResult):
    """A `Result` whose `llf` is the partial log-likelihood."""

    _kind = "cox"
    _data_class = CoxData

    def __init__(self, *fit: Any) -> None:
        super().__init__(*fit)
        self.weights = None  # `y` and `x` have the rows repeated

    def predict(self, data: Any = None, *, which: str = "mean") -> pd.Series:
        """The hazard ratio exp(xβ), or with `which="linear"` its logarithm. x is not centred."""
        check_choice("which", which, ("mean", "linear"))
        designs, index = self._data.new(data)
        linear = designs["design"] @ self.params.to_numpy()
        return pd.Series(linear if which == "linear" else np.exp(linear), index)


from_state = CoxResult._restore
