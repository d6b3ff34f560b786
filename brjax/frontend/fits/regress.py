"""`brjax.regress`."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.core.method import Method
from brjax.core.model import Support
from brjax.frontend import pipeline
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results.predictions import Inputs, Predictor
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Distribution
from brjax.models.distribution import parameters_of
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


def regress(
    loglik: Callable[..., Array],
    formulas: Mapping[str, str],
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    links: Mapping[str, str] | None = None,
    support: Support = None,
    quantile: Callable[..., Array] | None = None,
    simulate: Callable[..., Array] | None = None,
    start: Mapping[str, float] | None = None,
    nodes: int | None = None,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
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
    arguments = (
        formulas,
        data,
        method,
        seed,
        {"weights": weights, "sampling_weights": sampling_weights},
        covariance,
        groups,
    )
    return pipeline.fit(DistributionResult, *arguments, distribution=options)


class DistributionSpec(Spec):
    """The response and a design for each parameter, as `regress` read them."""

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
    """A `Result` whose predictions have a column for each of the distribution's parameters.

    `which="linear"` gives their linear predictors.
    """

    _kind = "regress"
    _spec_class = DistributionSpec

    def _predictor(self, which: str) -> Predictor:
        names = list(self._spec.designs)

        def linear(params: PyTree, inputs: Inputs) -> Array:
            pairs = zip(names, params["beta"], strict=True)
            return jnp.column_stack([inputs[name] @ beta for name, beta in pairs])

        return super()._predictor(which)._replace(linear=linear, columns=names)

    def _mean_from(self, linear: Predictor) -> Predictor:
        def parameters(eta: Array) -> Array:
            return jnp.column_stack(list(parameters_of(self.model, eta.T).values()))

        return linear._replace(inverse_link=parameters)
