"""Restricted fits to one data set, as compiled programs that Python calls."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core import plan
from brjax.core.inputs import FitData, specialised
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.inference.restricted import Restricted, Restriction, solve_restricted
from brjax.methods.score import ScoreMethod
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class Restrictor:
    """Solves a method's equation under linear restrictions, each with the one program.

    A quasi-likelihood's `dispersion` divides the objective and the score statistic.
    """

    def __init__(
        self,
        model: AbstractModel,
        method: ScoreMethod,
        data: FitData,
        near: np.ndarray,
        dispersion: float = 1.0,
    ) -> None:
        self.method, self._dispersion = method, dispersion
        self._settings = (specialised(model, method, data.x), method)
        self._data = data
        self.full = self.fit([], [], np.asarray(near))
        # A point far out towards infinity is a poor start; NaN asks for the model's own.
        self._near = self.full.params if self.full.status == 0 else np.full(len(near), np.nan)

    def fit(
        self,
        indices: list[int],
        values: ArrayLike,
        near: np.ndarray | None = None,
        combinations: np.ndarray | None = None,
    ) -> Restricted:
        """Hold the parameters, or their `combinations`, at the flat `indices` at `values`."""
        near = self._near if near is None else near
        mask, goals = np.zeros(len(near), bool), np.zeros(len(near))
        mask[indices], goals[indices] = True, values
        arrays = self._data, (mask, combinations), goals, near

        def attempt(rescues: bool) -> Restricted:
            return call_compiled(fit_restricted, (rescues, *self._settings), *arrays)

        result = plan.for_those(attempt(False), [Status.STALLED], lambda _: attempt(True))
        params, objective, statistic, status = map(np.asarray, result)
        return Restricted(
            params, objective / self._dispersion, statistic / self._dispersion, status
        )


def fit_restricted(
    rescues: bool,
    model: AbstractModel,
    method: ScoreMethod,
    data: FitData,
    held: tuple[PyTree, PyTree],
    goals: Array,
    near: Array,
) -> Restricted:
    """Bind the model, and solve with the mask and the combinations in `held`.

    If the flat parameters `near` are not finite, the model finds a start.
    """
    (y, x, weights, init), (mask, combinations) = data, held
    likelihood = model.bind(y, x, init, weights).replace(rescues=rescues)
    geometry, shared = likelihood.geometry, slice(likelihood.geometry.shared)
    near = jnp.where(jnp.all(jnp.isfinite(near)), geometry.position(near), likelihood.start())
    likelihood = method.prepare_likelihood(likelihood)
    restriction = Restriction(mask[shared], goals[shared].astype(near.dtype), combinations)
    return solve_restricted(
        method.given_likelihood(likelihood, near), likelihood, restriction, near
    )
