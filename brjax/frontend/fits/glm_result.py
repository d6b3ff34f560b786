"""The result of `brjax.glm`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from brjax.core.compiled import call_compiled
from brjax.core.errors import FitError, warn
from brjax.core.messages import check_choice
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.glm_spec import GLMSpec
from brjax.frontend.reading.table import Table
from brjax.frontend.results.result import Result
from brjax.inference.restricted import Restrictor
from brjax.models import Robust
from brjax.numerics.settings import float64
from brjax.numerics.status import Status

COVARIANCES = ("model", "sandwich")


class GLMResult(Result):
    _kind = "glm"
    _spec_class = GLMSpec
    _data: GLMSpec

    @cached_property
    def cov_type(self) -> str:
        return "sandwich" if self._data.call["covariance"] == "sandwich" else super().cov_type

    def predict(self, data: Any = None, *, which: str = "mean") -> pd.Series:
        check_choice("which", which, ("mean", "linear"))
        design, offset, index = self._design.matrix, self._data.offset, self._data.rows.labels
        if data is not None:
            table = Table(data)
            design = self._design.apply(table)
            offset = self._data.new_offset(table)
            index = table.index
        if self._data.way_to_infinity is None:
            linear = design @ self.params.to_numpy() + offset
        else:
            finite, direction, signs = self._data.way_to_infinity
            if data is not None:
                warn("Under separation, new rows are predicted along one of the ways to infinity.")
                drift = design @ direction
                signs = np.sign(drift) * (abs(drift) > 1e-9 * (abs(design) @ abs(direction)))
            linear = design @ finite + offset + np.where(signs == 0, 0, np.copysign(np.inf, signs))
        return pd.Series(linear if which == "linear" else self._data.mean(linear), index)

    def _covariance(self, kind: str | None) -> np.ndarray:
        kind = self._data.call["covariance"] if kind is None else kind
        check_choice("kind", kind, COVARIANCES)
        return np.asarray(self.estimate.cov) if kind == "model" else self._sandwich

    @cached_property
    def _sandwich(self) -> np.ndarray:
        check_sandwich(self._method)
        if not self.converged:
            raise FitError("Infinite estimates have no sandwich covariance. Use method='mean'.")
        y, x, weights = self._arrays()
        with float64():
            arrays = (y, x, weights, self.estimate.params)
            return np.asarray(call_compiled(_sandwich, (self.model,), *arrays, single=True))

    def _restrictor(self, kind: str) -> Restrictor:
        if self._data.call["covariance"] == "sandwich":
            warn(
                "Score and likelihood-ratio inference take the family's variance, not the sandwich."
            )
        return super()._restrictor(kind)

    @property
    def _start(self) -> None:
        """The estimate may be infinite, and the model's own start costs little."""

    def _limits(self, restrictor: Restrictor) -> np.ndarray:
        limits = restrictor.full.params
        if restrictor.full.status == Status.CONVERGED:
            return limits
        separation = glm_separation.detect(self._data)
        if separation is None:
            raise FitError(Status.DIVERGED.message)
        return np.where(separation.limits == 0, limits, separation.limits)


def check_sandwich(method: Method) -> None:
    if method._copies() or isinstance(method, Robust):
        raise ValueError(
            f"method={method.name!r} has its own covariance, not the score's sandwich."
        )


def _sandwich(model: Any, y: Any, x: Any, weights: Array, params: Any) -> Array:
    likelihood = model._bind(y, x, params, weights, len(weights))
    point = Point(likelihood, likelihood.start())
    bread = point.inverse_expected.matrix
    return likelihood.space.report_covariance(bread @ point.score_products @ bread)
