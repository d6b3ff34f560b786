"""A formula fit's estimate, with the data and the model behind it."""

from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import FitError
from brjax.core.spaces import padding
from brjax.frontend.spec import Spec
from brjax.numerics import trees
from brjax.numerics.types import PyTree


class FittedModel:
    """The part of a `Result` that needs nothing but the estimate."""

    llf: float
    nobs: float
    model: Any
    estimate: Estimate
    y: PyTree
    x: PyTree
    weights: np.ndarray | None

    _kind: ClassVar[str]
    """Its name in saved states."""
    _spec_class: ClassVar[type[Spec]]
    _format: int
    _fitted_cov_type: str | None = None
    _adjusts_strata_by: Any = None
    """The method, if the model has strata and the method adjusts the score of each."""
    _dispersion = 1.0
    """Of a quasi-likelihood, which divides the log-likelihood."""

    def __init__(self, spec: Spec, estimate: Estimate, llf: float, notes: list[str]) -> None:
        self.model, self.y, self.x, self.weights = spec.model, spec.y, spec.x, spec.weights
        self.estimate, self.llf = estimate, llf
        total = round(float(spec.frequencies.sum()), 7)
        self.nobs = int(total) if total.is_integer() else total
        self._spec: Any = spec
        self._design, self._method, self._notes = spec.design, spec.method, notes
        self._auxiliary_names = spec.auxiliary_names
        self._covariance_kind: str = spec.call.get("covariance", "model")
        self._sandwiches: dict[str, np.ndarray] = {}
        self._restrictors: dict[str, Any] = {}

    @property
    def params(self) -> pd.Series:
        """The regression coefficients."""
        return self._all_params.iloc[: len(self._design.names)]

    @property
    def auxiliary(self) -> pd.Series:
        """The other parameters, on their natural scale."""
        return self._all_params.iloc[len(self._design.names) :]

    @property
    def converged(self) -> bool:
        """False if an estimate is infinite. Any other failure raises `FitError` instead."""
        return bool(self.estimate.converged)

    @property
    def aic(self) -> float:
        """−2 `llf` + 2k, where k counts the auxiliary parameters too.

        Like `llf`, it is at this fit's own estimate and has no penalty. So it is least after `ml`,
        and compares only fits by one method.
        """
        return -2 * self.llf + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """−2 `llf` + k log `nobs`, as `aic` is. For Cox's model the count is of the events."""
        return -2 * self.llf + float(np.log(self._sample_size)) * self._parameter_count

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of coefficients, strata's intercepts included."""
        return self.nobs - self._parameter_count + len(self._auxiliary_names)

    def _describe(self) -> tuple[str, dict[str, str]]:
        """The summary's title and first lines."""
        spec = self._spec
        facts = {
            "Formula": spec.call["formula"],
            **spec.facts(),
            "Method": spec.method.name_with_options(),
        }
        if "sampling_weights" in spec.call | spec.rows.extras:
            facts["Sampling weights"] = spec.call["columns"].get("sampling_weights", "given")
        if "clusters" in spec.call:
            facts["Clusters"] = str(spec.cluster_count)
        if spec.rows.dropped:
            facts["Dropped"] = f"{spec.rows.dropped} row(s) with missing values"
        if "acceptance_rate" in (found := self.estimate.diagnostics):
            facts["Sampler"] = f"{found['draws']:,} draws, {found['acceptance_rate']:.0%} accepted"
        return spec.title, facts

    def _require_finite(self, subject: str) -> None:
        if not self.converged:
            raise FitError(f"{subject} needs finite estimates. Refit with method='mean' first.")

    def _require_likelihood(self, subject: str) -> None:
        """Refuse, for a model that has nothing like a likelihood."""

    def _ratio_against(self, smaller: "FittedModel") -> float | None:
        """Return the likelihood ratio against a model that is nested in this one by curved ties.

        None leaves `compare` to look for linear ones.
        """
        return None

    def _require_generative(self) -> None:
        """Refuse, for a model that does not say how its responses are distributed."""

    def _arrays(self) -> tuple[PyTree, ...]:
        """y, x and weights, as compiled programs take them."""
        arrays = self.y, self.x, self.weights
        return padding.pad(*arrays) if self._spec.takes_weights else arrays

    @property
    def _finite_params(self) -> PyTree:
        """With zero for an estimate that is infinite or has no meaning."""
        return jax.tree.map(lambda a: np.where(np.isfinite(a), a, 0), self.estimate.params)

    @property
    def _start(self) -> PyTree:
        """Given as `init`, it spares compiling the model's search for a start."""
        return self._finite_params

    @property
    def _parameter_count(self) -> int:
        return trees.size(self.estimate.params)

    @property
    def _sample_size(self) -> float:
        return self.nobs

    @property
    def _near(self) -> np.ndarray:
        """The whole estimate, flat."""
        return trees.flat_on_host(self.estimate.params)

    def _flatten(self, params: PyTree) -> np.ndarray:
        return trees.flat_on_host(params)

    @cached_property
    def _all_params(self) -> pd.Series:
        names = [*self._design.names, *self._auxiliary_names]
        return pd.Series(self._flatten(self.estimate.params), names)
