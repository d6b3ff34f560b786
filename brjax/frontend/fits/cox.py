"""`brjax.cox`."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from brjax.core.estimate import Estimate
from brjax.core.messages import check_choice
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, repeated
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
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
    return pipeline.fit(
        CoxResult,
        {"formula": formula},
        data,
        method,
        seed,
        {"event": event, "weights": weights},
        ties=ties,
    )


class CoxSpec(Spec):
    takes_weights: ClassVar[bool] = False
    fits_few_rows = True

    def build(self) -> None:
        times = response.numbers(self.formulas.first, self.rows.columns)
        response.check_range(self.response_name, times, times >= 0, "a time cannot be negative")
        self.design = Design(self.formulas.first, self.rows, intercept=False)
        self.y = {"time": times, "event": response.events(self.call, self.rows)}
        self.x = self.design.matrix
        if "weights" in self.rows.extras:
            self.y, self.x = repeated((self.y, self.x), self.rows)
        self.model = Cox(self.call["ties"])
        self.auxiliary_names = []
        self.title = "Cox regression"

    def facts(self) -> dict[str, str]:
        return {"Ties": self.model.ties, "Events": f"{self.y['event'].sum():.0f}"}

    def explain(self, failed: Estimate) -> str:
        if failed.status != Status.DIVERGED:
            return failed.message
        cause = "The partial likelihood is monotone, as when a group has no events."
        return f"{cause} {failed.message}"


class CoxResult(Result):
    """A `Result` whose `llf` is the partial log-likelihood."""

    _kind = "cox"
    _spec_class = CoxSpec

    def predict(self, data: Any = None, *, which: str = "mean") -> pd.Series:
        """The hazard ratio exp(xβ), or with `which="linear"` its logarithm. x is not centred."""
        check_choice("which", which, ("mean", "linear"))
        designs, index = self._data.new(data)
        linear = designs["design"] @ self.params.to_numpy()
        return pd.Series(linear if which == "linear" else np.exp(linear), index)
