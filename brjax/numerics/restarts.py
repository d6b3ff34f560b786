"""Running a solver from more than one start. The loops hold it once, so it is compiled once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.scoring import Solution
from brjax.numerics.status import succeeded
from brjax.numerics.types import Scalar

Solver = Callable[[Array, Scalar], Solution]
"""`(start, tolerance)`."""

_ROUGH = 0.03
"""A tolerance that gives the height of a maximum to about 1e-4."""


class Starts(NamedTuple):
    """Positions from which different roots may be reached."""

    positions: Array
    used: Array
    """A mask of those worth trying."""

    @classmethod
    def of(cls, *positions: Array) -> "Starts":
        stacked = jnp.vstack(positions)
        return cls(stacked, jnp.ones(len(stacked), bool))

    def joined(self, other: "Starts") -> "Starts":
        return jax.tree.map(lambda *both: jnp.concatenate(both), self, other)

    def padded(self, count: int) -> "Starts":
        """To so many, with the used ones first."""
        order = jnp.argsort(~self.used)[jnp.minimum(jnp.arange(count), len(self.used) - 1)]
        return Starts(self.positions[order], jnp.arange(count) < self.used.sum())


class Search(NamedTuple):
    """Where to solve from beside the start, and how to choose among the solutions."""

    height: Callable[[Solution], Array]
    """−∞ for a failure that says nothing of where the answer is."""
    rivals: Starts | None = None
    spare: Callable[[], Starts] | None = None
    """Computed and tried only if the solution from the others `is_doubtful`."""
    is_doubtful: Callable[[Solution], Array] = lambda _: jnp.zeros((), bool)


class _Trials(NamedTuple):
    done: Array
    best: Array
    """The highest position so far, which has this `height`."""
    height: Array
    last: Solution


def highest(solve: Solver, search: Search, nothing: Solution, tolerance: Scalar) -> Solution:
    """The best solution. `nothing` is shaped like one, and its position is the start."""
    usual = Starts.of(nothing.position)
    usual = usual if search.rivals is None else usual.joined(search.rivals)
    if (spare := search.spare) is None:
        return _from_each(solve, usual.padded(len(usual.used)), search, nothing, tolerance).last
    count = max(len(usual.used), len(jax.eval_shape(spare).used))

    def is_needed(state: tuple[Array, Array, _Trials]) -> Array:
        done, is_doubtful, _ = state
        return (done == 0) | ((done == 1) & any_in_batch(is_doubtful))

    def attempt(state: tuple[Array, Array, _Trials]) -> tuple[Array, Array, _Trials]:
        done, is_doubtful, first = state
        starts = jax.lax.cond(done == 0, lambda: usual.padded(count), lambda: spare().padded(count))
        found = _from_each(solve, starts, search, first.last, tolerance)
        is_higher = found.height > first.height + 1e-6 + 256 * eps * abs(found.height)
        best = trees.select((done == 0) | (is_doubtful & is_higher), found, first)
        counted = jnp.where(is_doubtful, found.last.iterations, first.last.iterations)
        best = best._replace(last=best.last._replace(iterations=counted))
        return done + 1, search.is_doubtful(best.last), best

    zero, eps = jnp.zeros((), jnp.int32), jnp.finfo(nothing.position.dtype).eps
    state = zero, jnp.ones((), bool), _untried(nothing.position, nothing)
    return jax.lax.while_loop(is_needed, attempt, state)[2].last


def _untried(start: Array, last: Solution) -> _Trials:
    return _Trials(jnp.zeros((), jnp.int32), start, jnp.asarray(-jnp.inf, start.dtype), last)


def _from_each(
    solve: Solver, starts: Starts, search: Search, before: Solution, tolerance: Scalar
) -> _Trials:
    """Solve roughly from every start, and finish the best. A lone start is finished at once."""
    count = starts.used.sum(dtype=jnp.int32)
    trials = jnp.where(count > 1, count, 0)

    def attempt(at: _Trials) -> _Trials:
        is_rough = at.done < trials
        begin = jnp.where(is_rough, starts.positions[at.done], at.best)
        found = solve(begin, jnp.where(is_rough, jnp.maximum(tolerance, _ROUGH), tolerance))
        height = search.height(found)
        # A fit that runs to infinity shows that only from its start.
        reached = jnp.where(succeeded(found.status), found.position, begin)
        is_kept = (height > at.height) | ~is_rough
        best, height = trees.select(is_kept, (reached, height), (at.best, at.height))
        found = found._replace(iterations=at.last.iterations + found.iterations)
        return _Trials(at.done + 1, best, height, found)

    state = _untried(starts.positions[0], before)
    return jax.lax.while_loop(lambda at: at.done <= trials, attempt, state)
