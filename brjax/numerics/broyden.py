"""Broyden's method, which finds a root that repels the usual steps too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution
from brjax.numerics.status import Status, code

_MAX_ITERATIONS = 100


def updated(gain: Array, move: Array, fall: Array) -> Array:
    """The least change to an inverse Jacobian that takes the residual's `fall` to the `move`."""
    row = move @ gain
    return gain + jnp.outer(move - gain @ fall, row) / (row @ fall)


class _State(NamedTuple):
    """Offsets and steps are in the stalled solution's standard errors."""

    offset: Array
    evaluation: Evaluation
    gain: Array
    length: Array
    iterations: Array


def rescue(equation: Equation, stalled: Solution, limits: Limits) -> Solution:
    """Continue by Broyden's method if the solution stalled; otherwise return it unchanged."""
    scale = jnp.sqrt(stalled.evaluation.variance)

    def unfinished(state: _State) -> Array:
        far = state.evaluation.size >= limits.tolerance
        return (stalled.status == Status.STALLED.value) & far & (state.iterations < _MAX_ITERATIONS)

    def advance(state: _State) -> _State:
        old, iterations = state.evaluation, state.iterations + 1
        move = state.length * state.gain @ (old.step / scale)
        new = equation(stalled.position + scale * (state.offset + move), stalled.anchor)
        gain = updated(state.gain, move, (old.step - new.step) / scale)
        gain = jnp.where(jnp.all(jnp.isfinite(gain)), gain, state.gain)
        moved = _State(state.offset + move, new, gain, one, iterations)
        stayed = state._replace(length=state.length / 4, iterations=iterations)
        return trees.select(jnp.isfinite(new.value) & (new.size < 3 * old.size), moved, stayed)

    one, identity = jnp.ones((), scale.dtype), jnp.eye(len(scale), dtype=scale.dtype)
    none = jnp.zeros_like(stalled.iterations)
    state = _State(jnp.zeros_like(scale), stalled.evaluation, identity, one, none)
    state = jax.lax.while_loop(unfinished, advance, state)

    found = state.evaluation
    # A step also vanishes, in standard errors, on the way to infinity.
    bounded = jnp.all(found.variance < 1e4 * stalled.evaluation.variance)
    solved = (state.iterations > 0) & (found.size < limits.tolerance) & bounded
    solved &= found.definite & found.accurate
    solution = stalled._replace(
        position=stalled.position + scale * state.offset,
        evaluation=found,
        status=code(Status.CONVERGED),
    )
    iterations = stalled.iterations + state.iterations
    return trees.select(solved, solution, stalled)._replace(iterations=iterations)
