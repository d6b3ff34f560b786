"""The small-sample tests of a linear mixed model, whether `lmm` or `glmm` fitted it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import FitError
from brjax.core.method import Method
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend import fitting
from brjax.frontend.results.hypotheses import FReference
from brjax.inference import small_sample
from brjax.methods import ML, REML
from brjax.models.gaussian.likelihood import LMMLikelihood
from brjax.models.gaussian.lmm import NormalModel
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree


@dataclass
class NormalTests:
    """A linear mixed model with its data, and the estimate that a method gave."""

    model: NormalModel
    y: np.ndarray
    x: np.ndarray
    method: Method
    params: PyTree

    def each_df(self, contrasts: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom for each combination of the coefficients."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._satterthwaite.degrees_of_freedom(contrasts @ self._satterthwaite.basis)

    def joint_df(self, contrasts: np.ndarray) -> float:
        """Return Satterthwaite's degrees of freedom for an F test of all the combinations."""
        return small_sample.satterthwaite(self._satterthwaite, contrasts)

    def kenward_roger(self, contrasts: np.ndarray) -> FReference:
        """Return the parts of Kenward and Roger's test, which is always of the REML fit."""
        beta, sensitivity = self._kenward_roger
        working = contrasts @ sensitivity.basis
        cov = working @ sensitivity.adjusted @ working.T
        return FReference(
            contrasts @ beta, cov, *small_sample.kenward_roger(sensitivity, contrasts)
        )

    @cached_property
    def _refit(self) -> Estimate | None:
        """The REML fit, or None if the method's own estimate is that."""
        if type(self.method.objective_for(self.model)) is REML:
            return None
        return fitting.run(self.model, REML(), self.y, self.x, None, 0).estimate

    @cached_property
    def _kenward_roger(self) -> tuple[np.ndarray, small_sample.Sensitivity]:
        if self._refit is not None and not self._refit.converged:
            raise FitError(f"This test needs the REML fit. {self._refit.message}")
        params = self.params if self._refit is None else self._refit.params
        return params["beta"], self._sensitivity(small_sample.kenward_roger_sensitivity, params)

    @cached_property
    def _satterthwaite(self) -> small_sample.Sensitivity:
        """It belongs to a maximum: the fit's own after `ml`, and else REML's if there is one."""
        restricted, params = not isinstance(self.method, ML), self.params
        if restricted and self._refit is not None and self._refit.converged:
            params = self._refit.params
        return self._sensitivity(small_sample.satterthwaite_sensitivity, params, restricted)

    def _sensitivity(
        self, function: Callable[..., PyTree], params: PyTree, *settings: Hashable
    ) -> small_sample.Sensitivity:
        """Padding lets data of similar sizes share the program, as they share the fit's."""
        model, y, x, _ = self.model.padded(REML(), self.y, self.x, None)
        with float64():
            arrays = call_compiled(_at, (model, function, settings), y, x, params)
            return jax.tree.map(np.asarray, arrays)


def _at(
    model: NormalModel,
    function: Callable[..., PyTree],
    settings: tuple[Hashable, ...],
    *data: PyTree,
) -> small_sample.Sensitivity:
    likelihood = cast(LMMLikelihood, model.bind(*data))
    return function(likelihood, likelihood.start(), *settings)
