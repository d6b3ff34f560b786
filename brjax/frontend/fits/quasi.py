"""Quasi-binomial and quasi-Poisson errors: the family's variance times a free dispersion."""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import jax
import numpy as np
import pandas as pd

from brjax.core.estimates.estimate import Estimate
from brjax.frontend import fitting
from brjax.frontend.fits.glm_result import GLMResult
from brjax.frontend.fits.glm_spec import GLMSpec
from brjax.frontend.spec import too_few_rows
from brjax.inference.profile import NoFit, solve_decreasing
from brjax.numerics.settings import float64

_LOG_RANGE = 25.0
"""Of the dispersions that are tried."""


class QuasiSpec(GLMSpec):
    """Fits the plain family, whose covariance the result then multiplies by the dispersion φ.

    The quasi-score is that family's over φ. So an adjustment that comes from the model's variance
    is that of a fit with the weights 1/φ, where φ is Pearson's estimate at that same fit.
    """

    is_quasi = True

    def build(self) -> None:
        if self.method.count_copies() or not self.method.shares_sandwich:
            raise ValueError(
                f"method={self.method.name!r} needs the response's distribution, and a quasi "
                "family gives only its mean and variance. Use 'ml' or 'irbm'."
            )
        super().build()
        method = self.method
        self.adjusts_for_dispersion = method.is_built_in and bool(method.expectation_order())
        self.title = f"GLM, quasi{self.glm.family} family, {self.glm.link} link"

    def check(self) -> None:
        super().check()
        if self.frequencies.sum() <= len(self.design.names):
            raise too_few_rows(len(self.rows), len(self.design.names) + 1)

    def fit(self) -> fitting.Fitted:
        plain = super().fit()
        if not (self.adjusts_for_dispersion and plain.estimate.converged):
            return plain

        def fit_at(dispersion: float) -> fitting.Fitted:
            arrays = self.y, self.x, self.rows.frequencies / dispersion, self.call["seed"]
            return fitting.run(self.model, self.method, *arrays)

        def gap(log_dispersion: float) -> float:
            if abs(log_dispersion) > _LOG_RANGE:
                raise NoFit
            if not (estimate := fit_at(np.exp(log_dispersion)).estimate).converged:
                raise NoFit
            return np.log(self.dispersion(estimate) + 1e-300) - log_dispersion

        start = np.log(self.dispersion(plain.estimate) + 1e-300)
        if not np.isfinite(dispersion := np.exp(solve_decreasing(gap, 0, start, 1))):
            self.fail(
                "No dispersion agrees with the fit that it gives, as when the terms predict every "
                f"row perfectly. Use family={self.glm.family!r}."
            )
        estimate, *others = fit_at(dispersion)
        errors = jax.tree.map(lambda se: se / np.sqrt(dispersion), estimate.se)
        return fitting.Fitted(replace(estimate, cov=estimate.cov / dispersion, se=errors), *others)

    def dispersion(self, estimate: Estimate) -> float:
        """Pearson's, at finite estimates."""
        with float64():
            mean = np.asarray(self.mean(self.design.matrix @ estimate.params["beta"] + self.offset))
        squares = np.nansum(self.frequencies * self.fitted_rows(mean).residuals("pearson") ** 2)
        return float(squares / (self.frequencies.sum() - len(self.design.names)))


class QuasiResult(GLMResult):
    """`auxiliary` has Pearson's dispersion."""

    _kind = "quasi"
    _spec_class = QuasiSpec

    def __init__(self, spec: QuasiSpec, estimate: Estimate, _: float, notes: list[str]) -> None:
        super().__init__(spec, estimate, np.nan, notes)

    @property
    def auxiliary(self) -> pd.Series:
        return pd.Series({"dispersion": self._dispersion})

    @property
    def aic(self) -> NoReturn:
        _refuse("information criterion")

    @property
    def bic(self) -> NoReturn:
        _refuse("information criterion")

    @cached_property
    def cov_type(self) -> str:
        return super().cov_type + ", scaled by the dispersion" * (self._covariance_kind == "model")

    def profile(self, name: str) -> NoReturn:
        _refuse("modified profile likelihood")

    def study(self, *arguments: object, **options: object) -> NoReturn:
        _refuse("simulation")

    @property
    def _dispersion(self) -> float:  # type: ignore[override]
        return self._pearson_dispersion

    def _corrections(self, *_: object) -> NoReturn:
        _refuse("known bias")

    def _require_generative(self) -> NoReturn:
        _refuse("simulation")

    def _auxiliary_errors(self) -> pd.Series:
        return self.auxiliary * np.nan

    def _likelihood_facts(self) -> dict[str, str]:
        return {"Deviance": f"{self.deviance:.4f} on {self.df_resid:.10g} df"}


def _refuse(subject: str) -> NoReturn:
    raise ValueError(f"A quasi family has no distribution, and so no {subject}.")
