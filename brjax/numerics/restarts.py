"""Running a solver from more than one start. Each loop holds it once, so it is compiled once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.scoring import Solution
from brjax.numerics.status import Status, succeeded
from brjax.numerics.types import Scalar

Solver = Callable[[Array, Any], Solution]
"""`(start, tolerance)`."""

_ROUGH = 0.03
"""A tolerance that gives the height of a maximum to about 1e-4."""


class Rivals(NamedTuple):
    """Further starts, from which other maxima may be reached."""

    starts: Array
    used: Array
    """A mask of them."""
    height: Callable[[Solution], Array]


class _Trials(NamedTuple):
    done: Array
    best: Array
    """The highest position so far, which has this `height`."""
    height: Array
    last: Solution


def highest(solve: Solver, rivals: Rivals, nothing: Solution) -> Solver:
    """Solve roughly from every start, and finish the best. `nothing` is shaped like a solution."""

    def solver(start: Array, tolerance: Scalar) -> Solution:
        starts = jnp.vstack([start, rivals.starts[jnp.argsort(~rivals.used)]])
        trials = rivals.used.sum(dtype=jnp.int32) + jnp.any(rivals.used)

        def attempt(at: _Trials) -> _Trials:
            is_rough = at.done < trials
            begin = jnp.where(is_rough, starts[at.done], at.best)
            found = solve(begin, jnp.where(is_rough, jnp.maximum(tolerance, _ROUGH), tolerance))
            height = rivals.height(found)
            # A fit that runs to infinity shows that only from its start.
            reached = jnp.where(succeeded(found.status), found.position, begin)
            best, height = trees.select(height > at.height, (reached, height), (at.best, at.height))
            found = found._replace(iterations=at.last.iterations + found.iterations)
            return _Trials(at.done + 1, best, height, found)

        state = _Trials(jnp.zeros_like(trials), start, jnp.asarray(-jnp.inf, start.dtype), nothing)
        return jax.lax.while_loop(lambda at: at.done <= trials, attempt, state).last

    return solver


def with_second_try(solve: Solver, other_start: Callable[[], Array], nothing: Solution) -> Solver:
    """After a failure, solve from another start. That is computed only if it is needed."""

    def solver(start: Array, tolerance: Scalar) -> Solution:
        def is_needed(state: tuple[Array, Solution]) -> Array:
            done, first = state
            failed = ~succeeded(first.status) & (first.status != Status.INVALID_START.value)
            return (done == 0) | ((done == 1) & any_in_batch(failed))

        def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
            done, first = state
            found = solve(jax.lax.cond(done == 0, lambda: start, lambda: other_start()), tolerance)
            found = found._replace(iterations=first.iterations + found.iterations)
            better = (done == 0) | (~succeeded(first.status) & succeeded(found.status))
            return done + 1, trees.select(better, found, first)

        return jax.lax.while_loop(is_needed, attempt, (jnp.zeros((), jnp.int32), nothing))[1]

    return solver
