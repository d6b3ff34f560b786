"""The result of `brjax.lmm`."""

from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.reading import response
from brjax.frontend.reading.blocks import Blocks
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.results import residuals
from brjax.models import LMM
from brjax.models.gaussian.likelihood import LMMLikelihood
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class LMMSpec(MixedSpec):
    """The response and the designs of the fixed and random effects, as `lmm` read them."""

    title = "Linear mixed model"

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormula:
        formula = super().parse(call, columns)
        if formula.series is not None:
            raise ValueError("ar1(...) is for `glmm`. For a normal response, see GaussianClusters.")
        return formula

    def build(self) -> None:
        self.y = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows)
        self.blocks = Blocks(self.formulas, self.rows, True)
        self.x = self.design.matrix
        self.auxiliary_names = [*self.blocks.parameters, "residual"]
        if (precisions := self.rows.extras.get("var_weights")) is not None:
            name = self.call["columns"].get("var_weights", "var_weights")
            response.check_range(name, precisions, precisions > 0, "precisions must be positive")

    def _model_of(self, units: np.ndarray | slice) -> LMM:
        precisions = trees.take(self.rows.extras.get("var_weights"), units)
        return LMM(self.blocks.random(units), self.call["parameterisation"], var_weights=precisions)

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.SINGULAR:
            return (
                f"The data cannot identify all of {listing(self.auxiliary_names, 12)}. "
                "Remove a random effect, or a grouping that repeats another."
            )
        if failed.status in (Status.OUT_OF_RANGE, Status.INVALID_START):
            return (
                f"Either the effects fit {self.response_name!r} so well that the residual variance "
                "is zero, or the correction leaves the parameter space. Try a simpler model."
            )
        return failed.message

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        return self.blocks.boundary_notes(estimate, self.model.parameterisation)

    def facts(self) -> dict[str, str]:
        own = {"Parameterisation": self.model.parameterisation, "Groups": self.blocks.groups}
        return self.column_facts() | own

    def lower_bounds(self) -> ArrayLike:
        return np.append(self.blocks.lower_bounds, -np.inf)


class LMMResult(MixedResult):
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

    @property
    def _informations(self) -> np.ndarray:
        return self._spec.rows.extras.get("var_weights", 1) / self.estimate.params["residual"]

    @cached_property
    def _effects(self) -> list[np.ndarray]:
        with float64():
            data = self.y, self.x, self.estimate.params
            effects = call_compiled(_random_effects, (self.model,), *data)
            return jax.tree.map(np.asarray, effects)

    @cached_property
    def _normal_tests(self) -> NormalTests:
        return NormalTests(self.model, self.y, self.x, self._method, self.estimate.params)


def _random_effects(model: LMM, y: Array, x: Array, params: PyTree) -> list[Array]:
    likelihood = cast(LMMLikelihood, model.bind(y, x, params))
    return likelihood.random_effects(likelihood.start())
