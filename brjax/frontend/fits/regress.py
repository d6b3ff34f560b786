"""`brjax.regress`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax import densities
from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.core.model import Support
from brjax.frontend import pipeline
from brjax.frontend.fits import random_terms
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.reading.mixed_formula import has_random_terms
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Inputs, Predictor, effects_on
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Distribution
from brjax.models.glm.links import LINKS, PROBABILITY_LINKS
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

_RESPONSE_LINKS: dict[str, Any] = {
    "counts": LINKS["log"],
    "unit": PROBABILITY_LINKS["logit"],
    "real": LINKS["identity"],
}
"""By the support, the scale on which an interval for the response's mean is symmetric."""


def regress(
    loglik: Callable[..., Array] | str,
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
    offset: ColumnLike | None = None,
    trials: ColumnLike | None = None,
    approximation: str | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> "DistributionResult":
    """Fit a distribution, your own or a named one, with a formula for each of its parameters.

    Coefficients are named `parameter:column`, and bias is reduced on their scale. Any formula may
    have random terms, and the effects of different formulas are independent. See
    `brjax.models.Distribution`, `glm` and `glmm` for the other arguments.

    Args:
        loglik: `(parameters, y) -> scalar`, where `parameters` is a dict of scalars. Or the name of
            a density in `brjax.densities`, which brings its links, support and start.
        formulas: For each parameter its formula: `"y ~ x"` for the first, and then `"~ z"`. A named
            density's other parameters have `"~ 1"`.
        links: The parameters' links, where they are not `"identity"` or the named density's.
        nodes: With random terms, as in `glmm`. Otherwise as in `Model`.
        offset: It adds to the predictor of `"mean"`, or else of the first parameter.
        trials: Each row's total, which the functions get as `parameters["trials"]`.
    """
    if not isinstance(formulas, Mapping) or not formulas:
        raise TypeError("`formulas` must be a dict, such as {'mean': 'y ~ x', 'sd': '~ 1'}.")
    options: dict[str, Any] = {"support": support, "quantile": quantile, "simulate": simulate}
    usual_links = dict.fromkeys(formulas, "identity")
    if isinstance(loglik, str):
        usual_links = dict(_checked(loglik, formulas, options, trials is not None).links)
        formulas = {**formulas, **{name: "~ 1" for name in usual_links if name not in formulas}}
    if unknown := set(links or {}) - set(formulas):
        raise ValueError(
            f"`links` names {sorted(unknown)}, but the parameters are {list(formulas)}."
        )
    columns = {"offset": offset, "trials": trials}
    for name in (
        name for name, column in columns.items() if column is not None and name in formulas
    ):
        raise ValueError(
            f"A parameter is called {name!r}, so the argument `{name}` cannot be used."
        )
    is_mixed = any(map(has_random_terms, formulas.values()))
    kind, random = random_terms.choose(
        DistributionResult,
        MixedDistributionResult,
        formulas,
        approximation,
        nodes if is_mixed else None,
        parameterisation,
        draws,
    )
    options |= {
        "loglik": loglik,
        "links": {name: (links or {}).get(name, usual_links[name]) for name in formulas},
        "start": dict(start or {}),
        "nodes": None if is_mixed else nodes,
    }
    extras = {**columns, "weights": weights, "sampling_weights": sampling_weights}
    arguments = formulas, data, method, seed, extras, covariance, groups
    return pipeline.fit(kind, *arguments, distribution=options, **random)


def _checked(
    name: str, formulas: Mapping[str, str], parts: Mapping[str, Any], has_trials: bool
) -> densities.NamedDensity:
    """Return the density of this name, if the other arguments suit it."""
    if name not in densities.__all__:
        raise ValueError(
            f"`loglik` must be a function or one of {densities.__all__}, not {name!r}."
        )
    density = getattr(densities, name)
    if unknown := set(formulas) - set(density.links):
        raise ValueError(
            f"`formulas` names {sorted(unknown)}, but the parameters of {name!r} are "
            f"{list(density.links)}."
        )
    for part in (part for part, given in parts.items() if given is not None):
        raise ValueError(f"The density {name!r} brings its own `{part}`.")
    if has_trials != density.has_trials:
        raise ValueError(f"The density {name!r} {'takes no' if has_trials else 'needs'} `trials`.")
    return density


class DistributionSpec(Spec):
    """The response and a design for each parameter, as `regress` read them."""

    def build(self) -> None:
        name, options = self.response_name, self.call["distribution"]
        self.named, self.title = None, "Distributional regression"
        if isinstance(options["loglik"], str):
            self.named, self.title = (
                getattr(densities, options["loglik"]),
                f"{self.title}, {options['loglik']}",
            )
            options = options | {
                key: getattr(self.named, key) for key in ("loglik", "support", "simulate", "guess")
            }
        self.model = Distribution(**options)
        self.y = y = response.numbers(self.formulas.first, self.rows.columns)
        response.check_support(name, y, self.model.support)
        if (trials := self.rows.extras.get("trials")) is not None:
            label = self.call["columns"].get("trials", "trials")
            response.check_range(
                label, trials, response.is_count(trials), "totals are whole numbers ≥ 0"
            )
            response.check_range(name, y, y < trials + 0.5, "successes cannot exceed `trials`")
        self.y = np.round(y) if self.model.support == "counts" else y
        self.designs = {key: Design(formula, self.rows) for key, formula in self.formulas.items()}
        self.design, self.x = Designs(self.designs), self.new(None, "trials")[0]
        self.auxiliary_names = []

    def facts(self) -> dict[str, str]:
        texts = self.call["formulas"]
        formulas = {f"{name} ({link})": texts[name] for name, link in self.response.links}
        columns = self.column_facts()
        return formulas | {key: columns[key] for key in ("Offset", "Trials") if key in columns}

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.INVALID_START:
            return "The log-likelihood is not finite at the start. Give `start`, or `links`."
        has_limit = self.named and {"dispersion", "zero", "df"} & self.designs.keys()
        if has_limit and failed.status in (Status.DIVERGED, Status.SINGULAR, Status.STALLED):
            return (
                f"{failed.message} An estimate for {listing(sorted(has_limit))} is infinite if the "
                "data, or those of some group, need no such parameter. Then use a density without "
                "it, or method='mean'."
            )
        searched = failed.status in (Status.SINGULAR, Status.STALLED)
        return failed.message + " Or try another `start`." * searched


class DistributionResult(Result):
    """A `Result` whose predictions have a column for each of the distribution's parameters.

    `which="linear"` gives their linear predictors. For a named density `which="response"` gives
    the mean of the response, and marginal effects are on that.
    """

    _kind = "regress"
    _spec_class = DistributionSpec

    @property
    def _kinds_of_prediction(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("mean", "linear", "response") if self._spec.named else ("mean", "linear")

    @property
    def _which_is_averaged(self) -> str:  # type: ignore[override]
        return "response" if self._spec.named else "mean"

    @property
    def _which_for_effects(self) -> str:  # type: ignore[override]
        return self._which_is_averaged

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, self._kinds_of_prediction)
        spec, model = self._spec, self._spec.response
        if which == "response":
            link = _RESPONSE_LINKS[getattr(model.support, "on", model.support)]
            mean = Predictor(
                lambda data: spec.new(data, "trials"),
                lambda *at: link.predictor(self._moments(*at)[0]),
            )
            return mean.on_scale(link)
        linear = Predictor(spec.new, self._linear, columns=list(spec.designs))
        if which == "linear":
            return linear
        return linear._replace(
            inverse_link=lambda eta: jnp.column_stack(list(model.parameters(eta.T).values())),
            link=lambda parameters: jnp.column_stack(model.predictors(parameters.T)),
        )

    def _linear(self, params: PyTree, inputs: Inputs) -> Array:
        pairs = zip(self._spec.designs, params["beta"], strict=True)
        eta = [inputs[name] @ beta + effects_on(name, inputs) for name, beta in pairs]
        if "offset" in self._spec.rows.extras:
            eta[self._spec.response.offset_place] += inputs["offset"]
        return jnp.column_stack(eta)

    def _moments(self, params: PyTree, inputs: Inputs) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's response."""
        parameters = self._spec.response.parameters(self._linear(params, inputs).T)
        return self._spec.named.moments({**parameters, "trials": inputs.get("trials")})

    def _fitted_rows(self) -> residuals.FittedRows | None:
        if self._spec.named is None:
            return None
        inputs = {**self._spec.rows.extras, **self._fitted_inputs()}
        with float64():
            mean, variance = map(np.asarray, self._moments(self.estimate.params, inputs))
        return residuals.FittedRows(self._spec.responses, mean, variance)


class MixedDistributionSpec(MixedSpec, DistributionSpec):
    """With random terms."""


class MixedDistributionResult(MixedResult, DistributionResult):
    """A fit by `regress` with random terms.

    `which="marginal"` averages the mean of a named density's response over the effects, and
    otherwise each parameter.
    """

    _kind = "mixed regress"
    _spec_class = MixedDistributionSpec
