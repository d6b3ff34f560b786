"""The restricted fits behind a study's tests, in one JAX program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.held import first_guess, solve_held
from brjax.methods.score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.status import Status, succeeded

_MAX_STAGES, _MAX_FAILURES = 40, 8
_LEAST_SHARE = 2.0**-30
_DECISIVE = 40.0
"""A χ² with p = 3e-10. A value further out is in no interval, and may be in no parameter space."""


class Held(NamedTuple):
    """With a row each for the free fit, the truth, the null value, and any offsets."""

    value: Array
    statistic: Array
    """NaN if the fit failed."""
    position: Array


class _Search(NamedTuple):
    row: Array
    held: Held
    maximum: Array
    position: Array
    share: Array
    """Of the way to the goal that the next stage tries."""
    stages: Array
    failures: Array


def held_fits(
    likelihood: Likelihood,
    method: ScoreMethod,
    interest: Callable[[Array], Array],
    estimate: Array,
    truth: Array,
    null: Array,
    offsets: Array,
    *,
    by_score: bool,
) -> Held:
    """Likelihood-ratio or score statistics for a function of the flat parameters.

    Each stage holds the function's tangent fixed, so one stage serves a linear function.
    `estimate` and `truth` are positions. `offsets` give more values, as distances from the maximum.
    """
    geometry, space = likelihood.geometry, likelihood.space
    first = np.arange(geometry.shared) == 0
    precision = 1e-8 if likelihood.dtype == jnp.float64 else 1e-4

    def value_at(position: Array) -> Array:
        return interest(space.to_reported(position))

    goals = jnp.append(jnp.stack([value_at(estimate), value_at(truth), null]), offsets)
    tolerance = precision * jnp.nansum(abs(goals))

    def advance(state: _Search) -> _Search:
        is_free, params = state.row == 0, space.to_reported(state.position)
        goal = goals[state.row] + jnp.where(state.row > 2, state.held.value[0], 0)
        here, slope = jax.value_and_grad(interest)(params)
        slope, gap = jnp.where(is_free, 0, slope[: len(first)]), jnp.where(is_free, 0, goal - here)
        partition = Partition(geometry, first & ~is_free, jnp.outer(first, slope))
        level = slope @ params[: len(first)]
        move = first_guess(likelihood, partition, first * (level + gap), state.position)
        move -= state.position

        def overshoots(share: Array) -> Array:
            nearer = abs(goal - value_at(state.position + share * move)) <= abs(gap) + tolerance
            return ~is_free & ~nearer & (share > _LEAST_SHARE)

        share = jax.lax.while_loop(overshoots, lambda share: share / 2, state.share)
        values, start = first * (level + share * gap), state.position + share * move
        solution = solve_held(method, likelihood, partition, values, start)
        point, value = Point(likelihood, solution.position), value_at(solution.position)
        objective, score_statistic = method.statistics_at(point, solution.evaluation)
        maximum = jnp.where(is_free, objective, state.maximum)
        statistic = score_statistic if by_score else 2 * (maximum - objective)
        # Where free parameters run to infinity, the objective has reached its supremum.
        found = succeeded(solution.status) | (solution.status == Status.DIVERGED.value)
        found &= jnp.isfinite(objective)
        is_between = (goal - value) * (value - state.held.value[0]) > 0
        arrived = (share == 1) & (abs(goal - value) <= tolerance)
        arrived = found & (is_free | arrived | (is_between & (statistic > _DECISIVE)))

        stages, failures = state.stages + 1, state.failures + ~found
        ends = arrived | (stages >= _MAX_STAGES) | (failures >= _MAX_FAILURES)
        own = Held(value, jnp.where(arrived, statistic, jnp.nan), solution.position)
        position = jnp.where(succeeded(solution.status), solution.position, state.position)
        return _Search(
            row=jnp.where(is_free & ~found, len(goals), state.row + ends),
            held=jax.tree.map(lambda rows, new: rows.at[state.row].set(new), state.held, own),
            maximum=maximum,
            position=jnp.where(is_free | (ends & ~arrived), truth, position),
            share=jnp.where(ends, 1, jnp.where(found, jnp.minimum(2 * share, 1), share / 2)),
            stages=jnp.where(ends, 0, stages),
            failures=jnp.where(ends, 0, failures),
        )

    count, one = jnp.zeros((), jnp.int32), jnp.ones((), likelihood.dtype)
    unknown = Held(goals, goals * jnp.nan, jnp.tile(truth, (len(goals), 1)))
    row = jnp.where(trees.all_finite(estimate), count, len(goals))
    state = _Search(row, unknown, one, estimate, one, count, count)
    held = jax.lax.while_loop(lambda state: state.row < len(goals), advance, state).held
    # A restricted fit above the maximum shows that this was only a local one.
    is_valid = held.statistic > -(precision**0.5)
    return held._replace(statistic=jnp.where(is_valid, jnp.maximum(held.statistic, 0), jnp.nan))
