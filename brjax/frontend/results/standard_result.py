"""What the results share: one likelihood, one covariance, and a saved state."""

from typing import Any

import jax
import numpy as np

from brjax.core.errors import FitError, warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method
from brjax.frontend import saved
from brjax.frontend.messages import check_choice
from brjax.frontend.reading.design import repeated
from brjax.frontend.results.result import Result
from brjax.inference.restricted import Restrictor
from brjax.methods import ML
from brjax.methods.score import ScoreMethod
from brjax.numerics.status import explain


class StandardResult(Result):
    """`data` has the `model`, `y`, `x`, `design`, `auxiliary_names`, `call` and `rows`."""

    _kind: str

    def __init__(
        self, data: Any, method: Method, estimate: Estimate, llf: float, notes: list[str]
    ) -> None:
        self.model = data.model
        self.y = data.y
        self.x = data.x
        self.weights = data.rows.extras.get("weights")
        total = float(getattr(data, "frequencies", data.rows.frequencies).sum())
        self.estimate = estimate
        self.llf = llf
        self.nobs = int(total) if total.is_integer() else total
        self._data, self._design, self._method, self._notes = data, data.design, method, notes
        self._auxiliary_names = data.auxiliary_names

    @property
    def _start(self) -> Any:
        """Given as `init`, it spares compiling the model's search for a start."""
        return jax.tree.map(np.nan_to_num, self.estimate.params)

    def _covariance(self, kind: str | None) -> np.ndarray:
        check_choice("kind", kind or "model", ("model",))
        return np.asarray(self.estimate.cov)

    def _restrictor(self, kind: str) -> Restrictor:
        return self._restrictor_of(self._equation(kind), (*self._arrays(), self._start))

    def _equation(self, kind: str) -> ScoreMethod:
        """The method whose adjusted score, or penalised likelihood, goes with this fit."""
        own = self._method._score_equation if kind == "score" else self._method._objective
        return own(self.model) or self._plain_likelihood()

    def _plain_likelihood(self) -> ML:
        warn(
            f"method={self._method.name!r} maximises no penalised likelihood for this model, so "
            "this uses the plain likelihood and centres on its maximum. 'jeffreys' has a penalty."
        )
        return ML()

    def _restrictor_of(self, method: ScoreMethod, arrays: tuple[Any, ...]) -> Restrictor:
        restrictor = Restrictor(self.model, method, arrays, self._near)
        if not restrictor.full.found:
            raise FitError(f"The likelihood has no maximum. {explain(restrictor.full.status, ())}")
        return restrictor

    def _study_covariates(self) -> Any:
        return repeated(self.x, self._data.rows)

    def _facts(self) -> dict[str, str]:
        facts = {"Formula": self._data.call["formula"], "Method": self._method._describe()}
        if self._data.rows.dropped:
            facts["Dropped"] = f"{self._data.rows.dropped} row(s) with missing values"
        return facts

    def _state(self) -> dict[str, Any]:
        return {
            "kind": self._kind,
            "call": self._data.call,
            "rows": saved.encode_rows(self._data.rows),
            "method": saved.encode_option(self._method),
            "estimate": saved.encode_estimate(self.estimate),
            "llf": self.llf,
            "notes": self._notes,
        }


def fit_of(state: dict[str, Any]) -> tuple[Method, Estimate, float, list[str]]:
    return (
        saved.decode_option(state["method"]),
        Estimate(**state["estimate"]),
        state["llf"],
        state["notes"],
    )
