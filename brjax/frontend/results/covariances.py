"""A formula fit's covariance, and what Wald's statistics make of it."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from brjax.core.estimates.corrections import Corrections, Expansion, corrections
from brjax.core.estimates.delta import delta_method
from brjax.core.keys import as_key, key_argument
from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.results import sandwich
from brjax.frontend.results.fitted import FittedModel
from brjax.frontend.results.references import Reference, table_of_estimates
from brjax.frontend.results.restrictions import Hypothesis
from brjax.inference.hypothesis import wald_statistic
from brjax.methods import ML, REML
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import AnyArray, PyTree

if TYPE_CHECKING:
    pass


class WithCovariance(FittedModel):
    """The part of a `Result` that gives standard errors."""

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return pd.Series(np.sqrt(np.diagonal(self.cov_params())), self._design.names)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over `bse`. The summary's may allow for a small sample."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, of the kind that `test` takes by default. `attrs` names it."""
        return self._coefficient_table(0.05).pvalue.rename(None)

    @property
    def restricted_llf(self) -> float | None:
        """After `reml`, what it maximises: `llf` − ½ log det(XᵀV⁻¹X/2π), as in lme4. Else None."""
        if not isinstance(self._method, REML):
            return None
        return float(self.llf + np.linalg.slogdet(2 * np.pi * self.cov_params("model"))[1] / 2)

    @cached_property
    def cov_type(self) -> str:
        """What the standard errors come from, such as `"expected information"`."""
        names = []

        def name(y: PyTree, x: PyTree) -> None:
            likelihood = self.model.bind(y, x)
            names.append(self._method.name_covariance(likelihood))

        if self._covariance_kind != "model":
            return self._covariance_kind
        if self._fitted_cov_type is not None:
            return self._fitted_cov_type
        with float64():
            jax.eval_shape(name, self.y, self.x)
        return names[0]

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The coefficients' covariance: as fitted, or of a kind that `covariance=` takes."""
        names = self._design.names
        return pd.DataFrame(self._covariance(kind)[: len(names), : len(names)], names, names)

    def _likelihood_facts(self) -> dict[str, str]:
        llf, criteria = f"{self.llf:.4f}", f"{self.aic:.4f}, {self.bic:.4f}"
        if (restricted := self.restricted_llf) is not None:
            llf += f" (full); {restricted:.4f} (restricted)"
        if type(self._method) is not ML:
            criteria += " (at this estimate, without a penalty)"
        return {"Log-likelihood": llf, "AIC, BIC": criteria}

    def _covariance(self, kind: str | None) -> np.ndarray:
        """Of all parameters, coefficients first."""
        kind = kind or self._covariance_kind
        check_choice("kind", kind, sandwich.KINDS)
        if kind == "model":
            return np.asarray(self.estimate.cov) * self._dispersion
        if kind not in self._sandwiches:
            self._sandwiches[kind] = sandwich.covariance(self, kind)
        return self._sandwiches[kind]

    @property
    def _wald_df(self) -> float:
        """The degrees of freedom of the covariance: one less than any clusters."""
        return self._spec.cluster_count - 1.0 if "clusters" in self._spec.call else np.inf

    # The kind of interval and test that is given by default. A model with a small-sample form for
    # its coefficients overrides these three.

    @property
    def _usual_kind(self) -> str:
        return "wald"

    @property
    def _usual_kind_in_words(self) -> str:
        return "Wald's " + ("z" if np.isinf(self._wald_df) else f"t on {self._wald_df:g} df")

    def _usual_references(self, contrasts: np.ndarray) -> list[Reference]:
        """Return the distributions for these combinations of the coefficients, one in each row."""
        return [self._wald_reference]

    @property
    def _wald_reference(self) -> Reference:
        return Reference(1.0, self._wald_df)

    def _references(self, slopes: np.ndarray) -> list[Reference]:
        """Return the usual distributions for functions with these gradients in all the parameters.

        The small-sample forms are for coefficients, so a function of anything else has Wald's.
        """
        contrasts, others = np.hsplit(slopes, [len(self._design.names)])
        applies = contrasts.any(1) & ~others.any(1)
        return [
            Reference(np.where(applies, scale, 1), np.where(applies, df, self._wald_df))
            for scale, df in self._usual_references(contrasts)
        ]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        references = self._usual_references(np.eye(len(self.params)))
        for _, df in references:
            if len(names := self.params.index[~(np.broadcast_to(df, len(self.params)) > 0)]):
                warn(f"There are no degrees of freedom for {listing(names)}: the ends are NaN.")
        arrays = self.params.to_numpy(), self.bse.to_numpy()
        table = table_of_estimates(*arrays, references, alpha, self.params.index)
        table.attrs["kind"] = self._usual_kind
        return table

    def _combinations(
        self, tested: Hypothesis, covariance: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates of the tested combinations, and their covariance."""
        used = tested.involved
        estimates, matrix = self._all_params.to_numpy()[used], tested.matrix[:, used]
        if not np.all(np.isfinite(estimates)) and self._covariance_kind == "model":
            raise FitError(
                f"No Wald test of infinite estimates: use kind='lr' for {tested.labels}."
            )
        cov = matrix @ self._covariance(covariance)[np.ix_(used, used)] @ matrix.T
        return matrix @ estimates, cov

    def _wald_statistic(self, tested: Hypothesis, covariance: str | None) -> float:
        estimates, cov = self._combinations(tested, covariance)
        return wald_statistic(estimates - tested.values, cov)

    def _with_error(self, function: Callable[[PyTree], AnyArray]) -> tuple[np.ndarray, ...]:
        """Return a function's values, their errors by the delta method, and their gradients."""
        with float64():
            cov = finite_or_nan(self._covariance(None))
            found = delta_method(function, self._finite_params, cov, None, False)
            return np.asarray(found.values), np.asarray(found.se), np.asarray(found.slopes)

    def _corrections(self, kind: str, expansion: Expansion) -> Corrections:
        """Of functions of the result's own estimator, at its estimate."""
        if not self.converged:
            raise FitError("Infinite estimates have no bias to correct. Refit with method='mean'.")
        if self._covariance_kind != "model":
            raise ValueError(
                "`correct` works out the bias under the model: use covariance='model'."
            )
        if self.estimate.status == Status.BOUNDARY:
            warn("The estimate is on the boundary, where the expansion behind `correct` fails.")
        method, (y, x, weights) = self._method, self._arrays()
        arrays = y, x, weights, self._finite_params, np.nan_to_num(self._covariance("model"))
        with float64():
            settings = self.model.specialise(x), method, kind
            key = key_argument(self._spec.call["seed"])
            found = call_compiled(_corrections_at, settings, *arrays, expansion, key)
            found = jax.tree.map(np.asarray, found)
        if np.any(np.isnan(found.linear) & np.isfinite(np.asarray(expansion.gradients)).all(1)):
            raise FitError(
                "The bias cannot be worked out at this estimate. Refit with method='mean'."
            )
        return found

    def _auxiliary_errors(self) -> pd.Series:
        errors = pd.Series(np.sqrt(np.diagonal(self._covariance(None))), self._all_params.index)
        return errors.iloc[len(self.params) :]

    def _require_model_variance(self, subject: str) -> None:
        if self._covariance_kind != "model":
            raise ValueError(
                f"{subject} rests on the model's variance, and this fit has "
                f"covariance={self._covariance_kind!r}. Use kind='wald', 'score', 'lr' or "
                "'profile'."
            )


def finite_or_nan(cov: np.ndarray) -> np.ndarray:
    """The delta method takes NaN for a variance that does not exist."""
    return np.where(np.isfinite(cov), cov, np.nan)


def _corrections_at(
    model: AbstractModel, method: Method, kind: str, *arrays: PyTree
) -> Corrections:
    y, x, weights, params, cov, expansion, key = arrays
    likelihood = model.bind(y, x, params, weights).replace(key=as_key(key))
    position = likelihood.geometry.position(params)
    return corrections(kind, method, likelihood, position, cov, expansion)
