"""What the formula layer returns."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.estimates.corrections import Corrections, Expansion, read_kind
from brjax.core.estimates.delta import delta_method
from brjax.core.estimates.estimate import Estimate
from brjax.core.estimates.summary import Summary
from brjax.core.inputs import FitData
from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import check_choice, listing, unknown_name
from brjax.core.options import check_alpha
from brjax.core.spaces import padding
from brjax.frontend import saved
from brjax.frontend.reading.design import repeated
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results import contrasts, derived, effects, sandwich, simulation, tables
from brjax.frontend.results.predictions import Predictor, linear_predictor, predictions
from brjax.frontend.results.profiles import profile_intervals
from brjax.frontend.results.residuals import RESIDUALS, FittedRows
from brjax.frontend.results.restrictions import Hypothesis, read_hypothesis
from brjax.frontend.spec import Spec
from brjax.inference import likelihoods
from brjax.inference.hypothesis import (
    HypothesisTest,
    critical_value,
    large_sample_test,
    two_sided_pvalue,
    wald_statistic,
)
from brjax.inference.restricted import Restricted, Restrictor
from brjax.methods import ML, REML
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import explain
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from brjax.studies.result import Study


class Result:
    """A fitted model, under statsmodels' names. It can be pickled.

    Attributes:
        llf: The log-likelihood at the estimate, with all constants and no penalty. After `reml`
            too it is the full likelihood: see `restricted_llf`.
        nobs: The number of observations, each counted as often as its frequency weight says.
        model: The array layer's model.
        estimate: The array layer's `Estimate`, in NumPy arrays.
        y: The responses, as the array layer takes them.
        x: The covariates, likewise.
        weights: The frequencies, likewise, or None.
    """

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
    _format = saved.VERSION
    _fitted_cov_type: str | None = None
    _which_for_effects: ClassVar[str] = "mean"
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

    @property
    def params(self) -> pd.Series:
        """The regression coefficients."""
        return self._all_params.iloc[: len(self._design.names)]

    @property
    def auxiliary(self) -> pd.Series:
        """The other parameters, on their natural scale."""
        return self._all_params.iloc[len(self._design.names) :]

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return pd.Series(np.sqrt(np.diagonal(self.cov_params())), self._design.names)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values: normal, or with G clusters from t on G − 1 df."""
        return two_sided_pvalue(self.tvalues, self._wald_df)

    @property
    def converged(self) -> bool:
        """False if an estimate is infinite. Any other failure raises `FitError` instead."""
        return bool(self.estimate.converged)

    @property
    def restricted_llf(self) -> float | None:
        """After `reml`, what it maximises: `llf` − ½ log det(XᵀV⁻¹X/2π), as in lme4. Else None."""
        if not isinstance(self._method, REML):
            return None
        return float(self.llf + np.linalg.slogdet(2 * np.pi * self.cov_params("model"))[1] / 2)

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

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()`."""
        return self.predict()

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

    def conf_int(
        self, alpha: float = 0.05, kind: str = "wald", *, replicates: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals of level 1 − alpha, with lower ends in column 0 and upper ends in column 1.

        `kind="profile"` inverts the likelihood-ratio test, and adds the auxiliary parameters. So
        do the kinds of `brjax.Profile`, such as `"rstar"`, which take one parameter at a time, and
        `"bootstrap"`, which takes the quantiles of Wald's statistic from `replicates` data sets
        that are drawn from the fit.
        """
        check_choice("kind", kind, ("wald", *likelihoods.KINDS, "bootstrap", *self._f_kinds))
        check_alpha(alpha)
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
        names: Any,
        kind: str = "wald",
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
                ratio to those of data sets drawn from the restricted fit.
            value: A number, or one for each parameter or contrast.
            replicates: How many data sets the bootstrap draws, from `seed`.
        """
        check_choice("kind", kind, self._test_kinds)
        tested = read_hypothesis(names, value, list(self._all_params.index), self._design)
        labels = tested.labels
        if kind == "bootstrap":
            from brjax.frontend.results.bootstrap import ratio_test

            return ratio_test(self, tested, replicates, seed)
        if (own := self._own_likelihood(kind)) is not None:
            if tested.indices is None or len(labels) > 1:
                raise ValueError(f"The {own} test takes one parameter at a time. Use kind='wald'.")
            return self.profile(labels[0]).test(tested.values[0], own)
        if kind in self._f_kinds:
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

    def anova(self, kind: str = "lr", *, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
        """`test` of each term but the intercept, with all the others kept.

        The columns are `statistic`, `df` and `pvalue`, and for an F test `df_denominator`. Beside
        an interaction, a term is tested at the mean over the other factors' levels, and where any
        numeric variable is zero. These are the tests of type III.
        """
        from brjax.frontend.results.comparison import anova

        return anova(self, kind, replicates=replicates, seed=seed)

    def derive(
        self,
        f: Callable[[Mapping[str, Array]], Any],
        correct: bool | str = False,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A function of the parameters, by the delta method, in the columns of `to_frame`.

        The interval is the range of `f` over θ ± z V g / √(gᵀV g), for its gradient g. To first
        order that is Wald's. For a monotone function of one parameter it is the image of that
        parameter's interval. `pvalue` is Wald's, for a value of zero.

        Args:
            f: A JAX function of a dict from the names in `params` and `auxiliary` to their values.
                It returns a number, an array or a dict of them.
            correct: `"mean"`, or True, subtracts the first-order bias of the result: that which
                `f`'s curvature causes, and that of the estimates themselves. `"median"` makes it
                as often too low as too high.
        """
        check_alpha(alpha)
        return derived.derive(self, f, read_kind(correct), alpha)

    def contrast(
        self,
        text: str | Sequence[str],
        *,
        kind: str = "wald",
        correct: bool | str = False,
        alpha: float = 0.05,
        replicates: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Linear combinations such as `"a - (b + c)/2"`, in the columns of `to_frame`.

        The text is parsed, and never run as code. `kind` is that of `test`, such as
        `"kenward_roger"` or `"lr"`, and the interval inverts that test. `correct` is as in
        `derive`.
        """
        check_alpha(alpha)
        check_choice("kind", kind, self._test_kinds)
        texts, options = [text] if isinstance(text, str) else list(text), (replicates, seed)
        return contrasts.table(self, texts, kind, read_kind(correct), alpha, *options)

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

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "mean",
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        """Predictions for new data, or by default for the rows that the fit used.

        Args:
            which: `"mean"` (for a binomial model, the probability) or `"linear"`.
            interval: A level such as 0.95, for a frame with the columns of `to_frame`. The
                interval is for the prediction's true value, not for a new response. It is Wald's on
                the scale of the link, where `pvalue` tests for zero.
            correct: As in `derive`.
        """
        return predictions(self, self._predictor(which), data, interval, correct)

    def marginal_effects(self, *, alpha: float = 0.05, correct: bool | str = False) -> pd.DataFrame:
        """Each variable's effect on the mean, averaged over the rows, in `to_frame`'s columns.

        For a number it is the slope, through every term that has the variable. For a factor, or a
        variable of zeros and ones, it is the change from the first level. A step function such as
        `I(age > 65)` counts as a variable of its own. A binomial row counts once for each trial.
        `correct` is as in `derive`.
        """
        check_alpha(alpha)
        return effects.marginal_effects(
            self, self._predictor(self._which_for_effects), alpha, correct
        )

    def residuals(self, kind: str = "response", *, replicates: int = 1000, seed: int = 0) -> Any:
        """One for each row, whatever its frequency.

        Args:
            kind: `"response"`, on the scale of the mean; `"pearson"` or `"deviance"`, which as in R
                are not divided by a GLM's dispersion; or `"quantile"`, from the response's rank
                among `replicates` simulated ones. Those are standard normal if the model is right.
        """
        check_choice("kind", kind, RESIDUALS)
        labels = self._spec.rows.labels
        if kind == "quantile":
            return pd.Series(simulation.quantile_residuals(self, replicates, seed).values, labels)
        values = (rows := self._fitted_rows()) and rows.residuals(kind)
        if values is None:
            raise ValueError(
                f"This model has no {kind} residuals: its response has no mean, variance function "
                "or saturated fit to give them. Use kind='quantile'."
            )
        return values if isinstance(values, pd.DataFrame) else pd.Series(values, labels)

    def simulate(self, replicates: int = 1, seed: int = 0) -> pd.DataFrame:
        """New responses for the fitted rows, a column for each replicate.

        Random effects are drawn afresh. A response in parts, such as `"time"` and `"event"`, has
        those as a first level of columns.
        """
        return simulation.simulate(self, replicates, seed)

    def plot_diagnostics(self, *, replicates: int = 1000, seed: int = 0, axes: Any = None) -> Any:
        """Plot the quantile residuals against the normal and the mean. Returns the two axes."""
        from brjax.frontend.results.plots import plot_diagnostics

        found = simulation.quantile_residuals(self, replicates, seed)
        return plot_diagnostics(*found, self._spec.response_name, axes)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient's `estimate`, `se`, Wald's `lower` and `upper` ends, and `pvalue`."""
        check_alpha(alpha)
        return derived.wald_frame(self.params, self.bse, alpha, self.params.index, self._wald_df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as text, with `as_html()` and `as_latex()`."""
        return tables.summary_of(self, alpha)

    def plot(self, *, alpha: float = 0.05, kind: str = "wald", ax: "Axes | None" = None) -> "Axes":
        """Plot the coefficients with the intervals of `conf_int`. Returns the Matplotlib axes."""
        from brjax.frontend.results.plots import plot_coefficients

        intervals = self.conf_int(alpha, kind).iloc[: len(self.params)]
        label = f"estimate and {100 * (1 - alpha):g}% {kind.capitalize()} interval"
        return plot_coefficients(self.params, intervals, label, ax)

    def study(
        self, *, methods: Any = None, replicates: int = 1000, seed: int = 0, **options: Any
    ) -> "Study":
        """A simulation study on this design, with the estimates as the truth.

        The arguments are those of `brjax.study`. By default it compares this fit's method with
        maximum likelihood.
        """
        from brjax.studies.study import study

        self._require_finite("A study")
        if methods is None:
            methods = {"ml": "ml", self._method.name: self._method}
        options = {"names": self._study_names(), **options}
        with float64():
            truth, x = self.estimate.params, self._study_covariates()
            return study(
                self.model, truth, x, methods=methods, replicates=replicates, seed=seed, **options
            )

    def __repr__(self) -> str:
        title, facts = self._describe()
        return f"<Result: {title}, {facts['Formula']!r}, method {self._method.name!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return saved.restore, (self._format, saved.state_of(self))

    @classmethod
    def _for_formulas(cls, formulas: Any) -> type[Self]:
        """A subclass, if the formulas call for one."""
        return cls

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
            facts["Clusters"] = str(spec.call["clusters"].max() + 1)
        if spec.rows.dropped:
            facts["Dropped"] = f"{spec.rows.dropped} row(s) with missing values"
        if "acceptance_rate" in (found := self.estimate.diagnostics):
            facts["Sampler"] = f"{found['draws']:,} draws, {found['acceptance_rate']:.0%} accepted"
        return spec.title, facts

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
        return float(self._spec.call["clusters"].max()) if "clusters" in self._spec.call else np.inf

    def _wald_statistic(self, tested: Hypothesis, covariance: str | None) -> float:
        used = tested.involved
        estimates, matrix = self._all_params.to_numpy()[used], tested.matrix[:, used]
        if not np.all(np.isfinite(estimates)) and self._covariance_kind == "model":
            raise FitError(
                f"No Wald test of infinite estimates: use kind='lr' for {tested.labels}."
            )
        cov = matrix @ self._covariance(covariance)[np.ix_(used, used)] @ matrix.T
        return wald_statistic(matrix @ estimates - tested.values, cov)

    def _with_error(self, function: Callable[[Any], Array]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its standard errors by the delta method."""
        with float64():
            cov = derived.finite_or_nan(self._covariance(None))
            found = delta_method(function, self._finite_params, cov, None, False)
            return np.asarray(found.values), np.asarray(found.se)

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, ("mean", "linear"))
        linear = Predictor(self._spec.new, linear_predictor)
        return linear if which == "linear" else self._mean_from(linear)

    def _mean_from(self, linear: Predictor) -> Predictor:
        return linear

    def _fitted_rows(self) -> FittedRows | None:
        """What residuals are made from, if the response has a mean."""
        return None

    def _corrections(self, kind: str, expansion: Expansion) -> Corrections:
        return derived.corrections_of(self, kind, expansion)

    def _require_finite(self, subject: str) -> None:
        if not self.converged:
            raise FitError(f"{subject} needs finite estimates. Refit with method='mean' first.")

    def _require_generative(self) -> None:
        """Refuse, for a model that does not say how its responses are distributed."""

    def _restrictor(self, kind: str) -> Restrictor:
        """For a score test or a likelihood ratio, by the method that goes with this fit."""
        self._covariance(None)  # a robust one that does not exist is refused before any fit
        y, x, weights = self._arrays()
        method = self._method.equation_for_test(kind, self.model) or self._plain_likelihood()
        divisor = self._dispersion if self._spec.adjusts_for_dispersion else 1
        data = FitData(y, x, weights if divisor == 1 else weights / divisor, self._start)
        restrictor = Restrictor(self.model, method, data, self._near, self._dispersion / divisor)
        if not restrictor.full.found:
            raise FitError(f"The likelihood has no maximum. {explain(restrictor.full.status, ())}")
        return restrictor

    def _restricted(
        self, restrictor: Restrictor, tested: Hypothesis, kind: str
    ) -> tuple[Restricted, float]:
        """The fit under a hypothesis, and the score statistic or the likelihood ratio."""
        fit = restrictor.fit(**tested.held())
        if not fit.found:
            raise FitError(
                f"The fit with {listing(tested.labels)} fixed failed. {explain(fit.status, ())}"
            )
        ratio = 2 * (restrictor.full.objective - fit.objective)
        if kind == "lr" and ratio < -1e-6:
            raise FitError("The restricted fit beats the estimate, which is only a local maximum.")
        return fit, float(ratio if kind == "lr" else fit.score_statistic)

    def _require_model_variance(self, subject: str) -> None:
        if self._covariance_kind != "model":
            raise ValueError(
                f"{subject} rests on the model's variance, and this fit has "
                f"covariance={self._covariance_kind!r}. Use kind='wald', 'score', 'lr' or "
                "'profile'."
            )

    def _plain_likelihood(self) -> ML:
        warn(
            f"method={self._method.name!r} maximises no penalised likelihood for this model, so "
            "this uses the plain likelihood and centres on its maximum. 'jeffreys' has a penalty."
        )
        return ML()

    def _study_covariates(self) -> PyTree:
        return repeated(self.x, self._spec.rows) if self.weights is not None else self.x

    def _arrays(self) -> tuple[Any, ...]:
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
        return self.model.f_kinds

    def _f_test(self, kind: str, tested: Hypothesis) -> HypothesisTest:
        raise NotImplementedError

    def _f_reference(
        self, kind: str, contrasts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The contrasts, their covariance, the F statistic's factor and its denominator's df."""
        raise NotImplementedError

    def _t_intervals(self, kind: str, alpha: float) -> pd.DataFrame:
        raise NotImplementedError

    def _study_names(self) -> list[str]:
        return list(self._all_params.index)

    def _auxiliary_errors(self) -> pd.Series:
        errors = pd.Series(np.sqrt(np.diagonal(self._covariance(None))), self._all_params.index)
        return errors.iloc[len(self.params) :]

    def _flatten(self, params: PyTree) -> np.ndarray:
        return trees.flat_on_host(params)

    @cached_property
    def _all_params(self) -> pd.Series:
        names = [*self._design.names, *self._auxiliary_names]
        return pd.Series(self._flatten(self.estimate.params), names)

    def _limits(self, restrictor: Restrictor) -> np.ndarray:
        """Where the profiled likelihood has its supremum."""
        return restrictor.full.params
