"""Fits with some parameters held fixed: what likelihood-ratio and score inference rest on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core import plan
from brjax.core.inputs import FitData, specialised
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled
from brjax.core.spaces.partition import Partition
from brjax.methods.held import first_guess, solve_held
from brjax.methods.score import ScoreMethod
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import AnyArray, PyTree

_MAX_HALVINGS = 12
_MAX_STAGES = 100


class Restricted(NamedTuple):
    """A fit under a hypothesis, with what its tests need."""

    params: PyTree
    """Flat."""
    objective: AnyArray
    """The log-likelihood with the method's penalty, up to a constant."""
    score_statistic: AnyArray
    status: Any

    @property
    def found(self) -> bool:
        """Where free parameters run to infinity, the objective has reached its supremum."""
        return int(self.status) in (Status.CONVERGED, Status.DIVERGED)


class Restrictor:
    """Solves a method's equation under restrictions. The full model's adjustment stays in force.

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
        self.full = self._solve(np.zeros(len(near), bool), np.zeros(len(near)), near)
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
        fixed, goal = np.zeros(len(near), bool), np.zeros(len(near))
        fixed[indices], goal[indices] = True, values
        # If the first guess leaves the parameter space, approach the goal in stages.
        share = 1.0
        for _ in range(_MAX_STAGES):
            now = near.copy()
            if combinations is not None:
                now[: len(combinations)] = combinations @ near[: len(combinations)]
            stage = goal if share == 1 else now + share * (goal - now)
            result = self._solve(fixed, stage, near, combinations)
            if (result.found and share == 1) or np.isnan(near).any():
                return result
            if result.found:
                near, share = result.params, min(2 * share, 1)
            elif (share := share / 2) < 2.0**-_MAX_HALVINGS:
                break
        return result._replace(status=result.status if not result.found else Status.OUT_OF_RANGE)

    def _solve(
        self,
        fixed: np.ndarray,
        values: np.ndarray,
        near: np.ndarray,
        combinations: np.ndarray | None = None,
    ) -> Restricted:
        arrays = (self._data, (fixed, combinations), values, np.asarray(near))

        def attempt(rescues: bool) -> Restricted:
            return call_compiled(solve_restricted, (rescues, *self._settings), *arrays)

        result = plan.for_those(attempt(False), [Status.STALLED], lambda _: attempt(True))
        params, objective, statistic, status = map(np.asarray, result)
        return Restricted(
            params, objective / self._dispersion, statistic / self._dispersion, status
        )


def solve_restricted(
    rescues: bool,
    model: AbstractModel,
    method: ScoreMethod,
    data: FitData,
    fixed: tuple[PyTree, ...],
    values: Array,
    near: Array,
) -> Restricted:
    """`fixed` defines a `Partition`. If the flat `near` is not finite, the model finds a start."""
    y, x, weights, init = data
    likelihood = model.bind(y, x, init, weights).replace(rescues=rescues)
    partition = Partition(likelihood.geometry, *fixed)
    near = jnp.where(
        jnp.all(jnp.isfinite(near)), likelihood.geometry.position(near), likelihood.start()
    )
    method = method.given_likelihood((likelihood := method.prepare_likelihood(likelihood)), near)
    start = first_guess(likelihood, partition, values, near)
    solution = solve_held(method, likelihood, partition, values, start)
    params = likelihood.space.to_reported(solution.position)
    point = Point(likelihood, solution.position)
    objective, statistic = method.statistics_at(point, solution.evaluation)
    status = first_failure(solution.status, require(jnp.isfinite(objective), Status.SINGULAR))
    return Restricted(params, objective, statistic, status)
