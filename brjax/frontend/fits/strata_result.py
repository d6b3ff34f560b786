"""The result of `brjax.glm` with `strata`."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from brjax.core.estimates.corrections import read_kind
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.core.options import check_alpha
from brjax.frontend.fits import panel_effects
from brjax.frontend.fits.glm_result import FamilyResult
from brjax.frontend.fits.strata_spec import StrataSpec
from brjax.frontend.reading.blocks import level_index
from brjax.frontend.reading.columns import as_frame
from brjax.frontend.reading.rows import new_rows
from brjax.frontend.reading.user_data import TableLike, UserData
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor
from brjax.inference.restrictor import Restrictor
from brjax.methods import ML
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree


class StrataResult(FamilyResult):
    """A `Result` whose `params` leave out the strata's intercepts.

    Strata with only zeros or only successes have infinite intercepts under maximum likelihood and
    the methods built on it, and are then left out. `llf`, `aic` and `bic` include the intercepts.

    After `conditional`, `llf` is the log probability of the responses given each stratum's total.
    As for R's `clogit`, `aic` and `bic` then count no intercepts, and `bic` takes the number of
    successes or events as the size of the sample.
    """

    _kind = "strata"
    _spec_class = StrataSpec
    _spec: StrataSpec

    @property
    def intercepts(self) -> pd.Series:
        """Each stratum's. Under separation it is NaN if it is not finite and has no known sign."""
        values = self._spec.limits.copy()
        values[self._spec.kept] = self.estimate.params["nuisance"]
        return pd.Series(values, self._spec.levels.set_names(self._spec.call["strata"]))

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "mean",
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series:
        """Predictions with each row's own intercept, so only for the fitted strata."""
        if interval is not None or correct:
            _refuse("correction" if correct else "interval")
        return super().predict(data, which=which)

    def marginal_effects(self, *, alpha: float = 0.05, correct: bool | str = True) -> pd.DataFrame:
        """Each variable's effect on the mean, averaged over the rows with their own intercepts.

        Each intercept rests on a few rows, which gives the average a bias that can be larger than
        its standard error. So by default that bias is removed, as by `correct=True` in a fit with
        a dummy for each stratum. Strata whose intercepts are infinite count with an effect of zero.

        With `covariance="cluster"` the coefficients have that covariance. The intercepts' own
        errors and the correction are the model's, since a stratum cannot show its own spread.
        """
        check_alpha(alpha)
        if (kind := read_kind(correct)) == "median":
            raise ValueError("With `strata`, marginal effects have only correct='mean'.")
        return panel_effects.marginal_effects(self, alpha, kind is not None)

    def exact_study(
        self,
        truth: ArrayLike | None = None,
        *,
        methods: Mapping[str, str | Method] | Sequence[str] | None = None,
        alpha: float = 0.05,
        kind: str = "wald",
        extremes: bool = False,
    ) -> pd.DataFrame:
        """Exact bias, variance, coverage and interval length, given the strata's totals.

        For a logistic model with one covariate of zeros and ones. It sums over the values of the
        sufficient statistic, so there is no Monte Carlo error. `excluded` is the probability of the
        values that are left out.

        Args:
            truth: One or more log odds ratios; by default the estimate.
            methods: As in `brjax.study`; by default this fit's.
            kind: Of the intervals: `"wald"`, or `"lr"` for the method's own likelihood ratio.
            extremes: Whether to keep the statistic's least and greatest values, where a method has
                an estimate there.
        """
        from brjax.studies.estimators import labelled
        from brjax.studies.exact import exact_study

        check_alpha(alpha)
        check_choice("kind", kind, ("wald", "lr"))
        truths = np.atleast_1d(np.asarray(self.params.iloc[0] if truth is None else truth, float))
        tables = {}
        for label, method in labelled(methods or [self._method]).items():
            with float64():
                tables[label] = exact_study(
                    *self._spec.for_method(method)[1:], method, truths, alpha, kind, extremes
                )
        return pd.concat(tables, names=["method"])

    def _predictor(self, which: str) -> Predictor:
        spec, limit, size = self._spec, self._spec.way_to_infinity, len(self.params)

        def read(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            (inputs, index), strata = spec.new(data), self._strata_in(data)

            def in_rows(of_kept: np.ndarray, of_others: np.ndarray) -> np.ndarray:
                values = np.append(of_others, np.nan)  # the last is for a missing stratum
                values[np.flatnonzero(spec.kept)] = of_kept
                return values[strata]

            if limit is None:
                intercepts = in_rows(self.estimate.params["nuisance"], spec.limits)
                return inputs | {"intercepts": intercepts}, index
            drifts = in_rows(limit.direction[size:], np.zeros(len(spec.kept)))
            terms = np.column_stack([inputs["design"] * limit.direction[:size], drifts])
            ends = limit.in_rows(None if data is None else terms)
            intercepts = in_rows(limit.finite[size:], spec.limits)
            return inputs | {"intercepts": intercepts + np.where(spec.kept[strata], ends, 0)}, index

        def linear(params: PyTree, inputs: Inputs) -> np.ndarray:
            interest = params["interest"] if limit is None else {"beta": limit.finite[:size]}
            return linear_predictor(interest, inputs) + inputs["intercepts"]

        return super()._predictor(which)._replace(read=read, linear=linear)

    def _strata_in(self, data: TableLike | None) -> np.ndarray:
        """Return the number of each row's stratum, or −1 where that is missing."""
        spec, names = self._spec, self._spec.call["strata"]
        if data is None:
            return spec.codes
        fitted = {name: spec.rows.columns[name] for name in names}
        columns, keep = new_rows(UserData(data), fitted, set(names))
        codes = np.full(len(keep), -1)
        if keep.any():
            frame = as_frame(columns, keep.sum())
            codes[keep] = spec.levels.get_indexer(level_index(frame, tuple(names)))
            if (codes[keep] < 0).any():
                raise ValueError(
                    f"New data have a combination of {listing(names)} that the fit has not seen."
                )
        return codes

    @property
    def _adjusts_strata_by(self) -> AdjustedScore | None:
        method = self._method
        return method if isinstance(method, AdjustedScore) and method.expectation_order() else None

    @property
    def _start(self) -> PyTree:
        """None if an estimate is infinite, so that the model finds a start of its own."""
        return super()._start if self.converged else None

    def _limits(self, restrictor: Restrictor) -> np.ndarray:
        return super()._limits(restrictor) if self.converged else self._near

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of coefficients, strata's intercepts included."""
        return self.nobs - len(self.params) - self._intercept_count

    @property
    def _intercept_count(self) -> int:
        return len(np.unique(self._spec.codes[self._spec.frequencies > 0]))

    @property
    def _parameter_count(self) -> int:
        intercepts = 0 if self._spec.has_conditional_llf else self._intercept_count
        return len(self._all_params) + intercepts

    @property
    def _sample_size(self) -> float:
        spec = self._spec
        return float(spec.frequencies @ spec.responses) if spec.has_conditional_llf else self.nobs

    def _likelihood_facts(self) -> dict[str, str]:
        if not self._spec.has_conditional_llf:
            return super()._likelihood_facts()
        return {
            "Log-likelihood": f"{self.llf:.4f} (conditional)",
            "AIC, BIC": f"{self.aic:.4f}, {self.bic:.4f}",
        }

    def _plain_likelihood(self) -> ML:
        if self._spec.limits[self._spec.kept].any():
            raise ValueError(
                f"method={self._method.name!r} has no likelihood of its own here. Use "
                "kind='wald', or refit with 'conditional', 'modified_profile' or 'jeffreys'."
            )
        return super()._plain_likelihood()

    def _flatten(self, params: PyTree) -> np.ndarray:
        return super()._flatten(params["interest"])

    def _study_names(self) -> list[str]:
        return [
            *self._all_params.index,
            *(f"stratum[{s}]" for s in self._spec.levels[self._spec.kept]),
        ]


def _refuse(subject: str) -> NoReturn:
    raise ValueError(
        f"Each stratum's intercept rests on a few rows, so a prediction has no valid {subject}. "
        "Use `marginal_effects`, or `contrast` or `derive` for the coefficients."
    )
