"""The result of `brjax.glm`."""

from functools import cached_property

import numpy as np
import pandas as pd

from brjax.core.messages.errors import FitError
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.fits.glm_spec import GLMSpec
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor
from brjax.frontend.results.references import Reference
from brjax.frontend.results.result import Result
from brjax.inference.restrictor import Restrictor
from brjax.numerics.status import Status
from brjax.numerics.types import AnyArray


class FamilyResult(Result):
    """A `Result` with a GLM's deviance.

    If the family has a dispersion and the covariance is the model's, intervals and tests have
    `kind="t"` by default. As in R, that takes Pearson's estimate of the dispersion, and refers the
    statistic to Student's t on `df_resid` degrees of freedom.
    """

    _spec: FamilySpec

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals, at this fit's own estimate."""
        return self._sum_of_squares("deviance")

    @cached_property
    def _pearson_dispersion(self) -> float:
        return self._sum_of_squares("pearson") / self.df_resid

    @cached_property
    def _usual_kind(self) -> str:
        is_scaled = "dispersion" in self.auxiliary and self._covariance_kind == "model"
        return "t" if is_scaled and self.df_resid > 0 else "wald"

    @property
    def _usual_kind_in_words(self) -> str:
        if self._usual_kind == "wald":
            return super()._usual_kind_in_words
        dispersion = f"Pearson's dispersion of {self._pearson_dispersion:.5g}"
        return f"Student's t on {self.df_resid:.10g} df, with {dispersion}"

    def _usual_references(self, contrasts: np.ndarray) -> list[Reference]:
        if self._usual_kind == "wald":
            return super()._usual_references(contrasts)
        ratio = np.divide(self._pearson_dispersion, self.auxiliary["dispersion"])
        return [Reference(np.sqrt(ratio), self.df_resid)]

    def _sum_of_squares(self, kind: str) -> float:
        return float(np.nansum(self._spec.frequencies * self.residuals(kind) ** 2))

    def _mean_from(self, linear: Predictor) -> Predictor:
        return self._spec.mean_from(linear)

    def _fitted_rows(self) -> residuals.FittedRows:
        return self._spec.fitted_rows(self.predict().to_numpy())


class GLMResult(FamilyResult):
    """A fit by `glm`."""

    _kind = "glm"
    _spec_class = GLMSpec
    _spec: GLMSpec

    def _predictor(self, which: str) -> Predictor:
        predictor, limit = super()._predictor(which), self._spec.way_to_infinity
        if limit is None:
            return predictor

        def read(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            inputs, index = self._spec.new(data)
            terms = None if data is None else inputs["design"] * limit.direction
            return inputs | {"limit": limit.in_rows(terms)}, index

        def linear(_: object, inputs: Inputs) -> AnyArray:
            return linear_predictor({"beta": limit.finite}, inputs) + inputs["limit"]

        return predictor._replace(read=read, linear=linear)

    @property
    def _start(self) -> None:
        """The estimate may be infinite, and the model's own start costs little."""

    def _limits(self, restrictor: Restrictor) -> np.ndarray:
        limits = restrictor.full.params
        if restrictor.full.status == Status.CONVERGED:
            return limits
        separation = glm_separation.detect(self._spec)
        if separation is None:
            raise FitError(Status.DIVERGED.message)
        return np.where(separation.limits == 0, limits, separation.limits)
