"""The result of `brjax.lmm`."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import FitError
from brjax.core.messages.phrases import listing
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend import fitting
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.blocks import Blocks
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.results import residuals
from brjax.frontend.results.hypotheses import FReference
from brjax.frontend.results.references import Reference
from brjax.frontend.results.restrictions import Hypothesis
from brjax.inference import small_sample
from brjax.methods import ML, REML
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
        return _computed(_random_effects, (self.model,), self.y, self.x, self.estimate.params)

    @cached_property
    def _restricted_params(self) -> PyTree:
        if type(self._method.objective_for(self.model)) is REML:
            return self.estimate.params
        estimate = fitting.run(self.model, REML(), self.y, self.x, None, 0).estimate
        if not estimate.converged:
            raise FitError(
                f"The small-sample tests need the REML fit. {estimate.message} "
                "`conf_int` and `test` have kind='wald' without it."
            )
        return estimate.params

    def _sensitivity(
        self, function: Callable[..., PyTree], params: PyTree, *settings: Hashable
    ) -> small_sample.Sensitivity:
        """Padding lets data of similar sizes share the program, as they share the fit's."""
        model, y, x, _ = self.model.padded(REML(), self.y, self.x, None)
        return _computed(_sensitivity, (model, function, settings), y, x, params)

    @cached_property
    def _kenward_roger(self) -> small_sample.Sensitivity:
        return self._sensitivity(small_sample.kenward_roger_sensitivity, self._restricted_params)

    @cached_property
    def _satterthwaite(self) -> small_sample.Sensitivity:
        """Its degrees of freedom are those of a maximum: the fit's after `ml`, and else REML's."""
        restricted = not isinstance(self._method, ML)
        params = self._restricted_params if restricted else self.estimate.params
        return self._sensitivity(small_sample.satterthwaite_sensitivity, params, restricted)

    @property
    def _usual_kind(self) -> str:
        return "satterthwaite"

    @property
    def _usual_kind_in_words(self) -> str:
        return "Student's t, on Satterthwaite's df"

    def _usual_references(self, contrasts: np.ndarray) -> list[Reference]:
        with np.errstate(divide="ignore", invalid="ignore"):
            df = self._satterthwaite.degrees_of_freedom(contrasts @ self._satterthwaite.basis)
        return [Reference(1.0, df)]

    def _f_reference(self, kind: str, tested: Hypothesis) -> FReference:
        contrasts = tested.matrix[:, : len(self.params)]
        if kind == "satterthwaite":
            df = small_sample.satterthwaite(self._satterthwaite, contrasts)
            return FReference(*self._combinations(tested), 1.0, df)
        if kind == "kenward_roger":
            found = self._kenward_roger
            working, estimates = (
                contrasts @ found.basis,
                contrasts @ self._restricted_params["beta"],
            )
            cov = working @ found.adjusted @ working.T
            return FReference(estimates, cov, *small_sample.kenward_roger(found, contrasts))
        return super()._f_reference(kind, tested)


def _computed(function: Callable[..., PyTree], settings: tuple[Any, ...], *data: PyTree) -> PyTree:
    with float64():
        return jax.tree.map(np.asarray, call_compiled(function, settings, *data, single=True))


def _bind(model: LMM, y: Array, x: Array, params: PyTree) -> LMMLikelihood:
    return cast(LMMLikelihood, model.bind(y, x, params))


def _random_effects(model: LMM, y: Array, x: Array, params: PyTree) -> list[Array]:
    likelihood = _bind(model, y, x, params)
    return likelihood.random_effects(likelihood.start())


def _sensitivity(
    model: LMM, function: Callable[..., PyTree], settings: tuple[Hashable, ...], *data: PyTree
) -> small_sample.Sensitivity:
    likelihood = _bind(model, *data)
    return function(likelihood, likelihood.start(), *settings)
