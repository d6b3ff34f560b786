"""The Monte Carlo error of an estimate whose equation holds means over draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics.implicit import close, frozen

Step = Callable[[Array, Any], Array]
"""`(key, move)`: the step that the equation with those draws asks for, at the moved estimate."""

_MAX_STEPS = 30
_TRIAL_KEYS = 2


def spread_of_steps(step: Step, keys: Array) -> Array:
    steps = jax.lax.map(lambda key: step(key, None), keys)
    return frozen(jnp.atleast_2d(jnp.cov(steps.T)))


def spread_of_roots(step: Step, keys: Array, errors: Array, follow: Array) -> tuple[Array, Array]:
    """The covariance of the roots under other draws, and whether most draws have one.

    An adjustment can flatten the equation, and the root then moves much further than one step.
    So steps are followed, if `follow` allows it, unless the first keys show that one is enough.
    """
    errors, origin = frozen(errors), jnp.zeros_like(errors)
    step = frozen(close(step, keys[0], origin))

    def length(move: Array) -> Array:
        return jnp.max(abs(move) / errors)

    def solve(state: tuple[Array, Array], key: Array) -> Any:
        done, is_flat = state
        iterates = follow & (is_flat | (done < _TRIAL_KEYS))

        def is_unsettled(loop: tuple[Array, Array, Array, Array]) -> Array:
            count, move, last, _ = loop
            return (count == 0) | (iterates & (length(last) > 0.02 * length(move) + 1e-6))

        def advance(loop: tuple[Array, Array, Array, Array]) -> Any:
            count, move, _, first = loop
            last = step(key, move)
            return count + 1, move + last, last, jnp.where(count == 0, last, first)

        start = jnp.zeros((), jnp.int32), origin, origin, origin
        end = jax.lax.while_loop(lambda at: is_unsettled(at) & (at[0] < _MAX_STEPS), advance, start)
        _, move, _, first = end
        is_flat |= ~(length(move - first) <= 0.15 * length(move))
        return (done + 1, is_flat), (move, ~is_unsettled(end) & jnp.all(jnp.isfinite(move)))

    roots: Any = jax.lax.scan(solve, (jnp.zeros((), jnp.int32), jnp.zeros((), bool)), keys)[1]
    moves, found = roots
    centred = moves - jnp.mean(moves, 0, where=found[:, None])
    centred = jnp.where(found[:, None], centred, 0)
    return centred.T @ centred / (found.sum() - 1), 2 * found.sum() >= len(keys)
