"""Fits with some parameters held fixed: what likelihood-ratio and score inference rest on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.compiled import call_with_fallback
from brjax.core.inputs import specialised
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.methods._score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status

_MAX_HALVINGS = 12
_MAX_STAGES = 100


class Restricted(NamedTuple):
    params: Any
    """Flat."""
    objective: Any
    """The log-likelihood with the method's penalty, up to a constant."""
    score_statistic: Any
    status: Any

    @property
    def found(self) -> bool:
        """Where free parameters run to infinity, the objective has reached its supremum."""
        return int(self.status) in (Status.CONVERGED, Status.DIVERGED)


class Restrictor:
    """Solves a method's equation under restrictions. The full model's adjustment stays in force."""

    def __init__(
        self, model: AbstractModel, method: ScoreMethod, data: tuple[Any, ...], near: np.ndarray
    ) -> None:
        self._settings, self._data = (specialised(model, method, data[1]), method, trees.length(data[0])), data
        self.full = self._solve(np.zeros(len(near), bool), np.zeros(len(near)), near)
        # A point far out towards infinity is a poor start; NaN asks for the model's own.
        self._near = self.full.params if self.full.status == 0 else np.full(len(near), np.nan)

    def fit(self, indices: list[int], values: Any, near: np.ndarray | None = None) -> Restricted:
        """Hold the parameters at the flat `indices` at `values`."""
        near = self._near if near is None else near
        fixed, goal = np.zeros(len(near), bool), np.zeros(len(near))
        fixed[indices], goal[indices] = True, values
        # If the first guess leaves the parameter space, approach the goal in stages.
        share = 1.0
        for _ in range(_MAX_STAGES):
            stage = goal if share == 1 else near + share * (goal - near)
            result = self._solve(fixed, stage, near)
            if (result.found and share == 1) or np.isnan(near).any():
                return result
            if result.found:
                near, share = result.params, min(2 * share, 1)
            elif (share := share / 2) < 2.0**-_MAX_HALVINGS:
                break
        return result._replace(status=result.status if not result.found else Status.OUT_OF_RANGE)

    def _solve(self, fixed: np.ndarray, values: np.ndarray, near: np.ndarray) -> Restricted:
        arrays = (*self._data, fixed, values, np.asarray(near))
        result = call_with_fallback(solve_restricted, self._settings, *arrays)
        return Restricted(*map(np.asarray, result))


def solve_restricted(
    fallback: bool, model: AbstractModel, method: ScoreMethod, count: int, *arrays: Any
) -> Restricted:
    y, x, weights, fixed, values, near = arrays
    problem = model._bind(y, x, None, weights, count).replace(fallback=fallback)
    identity = jnp.eye(len(fixed), dtype=near.dtype)
    rows = fixed[:, None] * problem.space.to_reported(identity)
    free = jnp.diag(~fixed).astype(near.dtype)

    start = jnp.where(jnp.all(jnp.isfinite(near)), problem.position(near), problem.start())
    # The first guess follows the profile's tangent, which tends to stay in the parameter space.
    first, expected = Point(problem, start), problem.density.steers_by_expectation
    tangent = (first.inverse_expected if expected else first.newton_metric)[0] @ rows.T
    gap = jnp.where(fixed, values - rows @ start, 0)
    start += jnp.nan_to_num(tangent @ invert_positive(rows @ tangent + free).matrix @ gap)
    reach = rows.T @ invert_positive(rows @ rows.T + free).matrix
    start += reach @ jnp.where(fixed, values - rows @ start, 0)
    held = reach @ rows
    allowed = identity - held

    def equation(position: Array, anchor: Array) -> Evaluation:
        point = Point(problem, position, anchor)
        full, regular = method._evaluate(point), jnp.ones((), bool)
        information = point.expected_information if expected else point.observed_information
        # Projecting the information, not its inverse, stays accurate while an estimate diverges.
        inner = allowed @ information @ allowed
        if expected:
            inverse = invert_positive(inner + held @ information @ held).matrix
        else:
            reserve = point.reserve(allowed @ full.force)
            inverse, regular = invert_shifted(
                inner + held @ jnp.diag(abs(jnp.diagonal(information)) + 1e-8) @ held,
                None if reserve is None else allowed @ reserve @ allowed,
            )
        force = allowed @ full.force
        step = allowed @ inverse @ force
        projected = full._replace(
            residual=step,
            step=step,
            size=jnp.sqrt(jnp.abs(step @ force)),
            force=force,
            variance=jnp.diagonal(inverse),
            regular=regular,
            extras=full.size**2,
        )
        if problem.cone is None:
            return projected
        # Clipping a covariance matrix can undo the restriction, so the step restores it.
        toward = jnp.where(fixed, values - rows @ position, 0)
        back = (identity - allowed @ inverse @ allowed @ information) @ reach @ toward
        projected = projected._replace(step=step + back, force=force + held @ information @ step + information @ back)
        return problem.cone.confine(position, projected, allowed @ inverse @ allowed)

    solution = method._solve(problem, equation, start)
    found = solution.evaluation
    params = problem.space.to_reported(solution.position)
    return Restricted(params, found.value, found.extras, solution.status)
