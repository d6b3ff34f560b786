"""`brjax.regress`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from brjax.core.estimate import Estimate
from brjax.core.messages import check_choice
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Distribution
from brjax.numerics.settings import float64
from brjax.numerics.status import Status


def regress(
    loglik: Callable[..., Any],
    formulas: Mapping[str, str],
    data: Any,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    links: Mapping[str, str] | None = None,
    support: Any = None,
    quantile: Callable[..., Any] | None = None,
    simulate: Callable[..., Any] | None = None,
    start: Mapping[str, float] | None = None,
    nodes: int | None = None,
    weights: Any = None,
) -> "DistributionResult":
    """Fit your own distribution, with a formula for each of its parameters.

    Coefficients are named `parameter:column`, and bias is reduced on their scale. See
    `brjax.models.Distribution` and `glm` for the other arguments.

    Args:
        loglik: `(parameters, y) -> scalar`, where `parameters` is a dict of scalars.
        formulas: For each parameter its formula: `"y ~ x"` for the first, and then `"~ z"`.
        links: The parameters' links, where they are not `"identity"`.
    """
    if not isinstance(formulas, Mapping) or not formulas:
        raise TypeError("`formulas` must be a dict, such as {'mean': 'y ~ x', 'sd': '~ 1'}.")
    if unknown := set(links or {}) - set(formulas):
        raise ValueError(
            f"`links` names {sorted(unknown)}, but the parameters are {list(formulas)}."
        )
    options = {
        "loglik": loglik,
        "links": {name: (links or {}).get(name, "identity") for name in formulas},
        "support": support,
        "quantile": quantile,
        "simulate": simulate,
        "start": dict(start or {}),
        "nodes": nodes,
    }
    return pipeline.fit(
        DistributionResult, formulas, data, method, seed, {"weights": weights}, distribution=options
    )


class DistributionSpec(Spec):
    def build(self) -> None:
        name, self.model = self.response_name, Distribution(**self.call["distribution"])
        self.y = y = response.numbers(self.formulas.first, self.rows.columns)
        response.check_support(name, y, self.model.support)
        self.designs = {key: Design(formula, self.rows) for key, formula in self.formulas.items()}
        self.design, self.x = Designs(self.designs), self.new(None)[0]
        self.title, self.auxiliary_names = "Distributional regression", []

    def facts(self) -> dict[str, str]:
        texts = self.call["formulas"]
        return {f"{name} ({link})": texts[name] for name, link in self.model.links}

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.INVALID_START:
            return "The log-likelihood is not finite at the start. Give `start`, or `links`."
        searched = failed.status in (Status.SINGULAR, Status.STALLED)
        return failed.message + " Or try another `start`." * searched


class DistributionResult(Result):
    """A `Result` whose predictions have a column for each of the distribution's parameters."""

    _kind = "regress"
    _spec_class = DistributionSpec

    def predict(self, data: Any = None, *, which: str = "mean") -> Any:
        """The parameters in each row, or with `which="linear"` their linear predictors."""
        check_choice("which", which, ("mean", "linear"))
        designs, index = self._data.new(data)
        linear = [
            x @ beta for x, beta in zip(designs.values(), self.estimate.params["beta"], strict=True)
        ]
        with float64():
            found = (
                self.model._parameters(jax.numpy.asarray(linear)).values()
                if which == "mean"
                else linear
            )
        return pd.DataFrame(np.column_stack(list(found)), index, list(designs))
