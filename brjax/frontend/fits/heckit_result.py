"""The result of `brjax.heckit`."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr
from scipy.special import log_ndtr

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import check_choice
from brjax.frontend import fitting
from brjax.frontend.fits.glm_separation import name_limits
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results import effects, residuals
from brjax.frontend.results.predictions import Predictor, predictions
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.methods import ML
from brjax.models.selection.model import LARGEST_CORRELATION, Selection, with_rho_in
from brjax.models.selection.regimes import mills
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

PREDICTIONS = ("selection", "linear", "conditional", "unconditional")
_WEAK_ERROR = 0.5
_EDGES = np.array([0.5, 0.8, 0.93, 0.98, LARGEST_CORRELATION])
_INTERVALS = list(pairwise([*-_EDGES[::-1], 0, *_EDGES]))


class HeckitSpec(Spec):
    """The responses and the designs of selection and outcome, as `heckit` read them."""

    def build(self) -> None:
        values, formulas = self.rows.columns, self.formulas
        selected, self.success = response.binary(formulas["selection"], values)
        if np.ptp(selected) == 0:
            raise ValueError(
                f"{formulas['selection'].response_name!r} must select some rows, and not all."
            )
        self.regimes = (
            {"otherwise": "0", "outcome": "1"} if "otherwise" in formulas else {"outcome": ""}
        )
        self.y = {"selected": selected, "outcome": np.zeros(len(selected))}
        self.designs = {
            key: Design(formulas[key], self.rows) for key in ("selection", *self.regimes)
        }
        for key in self.regimes:
            seen = selected == (key == "outcome")
            own = {name: values[name].take(np.flatnonzero(seen)) for name in values}
            self.y["outcome"][seen] = response.numbers(formulas[key], own)
            self.designs[key].check_rank(self.frequencies * seen)
        labels = ["selection", *(f"outcome{suffix}" for suffix in self.regimes.values())]
        self.design = Designs(dict(zip(labels, self.designs.values(), strict=True)))
        self.model, self.x = Selection(), self.new(None)[0]
        self.auxiliary_names = [
            f"{name}{s}" for name in ("rho", "sigma") for s in self.regimes.values()
        ]
        self.title = "Switching regression" if "otherwise" in formulas else "Sample selection model"

    def facts(self) -> dict[str, str]:
        name = self.formulas["selection"].response_name
        count = self.frequencies @ self.y["selected"]
        return {**super().facts(), "Selected": f"{count:.10g} ({name} = {self.success})"}

    def as_responses(self, ys: PyTree) -> PyTree:
        return {"selected": ys["selected"], "outcome": self.ranked(ys)}

    def ranked(self, ys: PyTree) -> np.ndarray:
        return np.where((ys["selected"] > 0) | (len(self.regimes) == 2), ys["outcome"], np.nan)

    def explain(self, failed: Estimate) -> str:
        if found := name_limits(self.designs["selection"], 2 * self.y["selected"] - 1):
            return f"Selection is predicted perfectly, so its estimates are infinite ({found})."
        if failed.status == Status.BAD_MASS:
            return "'rho' is at or near ±1, where the expectations cannot be taken. Try 'irbm'."
        return failed.message

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        notes, own = [], set(self.formulas["selection"].predictors)
        if any(own <= set(self.formulas[key].predictors) for key in self.regimes):
            notes.append(
                "No selection variable is excluded from the outcome equation, so only the "
                "normal distribution's shape identifies 'rho'."
            )
        if estimate.status == Status.BOUNDARY:
            largest = abs(estimate.params["rho"]).max()
            where = "beyond" if largest > 1 else "at"
            notes.append(
                f"The correlation 'rho' is {where} the boundary (|rho| = "
                f"{largest:.3f}). Its interval is not valid."
            )
        if estimate.status == Status.CONVERGED and self._identifies_rho_weakly(estimate):
            notes.append(
                "The data say little about 'rho', so Wald intervals cover too seldom, for the "
                "outcome's coefficients too. Use conf_int(kind='profile') after method='ml'."
            )
        if isinstance(self.method, ML) and (higher := self._higher_maximum(self.method, llf)):
            notes.append(higher)
        return notes

    def _identifies_rho_weakly(self, estimate: Estimate) -> bool:
        """By its standard error were it 0, which unlike the fitted one does not shrink near ±1."""
        index = self.x["selection"] @ estimate.params["beta"][0]
        for key in self.regimes:
            sign = 1 if key == "outcome" else -1
            roots = np.sqrt(self.frequencies * (self.y["selected"] == (sign > 0)))
            ratio = roots * np.exp(-(index**2) / 2 - log_ndtr(sign * index)) / np.sqrt(2 * np.pi)
            design = roots[:, None] * self.x[key]
            unexplained = ratio - design @ np.linalg.lstsq(design, ratio)[0]
            if np.linalg.norm(unexplained) < 1 / _WEAK_ERROR:
                return True
        return False

    def _higher_maximum(self, method: ML, llf: float) -> str | None:
        """Maximise within each stretch of each ρ's range."""
        fits = [
            fitting.run(
                with_rho_in(self.model, regime, ends), method, self.y, self.x, self.weights, 0
            )
            for regime in range(len(self.regimes))
            for ends in _INTERVALS
        ]
        higher = [fit for fit in fits if fit.estimate.converged and fit.loglik > llf + 1e-3]
        if not higher:
            return None
        best = max(higher, key=lambda fit: fit.loglik)
        values = np.append(best.estimate.params["rho"], best.estimate.params["sigma"])
        pairs = zip(self.auxiliary_names, values, strict=True)
        where = ", ".join(f"{name} = {value:.3f}" for name, value in pairs)
        return (
            "This maximum, reached from the two-step estimate, is only local: there is a higher "
            f"one at {where}, with log-likelihood {best.loglik:.3f} against {llf:.3f}."
        )


class HeckitResult(Result):
    """A `Result` with the selection model's predictions and marginal effects.

    | `which` | is |
    |---|---|
    | `"selection"` | the probability of selection |
    | `"linear"` | xβ, the mean outcome had every row been selected |
    | `"conditional"` | the mean outcome of the selected, xβ + ρσλ |
    | `"unconditional"` | the mean of what is seen, taking no outcome as 0 |

    For a switching regression, `regime=0` gives the first three for the rows not selected.
    """

    _kind = "heckit"
    _spec_class = HeckitSpec

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "linear",
        regime: int = 1,
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        return predictions(self, self._predictor(which, regime), data, interval, correct)

    def marginal_effects(  # type: ignore[override]
        self, which: str = "conditional", *, regime: int = 1, correct: bool | str = False
    ) -> pd.DataFrame:
        """As for any result, but in the columns `effect` and `std err`."""
        table = effects.marginal_effects(self, self._predictor(which, regime), 0.05, correct)
        return table[["estimate", "se"]].set_axis(["effect", "std err"], axis=1)

    def _predictor(self, which: str, regime: int = 1) -> Predictor:
        check_choice("which", which, PREDICTIONS)
        if regime not in range(2 - len(self._spec.regimes), 2):
            raise ValueError("`regime` is 1, or in a switching regression 0 or 1.")
        if which == "selection":
            sign = 2 * regime - 1
            return Predictor(
                self._spec.new, lambda params, x: sign * x["selection"] @ params["beta"][0], ndtr
            )
        return Predictor(
            self._spec.new, lambda params, x: self._predicted(params, x, which, regime)
        )

    def _fitted_rows(self) -> residuals.FittedRows:
        """The outcome where it is seen, given that."""
        selected, mean = self.y["selected"] > 0, self.predict(which="conditional").to_numpy()
        if len(self._spec.regimes) == 2:
            mean = np.where(selected, mean, self.predict(which="conditional", regime=0))
        return residuals.FittedRows(self._spec.ranked(self.y), mean)

    def _predicted(
        self, params: PyTree, designs: dict[str, np.ndarray], which: str, regime: int
    ) -> Array:
        index, found = jnp.asarray(designs["selection"]) @ params["beta"][0], {}
        for k, key in enumerate(self._spec.regimes):
            sign = 1 if key == "outcome" else -1
            linear = designs[key] @ params["beta"][1 + k]
            conditional = linear + params["rho"][k] * params["sigma"][k] * mills(index, sign)
            found[sign > 0] = {
                "selection": ndtr(sign * index),
                "linear": linear,
                "conditional": conditional,
            }
        if which == "unconditional":
            return jnp.stack([own["selection"] * own["conditional"] for own in found.values()]).sum(
                0
            )
        return found[regime == 1][which]
