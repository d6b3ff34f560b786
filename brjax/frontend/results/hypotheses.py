"""A formula fit's tests and intervals, of every kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import check_choice, unknown_name
from brjax.core.options import check_alpha
from brjax.frontend.results.profiles import profile_intervals
from brjax.frontend.results.refits import WithRefits
from brjax.frontend.results.restrictions import Hypothesis, read_hypothesis
from brjax.inference import likelihoods
from brjax.inference.hypothesis import (
    HypothesisTest,
    critical_value,
    f_test,
    large_sample_test,
    wald_statistic,
)
from brjax.numerics import trees
from brjax.numerics.settings import float64


class FReference(NamedTuple):
    """What an F test of some combinations of the coefficients is made from."""

    estimates: np.ndarray
    cov: np.ndarray
    factor: float
    """It multiplies Wald's F statistic."""
    df: float
    """Those of the denominator."""


class WithTests(WithRefits):
    """The part of a `Result` that chooses among them."""

    def conf_int(
        self, alpha: float = 0.05, kind: str | None = None, *, replicates: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals of level 1 − alpha, with lower ends in column 0 and upper ends in column 1.

        By default they have the model's usual small-sample form: `"t"` for a GLM with a dispersion,
        `"satterthwaite"` for a linear mixed model and `"knapp_hartung_hybrid"` for `meta`. Any
        other model has `"wald"`, which is the estimate ± a quantile times `bse`.

        `kind="profile"` inverts the likelihood-ratio test, and adds the auxiliary parameters. So
        do the kinds of `brjax.Profile`, such as `"rstar"`, which take one parameter at a time, and
        `"bootstrap"`, which takes the quantiles of Wald's statistic from `replicates` data sets
        that are drawn from the fit.
        """
        kind = self._usual_kind if kind is None else kind
        check_choice("kind", kind, ("wald", *likelihoods.KINDS, "bootstrap", *self._f_kinds))
        check_alpha(alpha)
        if kind == self._usual_kind:
            return self._coefficient_table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        if kind == "bootstrap":
            from brjax.frontend.results.bootstrap import studentised_intervals

            return studentised_intervals(self, alpha, replicates, seed)
        if (own := self._own_likelihood(kind)) is not None:
            names = self._all_params.index
            return pd.DataFrame([self.profile(name).conf_int(alpha, own) for name in names], names)
        if kind in self._f_kinds:
            return self._t_intervals(kind, alpha)
        if kind == "wald":
            margin = critical_value(alpha, self._wald_df) * self.bse
            return pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        return profile_intervals(self, alpha)

    def test(
        self,
        names: str | Sequence[str] | ArrayLike,
        kind: str | None = None,
        *,
        value: ArrayLike = 0.0,
        replicates: int = 1000,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test that one or several parameters equal `value`.

        Args:
            names: Parameters, or terms of the formula, which stand for all their coefficients.
                Or a matrix of contrasts, with a row for each: its columns are the coefficients,
                all the parameters, or in a data frame those that it names.
            kind: `"wald"`, `"score"` (the method's adjusted score), or `"lr"` (the likelihood
                ratio, penalised where the method has a penalty). For one parameter, also the
                kinds of `brjax.Profile`, such as `"rstar"`. `"bootstrap"` refers the likelihood
                ratio to those of data sets drawn from the restricted fit. By default coefficients
                have the kind of `conf_int`, and other parameters `"wald"`.
            value: A number, or one for each parameter or contrast.
            replicates: How many data sets the bootstrap draws, from `seed`.
        """
        tested = read_hypothesis(names, value, list(self._all_params.index), self._design)
        labels, is_of_coefficients = tested.labels, not tested.involved[len(self.params) :].any()
        if kind is None:
            kind = self._usual_kind if is_of_coefficients else "wald"
        check_choice("kind", kind, self._test_kinds)
        if kind == "bootstrap":
            from brjax.frontend.results.bootstrap import ratio_test

            return ratio_test(self, tested, replicates, seed)
        if (own := self._own_likelihood(kind)) is not None:
            if tested.indices is None or len(labels) > 1:
                raise ValueError(f"The {own} test takes one parameter at a time. Use kind='wald'.")
            return self.profile(labels[0]).test(tested.values[0], own)
        if kind in self._f_kinds:
            if not is_of_coefficients:
                raise ValueError(
                    f"kind={kind!r} tests coefficients. For a variance, use kind='lr'."
                )
            return self._f_test(kind, tested)
        if len(labels) > self._wald_df:
            raise ValueError(f"A test of {len(labels)} values needs more clusters than that.")
        if kind == "wald":
            statistic = self._wald_statistic(tested, None)
        else:
            with float64():
                _, statistic = self._restricted(self._restrictor(kind), tested, kind)
            # The adjustment of Chandler and Bate (2007).
            if self._covariance_kind != "model" and (
                plain := self._wald_statistic(tested, "model")
            ):
                statistic *= self._wald_statistic(tested, None) / plain
        return large_sample_test(kind, labels, statistic, self._wald_df)

    def profile(self, name: str) -> likelihoods.Profile:
        """One parameter's profile likelihoods: `.plot()` draws them together."""
        known = list(self._all_params.index)
        if name not in known:
            raise unknown_name("parameter", name, known)
        self._require_model_variance("A likelihood's curve or modification")
        y, x, weights = self._arrays()
        if weights is not None and np.all((weights == 0) | (weights == 1)):
            y, x, weights = *trees.take((y, x), weights > 0), None
        seed = self._spec.call["seed"]
        found = likelihoods.Profile(
            self.model, y, x, interest=known.index(name), weights=weights, key=seed
        )
        return likelihoods.named(found, name)

    def _own_likelihood(self, kind: str) -> str | None:
        """The kind of `Profile` that is asked for, by name or as this fit's own likelihood."""
        if kind in ("lr", "profile"):
            kind = self._method.name if self._method.is_built_in else "own"
        return kind if kind in likelihoods.KINDS else None

    @property
    def _test_kinds(self) -> tuple[str, ...]:
        return "wald", "score", "lr", *likelihoods.KINDS[1:], "bootstrap", *self._f_kinds

    @property
    def _f_kinds(self) -> tuple[str, ...]:
        """The kinds that refer coefficients to t or F, with degrees of freedom of their own."""
        kinds = dict.fromkeys([*self.model.f_kinds, self._usual_kind])
        return tuple(kind for kind in kinds if kind != "wald")

    def _f_reference(self, kind: str, tested: Hypothesis) -> FReference:
        """By default, that of a usual kind which only scales the covariance."""
        ((scale, df),) = self._usual_references(tested.matrix[:, : len(self.params)])
        estimates, cov = self._combinations(tested)
        return FReference(estimates, scale**2 * cov, 1.0, float(df))

    def _f_test(self, kind: str, tested: Hypothesis) -> HypothesisTest:
        estimates, cov, factor, df = self._f_reference(kind, tested)
        if not (df > 0 and factor > 0):
            raise FitError(f"The {kind} approximation breaks down: there are too few groups.")
        statistic = factor * wald_statistic(estimates - tested.values, cov) / len(cov)
        se = float(np.sqrt(cov[0, 0])) if len(cov) == 1 else None
        return f_test(kind, tested.labels, statistic, df, se)

    def _t_reference(self, kind: str, contrast: np.ndarray) -> tuple[float, float, float]:
        """Return the estimate of one combination of the parameters, its error and its df."""
        tested = read_hypothesis(contrast, 0.0, list(self._all_params.index), self._design)
        (estimate,), ((variance,),), _, df = self._f_reference(kind, tested)
        return estimate, np.sqrt(variance), df

    def _t_intervals(self, kind: str, alpha: float) -> pd.DataFrame:
        names = self.params.index
        estimates, errors, df = np.transpose(
            [self._t_reference(kind, axis) for axis in np.eye(len(names))]
        )
        for name in names[~(df > 0)]:
            warn(f"{name!r} has no degrees of freedom: its ends are NaN.")
        margins = critical_value(alpha, df) * errors
        return pd.DataFrame({0: estimates - margins, 1: estimates + margins}, names)
