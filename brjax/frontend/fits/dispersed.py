"""`brjax.negbin` and `brjax.betareg`."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from brjax.core.estimate import Estimate
from brjax.core.messages import check_choice
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits.family_spec import new_offset
from brjax.frontend.fits.glm_separation import name_limits
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.table import Table
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Beta, NegativeBinomial
from brjax.models.glm.links import PROBABILITY_LINKS
from brjax.numerics.settings import float64
from brjax.numerics.status import Status


def negbin(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    offset: Any = None,
    weights: Any = None,
) -> "DispersedResult":
    """Fit counts with a log link and variance μ + dispersion · μ². See `glm` for the arguments."""
    extras = {"offset": offset, "weights": weights}
    return pipeline.fit(
        DispersedResult, {"formula": formula}, data, method, seed, extras, link="log"
    )


def betareg(
    formula: str,
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    link: str = "logit",
    precision: str | None = None,
    weights: Any = None,
) -> "DispersedResult":
    """Fit proportions strictly between 0 and 1. The other arguments are those of `glm`.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`.
        precision: A formula such as `"~ x"` for the log of the precision. Its coefficients are in
            `auxiliary`, as `precision:column`. Without one, bias is reduced on the precision
            itself.
    """
    formulas = {"formula": formula, "precision": precision}
    return pipeline.fit(
        DispersedResult, formulas, data, method, seed, {"weights": weights}, link=Beta(link).link
    )


class DispersedSpec(Spec):
    def build(self) -> None:
        name, link = self.response_name, self.call["link"]
        self.y = y = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows)
        self.designs, self.x = {"design": self.design}, {"design": self.design.matrix}
        if link == "log":
            response.check_range(name, y, response.is_count(y), "counts are whole numbers ≥ 0")
            self.y = np.round(y)
            self.model = NegativeBinomial()
            self.auxiliary_names = ["dispersion"]
            self.title = "Negative binomial regression"
            self.x |= {key: value for key, value in self.rows.extras.items() if key == "offset"}
            return
        response.check_range(
            name, y, (y > 0) & (y < 1), "a beta response lies strictly between 0 and 1"
        )
        self.model = Beta(link)
        self.title = f"Beta regression, {link} link"
        self.auxiliary_names = ["precision"]
        if "precision" in self.formulas:
            self.designs["precision"] = own = Design(self.formulas["precision"], self.rows)
            self.x["precision"] = own.matrix
            self.auxiliary_names = [f"precision:{n}" for n in own.names]

    def explain(self, failed: Estimate) -> str:
        found = self.call["link"] == "log" and name_limits(self.design, -1.0 * (self.y == 0))
        if not found or self.method._finite_under_separation:
            return failed.message
        return f"Some group has only zeros, so estimates are infinite ({found}). Use method='mean'."

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return []
        return ["The estimate is on the boundary: the dispersion is zero, as in a Poisson model."]

    def lower_bounds(self) -> Any:
        return [0 if name == "dispersion" else -np.inf for name in self.auxiliary_names]


class DispersedResult(Result):
    _kind = "dispersed"
    _spec_class = DispersedSpec

    def predict(self, data: Any = None, *, which: str = "mean") -> pd.Series:
        check_choice("which", which, ("mean", "linear"))
        (designs, index), own = self._data.new(data), self._data
        offset = (
            self.x.get("offset", 0) if data is None else new_offset(own.call, own.rows, Table(data))
        )
        linear = designs["design"] @ self.params.to_numpy() + offset
        if which == "linear" or own.call["link"] == "log":
            return pd.Series(linear if which == "linear" else np.exp(linear), index)
        with float64():
            return pd.Series(
                np.asarray(PROBABILITY_LINKS[own.call["link"]].mean(jax.numpy.asarray(linear))),
                index,
            )
