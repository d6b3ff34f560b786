"""Further tries at a root. Each is data for the one loop, which is therefore compiled once.

A search is a sequence of *rounds*. Each looks at the answer so far and offers some starts, or none.
If it offers several, all are followed roughly and the highest is finished. The result replaces the
answer if it is higher than the round's bar.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.scoring import Limits, Solution
from brjax.numerics.status import succeeded

_ROUGH = 0.03
"""A tolerance that gives the height of a maximum to about 1e-4."""


class Starts(NamedTuple):
    """Positions from which different roots may be reached."""

    positions: Array
    used: Array
    """A mask of those worth trying."""

    @classmethod
    def of(cls, *positions: Array, used: Array | bool = True) -> "Starts":
        stacked = jnp.concatenate([own.reshape(-1, own.shape[-1]) for own in positions])
        return cls(stacked, jnp.broadcast_to(used, len(stacked)))

    def joined(self, other: "Starts") -> "Starts":
        return jax.tree.map(lambda *both: jnp.concatenate(both), self, other)


class Round(NamedTuple):
    """What to try next."""

    starts: Starts
    limits: Limits
    bar: Array | float
    """The height that a solution must exceed to become the answer."""


class Answer(NamedTuple):
    """The best solution so far."""

    solution: Solution
    height: Array
    """By which solutions are compared. It is −∞ for a failure that says nothing of the answer."""
    number: Array
    """The number of the round that gave it."""


class _State(NamedTuple):
    number: Array
    """Of the round. All fits in a batch are in the same round, and at the same start."""
    tried: Array
    round: Round
    best_start: Array
    best_height: Array
    answer: Answer
    iterations: Array


def best_of(
    solve: Callable[[Array, Limits], Solution],
    rounds: Sequence[Callable[[Answer], Round]],
    height: Callable[[Solution], Array],
    is_settled: Callable[[Solution], Array],
    blank: Solution,
    preliminary: int = 0,
) -> Answer:
    """Return the best solution. `blank` is shaped like one, and the first round must be tried.

    The later rounds are skipped once the answer `is_settled`. But so many rounds may be
    `preliminary`: they only inform the next, which always replaces their answer.
    """
    lowest, zero = jnp.asarray(-jnp.inf, blank.position.dtype), jnp.zeros((), jnp.int32)
    nothing = Answer(blank, lowest, zero)
    shapes = [jax.eval_shape(offer, nothing) for offer in rounds]
    most = max(len(offered.starts.used) for offered in shapes)

    def padded(offer: Callable[[Answer], Round]) -> Callable[[_State], Round]:
        def branch(state: _State) -> Round:
            starts, limits, bar = offer(state.answer)
            if missing := most - len(starts.used):
                unused = jnp.zeros((missing, len(blank.position)), lowest.dtype)
                starts = starts.joined(Starts.of(unused, used=False))
            return Round(starts, limits.as_arrays(lowest.dtype), jnp.asarray(bar, lowest.dtype))

        return branch

    branches: list[Any] = [lambda state: state.round, *map(padded, rounds)]

    def advance(state: _State) -> _State:
        is_new = state.tried == 0
        current = jax.lax.switch(jnp.where(is_new, state.number + 1, 0), branches, state)
        (positions, used), limits = current.starts, current.limits
        best_start = jnp.where(is_new, positions[jnp.argmax(used)], state.best_start)
        best_height = jnp.where(is_new, lowest, state.best_height)
        compared = used & (used.sum() > 1)
        is_rough = any_in_batch(compared & (jnp.arange(most) >= state.tried))
        is_wanted = jnp.where(is_rough, compared[state.tried], used.any())
        start = jnp.where(is_rough, positions[state.tried], best_start)
        limits = limits._replace(
            tolerance=jnp.maximum(limits.tolerance, is_rough * _ROUGH).astype(lowest.dtype),
            polish=jnp.where(is_rough, 1, limits.polish),
            max_iterations=is_wanted * limits.max_iterations,
        )
        solution = solve(start, limits)
        reached = Answer(solution, jnp.where(is_wanted, height(solution), lowest), state.number)
        # A fit that runs to infinity shows that only from its start.
        end = jnp.where(succeeded(solution.status), solution.position, start)
        is_better = ~is_rough & ((state.number <= preliminary) | (reached.height > current.bar))
        return _State(
            state.number + ~is_rough,
            jnp.where(is_rough, state.tried + 1, 0),
            current,
            jnp.where(reached.height > best_height, end, best_start),
            jnp.maximum(reached.height, best_height),
            trees.select(is_better, reached, state.answer),
            state.iterations + solution.iterations,
        )

    def is_unfinished(state: _State) -> Array:
        is_open = (state.number <= preliminary) | any_in_batch(~is_settled(state.answer.solution))
        return (state.number < len(rounds)) & is_open

    state = _State(zero, zero, None, blank.position, lowest, nothing, zero)  # type: ignore[arg-type]
    state = state._replace(round=trees.zeros(jax.eval_shape(branches[1], state)))
    end = jax.lax.while_loop(is_unfinished, advance, state)
    return end.answer._replace(solution=end.answer.solution._replace(iterations=end.iterations))
