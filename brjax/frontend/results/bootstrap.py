"""The parametric bootstrap's intervals and tests, with all refits in one batch."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import expit

from brjax.core.fit_many import fit_many
from brjax.core.inputs import FitData, specialised
from brjax.core.messages.errors import BrjaxWarning, FitError, warn
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.progress import elapsed_time
from brjax.core.runtime.threads import in_pieces, piece_size, thread_count
from brjax.frontend.reading.design import repeated
from brjax.frontend.results.profiles import profile_intervals
from brjax.frontend.results.refits import WithRefits
from brjax.frontend.results.restrictions import Hypothesis
from brjax.frontend.results.simulation import check_replicates, draw
from brjax.inference.hypothesis import HypothesisTest, critical_value
from brjax.inference.restricted import Restricted
from brjax.inference.restrictor import fit_restricted
from brjax.methods.score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

_WHOLE_LINE = np.array([[-np.inf], [np.inf]])
_FARTHEST = 20
"""In standard deviations. No interval comes near a limit beyond that."""


def studentised_intervals(result: WithRefits, alpha: float, count: int, seed: int) -> pd.DataFrame:
    """From the quantiles of Wald's statistic, on a scale that maps each range to the whole line.

    That statistic is no pivot where the estimates often lie on a limit, or where one of its tails
    is cut short, as by a count that cannot fall below zero. Such a parameter gets its profile
    interval.
    """
    result._require_generative()
    result._require_finite("A bootstrap interval")
    result._require_model_variance("The parametric bootstrap")
    names, centre = result._all_params.index, result._all_params.to_numpy()
    (estimates, errors), error = _refits(result, count, seed), result._flatten(result.estimate.se)
    spread = np.nanstd(estimates, axis=0)
    limits, slack = _limits(result, estimates, spread), 1e-6 * spread
    on_limit = np.stack([abs(estimates - limit) <= slack for limit in limits])
    scale = _Scale(
        *np.where(on_limit.any(1) | (abs(centre - limits) <= slack), _WHOLE_LINE, limits)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        # A parameter without a standard error gets the basic bootstrap.
        errors = np.where(error > 0, errors * scale.slope(estimates), 1)
        error = np.where(error > 0, error * scale.slope(centre), 1)
        pivots = (scale.forward(estimates) - scale.forward(centre)) / errors
        shares = [1 - alpha / 2, alpha / 2, 0.5]
        *quantiles, middle = np.nanquantile(pivots, shares, axis=0, method="nearest")
        ends = np.clip(scale.back(scale.forward(centre) - np.array(quantiles) * error), *limits)
        short, long = np.sort(abs(quantiles - middle), 0)
    intervals = pd.DataFrame(ends.T, names)
    is_cut_short = 2 * short < np.minimum(long, critical_value(alpha, np.inf))
    if (no_pivot := is_cut_short | (on_limit.mean(1) > alpha / 2).any(0)).any():
        intervals.iloc[no_pivot] = profile_intervals(result, alpha, no_pivot).to_numpy()
    return intervals


class _Scale(NamedTuple):
    """log(θ − lower) − log(upper − θ), without an infinite limit's term. With neither, θ itself."""

    lower: np.ndarray
    upper: np.ndarray

    def _choose(
        self, both: np.ndarray, above: np.ndarray, below: np.ndarray, neither: np.ndarray | float
    ) -> np.ndarray:
        has_lower, has_upper = np.isfinite(self)
        return np.select(
            [has_lower & has_upper, has_lower, has_upper], [both, above, below], neither
        )

    def forward(self, values: np.ndarray) -> np.ndarray:
        above, below = np.log(values - self.lower), -np.log(self.upper - values)
        return self._choose(above + below, above, below, values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        above, below = 1 / (values - self.lower), 1 / (self.upper - values)
        return self._choose(above + below, above, below, 1)

    def back(self, values: np.ndarray) -> np.ndarray:
        both = self.lower + (self.upper - self.lower) * expit(values)
        with np.errstate(over="ignore"):
            above, below = self.lower + np.exp(values), self.upper - np.exp(-values)
        return self._choose(both, above, below, values)


def _refits(result: WithRefits, count: int, seed: int) -> list[np.ndarray]:
    """The estimates and their errors, with a row for each data set that has them."""
    ys, x = _data_sets(result, result._finite_params, count, seed)
    with float64(), warnings.catch_warnings(), elapsed_time(f"Refitting {count:,} data sets"):
        warnings.simplefilter("ignore", BrjaxWarning)  # failures are counted below
        fits = fit_many(result.model, ys, x, method=result._method, key=result._spec.call["seed"])
    kept, size = np.asarray(fits.converged), len(result._all_params)
    _report_failures(kept, np.asarray(fits.status))
    return [
        np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)])[kept, :size]
        for tree in jax.tree.map(np.asarray, (fits.params, fits.se))
    ]


def _limits(result: WithRefits, estimates: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each parameter's lower and upper, where it has them whatever the others are."""
    with float64():
        arrays = *result._arrays(), result._finite_params, np.nan_to_num(spread)
        found = np.asarray(call_compiled(_ends_of_axes, (result.model,), *arrays))
    # A limit that an estimate passes moves with the other parameters, as a threshold's does.
    beyond = np.nanmax([found[0] - estimates, estimates - found[1]], axis=1) > 1e-6 * spread
    lower, upper = np.where(beyond, _WHOLE_LINE, found)
    least = np.append(np.full(len(result.params), -np.inf), result._spec.lower_bounds())
    return np.array([np.where(np.isfinite(least), least, lower), upper])


def _ends_of_axes(model: AbstractModel, *arrays: PyTree) -> Array:
    """Where each parameter leaves the parameter space if it moves alone, by bisection."""
    y, x, weights, params, spreads = arrays
    likelihood = model.bind(y, x, params, weights)
    centre = likelihood.geometry.flatten(params)

    def end(item: tuple[Array, Array]) -> Array:
        index, side = item

        def halve(_: int, ends: Array) -> Array:
            position = likelihood.geometry.position(centre.at[index].set(ends.mean()))
            return ends.at[jnp.where(likelihood.is_inside(position), 0, 1)].set(ends.mean())

        far = centre[index] + side * _FARTHEST * spreads[index]
        ends = jax.lax.fori_loop(0, 50, halve, jnp.stack([centre[index], far]))
        return jnp.where(ends[1] == far, side * jnp.inf, ends[0])

    items = np.tile(np.arange(len(spreads)), 2), np.repeat([-1.0, 1.0], len(spreads))
    return jax.lax.map(end, items).reshape(2, -1)


def ratio_test(result: WithRefits, tested: Hypothesis, count: int, seed: int) -> HypothesisTest:
    """The likelihood ratio, against those of data drawn at the restricted estimate."""
    result._require_generative()
    result._require_model_variance("The parametric bootstrap")
    with float64():
        restrictor = result._restrictor("lr")
        null, observed = result._restricted(restrictor, tested, "lr")
        params = ravel_pytree(result._finite_params)[1](null.params)
        ys, x = _data_sets(result, params, count, seed)
        held, settings = tested.held(), (specialised(result.model, restrictor.method, x),)
        fixed, values = np.zeros((2, len(null.params)), bool), np.zeros(len(null.params))
        fixed[1, held["indices"]], values[held["indices"]] = True, held["values"]
        shared = x, fixed, held.get("combinations"), values, null.params, params

        def refit(piece: np.ndarray) -> Restricted:
            return call_compiled(_both_fits, (*settings, restrictor.method), piece, *shared)

        with elapsed_time(f"Refitting {count:,} data sets"):
            fits = in_pieces(refit, ys, piece_size(count, 1), thread_count())
        fits = jax.tree.map(np.asarray, fits)
    found = np.isin(fits.status, (Status.CONVERGED, Status.DIVERGED))
    ratios, kept = 2 * (fits.objective[:, 0] - fits.objective[:, 1]), found.all(1)
    _report_failures(kept, np.where(found[:, 0], fits.status[:, 1], fits.status[:, 0]))
    pvalue = (1 + np.sum(ratios[kept] >= observed - 1e-6)) / (1 + kept.sum())
    labels = tuple(tested.labels)
    return HypothesisTest("bootstrap", labels, max(float(observed), 0), len(labels), float(pvalue))


def _data_sets(
    result: WithRefits, params: PyTree, count: int, seed: int
) -> tuple[PyTree, np.ndarray]:
    """The responses and their covariates, with each row as often as it counts."""
    y, x = result.y, result.x
    if result.weights is not None:
        y, x = repeated((y, x), result._spec.rows)
    check_replicates(count, trees.size(y))
    return draw(result.model, y, x, params, np.arange(count), seed), x


def _report_failures(kept: np.ndarray, statuses: np.ndarray) -> None:
    if kept.all():
        return
    codes, counts = np.unique(statuses[~kept], return_counts=True)
    causes = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    failed = f"{np.sum(~kept)} of {len(kept)} simulated data sets have no estimate ({causes})."
    if kept.mean() < 0.5:
        raise FitError(f"{failed} Those left are too few to stand for all.")
    warn(f"{failed} They are left out, so the result is conditional on an estimate existing.")


def _both_fits(
    model: AbstractModel, method: ScoreMethod, ys: PyTree, *shared: PyTree
) -> Restricted:
    """For each data set, the full fit and then the restricted one."""
    x, fixed, combinations, values, near, init = shared
    count = trees.length(first := trees.take(ys, 0))

    def fit(item: tuple[Array, Array]) -> Restricted:
        replicate, is_fixed = item
        data = FitData(trees.take(ys, replicate), x, None, init)
        return fit_restricted(False, model, method, data, (is_fixed, combinations), values, near)

    size = trees.length(ys)
    items = jnp.tile(jnp.arange(size), 2), jnp.repeat(fixed, size, 0)
    fits = map_chunks(fit, items, method.fits_together(model.bind(first, x, init, None, count)))
    return jax.tree.map(lambda a: jnp.stack([a[:size], a[size:]], 1), fits)
