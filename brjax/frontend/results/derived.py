"""Functions of a result's parameters, with Wald's errors, intervals and p-values."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core import binding, estimation
from brjax.core.compiled import call_compiled
from brjax.core.delta import delta_method
from brjax.core.errors import FitError, warn
from brjax.core.inputs import specialised
from brjax.core.keys import as_key, key_argument
from brjax.core.messages import listing, unknown_name
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.inference.hypothesis import critical_value, two_sided_pvalue
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import AnyArray, PyTree

if TYPE_CHECKING:
    from brjax.frontend.results.result import Result


_PATH = np.linspace(-1, 1, 17)
"""The points at which a function is evaluated, as shares of the way to its interval's ends."""


def wald_frame(estimates: Any, errors: Any, alpha: float, index: Any, df: float) -> pd.DataFrame:
    margin = critical_value(alpha, df) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = {"lower": estimates - margin, "upper": estimates + margin}
        pvalues = two_sided_pvalue(estimates / errors, df)
    return pd.DataFrame({"estimate": estimates, "se": errors, **ends, "pvalue": pvalues}, index)


def finite_or_nan(cov: np.ndarray) -> np.ndarray:
    """The delta method takes NaN for a variance that does not exist."""
    return np.where(np.isfinite(cov), cov, np.nan)


class _Parameters(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, list(self))


def derive(result: "Result", f: Callable[..., Any], correct: bool, alpha: float) -> pd.DataFrame:
    def of_vector(flat: Array) -> PyTree:
        found = f(_Parameters(zip(result._all_params.index, flat, strict=True)))
        # JAX would sort a plain dict's keys.
        return OrderedDict(found) if isinstance(found, Mapping) else found

    estimates, cov = result._all_params.to_numpy(), finite_or_nan(result._covariance(None))
    bias = result._bias if correct else None
    with float64():
        found = delta_method(of_vector, estimates, cov, None, correct)
        values, errors = trees.flat_on_host(found.values), trees.flat_on_host(found.se)
        labels = [name.replace("theta", "f") for name in trees.names(found.values)]
        labels = labels if isinstance(found.values, Array) else trees.names(found.values)
        if bias is not None:
            plain, carried = map(trees.flat_on_host, jax.jvp(of_vector, (estimates,), (bias,)))
            values = values - carried
            if len(large := np.array(labels, object)[abs(values - plain) > errors / 2]):
                warn(
                    f"The correction of {listing(large)} is over half a standard error. It rests "
                    "on an expansion that needs a smaller one, so it may overshoot."
                )
        least = np.append(np.full(len(result.params), -np.inf), result._spec.lower_bounds())
        centre = estimates if bias is None else estimates - bias
        reach = critical_value(alpha, result._wald_df)
        lower, upper = _ranges(
            lambda flat: ravel_pytree(of_vector(flat))[0].astype(float), centre, cov, reach, least
        )
    table = wald_frame(values, errors, alpha, labels, result._wald_df)
    return table.assign(lower=lower + 0 * errors, upper=upper + 0 * errors)


def _ranges(
    function: Callable[[Array], Array], centre: Any, cov: Any, reach: float, least: np.ndarray
) -> np.ndarray:
    """Each value's least and greatest over θ ± reach V g / √(gᵀV g), with θ at least `least`."""
    gradients = np.nan_to_num(jax.jacfwd(function)(jnp.asarray(centre)))
    moves = gradients @ np.nan_to_num(cov)
    errors = np.sqrt(np.maximum(np.sum(moves * gradients, 1, keepdims=True), 0))
    moves = reach * np.divide(moves, errors, np.zeros_like(moves), where=errors > 0)

    def along(share: AnyArray, move: AnyArray, index: AnyArray) -> tuple[Array, Array]:
        """A value, and its slope in the share."""

        def value(share: AnyArray) -> Array:
            return function(jnp.maximum(centre + share * move, least))[index]

        return jax.jvp(value, (share,), (jnp.ones_like(share),))

    def evaluate(shares: np.ndarray) -> np.ndarray:
        """With a row of shares for each value."""
        each, count = jax.vmap(jax.vmap(along, (0, None, None))), len(moves)
        parts = np.array_split(np.arange(count), 1 + count * shares.size // 2**22)
        return np.concatenate([each(shares[part], moves[part], part) for part in parts], 1)

    shares = np.tile(_PATH, (len(moves), 1))
    values, slopes = evaluate(shares)
    # Across a pole, as of a ratio, a function moves against its slopes on both sides.
    change = np.diff(values)
    has_pole = (change * slopes[:, 1:] < 0) & (change * slopes[:, :-1] < 0)
    has_pole &= abs(change) > (_PATH[1] - _PATH[0]) * np.minimum(
        abs(slopes[:, 1:]), abs(slopes[:, :-1])
    )
    # Bisect where it turns, or leaves its domain.
    ends_domain = np.isnan(values[:, 1:]) != np.isnan(values[:, :-1])
    if (ends_domain | (slopes[:, 1:] * slopes[:, :-1] < 0)).any():
        left, right, at_left = shares[:, :-1], shares[:, 1:], (values[:, :-1], slopes[:, :-1])
        for _ in range(60):
            value, slope = evaluate(middle := (left + right) / 2)
            same_domain = np.isnan(value) == np.isnan(at_left[0])
            is_left = np.where(ends_domain, same_domain, slope * at_left[1] > 0)
            left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
        values = np.hstack([values, evaluate(left)[0], evaluate(right)[0]])
    found = np.array([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
    return np.where(has_pole.any(1), [[-np.inf], [np.inf]], found)


def first_order_bias(result: "Result") -> np.ndarray:
    """Of the result's own estimator, at its estimate."""
    if not result.converged:
        raise FitError("Infinite estimates have no bias to correct. Refit with method='mean'.")
    if result._covariance_kind != "model":
        raise ValueError("`correct` works out the bias under the model: use covariance='model'.")
    if result.estimate.status == Status.BOUNDARY:
        warn("The estimate is on the boundary, where the expansion behind `correct` does not hold.")
    method, (y, x, weights) = result._method, result._arrays()
    arrays = y, x, weights, result._finite_params, np.nan_to_num(result._covariance("model"))
    with float64():
        settings = specialised(result.model, method, x), method
        key = key_argument(result._spec.call["seed"])
        bias = np.asarray(call_compiled(_bias, settings, *arrays, key, single=True))
    if not np.isfinite(bias).all():
        raise FitError("The bias cannot be worked out at this estimate. Refit with method='mean'.")
    return bias


def _bias(model: AbstractModel, method: Method, *arrays: Any) -> Array:
    y, x, weights, params, cov, key = arrays
    likelihood = binding.bind(model, y, x, params, weights).replace(key=as_key(key))
    bias = estimation.bias(method, likelihood, likelihood.geometry.position(params), cov)
    return likelihood.space.to_reported(bias)[: len(cov)]
