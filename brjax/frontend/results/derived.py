"""Functions of a result's parameters, with Wald's errors, intervals and p-values."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtr, ndtri

from brjax.core import binding, estimation
from brjax.core.compiled import call_compiled
from brjax.core.delta import delta_method
from brjax.core.errors import FitError, warn
from brjax.core.inputs import specialised
from brjax.core.keys import as_key, key_argument
from brjax.core.messages import listing, unknown_name
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.frontend.results.result import Result


def wald_frame(estimates: Any, errors: Any, alpha: float, index: Any) -> pd.DataFrame:
    margin = ndtri(1 - alpha / 2) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = {"lower": estimates - margin, "upper": estimates + margin}
        pvalues = 2 * ndtr(-abs(estimates / errors))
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
    return wald_frame(values, errors, alpha, labels)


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
