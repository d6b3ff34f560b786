"""`brjax.multinom` and `brjax.ordinal`."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.fits import random_terms
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.columns import Labels, check_labels, clean
from brjax.frontend.reading.design import Design, Designs
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Inputs, Predictor, effects_on
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Multinomial, Ordinal
from brjax.models.categorical import MAX_CATEGORIES, log_probabilities
from brjax.numerics.types import PyTree


def multinom(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
) -> "CategoricalResult":
    """Fit a multinomial logistic model. The arguments are those of `glm`.

    The response's first level is the baseline, and coefficients are named `level:column`.
    """
    arguments = (
        {"formula": formula},
        data,
        method,
        seed,
        {"weights": weights, "sampling_weights": sampling_weights},
        covariance,
        groups,
    )
    return pipeline.fit(CategoricalResult, *arguments, link=None)


def ordinal(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    link: str = "logit",
    order: Sequence[Hashable] | None = None,
    weights: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
    approximation: str | None = None,
    nodes: int | None = None,
    parameterisation: str = "covariance",
    draws: int | None = None,
) -> "CategoricalResult":
    """Fit link P(Y ≤ j) = thresholdⱼ − xβ.

    The formula may have random terms, which add to xβ. The other arguments are those of `glm` and
    `glmm`.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`; or `"adjacent"`, for the model
            log P(j)/P(j + 1) = thresholdⱼ − xβ.
        order: The response's levels, lowest first. Numbers and ordered categories need none.
    """
    options = {"link": Ordinal(2, link).link, "order": None if order is None else list(order)}
    arguments = (
        {"formula": formula},
        data,
        method,
        seed,
        {"weights": weights, "sampling_weights": sampling_weights},
        covariance,
        groups,
    )
    kind, random = random_terms.choose(
        CategoricalResult,
        MixedOrdinalResult,
        arguments[0],
        approximation,
        nodes,
        parameterisation,
        draws,
    )
    return pipeline.fit(kind, *arguments, **options, **random)


class CategoricalSpec(Spec):
    """The categories and design, as `multinom` or `ordinal` read them."""

    def build(self) -> None:
        name, link = self.response_name, self.call["link"]
        labels = Labels.of(response.read(self.formulas.first, self.rows.columns))
        if len(labels.levels) > MAX_CATEGORIES:
            raise ValueError(
                f"The response {name!r} has {len(labels.levels):,} categories; the limit is "
                f"{MAX_CATEGORIES}."
            )
        check_labels(name, labels.levels)
        if link is not None:
            labels = labels.reordered([labels.levels.index(level) for level in self._order(labels)])
        self.levels = [
            int(v) if isinstance(v, float) and v.is_integer() else v for v in labels.levels
        ]
        if len(self.levels) < 2:
            raise ValueError(f"The response {name!r} has only the level {listing(self.levels)}.")
        count, self.fits_few_rows = len(self.levels), link in (None, "adjacent")
        self.model = Multinomial(count) if link is None else Ordinal(count, link)
        self.design = design = Design(self.formulas.first, self.rows, intercept=link is None)
        self.y = labels.codes.astype(float)
        self.x = design.matrix
        self.designs = {"design": design}
        self.title = f"Ordinal regression, {link} link"
        self.auxiliary_names = [f"{a}|{b}" for a, b in pairwise(self.levels)]
        self.has_own_variance, self.parameters_after_effects = True, count - 1
        if link is None:
            self.title, self.auxiliary_names = "Multinomial logistic regression", []
            self.design = Designs({str(level): design for level in self.levels[1:]})

    def facts(self) -> dict[str, str]:
        if self.call["link"] is None:
            return {"Baseline": str(self.levels[0])}
        return {"Order": " < ".join(map(str, self.levels))}

    def as_responses(self, ys: np.ndarray) -> np.ndarray:
        return np.asarray(pd.Index(self.levels))[ys.astype(int)]

    def _order(self, labels: Labels) -> list[Any]:
        levels, order = labels.levels, self.call["order"]
        if order is not None:
            order = [level if level in levels else clean(level) for level in order]
            if len(set(order)) < len(order) or not set(levels) <= set(order):
                raise ValueError(
                    f"`order` must list each level of {self.response_name!r} "
                    f"once: {listing(levels, 20)}."
                )
            return [level for level in order if level in levels]
        if labels.ordered:
            return levels
        if not labels.are_numbers:
            raise ValueError(
                f"The order of {self.response_name!r} is not known from its labels "
                f"{listing(levels)}. Give `order`, lowest first, or make it an ordered category."
            )
        return sorted(levels)


class CategoricalResult(Result):
    """A `Result` whose predictions have a column for each level: its probability.

    `which="linear"` gives xβ, for each level but any baseline.
    """

    _kind = "categorical"
    _spec_class = CategoricalSpec

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, ("mean", "linear"))
        levels, is_ordinal = self._spec.levels, self._spec.call["link"] is not None

        def linear(params: PyTree, inputs: Inputs) -> Array:
            return inputs["design"] @ params["beta"].T + effects_on("design", inputs)

        def log_odds(params: PyTree, inputs: Inputs) -> Array:
            eta = linear(params, inputs)
            if is_ordinal:
                eta = jnp.column_stack([eta, jnp.tile(params["thresholds"], (len(eta), 1))])
            logs = log_probabilities(self._spec.response, eta)
            # For all but the likeliest level, 1 − p loses no digits.
            is_top = jnp.arange(len(levels)) == jnp.argmax(logs, 1)[:, None]
            others = jnp.where(is_top, -jnp.inf, logs)
            rest = jax.nn.logsumexp(others, 1, keepdims=True)
            return logs - jnp.where(is_top, rest, jnp.log1p(-jnp.exp(others)))

        if which == "linear":
            return Predictor(self._spec.new, linear, columns=None if is_ordinal else levels[1:])
        return Predictor(
            self._spec.new, log_odds, jax.nn.sigmoid, levels, link=jax.scipy.special.logit
        )

    def _fitted_rows(self) -> residuals.FittedRows:
        probabilities = self.predict()
        indicators = np.eye(probabilities.shape[1])[self._spec.responses.astype(int)]
        return residuals.FittedRows(indicators, probabilities, probabilities * (1 - probabilities))


class MixedOrdinalSpec(MixedSpec, CategoricalSpec):
    """With random terms."""


class MixedOrdinalResult(MixedResult, CategoricalResult):
    """A fit by `ordinal` with random terms."""

    _kind = "mixed ordinal"
    _spec_class = MixedOrdinalSpec
