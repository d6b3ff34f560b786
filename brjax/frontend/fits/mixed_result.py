"""What the results of all models with random terms share."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

from brjax.core.messages.phrases import check_choice
from brjax.core.options import check_alpha
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.fits import predicted_effects
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading.user_data import TableLike, UserData
from brjax.frontend.results.predictions import (
    ERRORS_OF_EFFECTS,
    RANDOM_DESIGNS,
    RANDOM_EFFECTS,
    SLOPES_OF_EFFECTS,
    Inputs,
    Predictor,
    predictions,
)
from brjax.frontend.results.result import Result
from brjax.latent.marginal import floored_root
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 4001, 101, 31
"""Of the rule for a mean over the effects, in each of one, two or more dimensions."""
_CELLS_TOGETHER = 2**20

Prediction = Callable[[PyTree, Inputs], AnyArray]


class MixedResult(Result):
    """A `Result` with predicted random effects.

    Residuals are given those effects, but for the quantile residuals. Marginal effects are the
    population's. With `ar1(...)`, predictions at new times interpolate or forecast the process.
    """

    _spec: MixedSpec
    _which_for_effects = "marginal"

    @property
    def auxiliary(self) -> pd.Series:
        """The other parameters, on their natural scale.

        A process has `ar1:rho`, the marginal `ar1:var`, and `ar1:innovation_var`: var (1 − ρ²).
        """
        values = super().auxiliary
        if self._spec.formulas.series is None:
            return values
        rho, variance = values[self._spec.random.parameters]
        innovation = variance * (1 - np.nan_to_num(rho) ** 2)
        return pd.concat(
            [values, pd.Series({f"{self._spec.random.label}:innovation_var": innovation})]
        )

    def _auxiliary_errors(self) -> pd.Series:
        errors = super()._auxiliary_errors()
        if self._spec.formulas.series is None:
            return errors
        names = self._spec.random.parameters
        (rho, variance), at = self._all_params[names], self._all_params.index.get_indexer(names)
        slopes = np.array([-2 * rho * variance, 1 - rho**2])
        error = np.sqrt(slopes @ self._covariance(None)[np.ix_(at, at)] @ slopes)
        return pd.Series([*errors, error], self.auxiliary.index)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the effects' conditional modes, with a row for each level.

        Under `"ar1"` are each row's conditional mode and standard deviation of the process.
        """
        return self._spec.random.frames(self._effects)

    def plot_process(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Plot the fitted `ar1(...)` process, with a band that takes the parameters as known."""
        from brjax.frontend.results.plots import plot_process

        check_alpha(alpha)
        if self._spec.formulas.series is None:
            raise ValueError("The formula has no ar1(...) term, so there is no process to plot.")
        process, (table,) = self._spec.random, self.random_effects.values()
        margin = ndtri(1 - alpha / 2) * table.sd
        table = table.assign(margin=margin, time=process.times, series=process.codes)
        label = f"latent process and {100 * (1 - alpha):g}% band"
        return plot_process(table.sort_values("time"), process.term.time, label, ax)

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "mean",
        random: bool = True,
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        """Predictions given the groups' own effects, or with `random=False` given effects of zero.

        A group that the fit has not seen has the effect zero, with a warning. `which="marginal"`
        is the mean over the effects' distribution: that of the population. An `interval` has the
        error of the predicted effects too, but takes their variances as known. `correct` is as in
        `derive`, and takes the predicted effects as known.
        """
        predictor = self._predictor(which)
        if random and which != "marginal" and self._spec.random.keys:
            predictor = self._given_effects(predictor, interval is not None)
        return predictions(self, predictor, data, interval, correct)

    def _fitted_inputs(self) -> Inputs:
        effects = self._spec.random.in_rows(self._effects, None)
        return super()._fitted_inputs() | {RANDOM_EFFECTS: effects}

    def _given_effects(self, plain: Predictor, has_errors: bool) -> Predictor:
        estimate = trees.flat_on_host(self._finite_params)

        def read(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            table = None if data is None else UserData.of(data)
            inputs, index = plain.read(table)
            inputs[RANDOM_EFFECTS] = self._spec.random.in_rows(self._effects, table)
            if has_errors:
                arguments = self._spec, self.estimate, self._row_informations, table
                inputs[SLOPES_OF_EFFECTS], covariances = predicted_effects.errors(*arguments)
                inputs[ERRORS_OF_EFFECTS] = self._variance_of(plain.linear, inputs, covariances)
            return inputs, index

        def linear(params: PyTree, inputs: Inputs) -> AnyArray:
            move, effects = ravel_pytree(params)[0] - estimate, inputs[RANDOM_EFFECTS]
            moved = {key: effects[key] + inputs[SLOPES_OF_EFFECTS][key] @ move for key in effects}
            return plain.linear(params, inputs | {RANDOM_EFFECTS: moved})

        return plain._replace(read=read, linear=linear if has_errors else plain.linear)

    def _variance_of(
        self, linear: Prediction, inputs: Inputs, covariances: dict[tuple[str, str], np.ndarray]
    ) -> np.ndarray:
        """Return what the errors of the predicted effects add to a prediction's variance."""
        effects = inputs[RANDOM_EFFECTS]

        def slope(key: str) -> np.ndarray:
            moves = {
                other: np.full(len(own), 1.0 * (other == key)) for other, own in effects.items()
            }
            with float64():
                _, change = jax.jvp(
                    lambda at: jnp.asarray(
                        linear(self._finite_params, inputs | {RANDOM_EFFECTS: at})
                    ),
                    (effects,),
                    (moves,),
                )
            return np.asarray(change).T

        slopes = {key: slope(key) for key in effects}
        return np.maximum(
            sum(slopes[a] * slopes[b] * cov for (a, b), cov in covariances.items()), 0
        ).T

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, (*self._kinds_of_prediction, "marginal"))
        return self._marginal_predictor() if which == "marginal" else super()._predictor(which)

    def _marginal_predictor(self) -> Predictor:
        plain = super()._predictor(self._which_is_averaged)
        if link := self._spec.response.bounded_link:
            raise ValueError(f"Under the {link} link, the mean over normal effects does not exist.")
        mean = self._averaged(lambda *at: plain.inverse_link(plain.linear(*at)))
        read = self._with_random_designs(plain.read)
        return plain._replace(read=read, linear=lambda *at: plain.link(mean(*at)))

    def _with_random_designs(self, read: Callable[..., Any]) -> Callable[..., Any]:
        def read_both(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            table = None if data is None else UserData.of(data)
            inputs, index = read(table)
            return {**inputs, RANDOM_DESIGNS: self._spec.random.designs(table)}, index

        return read_both

    def _averaged(self, function: Prediction, width: float = 1.0) -> Prediction:
        """Return the function's mean over the effects, given the `width` over which it bends.

        The trapezoid rule is fine enough for a link that is steep beside the effects' spread.
        """
        random, axes = self._spec.random, []
        for variances in random.variances(self._finite_params, random.designs(None)).values():
            spread = np.sqrt(np.max(variances)) / width
            reach, most = 8 + min(spread, 10), _MOST_POINTS[min(len(random.keys), 3) - 1]
            axes.append(np.linspace(-reach, reach, min(int(4 * reach * max(spread, 1)) | 1, most)))
        points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
        weights = np.exp(-np.sum(points**2, 1) / 2)

        def mean(params: PyTree, inputs: Inputs) -> Array:
            variances = random.variances(params, inputs[RANDOM_DESIGNS])
            roots = {key: floored_root(own, 1e-12 * width**2) for key, own in variances.items()}

            def at(z: Array) -> AnyArray:
                effects = {key: z[a] * root for a, (key, root) in enumerate(roots.items())}
                return function(params, inputs | {RANDOM_EFFECTS: effects})

            chunk = max(1, _CELLS_TOGETHER // trees.length(inputs[next(iter(self._spec.designs))]))
            parts = -(-len(points) // chunk)
            grid, shares = (
                np.resize(a, (parts, -(-len(a) // parts), *a.shape[1:])) for a in (points, weights)
            )
            shares.flat[len(weights) :] = 0

            def over(part: tuple[Array, Array]) -> Array:
                return jnp.tensordot(part[1], jax.vmap(at)(part[0]), 1)

            return (
                map_chunks(jax.checkpoint(over) if parts > 1 else over, (grid, shares), 1).sum(0)
                / weights.sum()
            )

        return mean

    @cached_property
    def _effects(self) -> PyTree:
        return self._at_estimate(predicted_effects.modes)

    def _row_informations(self) -> tuple[Any, np.ndarray]:
        """Return minus the slopes of the rows' scores: in their effects, and in all the parameters.

        The first has a sparse matrix for each pair of predictors. Both count the rows' frequencies.
        """
        values, units = self._at_estimate(predicted_effects.informations), self._spec.units
        firsts = slice(None) if units is None else np.unique(units, return_index=True)[1]
        return predicted_effects.of_independent_rows(self._spec, *(a[..., firsts] for a in values))

    def _at_estimate(self, function: Callable[..., PyTree]) -> PyTree:
        with float64():
            values = call_compiled(function, (self.model,), self.y, self.x, self._start)
            return jax.tree.map(np.asarray, values)
