"""What the formula layer returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from jax import Array

from brjax.core.estimates.corrections import read_kind
from brjax.core.estimates.summary import Summary
from brjax.core.messages.phrases import check_choice
from brjax.core.options import check_alpha
from brjax.frontend import saved
from brjax.frontend.reading.design import repeated
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results import comparison, contrasts, derived, effects, simulation, tables
from brjax.frontend.results.hypotheses import WithTests
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor, predictions
from brjax.frontend.results.residuals import RESIDUALS, FittedRows
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from brjax.studies.result import Study


class Result(WithTests):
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

    _format = saved.VERSION
    _which_for_effects: str = "mean"
    _which_is_averaged: str = "mean"
    """The kind of prediction whose mean over any random effects is the marginal one."""
    _kinds_of_prediction: tuple[str, ...] = ("mean", "linear")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()`."""
        return self.predict()

    def anova(self, kind: str = "lr", *, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
        """`test` of each term but the intercept, with all the others kept.

        The columns are `statistic`, `df` and `pvalue`, and for an F test `df_denominator`. Beside
        an interaction, a term is tested at the mean over the other factors' levels, and where any
        numeric variable is zero. These are the tests of type III.
        """
        return comparison.anova(self, kind, replicates=replicates, seed=seed)

    def derive(
        self,
        f: Callable[[Mapping[str, Array]], PyTree],
        correct: bool | str = False,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A function of the parameters, by the delta method, in the columns of `to_frame`.

        The interval is the range of `f` over θ ± q V g / √(gᵀV g), for its gradient g and the
        quantile q. To first order that is the default interval of `contrast`. For a monotone
        function of one parameter it is the image of that parameter's interval. `pvalue` is for a
        value of zero.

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
        kind: str | None = None,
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
        if kind is not None:
            check_choice("kind", kind, self._test_kinds)
        texts, options = [text] if isinstance(text, str) else list(text), (replicates, seed)
        return contrasts.table(self, texts, kind, read_kind(correct), alpha, *options)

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
                interval is for the prediction's true value, not for a new response. It has the
                default kind of `conf_int` on the scale of the link, where `pvalue` tests for zero.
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

    def residuals(
        self, kind: str = "response", *, replicates: int = 1000, seed: int = 0
    ) -> pd.Series | pd.DataFrame:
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

    def plot_diagnostics(
        self, *, replicates: int = 1000, seed: int = 0, axes: "Sequence[Axes] | None" = None
    ) -> "Sequence[Axes]":
        """Plot the quantile residuals against the normal and the mean. Returns the two axes."""
        from brjax.frontend.results.plots import plot_diagnostics

        found = simulation.quantile_residuals(self, replicates, seed)
        return plot_diagnostics(*found, self._spec.response_name, axes)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient's `estimate`, `se`, `lower` and `upper` ends, and `pvalue`.

        They are of the default kind of `conf_int`, which `attrs["kind"]` names. `se` is the
        standard error that this kind uses, and so may differ from `bse`.
        """
        check_alpha(alpha)
        return self._coefficient_table(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as text, with `as_html()` and `as_latex()`."""
        return tables.summary_of(self, alpha)

    def plot(
        self, *, alpha: float = 0.05, kind: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the coefficients with the intervals of `conf_int`. Returns the Matplotlib axes."""
        from brjax.frontend.results.plots import plot_coefficients

        intervals = self.conf_int(alpha, kind).iloc[: len(self.params)]
        name = (kind or self._usual_kind).replace("_", " ").title()
        label = f"estimate and {100 * (1 - alpha):g}% {name} interval"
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

    def __reduce__(self) -> tuple[object, ...]:
        return saved.restore, (self._format, saved.state_of(self))

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, self._kinds_of_prediction)
        linear = Predictor(self._spec.new, linear_predictor)
        return linear if which == "linear" else self._mean_from(linear)

    def _mean_from(self, linear: Predictor) -> Predictor:
        return linear

    def _fitted_inputs(self) -> Inputs:
        """Return what predictions for the fitted rows are made from."""
        return self._spec.new(None)[0]

    def _fitted_rows(self) -> FittedRows | None:
        """What residuals are made from, if the response has a mean."""
        return None

    def _study_covariates(self) -> PyTree:
        return repeated(self.x, self._spec.rows) if self.weights is not None else self.x

    def _study_names(self) -> list[str]:
        return list(self._all_params.index)
