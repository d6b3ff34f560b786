"""The result of `brjax.aft`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.core.options import check_alpha
from brjax.frontend.fits.glm_separation import name_limits
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results.predictions import Inputs, Predictor, effects_on, linear_predictor
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.inference.hypothesis import critical_value
from brjax.models import AFT
from brjax.models.survival.aft import Lifetime
from brjax.models.survival.censoring import kaplan_meier
from brjax.numerics.implicit import frozen
from brjax.numerics.types import AnyArray, PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OPEN = 1e300
"""Stands for infinity in the rows, which hold finite numbers only."""
_MAX_PREDICTIONS = 2**22
_NEWTON_STEPS = 25
_KAPLAN_MEIER = "the Kaplan-Meier estimate of its distribution"


def _expects(method: Method) -> bool:
    """Whether its equation has expectations, which depend on how times are censored."""
    return bool(method.expectation_order()) and not method.count_copies()


def _with_infinities(values: np.ndarray) -> np.ndarray:
    return np.where(abs(values) >= OPEN, np.copysign(np.inf, values), values)


class AFTSpec(Spec):
    """The times, events and designs, as `aft` read them."""

    def build(self) -> None:
        call = self.call
        times = _with_infinities(response.numbers(self.formulas.first, self.rows.columns))
        self.designs = {
            "design" if k == "formula" else k: Design(f, self.rows)
            for k, f in self.formulas.items()
        }
        self.design, self.x, censoring = self.designs["design"], self.new(None)[0], None
        if call["censored"] == "interval":
            self._read_intervals(times)
        else:
            censoring = self._read_times(times)
        self.model = AFT(
            call["dist"], censored=call["censored"], frailty=call["frailty"], censoring=censoring
        )
        scales = (
            [f"scale:{n}" for n in self.designs["scale"].names]
            if "scale" in self.designs
            else ["scale"]
        )
        self.auxiliary_names = ["frailty"] * call["frailty"] + scales * (
            call["dist"] != "exponential"
        )
        self.parameters_after_effects = self.auxiliary_names.count("scale")
        self.may_vanish = {"frailty": "the frailty variance is zero"} if call["frailty"] else {}
        self.title = f"Accelerated failure time model, {call['dist']}"

    def predictor_of(self, key: str) -> int:
        return 0 if key == "design" else 1 + self.call["frailty"]

    def _read_intervals(self, lower: np.ndarray) -> None:
        name, upper = self.response_name, _with_infinities(self.rows.extras["upper"])
        upper = np.where(np.isclose(lower, upper, 1e-12, 0), lower, upper)  # equal but for rounding
        response.check_range(name, lower, lower <= upper, "a lower end cannot exceed the upper")
        least = -np.inf if self.call["dist"] == "gaussian" else 0
        lower = np.where(np.isinf(lower), least, lower)
        response.check_range(
            name, lower, (lower >= least) & (upper > least), "times must be positive"
        )
        self.y, self.mechanism = {"lower": lower, "upper": upper}, ""
        self.signs = 1.0 * np.isinf(upper) - (lower == least)
        if np.isinf(upper).all():
            raise ValueError(
                f"There are no events: {self.call['columns']['upper']!r} is always open."
            )

    def _read_times(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the censoring times' distribution, unless they are fixed."""
        call, events = self.call, response.events(self.call, self.rows)
        if call["dist"] != "gaussian":
            response.check_range(self.response_name, times, times > 0, "times must be positive")
        sign = -1 if call["censored"] == "left" else 1
        self.y, self.signs = {"time": times, "event": events}, sign * (1 - events)
        if "censoring" in self.rows.extras:
            self.x["censoring"] = fixed = _with_infinities(self.rows.extras["censoring"])
            agree = np.isclose(times, fixed, atol=0) | (events > 0) & (sign * times < sign * fixed)
            requirement = (
                "a censored time equals its fixed `censoring` time, and an event is not beyond it"
            )
            response.check_range(self.response_name, times, agree, requirement)
            self.mechanism = "fixed times"
            return None
        if (quantiles := call["quantiles"]) is not None:
            if call["dist"] != "gaussian" and not np.all(quantiles > 0):
                raise ValueError("The `censoring` distribution must give positive times.")
            self.mechanism = "the given distribution"
            return quantiles, np.full(len(quantiles), 1 / len(quantiles))
        self.mechanism = _KAPLAN_MEIER
        limits, masses = kaplan_meier(times, events, self.frequencies, sign)
        if call.get("follow_up_ends"):
            limits[-1] = limits[-2]
            self.mechanism += f", with follow-up ending at {limits[-1]:g}"
        return limits, masses

    def second_try(self, failed: Estimate) -> dict[str, object]:
        """If some are never censored, a group without events has no finite estimate at all."""
        estimated = self.mechanism == _KAPLAN_MEIER and _expects(self.method)
        return (
            {"follow_up_ends": True} if estimated and name_limits(self.design, self.signs) else {}
        )

    def explain(self, failed: Estimate) -> str:
        if found := name_limits(self.design, self.signs):
            cause = (
                f"Some group has no events, so maximum-likelihood estimates are infinite ({found})."
            )
            if self.call["censored"] == "interval":
                return f"{cause} Merge that group with another, or use methods.Penalised."
            methods = (
                "Use"
                if self.method.is_finite_under_separation
                else "Use method='mean' or 'median', with"
            )
            return f"{cause} {methods} a `censoring` under which follow-up ends."
        if self._fits_events_exactly():
            return (
                "The terms can fit every event's time exactly without contradicting a censored "
                "one, as when the only event is at the longest time. So the likelihood grows "
                "without bound as the scale goes to 0. Use dist='exponential', which fixes it."
            )
        return failed.message

    def _fits_events_exactly(self) -> bool:
        from scipy.optimize import linprog

        if self.call["dist"] == "exponential" or "time" not in self.y:
            return False
        times = self.responses["time"]
        times = times if self.call["dist"] == "gaussian" else np.log(times)
        design, signs, seen = self.design.matrix, self.signs, self.signs == 0
        beyond = -signs[~seen, None] * design[~seen], -signs[~seen] * times[~seen]
        cost = np.zeros(design.shape[1])
        return linprog(cost, *beyond, design[seen], times[seen], (None, None)).success

    def ranked(self, ys: PyTree) -> np.ndarray:
        if "time" not in ys:
            raise ValueError("Interval-censored times have no known way of being censored to draw.")
        return ys["time"]


class AFTResult(Result):
    """A `Result` with predicted quantiles and survival curves. `llf` is on the scale of time.

    Their tables have the columns `estimate`, `lower` and `upper`, by the delta method.
    """

    _kind = "aft"
    _spec_class = AFTSpec
    _which_for_effects = "median"
    _kinds_of_prediction = ("median", "linear")

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "median",
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        """The median time, or with `which="linear"` xβ. Marginal effects are on the median."""
        return super().predict(data, which=which, interval=interval, correct=correct)

    def quantiles(
        self, data: TableLike | None = None, probabilities: ArrayLike = 0.5, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For each row and probability, the time by which the event has that probability."""
        levels = pd.Index(np.atleast_1d(np.asarray(probabilities, float)), name="probability")
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError("`probabilities` must lie between 0 and 1.")
        table = self._table(data, levels, partial(self._quantiles, levels.to_numpy()), alpha)
        return table if self._spec.response.dist == "gaussian" else np.exp(table)

    def survival(
        self, times: ArrayLike, data: TableLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For each row and time, the probability of no event by then."""
        levels = pd.Index(np.atleast_1d(np.asarray(times, float)), name="time")
        if not np.all(
            np.isfinite(levels) & ((levels >= 0) | (self._spec.response.dist == "gaussian"))
        ):
            raise ValueError("`times` must be finite, and not negative.")

        at = levels.to_numpy()
        at = at if self._spec.response.dist == "gaussian" else np.log(np.maximum(at, 1e-300))

        def log_hazard(params: PyTree, inputs: Inputs) -> Array:
            hazard = self._hazard(at, params, inputs)
            return jnp.log(jnp.where(hazard > 1e-100, hazard, 1e-100))

        table = np.exp(-np.exp(self._table(data, levels, log_hazard, alpha)))
        return table.assign(lower=table.upper, upper=table.lower)

    def plot_survival(
        self, data: TableLike, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each row's survival curve, labelled by the index of `data`. Returns the axes."""
        from brjax.frontend.results.plots import plot_survival

        ends = self.quantiles(data, [0.002, 0.98]).estimate
        least = ends.min() if self._spec.response.dist == "gaussian" else 0
        curves = self.survival(np.linspace(least, ends.max(), 200), data, alpha=alpha)
        return plot_survival(curves, self._spec.response_name, ax)

    def _table(
        self, data: TableLike | None, levels: pd.Index, function: Callable[..., Array], alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        designs, index = self._read_for_curves(data)
        if len(index) * len(levels) * len(self._all_params) > 16 * _MAX_PREDICTIONS:
            raise ValueError("Rows × times × parameters is too large. Predict for fewer at a time.")
        centre, errors, _ = self._with_error(lambda at: function(at, designs).ravel())
        margin = critical_value(alpha, self._wald_df) * errors
        rows = pd.MultiIndex.from_product([index.to_flat_index(), levels])
        return pd.DataFrame(
            {"estimate": centre, "lower": centre - margin, "upper": centre + margin}, rows
        )

    def _read_for_curves(self, data: TableLike | None) -> tuple[Inputs, pd.Index]:
        return self._spec.new(data)

    def _in_rows(self, params: PyTree, inputs: Inputs) -> tuple[Lifetime, Any]:
        """Return the distribution, and its predictors as columns."""
        model = self._spec.response
        eta = [linear_predictor(params, inputs)[:, None]]
        eta += [params[name] for name in ("frailty", "scale") if name in params]
        if "scale" in inputs:
            eta.append(
                (inputs["scale"] @ params["log_scale"] + effects_on("scale", inputs))[:, None]
            )
        return Lifetime(model.dist, model.censored, model.frailty, "scale" in inputs, None), eta

    def _hazard(self, times: AnyArray, params: PyTree, inputs: Inputs) -> Array:
        """Return each row's cumulative hazard, at times on the scale of the predictor."""
        unit, eta = self._in_rows(params, inputs)
        return -unit.errors(eta).log_tails((times - eta[0]) / unit.scale(eta))[1]

    def _quantiles(self, probabilities: np.ndarray, params: PyTree, inputs: Inputs) -> Array:
        """Return each row's quantiles, on the scale of the predictor."""
        unit, eta = self._in_rows(params, inputs)
        return eta[0] + unit.scale(eta) * unit.errors(eta).at_hazard(-jnp.log1p(-probabilities))

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, self._kinds_of_prediction)
        if which == "linear":
            return super()._predictor(which)
        return self._median(self._spec.new, partial(AFTResult._quantiles, self))

    def _median(self, read: Callable[..., Any], quantiles: Callable[..., Array]) -> Predictor:
        median = Predictor(read, lambda *at: quantiles(np.array([0.5]), *at)[:, 0])
        return (
            median
            if self._spec.response.dist == "gaussian"
            else median._replace(inverse_link=jnp.exp)
        )

    def _describe(self) -> tuple[str, dict[str, str]]:
        (title, facts), data, method = super()._describe(), self._spec, self._method
        facts["Censored"] = (
            f"{data.frequencies @ (data.signs != 0):.10g} ({self._spec.response.censored})"
        )
        if data.mechanism and (method.count_copies() or _expects(method)):
            facts["Censoring"] = f"by {data.mechanism}"
        return title, facts


class MixedAFTSpec(MixedSpec, AFTSpec):
    """With random terms."""


class MixedAFTResult(MixedResult, AFTResult):
    """A fit by `aft` with random terms. Its quantiles and survival curves are the population's."""

    _kind = "mixed aft"
    _spec_class = MixedAFTSpec

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "median",
        random: bool = True,
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        """The median time in each row's own group, or with `which="marginal"` in the population."""
        return super().predict(data, which=which, random=random, interval=interval, correct=correct)

    def _marginal_predictor(self) -> Predictor:
        return self._median(self._read_for_curves, self._quantiles)

    def _read_for_curves(self, data: TableLike | None) -> tuple[Inputs, pd.Index]:
        return self._with_random_designs(self._spec.new)(data)

    def _hazard(self, times: AnyArray, params: PyTree, inputs: Inputs) -> Array:
        def both_tails(*at: PyTree) -> Array:
            hazard = AFTResult._hazard(self, times, *at)
            return jnp.stack([-jnp.expm1(-hazard), jnp.exp(-hazard)])

        fitted = self._finite_params
        scale = float(fitted.get("scale", 1))
        if "log_scale" in fitted:
            scale = np.exp(self._spec.designs["scale"].matrix @ fitted["log_scale"]).min()
        failed, survived = self._averaged(both_tails, scale)(params, inputs)
        is_early = failed < 0.5
        early = jnp.log1p(-jnp.where(is_early, failed, 0))
        return -jnp.where(is_early, early, jnp.log(jnp.maximum(survived, 1e-300)))

    def _quantiles(self, probabilities: np.ndarray, params: PyTree, inputs: Inputs) -> Array:
        """By Newton's method on the logarithm of the cumulative hazard, which is concave."""

        def newton(times: Array, params: PyTree, inputs: Inputs) -> Array:
            value, slope = jax.jvp(
                lambda at: jnp.log(self._hazard(at, params, inputs)),
                (times,),
                (jnp.ones_like(times),),
            )
            return times - (value - np.log(-np.log1p(-probabilities))) / slope

        fixed = frozen((params, inputs))
        times = jnp.asarray(super()._quantiles(probabilities, *fixed))
        times = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, at: newton(at, *fixed), times)
        # From the root, two more steps give it its first three derivatives.
        return newton(newton(times, params, inputs), params, inputs)
