"""The result of `brjax.meta`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import check_choice
from brjax.core.options import check_alpha
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formulas
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results import residuals
from brjax.frontend.results.hypotheses import FReference
from brjax.frontend.results.references import Reference
from brjax.frontend.results.restrictions import Hypothesis
from brjax.frontend.results.result import Result
from brjax.frontend.results.sandwich import cluster_factor
from brjax.frontend.spec import Spec
from brjax.inference.hypothesis import (
    HypothesisTest,
    critical_value,
    f_test,
    large_sample_test,
    wald_statistic,
)
from brjax.models import Meta
from brjax.numerics.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HYBRID = "knapp_hartung_hybrid"


class MetaSpec(Spec):
    """The studies' effects, variances and design, as `meta` read them."""

    title = "Random-effects meta-regression"

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> Formulas:
        return Formulas(
            {"formula": call["formula"]}, columns, [call["variances"], *call["columns"].values()]
        )

    def build(self) -> None:
        self.variances = variances = self.rows.extras["variances"]
        requirement = "a study's variance must be positive"
        response.check_range(self.call["variances"], variances, variances > 0, requirement)
        self.y = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows)
        self.model, self.x = Meta(), {"design": self.design.matrix, "variances": variances}
        self.auxiliary_names = ["tau2"]

    def check(self) -> None:
        studies, columns = self.design.matrix.shape
        if studies <= columns:
            raise ValueError(
                f"{studies} studies are too few to identify {columns} coefficient(s) and 'tau2'."
            )

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return []
        return ["The estimate is on the boundary: the between-study variance 'tau2' is zero."]

    def lower_bounds(self) -> ArrayLike:
        return [0]


class MetaResult(Result):
    """A `Result` whose `test` and `conf_int` also take `kind="knapp_hartung"`.

    That interval can be far too short when the studies agree by chance. So the default is
    `"knapp_hartung_hybrid"`: Knapp and Hartung's interval, or Wald's where that is longer.
    """

    _kind = "meta"
    _spec_class = MetaSpec
    _spec: MetaSpec

    @property
    def heterogeneity(self) -> pd.Series:
        """Cochran's `Q` with its `df` and `pvalue`, and `I2`, a share between 0 and 1.

        I² is τ²/(τ² + v), with this fit's τ² and Higgins and Thompson's (2002) typical variance v.
        """
        weights = 1 / self._spec.variances
        basis = np.linalg.qr(self._design.matrix * np.sqrt(weights)[:, None])[0]
        scaled = self.y * np.sqrt(weights)
        q, df = np.sum((scaled - basis @ (scaled @ basis)) ** 2), self._residual_df
        typical = df / (weights @ (1 - np.sum(basis**2, 1)))
        share = self._tau2 / (self._tau2 + typical)
        return pd.Series({"Q": q, "df": df, "pvalue": chdtrc(df, q), "I2": share})

    def prediction_interval(
        self, data: TableLike | None = None, *, alpha: float = 0.05, kind: str = "t"
    ) -> pd.DataFrame:
        """Where a new study's true effect lies, for each row: the mean ± q √(τ² + se²).

        q comes from the t distribution with studies − coefficients − 1 degrees of freedom (Higgins,
        Thompson and Spiegelhalter, 2009), or with `kind="wald"` from the normal.
        """
        check_alpha(alpha)
        check_choice("kind", kind, ("t", "wald"))
        if kind == "t" and self._residual_df < 2:
            raise ValueError("A t prediction interval needs two more studies than coefficients.")
        df = min(self._residual_df - 1 if kind == "t" else np.inf, self._wald_df)
        quantile = critical_value(alpha, df)
        inputs, index = self._spec.new(data)
        design = inputs["design"]
        mean = design @ self.params.to_numpy()
        margin = quantile * np.sqrt(
            self._tau2 + np.sum(design @ self.cov_params().to_numpy() * design, 1)
        )
        return pd.DataFrame({0: mean - margin, 1: mean + margin}, index)

    def forest_plot(
        self, labels: Sequence[str] | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each study with its interval, and the pooled or fitted effects. Returns the axes.

        `labels` has an entry for each study used; by default they are the data's index.
        """
        from brjax.frontend.results.plots import plot_forest

        check_alpha(alpha)
        labels = self._spec.rows.labels if labels is None else labels
        if isinstance(labels, str) or len(labels) != self.nobs:
            raise ValueError(
                f"`labels` must have an entry for each of the {self.nobs} studies used."
            )
        margin, fitted = ndtri(1 - alpha / 2), self.predict(interval=1 - alpha)
        columns = {
            "estimate": self.y,
            "margin": margin * np.sqrt(self._spec.variances),
            "weight": 1 / (self._spec.variances + self._tau2),
            "fitted": fitted.estimate.to_numpy(),
            "fitted_margin": (fitted.upper - fitted.estimate).to_numpy(),
        }
        studies = pd.DataFrame(columns, [str(label) for label in labels])
        return plot_forest(
            studies, self._design.names == ["Intercept"], self._spec.response_name, ax
        )

    @property
    def _tau2(self) -> float:
        return float(self.estimate.params["tau2"])

    @property
    def _residual_df(self) -> int:
        return len(self.y) - len(self.params)

    def _fitted_rows(self) -> residuals.FittedRows:
        precisions = 1 / (self._spec.variances + self._tau2)
        return residuals.in_family("gaussian", self.y, self.predict().to_numpy(), precisions)

    @cached_property
    def _knapp_hartung(self) -> Reference | None:
        """None if a clustered covariance leaves it no degrees of freedom."""
        df, factor = float(self._residual_df), 1.0
        if self._covariance_kind == "model":
            factor = np.sum(self.residuals("pearson") ** 2) / df
        elif self._covariance_kind == "sandwich":
            factor = len(self.y) / df
        elif self._covariance_kind == "cluster":  # as Hedges, Tipton and Johnson (2010) have it
            if (df := self._wald_df + 1 - len(self.params)) < 1:
                return None
            factor = (self._wald_df + 1) / df / cluster_factor(self)
        return Reference(np.sqrt(factor), df)

    @property
    def _usual_kind(self) -> str:
        return "wald" if self._knapp_hartung is None else _HYBRID

    @property
    def _usual_kind_in_words(self) -> str:
        if self._knapp_hartung is None:
            return super()._usual_kind_in_words
        return f"Knapp and Hartung's t on {self._knapp_hartung.df:g} df, or Wald's where longer"

    def _usual_references(self, contrasts: np.ndarray) -> list[Reference]:
        return [*filter(None, [self._knapp_hartung]), self._wald_reference]

    def _f_reference(self, kind: str, tested: Hypothesis) -> FReference:
        if self._knapp_hartung is None:
            raise ValueError(f"kind={kind!r} needs more clusters than coefficients.")
        (estimates, cov), (scale, df) = self._combinations(tested), self._knapp_hartung
        return FReference(estimates, scale**2 * cov, 1.0, float(df))

    def _f_test(self, kind: str, tested: Hypothesis) -> HypothesisTest:
        if kind != _HYBRID:
            return super()._f_test(kind, tested)
        (estimates, cov), labels = self._combinations(tested), tested.labels
        statistic, count = wald_statistic(estimates - tested.values, cov), len(labels)
        (scale, df), _ = self._usual_references(tested.matrix)
        error = np.sqrt(cov[0, 0]) if count == 1 else None
        wald = large_sample_test(kind, labels, statistic, self._wald_df)
        if np.isinf(self._wald_df):  # as F, like the other
            wald = f_test(kind, labels, statistic / count, np.inf, None)
        with np.errstate(divide="ignore", invalid="ignore"):  # all the studies may be equal
            scaled = f_test(kind, labels, statistic / count / scale**2, float(df), None)
        chosen, factor = (scaled, scale) if scaled.pvalue > wald.pvalue else (wald, 1.0)
        return replace(chosen, se=error and float(factor * error))

    def _describe(self) -> tuple[str, dict[str, str]]:
        q, df, pvalue, share = self.heterogeneity
        line = f"Q = {q:.2f} on {df:.0f} df (p = {pvalue:.3g}), I² = {100 * share:.1f}%"
        title, facts = super()._describe()
        return title, facts | {"Heterogeneity": line}
