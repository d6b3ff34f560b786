"""Running the array layer for a formula: in float64, padded, and with its status in words."""

from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from brjax.core.compiled import call_with_fallback
from brjax.core.errors import FitError
from brjax.core.estimate import Estimate
from brjax.core.inputs import repeated_rows, specialised
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.frontend import padding
from brjax.numerics import trees


class Fitted(NamedTuple):
    estimate: Estimate
    loglik: Any

    @property
    def status(self) -> Array:
        return self.estimate.status


def run(
    model: AbstractModel,
    method: Method,
    y: Any,
    x: Any,
    weights: np.ndarray | None,
    seed: int,
    pad: bool = True,
) -> Fitted:
    """The fit, in NumPy arrays."""
    if method._copies() and weights is not None:
        rows = repeated_rows(weights, method._copies())
        if rows is None:
            raise ValueError(f"method={method.name!r} draws each row, so `weights` must be whole.")
        y, x, weights = trees.take(y, rows), trees.take(x, rows), None
    # A user's own function or vector would see the padding.
    if pad and all(np.ndim(leaf) == 0 and not callable(leaf) for leaf in jax.tree.leaves(method)):
        y, x, weights = padded(model, y, x, weights)
    with jax.enable_x64(True):
        settings = (specialised(model, method, x), method, trees.length(y))
        arrays = (y, x, weights, np.int64(seed))
        fitted = call_with_fallback(_fit, settings, *arrays)
        return jax.tree.map(np.asarray, fitted)


def as_seed(seed: Any) -> int:
    if not isinstance(seed, Integral):
        raise TypeError(f"`seed` must be an integer, not {seed!r}.")
    return int(seed)


def padded(model: AbstractModel, y: Any, x: Any, weights: np.ndarray | None) -> tuple[Any, ...]:
    weights = np.ones(trees.length(y)) if weights is None else weights
    (y, x), weights = padding.pad((y, x), weights, jax.tree.structure(model))
    return y, x, weights


def simulation_notes(estimate: Estimate, method: Method) -> list[str]:
    """What the user must know about how the method went."""
    notes, total = [], getattr(method, "replicates", None)
    if failed := int(estimate.diagnostics.get("failed_replicates", 0)):
        notes.append(
            f"The initial estimator failed on {failed} of {total} simulated data sets. The "
            "correction leaves them out, so it is conditional on the estimator's success."
        )
    if separated := int(estimate.diagnostics.get("separated_replicates", 0)):
        notes.append(
            f"{separated} of {total} simulated data sets were separated, so the estimate depends "
            "on the constant `c` that adjusts their responses. Compare it with method='mean'."
        )
    if estimate.diagnostics.get("unadjusted", False):
        notes.append("The adjusted equation has no root here, so this is the plain estimate.")
    if estimate.diagnostics.get("clipped", False):
        notes.append("A moment estimate fell outside its range, and was moved to the edge.")
    return notes


def _fit(fallback: bool, model: AbstractModel, method: Method, count: int, *arrays: Any) -> Fitted:
    y, x, weights, seed = arrays
    likelihood = model._bind(y, x, None, weights, count)
    likelihood = likelihood.replace(
        key=jax.random.key(seed), fallback=fallback, weightless_are_finite=True
    )
    fit = method._fit(likelihood)
    return Fitted(likelihood.geometry.report(fit), likelihood.loglik(fit.position))


def loglik(model: Any, params: Any, y: Any, x: Any, weights: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(weights @ jax.vmap(model.loglik, (None, 0, 0))(params, y, x))


def no_estimate(method: Method, reason: str) -> FitError:
    return FitError(f"method={method.name!r} has no estimate for these data. {reason}")
