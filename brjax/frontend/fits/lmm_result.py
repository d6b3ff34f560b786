"""The result of `brjax.lmm`."""

from functools import cached_property
from typing import Any, cast

import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.frontend.fits import predicted_effects
from brjax.frontend.fits.group_tests import WithGroupTests
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormulas
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Predictor
from brjax.models import GLM, LMM
from brjax.models.gaussian.likelihood import LMMLikelihood
from brjax.numerics import trees
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class LMMSpec(MixedSpec):
    """The response and the designs of the fixed and random effects, as `lmm` read them."""

    title = "Linear mixed model"
    has_own_variance = True
    parameters_after_effects = 1

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormulas:
        formula = super().parse(call, columns)
        if formula.series is not None:
            raise ValueError(
                "ar1(...) is for `glmm`, which takes a normal response too. For correlated "
                "residuals, give correlation='ar1' with `groups` and `time`."
            )
        return formula

    def build(self) -> None:
        self.y = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows)
        self.x, self.model, self.auxiliary_names = self.design.matrix, GLM("gaussian"), ["residual"]
        if (precisions := self.rows.extras.get("var_weights")) is not None:
            name = self.call["columns"].get("var_weights", "var_weights")
            response.check_range(name, precisions, precisions > 0, "precisions must be positive")

    def _model_of(self, units: np.ndarray | slice) -> LMM:
        precisions = trees.take(self.rows.extras.get("var_weights"), units)
        return LMM(self.random.pairs(units), self.call["parameterisation"], var_weights=precisions)

    def explain(self, failed: Estimate) -> str:
        if failed.status in (Status.OUT_OF_RANGE, Status.INVALID_START):
            return (
                f"Either the effects fit {self.response_name!r} so well that the residual variance "
                "is zero, or the correction leaves the parameter space. Try a simpler model."
            )
        return super().explain(failed)

    def _approximation_facts(self) -> dict[str, str]:
        return self.column_facts()


class LMMResult(WithGroupTests):
    """A `Result` whose intervals and tests are `"satterthwaite"` by default.

    They also take `kind="kenward_roger"`.
    """

    _kind = "lmm"
    _spec_class = LMMSpec
    _spec: LMMSpec

    def _fitted_rows(self) -> residuals.FittedRows:
        precisions = self._spec.rows.extras.get("var_weights", 1)
        return residuals.in_family(
            "gaussian", self._spec.responses, self.predict().to_numpy(), precisions
        )

    def _marginal_predictor(self) -> Predictor:
        return self._predictor("mean")

    def _row_informations(self) -> tuple[Any, np.ndarray]:
        design, precisions = self._spec.design.matrix, self._spec.rows.extras.get("var_weights", 1)
        weights = np.ones(len(design)) * precisions / self.estimate.params["residual"]
        slopes = np.pad(design.T * weights, ((0, len(self.auxiliary)), (0, 0)))
        return predicted_effects.of_independent_rows(self._spec, weights[None, None], slopes[None])

    @cached_property
    def _effects(self) -> list[np.ndarray]:
        return self._at_estimate(_random_effects) if self._spec.random else []

    @cached_property
    def _normal_tests(self) -> NormalTests:
        return NormalTests(self.model, self.y, self.x, self._method, self.estimate.params)


def _random_effects(model: LMM, y: Array, x: Array, params: PyTree) -> list[Array]:
    likelihood = cast(LMMLikelihood, model.bind(y, x, params))
    return likelihood.random_effects(likelihood.start())
