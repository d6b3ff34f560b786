"""The results of `brjax.glmm`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from brjax.core.messages.phrases import check_choice
from brjax.core.model import AbstractModel
from brjax.core.options import check_alpha
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.fits.glmm_spec import GLMMSpec, SeriesSpec
from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.reading.blocks import find_levels, variances_in
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import new_rows
from brjax.frontend.reading.user_data import TableLike, UserData
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor
from brjax.latent.grouped import Grouped
from brjax.latent.layout import conditional_effects
from brjax.latent.marginal import RowDerivatives, floored_root
from brjax.models import GLMM, LMM
from brjax.models.glmm.likelihood import GLMMLikelihood
from brjax.models.glmm.model import terms_of
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GLMMResult(MixedResult):
    """A fit by `glmm`."""

    _kind = "glmm"
    _spec_class: ClassVar[type[GLMMSpec]] = GLMMSpec
    _which_for_effects: ClassVar[str] = "marginal"
    _spec: GLMMSpec

    @classmethod
    def _for_formulas(cls, formulas: MixedFormula) -> Any:
        return GLMMResult if formulas.series is None else SeriesResult

    def _predictor(self, which: str) -> Predictor:
        check_choice("which", which, ("mean", "linear", "marginal"))
        if which != "marginal":
            return super()._predictor(which)
        spec = self._spec
        if self.model.family != "binomial" and self.model.link not in ("identity", "log"):
            raise ValueError(
                f"Under the {self.model.link} link, the mean over normal effects does not exist."
            )

        def read(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            table = None if data is None else UserData.of(data)
            inputs, index = spec.new(table)
            return {**inputs, "random": spec.blocks.designs(table)}, index

        return spec.mean_from(Predictor(read, self._link_of_average))

    def _link_of_average(self, params: PyTree, inputs: Inputs) -> AnyArray:
        """Of the mean over the effects."""
        linear, link = linear_predictor(params, inputs), self._spec.family.link
        variances = self._variances(params, inputs["random"]) + 0 * linear
        if self.model.family != "binomial":
            return linear + (self.model.link == "log") * variances / 2
        # The trapezoid rule, fine enough for a link that is steep beside the effects' spread.
        fitted = self._variances(self.estimate.params, self._spec.blocks.designs(None))
        z = np.linspace(-8, 8, 128 * (1 + int(np.sqrt(np.max(fitted)))))
        weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

        def average(row: tuple[Array, Array]) -> Array:
            return link.mean(row[0] + floored_root(row[1], 1e-12) * z) @ weights

        rows = jnp.asarray(linear), jnp.asarray(variances)
        return link.predictor(map_chunks(jax.checkpoint(average), rows, 2**18 // len(z) + 1))

    def _variances(self, params: PyTree, designs: list[Any]) -> AnyArray:
        return variances_in(designs, params["random"])

    def _mean_from(self, linear: Predictor) -> Predictor:
        return self._spec.mean_from(linear)

    def _fitted_rows(self) -> residuals.FittedRows:
        mean, spec = self.predict().to_numpy(), self._spec
        if self.model.family == "negbin":
            return residuals.negative_binomial(spec.responses, mean, self.auxiliary["dispersion"])
        return spec.fitted_rows(mean)

    @property
    def _informations(self) -> np.ndarray:
        linear, spec = self.predict(which="linear").to_numpy(), self._spec
        with float64():
            slopes = np.asarray(jax.jvp(spec.mean, (linear,), (np.ones_like(linear),))[1])
        scale = self.auxiliary["dispersion"] if spec.family.support != "counts" else 1
        return np.nan_to_num(slopes**2 / self._fitted_rows().variance / scale)

    @cached_property
    def _normal_tests(self) -> NormalTests | None:
        if (self.model.family, self.model.link) != ("gaussian", "identity"):
            return None
        spec, params = self._spec, dict(self.estimate.params)
        x = self.x if isinstance(self.x, dict) else {"design": self.x}
        random = spec.blocks.random(slice(None) if spec.units is None else spec.units)
        model = LMM(random, self.model.parameterisation, var_weights=x.get("var_weights"))
        params["residual"] = params.pop("dispersion")
        return NormalTests(model, self.y - x.get("offset", 0), x["design"], self._method, params)

    @cached_property
    def _effects(self) -> Any:
        function = _grouped_effects if self._spec.formulas.series is None else _process
        with float64():
            found = call_compiled(function, (self.model,), self.y, self.x, self._start)
            return jax.tree.map(np.asarray, found)


class SeriesResult(GLMMResult):
    """The result for `ar1(...)`. Predictions at new times interpolate or forecast the process."""

    _spec_class = SeriesSpec
    _spec: SeriesSpec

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
        return {"ar1": pd.DataFrame(table, self._spec.rows.labels)}

    def plot_process(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Plot the fitted process, with a band that takes the parameters as known."""
        from brjax.frontend.results.plots import plot_process

        check_alpha(alpha)
        data, table = self._spec, self.random_effects["ar1"]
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

    def _variances(self, params: PyTree, designs: list[Any]) -> AnyArray:
        return params["var"]

    def _errors_of_effects(self, table: UserData | None) -> NoReturn:
        raise ValueError(
            "With ar1(...), an `interval` needs random=False or which='marginal'. "
            "`random_effects` has the errors of the process itself."
        )

    def _effects_in(self, table: UserData | None) -> np.ndarray:
        data, fitted = self._spec, self._effects[0]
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


class _AtMode(NamedTuple):
    """A fitted GLMM at its effects' conditional mode, with rows in the structure's order."""

    likelihood: GLMMLikelihood
    psi: Array
    mode: Array
    rows: RowDerivatives


def _at_mode(model: AbstractModel, y: Array, x: PyTree, params: PyTree) -> _AtMode:
    likelihood = cast(GLMMLikelihood, model.bind(y, x, params))
    position, marginal = likelihood.start(), likelihood.marginal
    mode = marginal.find_mode(position, likelihood.arranged)
    rows = marginal.slopes(marginal.predictors(position, mode), likelihood.arranged)
    return _AtMode(likelihood, position[marginal.first :], mode, rows)


def _grouped_effects(model: GLMM, y: Array, x: PyTree, params: PyTree) -> list[Array]:
    likelihood, psi, _, rows = _at_mode(model, y, x, params)
    covariances = cast(Grouped, likelihood.marginal.structure).matrices(psi)
    return conditional_effects(likelihood.in_given_order(rows.scores), terms_of(model), covariances)


def _process(model: AbstractModel, y: Array, x: PyTree, params: PyTree) -> tuple[Array, Array]:
    likelihood, psi, mode, rows = _at_mode(model, y, x, params)
    series = likelihood.marginal.structure
    variances = jax.grad(lambda at: jnp.sum(series.log_determinant(psi, at)))(rows.weights)
    return likelihood.in_given_order(mode), likelihood.in_given_order(variances)
