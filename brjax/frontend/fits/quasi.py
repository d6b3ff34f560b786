"""Quasi-binomial and quasi-Poisson errors: the family's variance times a free dispersion."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from brjax.core.estimate import Estimate
from brjax.core.estimation import traits
from brjax.frontend.fits.glm_result import GLMResult
from brjax.frontend.fits.glm_spec import GLMSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.columns import Labels
from brjax.frontend.reading.formula import Formula
from brjax.frontend.spec import too_few_rows
from brjax.methods import ML

FAMILIES = {"quasibinomial": "binomial", "quasipoisson": "poisson"}


class QuasiSpec(GLMSpec):
    """Fits the plain family, whose covariance the result then multiplies by the dispersion."""

    def build(self) -> None:
        if traits(self.method).copies or not traits(self.method).shares_sandwich:
            raise ValueError(
                f"method={self.method.name!r} needs the response's distribution, and a quasi "
                "family gives only its mean and variance. Use 'ml' or 'irbm'."
            )
        super().build()
        self.title = f"GLM, quasi{self.glm.family} family, {self.glm.link} link"

    def check(self) -> None:
        super().check()
        if self.frequencies.sum() <= len(self.design.names):
            raise too_few_rows(len(self.rows), len(self.design.names) + 1)

    def _read_response(self, formula: Formula, trials: np.ndarray | None) -> np.ndarray:
        """Numbers need not be whole."""
        values, binomial = response.read(formula, self.rows.columns), self.glm.family == "binomial"
        labelled = isinstance(values, Labels) or self.call["success"] is not None
        if binomial and trials is None and labelled:
            return super()._read_response(formula, trials)
        y = response.numbers(formula, self.rows.columns)
        most = np.inf if not binomial else 1 if trials is None else trials
        requirement = (
            "it lies between 0 and `trials`, or 1" if binomial else "it cannot be negative"
        )
        response.check_range(self.response_name, y, (y >= 0) & (y <= most), requirement)
        return y


class QuasiResult(GLMResult):
    """The estimates are those of the plain family. `auxiliary` has Pearson's dispersion."""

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

    def study(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse("simulation")

    @cached_property
    def _dispersion(self) -> float:  # type: ignore[override]
        return self._sum_of_squares("pearson") / self.df_resid

    @property
    def _bias(self) -> NoReturn:
        _refuse("known bias")

    def _require_generative(self) -> NoReturn:
        _refuse("simulation")

    def _auxiliary_errors(self) -> pd.Series:
        return self.auxiliary * np.nan

    def _likelihood_facts(self) -> dict[str, str]:
        facts = {"Deviance": f"{self.deviance:.4f} on {self.df_resid:.10g} df"}
        if type(self._method) is not ML and traits(self._method).expected_order:
            facts["Adjustment"] = f"that of the {self._spec.glm.family} family, with dispersion 1"
        return facts


def _refuse(subject: str) -> NoReturn:
    raise ValueError(f"A quasi family has no distribution, and so no {subject}.")
