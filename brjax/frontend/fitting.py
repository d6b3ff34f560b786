"""Running the array layer for a formula: in float64, padded, and with its status in words."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.core.fit import call_single
from brjax.core.inputs import repeated_rows, specialised
from brjax.core.keys import as_key, key_argument
from brjax.core.messages.advice import DEPENDS_ON_STRATA
from brjax.core.messages.errors import FitError, warn
from brjax.core.method import Method
from brjax.core.model import AbstractModel, Model
from brjax.core.runtime.progress import elapsed_time
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """What a fit decided while it was traced. A compiled program can return it."""

    cov_type: str | None = None
    choices: tuple[tuple[str, int], ...] = ()
    """The items of the model's `choices`, after any refinement."""


class Fitted(NamedTuple):
    """An estimate with its log-likelihood, and the settings that gave it."""

    estimate: Estimate
    loglik: Any
    settings: Settings = Settings()

    @property
    def status(self) -> Array:
        return self.estimate.status


def run(
    model: AbstractModel,
    method: Method,
    y: PyTree,
    x: PyTree,
    weights: np.ndarray | None,
    seed: int,
) -> Fitted:
    """The fit, in NumPy arrays."""
    if method.count_copies() and weights is not None:
        rows = repeated_rows(weights, method.count_copies())
        if rows is None:
            raise ValueError(f"method={method.name!r} draws each row, so `weights` must be whole.")
        y, x, weights = trees.take(y, rows), trees.take(x, rows), None
    if method.allows_padding:
        model, y, x, weights = model.padded(method, y, x, weights)
    with float64(), elapsed_time(f"Fitting by {method.name!r}"):
        settings = (specialised(model, method, x), method, trees.length(y))
        arrays = (y, x, weights, key_argument(seed))
        fitted = call_single(_fit, *settings, *arrays)
        return jax.tree.map(np.asarray, fitted)


def check_frequencies(weights: np.ndarray, remedy: str) -> None:
    if len(weights) > 1 and (weights.mean() < 0.25 or np.isclose(weights.sum(), 1)):
        warn(
            f"The weights are frequencies, and those of {len(weights)} rows sum to only "
            f"{weights.sum():.3g}. Standard errors and bias adjustments are those of so small a "
            f"sample. If they are relative weights, {remedy}."
        )


def as_seed(seed: object) -> int:
    if not isinstance(seed, Integral):
        raise TypeError(f"`seed` must be an integer, not {seed!r}.")
    return int(seed)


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
    if estimate.diagnostics.get("depends_on_strata", False):
        notes.append(f"The method {DEPENDS_ON_STRATA}.")
    if estimate.diagnostics.get("unadjusted", False):
        notes.append("The adjusted equation has no root here, so this is the plain estimate.")
    if estimate.diagnostics.get("clipped", False):
        notes.append("A moment estimate fell outside its range, and was moved to the edge.")
    return notes


def _fit(
    rescues: bool, model: AbstractModel, method: Method, count: int, *arrays: PyTree
) -> Fitted:
    y, x, weights, seed = arrays
    likelihood = model.bind(y, x, None, weights, count)
    likelihood = likelihood.replace(key=as_key(seed), weightless_are_finite=True).for_program(
        rescues
    )
    fit = method.fit_checked(likelihood)
    settings = Settings(method.name_covariance(likelihood), tuple(model.choices().items()))
    estimate = method.publish_fit(likelihood, fit)
    return Fitted(estimate, estimate.loglik, settings)


def loglik(model: Model, params: PyTree, y: PyTree, x: PyTree, weights: np.ndarray) -> float:
    assert model.loglik is not None
    with float64():
        return float(weights @ jax.vmap(model.loglik, (None, 0, 0))(params, y, x))


def no_estimate(method: Method, reason: str) -> FitError:
    return FitError(f"method={method.name!r} has no estimate for these data. {reason}")
