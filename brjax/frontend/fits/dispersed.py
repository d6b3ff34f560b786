"""`brjax.negbin` and `brjax.betareg`."""

import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits import random_terms
from brjax.frontend.fits.glm_separation import name_limits
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Predictor, effects_on
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Beta, NegativeBinomial
from brjax.models.glm.links import LINKS, PROBABILITY_LINKS

POISSON_LIMIT = {"dispersion": "the dispersion is zero, as in a Poisson model"}


def negbin(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    offset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
    approximation: str | None = None,
    nodes: int | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> "DispersedResult":
    """Fit counts with a log link and variance μ + dispersion · μ².

    The formula may have random terms. See `glm` and `glmm` for the arguments.
    """
    extras = {"offset": offset, "weights": weights, "sampling_weights": sampling_weights}
    formulas = {"formula": formula}
    kind, options = random_terms.choose(
        DispersedResult,
        MixedDispersedResult,
        formulas,
        approximation,
        nodes,
        parameterisation,
        draws,
    )
    return pipeline.fit(
        kind, formulas, data, method, seed, extras, covariance, groups, link="log", **options
    )


def betareg(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    link: str = "logit",
    precision: str | None = None,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
    approximation: str | None = None,
    nodes: int | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> "DispersedResult":
    """Fit proportions strictly between 0 and 1.

    Either formula may have random terms. The other arguments are those of `glm` and `glmm`.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`.
        precision: A formula such as `"~ x"` for the log of the precision. Its coefficients are in
            `auxiliary`, as `precision:column`. Without one, bias is reduced on the precision
            itself.
    """
    formulas = {"formula": formula, "precision": precision}
    arguments = (
        formulas,
        data,
        method,
        seed,
        {"weights": weights, "sampling_weights": sampling_weights},
        covariance,
        groups,
    )
    kind, options = random_terms.choose(
        DispersedResult,
        MixedDispersedResult,
        formulas,
        approximation,
        nodes,
        parameterisation,
        draws,
    )
    return pipeline.fit(kind, *arguments, link=Beta(link).link, **options)


class DispersedSpec(Spec):
    """The response and designs, as `negbin` or `betareg` read them."""

    def build(self) -> None:
        name, link = self.response_name, self.call["link"]
        self.y = y = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows)
        self.designs, self.x = {"design": self.design}, {"design": self.design.matrix}
        if link == "log":
            response.check_range(name, y, response.is_count(y), "counts are whole numbers ≥ 0")
            self.y = np.round(y)
            self.model = NegativeBinomial()
            self.auxiliary_names, self.may_vanish = ["dispersion"], POISSON_LIMIT
            self.has_own_variance = True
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
        found = self.call["link"] == "log" and name_limits(
            self.design, -1.0 * (self.responses == 0)
        )
        if not found or self.method.is_finite_under_separation:
            return failed.message
        return f"Some group has only zeros, so estimates are infinite ({found}). Use method='mean'."


class DispersedResult(Result):
    """A fit by `negbin` or `betareg`."""

    _kind = "dispersed"
    _spec_class = DispersedSpec

    def _mean_from(self, linear: Predictor) -> Predictor:
        link = (LINKS | PROBABILITY_LINKS)[self._spec.call["link"]]
        return linear.on_scale(link)

    def _fitted_rows(self) -> residuals.FittedRows:
        y, mean, params = self._spec.responses, self.predict().to_numpy(), self.estimate.params
        if "dispersion" in params:
            return residuals.negative_binomial(y, mean, float(params["dispersion"]))
        precision = params.get("precision")
        if precision is None:
            linear = self._spec.designs["precision"].matrix @ params["log_precision"]
            precision = np.exp(linear + effects_on("precision", self._fitted_inputs()))
        return residuals.FittedRows(y, mean, mean * (1 - mean) / (1 + precision))


class MixedDispersedSpec(MixedSpec, DispersedSpec):
    """With random terms."""


class MixedDispersedResult(MixedResult, DispersedResult):
    """A fit by `negbin` or `betareg` with random terms."""

    _kind = "mixed dispersed"
    _spec_class = MixedDispersedSpec
