"""Solving an equation: the iteration, its fallback and its derivatives, put together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from brjax.numerics import broyden, restarts, trees
from brjax.numerics.implicit import close, differentiable_root, frozen, result_shapes
from brjax.numerics.scoring import Equation, Limits, Solution, climb
from brjax.numerics.status import Status, succeeded
from brjax.numerics.types import Scalar


class Coarse(NamedTuple):
    """A cheaper copy of an equation, and how short its last step must be."""

    equation: Equation
    tolerance: Any


def approach(
    equation: Equation, start: Array, clip: Callable[[Array], Array] | None, tolerance: float
) -> Solution:
    """To near the root, or else the start. Without derivatives."""
    start = frozen(start)
    limits = Limits.of(start.dtype, tolerance)._replace(only_approach=True)
    near = climb(frozen(close(equation, start, start)), start, limits, 30, clip=clip)
    return near._replace(position=jnp.where(succeeded(near.status), near.position, start))


def find_root(
    equation: Equation,
    start: Array,
    *,
    tolerance: Scalar | None,
    max_iterations: Array | int,
    by_broyden: bool,
    coarse: Coarse | None = None,
    clip: Callable[[Array], Array] | None = None,
    search: restarts.Search | None = None,
    check: Callable[[Array, Array], Array] | None = None,
    may_interrupt: Array | None = None,
) -> Solution:
    """The root near `start`. Its position and extras are differentiable to any order.

    A `coarse` copy of the equation brings the start so near that one exact step finishes.
    `clip` takes a position to the nearest feasible one. `check(root, errors)` gives a status.
    """
    start = frozen(start if clip is None else clip(start))
    equation = close(equation, start, start)
    limits = Limits.of(start.dtype, tolerance)

    def checked(found: Solution) -> Solution:
        if check is None:
            return found
        status = check(found.position, jnp.sqrt(found.evaluation.variance))
        is_invalid = found.status == Status.INVALID_START.value
        return found._replace(
            status=jnp.where(succeeded(status) | is_invalid, found.status, status)
        )

    def solve(start: Array, tolerance: Scalar) -> Solution:
        own = limits._replace(tolerance=tolerance)
        return checked(
            climb(frozen(equation), start, own, max_iterations, False, clip, may_interrupt)
        )

    if coarse is None and search is None:
        solution = solve(start, limits.tolerance)
    elif coarse is None:
        assert search is not None
        zero = jnp.zeros((), jnp.int32)
        nothing = Solution(
            start, trees.zeros(result_shapes(equation, start, start)), start, zero, zero
        )
        search = search._replace(spare=search.spare and frozen(close(search.spare)))
        solution = restarts.highest(solve, search, nothing, limits.tolerance)
    else:
        near = climb(
            frozen(close(coarse.equation, start, start)),
            start,
            limits._replace(tolerance=coarse.tolerance),
            jnp.minimum(max_iterations, 30),
        )
        found = succeeded(near.status)
        start = jnp.where(found, near.position, start)
        solution = climb(frozen(equation), start, limits, max_iterations, near_root=found)
        solution = solution._replace(iterations=near.iterations + solution.iterations)
    if by_broyden:
        solution = checked(broyden.rescue(frozen(equation), solution, limits))
    position, extras = differentiable_root(
        equation, solution.anchor, solution.position, solution.evaluation.extras
    )
    evaluation = solution.evaluation._replace(extras=extras)
    return solution._replace(position=position, evaluation=evaluation)
