"""The fallback for a stalled iteration. The only use of JAXopt."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution
from brjax.numerics.status import Status, code

_MAX_ITERATIONS = 100


class _State(NamedTuple):
    offset: Array
    broyden: Any
    length: Array
    iterations: Array


def rescue(equation: Equation, stalled: Solution, limits: Limits) -> Solution:
    """Continue by Broyden's method if the solution stalled; otherwise return it unchanged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from jaxopt import Broyden

    scale = jnp.sqrt(stalled.evaluation.variance)

    def residual(offset: Array) -> tuple[Array, Evaluation]:
        evaluation = equation(stalled.position + scale * offset, stalled.anchor)
        return -evaluation.step / scale, evaluation

    def solver(function: Callable[..., Any], length: Array) -> Any:
        # JAXopt's own line search needs gradients and does not survive NaN.
        options = {"history_size": 20, "implicit_diff": False, "has_aux": True}
        return Broyden(function, stepsize=lambda _: length, **options)

    def unfinished(state: _State) -> Array:
        far = state.broyden.aux.size >= limits.tolerance
        return (stalled.status == Status.STALLED.value) & far & (state.iterations < _MAX_ITERATIONS)

    def advance(state: _State) -> _State:
        offset, broyden = solver(residual, state.length).update(state.offset, state.broyden)
        broyden = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), broyden, state.broyden)
        accepted = jnp.isfinite(broyden.aux.value) & (broyden.aux.size < 3 * state.broyden.aux.size)
        moved = _State(offset, broyden, jnp.ones_like(state.length), state.iterations + 1)
        stayed = state._replace(length=state.length / 4, iterations=moved.iterations)
        return trees.select(accepted, moved, stayed)

    origin, one = jnp.zeros_like(scale), jnp.ones((), scale.dtype)
    known = (-stalled.evaluation.step / scale, stalled.evaluation)
    initial = jax.tree.map(jnp.asarray, solver(lambda _: known, one).init_state(origin))
    state = _State(origin, initial, one, jnp.zeros_like(stalled.iterations))
    state = jax.lax.while_loop(unfinished, advance, state)

    found = state.broyden.aux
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
