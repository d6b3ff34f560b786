"""The results of `brjax.glmm`."""

from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from brjax.core.compiled import call_compiled
from brjax.core.messages import check_choice
from brjax.core.options import check_alpha
from brjax.frontend.fits.glmm_spec import GLMMSpec, SeriesSpec
from brjax.frontend.reading.blocks import find_levels
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import new_rows
from brjax.frontend.reading.table import Table
from brjax.frontend.results.result import Result
from brjax.latent.layout import conditional_effects
from brjax.numerics.settings import float64


class GLMMResult(Result):
    """A `Result` with predicted random effects."""

    _kind = "glmm"
    _spec_class: ClassVar[type[GLMMSpec]] = GLMMSpec
    _data: GLMMSpec

    @classmethod
    def _for_formulas(cls, formulas: MixedFormula) -> Any:
        return GLMMResult if formulas.series is None else SeriesResult

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the effects' conditional modes, with a row for each level."""
        return self._data.blocks.frames(self._effects)

    def predict(self, data: Any = None, *, which: str = "mean", random: bool = True) -> pd.Series:
        """Predictions given the groups' own effects, or with `random=False` given effects of zero.

        `which="marginal"` is the mean over the effects' distribution: that of the population, or
        of a new group. Otherwise a new group has the effect zero, with a warning.
        """
        check_choice("which", which, ("mean", "linear", "marginal"))
        own, table = self._data, None if data is None else Table(data)
        design, offset, index = own.design.matrix, own.offset, own.rows.labels
        if table is not None:
            design, offset, index = own.design.apply(table), own.new_offset(table), table.index
        linear = design @ self.params.to_numpy() + offset
        if which == "marginal":
            return pd.Series(self._average(linear, self._variances(table)), index)
        if random:
            linear += self._effects_in(table)
        return pd.Series(linear if which == "linear" else own.mean(linear), index)

    def _average(self, linear: np.ndarray, variances: Any) -> np.ndarray:
        link = self.model.link
        if link in ("identity", "log"):
            return self._data.mean(linear + (link == "log") * variances / 2)
        if self.model.family != "binomial":
            raise ValueError(f"Under the {link} link, the mean over normal effects does not exist.")
        # The trapezoid rule, fine enough for a link that is steep beside the effects' spread.
        deviations = np.sqrt(variances) * np.ones_like(linear)
        z = np.linspace(-8, 8, 64 * (1 + int(np.nanmax(deviations, initial=0))))
        weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
        parts = np.array_split(np.arange(len(linear)), 1 + len(linear) * len(z) // 2**22)
        means = [
            self._data.mean(linear[i, None] + deviations[i, None] * z) @ weights for i in parts
        ]
        return np.concatenate(means)

    def _effects_in(self, table: Table | None) -> np.ndarray:
        return self._data.blocks.in_rows(self._effects, table)

    def _variances(self, table: Table | None) -> Any:
        return self._data.blocks.variances(self.estimate, table)

    @cached_property
    def _effects(self) -> Any:
        function = _grouped_effects if self._data.formulas.series is None else _process
        with float64():
            found = call_compiled(function, (self.model,), self.y, self.x, self._start, single=True)
            return jax.tree.map(np.asarray, found)


class SeriesResult(GLMMResult):
    """The result for `ar1(...)`. Predictions at new times interpolate or forecast the process."""

    _spec_class = SeriesSpec
    _data: SeriesSpec

    @property
    def auxiliary(self) -> pd.Series:
        """`ar1:rho`, the marginal `ar1:var`, and `ar1:innovation_var`, which is var (1 − ρ²)."""
        rho, variance = own = super().auxiliary
        innovation = variance * (1 - np.nan_to_num(rho) ** 2)
        return pd.concat([own, pd.Series({"ar1:innovation_var": innovation})])

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Under `"ar1"`: for each row, the process's conditional mode and standard deviation."""
        effect, variance = self._effects
        table = {"effect": effect, "sd": np.sqrt(np.maximum(variance, 0))}
        return {"ar1": pd.DataFrame(table, self._data.rows.labels)}

    def plot_process(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the fitted process, with a band that takes the parameters as known."""
        from brjax.frontend.results.plots import plot_process

        check_alpha(alpha)
        data, table = self._data, self.random_effects["ar1"]
        table = table.assign(
            margin=ndtri(1 - alpha / 2) * table.sd, time=data.times, series=data.codes
        )
        label = f"latent process and {100 * (1 - alpha):g}% band"
        return plot_process(table.sort_values("time"), data.formulas.series.time, label, ax)

    def _auxiliary_errors(self) -> pd.Series:
        rho, variance, _ = self.auxiliary
        slopes = np.array([[1, 0], [0, 1], [-2 * rho * variance, 1 - rho**2]])
        variances = np.sum(slopes @ self._covariance(None)[-2:, -2:] * slopes, 1)
        return pd.Series(np.sqrt(variances), self.auxiliary.index)

    def _variances(self, table: Table | None) -> Any:
        return self.estimate.params["var"]

    def _effects_in(self, table: Table | None) -> np.ndarray:
        data, fitted = self._data, self._effects[0]
        if table is None:
            return fitted
        (name, groups), codes = data.formulas.series, np.zeros(len(table.index), int)
        if data.levels is not None:
            codes = find_levels(groups, data.levels, table)
        frame, keep = new_rows(table, pd.DataFrame({name: data.times}), set())
        effects = np.full(len(keep), np.nan)
        if keep.any():
            new = pd.DataFrame({"time": frame[name].to_numpy(float), "series": codes[keep]})
            if np.any(abs((new.time - data.times[0] + 0.5) % 1 - 0.5) > 1e-9):
                raise ValueError(f"New times in {name!r} must be whole steps from the fitted ones.")
            old = pd.DataFrame({"time": data.times, "series": data.codes, "effect": fitted})
            effects[keep] = _bridge(old, new, np.nan_to_num(self.estimate.params["rho"]))
        return np.where(codes == -2, np.nan, effects)


def _bridge(old: pd.DataFrame, new: pd.DataFrame, rho: float) -> np.ndarray:
    """The mean of a Markov process, given its nearest values before and after."""
    old, new = old.assign(at=old.time).sort_values("time"), new.sort_values("time")
    sides = []
    for direction in ("backward", "forward"):
        near = pd.merge_asof(
            new,
            old,
            on="time",
            by="series",
            direction=direction,
            allow_exact_matches=direction == "backward",
        )
        sides.append(np.nan_to_num([rho ** abs(near.time - near["at"]).round(), near.effect]))
    (a, before), (b, after) = sides
    means = (a * (1 - b**2) * before + b * (1 - a**2) * after) / (1 - (a * b) ** 2)
    return means[np.argsort(new.index)]


def _at_mode(model: Any, y: Array, x: Any, params: Any) -> tuple[Any, ...]:
    likelihood = model._bind(y, x, params, None, len(y))
    position, marginal = likelihood.start(), likelihood.marginal
    mode = marginal.find_mode(position, likelihood.arranged)
    _, scores, weights = marginal.slopes(marginal.predictors(position, mode), likelihood.arranged)
    return likelihood, position[marginal.first :], mode, scores, weights


def _grouped_effects(model: Any, y: Array, x: Any, params: Any) -> list[Array]:
    likelihood, psi, _, scores, _ = _at_mode(model, y, x, params)
    covariances = likelihood.marginal.structure.matrices(psi)
    return conditional_effects(likelihood.in_given_order(scores), model._terms, covariances)


def _process(model: Any, y: Array, x: Any, params: Any) -> tuple[Array, Array]:
    likelihood, psi, mode, _, weights = _at_mode(model, y, x, params)
    series = likelihood.marginal.structure
    variances = jax.grad(lambda at: jnp.sum(series.log_determinant(psi, at)))(weights)
    return likelihood.in_given_order(mode), likelihood.in_given_order(variances)
