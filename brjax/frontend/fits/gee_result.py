"""The result of `brjax.gee`."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from jax import Array
from scipy.linalg import null_space

from brjax.core.density import EQUATION_COVARIANCES
from brjax.core.estimates.corrections import Corrections, Expansion
from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import FitError
from brjax.core.messages.phrases import check_choice
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.fits.gee_spec import GEESpec
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Predictor
from brjax.frontend.results.result import Result
from brjax.models import GEE
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.studies.result import Study


class GEEResult(Result):
    """A `Result` without a likelihood, whose intervals and tests are Wald's.

    They refer to Student's t, or to F, on `df_resid` degrees of freedom. Under separation, `"hc3"`
    has the model's variance in the separated direction, as in `glm`.
    """

    _kind = "gee"
    _spec_class = GEESpec
    _spec: GEESpec

    def __init__(self, spec: GEESpec, estimate: Estimate, llf: float, notes: list[str]) -> None:
        super().__init__(spec, estimate, llf, notes)
        self._covariance_kind = spec.call["cluster_covariance"]

    @property
    def auxiliary(self) -> pd.Series:
        """The working `correlation`, or one for each pair of times, and the `dispersion`."""
        diagnostics, columns = self.estimate.diagnostics, self._spec.columns
        names, times = (
            ["correlation"] * (columns.correlation != "independence"),
            columns.time_labels,
        )
        if columns.correlation == "unstructured":
            pairs = zip(*np.tril_indices(len(times), -1), strict=True)
            names = [f"correlation({times[earlier]},{times[later]})" for later, earlier in pairs]
        values = [*np.ravel(diagnostics["correlation"])[: len(names)], diagnostics["dispersion"]]
        return pd.Series(values, [*names, "dispersion"], float)

    @property
    def df_resid(self) -> float:
        """The number of clusters, less that of the coefficients that are constant within them."""
        return self._spec.df

    @property
    def aic(self) -> NoReturn:
        _refuse("information criterion")

    @property
    def bic(self) -> NoReturn:
        _refuse("information criterion")

    def anova(self, kind: str = "wald", *, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Wald's F test of each term but the intercept, with all the others kept."""
        return super().anova(kind, replicates=replicates, seed=seed)

    def profile(self, name: str) -> NoReturn:
        _refuse("profile")

    def study(self, **options: Any) -> "Study":
        """A simulation study on this design. It needs a `generator`, as in `brjax.study`."""
        if options.get("generator") is None:
            raise ValueError("A GEE gives no distribution to draw from, so give a `generator`.")
        return super().study(**options)

    @property
    def cov_type(self) -> str:
        """What the standard errors come from: `"hc3"`, `"sandwich"` or `"model"`."""
        return self._covariance_kind

    def _covariance(self, kind: str | None) -> np.ndarray:
        kind, spec = kind or self._covariance_kind, self._spec
        check_choice("kind", kind, EQUATION_COVARIANCES)
        if kind in self._sandwiches:
            return self._sandwiches[kind]
        cov = np.asarray(self.estimate.cov)
        if kind != self._covariance_kind:
            model, y, x, _ = spec.model_with(kind).padded(self._method, self.y, self.x, None)
            with float64():
                cov = np.asarray(
                    call_compiled(_covariance_at, (model,), y, x, self.estimate.params)
                )
            if np.isnan(cov).any():
                raise FitError(spec.why_no_hc3(spec.decisive_groups()))
        if kind == "hc3" and spec.separated_rows is not None:
            cov = self._with_model_variance(cov, spec.separated_rows)
        return self._sandwiches.setdefault(kind, cov)

    def _with_model_variance(self, cov: np.ndarray, separated_rows: np.ndarray) -> np.ndarray:
        """Return the covariance with the model's in the directions that only those rows see."""
        root = np.linalg.cholesky(self._covariance("model"))
        design = self._spec.fitted_design @ root
        unseen = null_space(np.linalg.qr(design * ~separated_rows[:, None], mode="r"), 1e-8)
        others = np.eye(len(cov)) - root @ unseen @ np.linalg.solve(root.T, unseen).T
        return others @ cov @ others.T + root @ unseen @ unseen.T @ root.T

    @property
    def _wald_df(self) -> float:
        return float(self.df_resid)

    @property
    def _test_kinds(self) -> tuple[str, ...]:
        return ("wald",)

    def _corrections(self, kind: str, expansion: Expansion) -> Corrections:
        if kind != "mean":
            raise ValueError("A GEE gives only the response's mean, and so only correct='mean'.")
        if self._method.name not in ("mean", "correction", "irbm", "erbm"):
            raise ValueError("`correct` needs a GEE's reduced estimate. Refit with method='mean'.")
        cov = self._covariance(None)
        shifts = -np.sum(np.asarray(expansion.hessians) * cov, (1, 2)) / 2
        return Corrections(0 * shifts, shifts, cov)

    def _auxiliary_errors(self) -> pd.Series:
        """The moment estimates have none."""
        return pd.Series()

    def _likelihood_facts(self) -> dict[str, str]:
        return {}

    def _mean_from(self, linear: Predictor) -> Predictor:
        return self._spec.mean_from(linear)

    def _fitted_rows(self) -> residuals.FittedRows:
        return self._spec.fitted_rows(self.predict().to_numpy())

    def _require_likelihood(self, subject: str) -> NoReturn:
        _refuse(subject)

    def _require_generative(self) -> NoReturn:
        raise ValueError(
            "A GEE gives only the response's mean, so nothing can be drawn from it. For "
            "diagnostics use residuals('pearson')."
        )


def _refuse(subject: str) -> NoReturn:
    raise ValueError(
        f"A GEE gives only the response's mean, and so has no {subject}. Its `test`, `anova` and "
        "`conf_int` are Wald's."
    )


def _covariance_at(model: GEE, y: Array, x: PyTree, params: PyTree) -> Array:
    likelihood = model.bind(y, x, params)
    return likelihood.space.report_covariance(Point(likelihood, likelihood.start()).covariance)
