"""Solving an equation: the iteration, its fallback and its derivatives, put together."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.numerics import broyden, restarts, trees
from brjax.numerics.implicit import close, differentiable_root, frozen, result_shapes
from brjax.numerics.scoring import Approach, Equation, Limits, Solution, climb
from brjax.numerics.status import Status, succeeded
from brjax.numerics.types import Scalar

Steer = Callable[[Equation, Array, Limits], Approach]
"""`(equation, start, limits)`: a quicker way to come so near the root that one step finishes."""


def steer_by(coarse: Equation, tolerance: float | None) -> Steer:
    """By a cheaper, less exact copy of the equation."""

    def steer(_: Equation, start: Array, limits: Limits) -> Approach:
        looser = limits if tolerance is None else limits._replace(tolerance=tolerance)
        near = climb(frozen(close(coarse, start, start)), start, looser, 30)
        has_arrived = succeeded(near.status)
        return Approach(jnp.where(has_arrived, near.position, start), has_arrived, near.iterations)

    return steer


def approach(
    equation: Equation,
    start: Float[Array, "p"],
    clip: Callable[[Array], Array] | None,
    tolerance: float,
) -> Solution:
    """To near the root, or else the start. Without derivatives."""
    start = frozen(start)
    limits = Limits.of(start.dtype, tolerance)._replace(only_approach=True)
    near = climb(frozen(close(equation, start, start)), start, limits, 30, clip=clip)
    return near._replace(position=jnp.where(succeeded(near.status), near.position, start))


def find_root(
    equation: Equation,
    start: Float[Array, "p"],
    *,
    tolerance: Scalar | None,
    max_iterations: Array | int,
    by_broyden: bool,
    steer: Steer | None = None,
    clip: Callable[[Array], Array] | None = None,
    search: restarts.Search | None = None,
    check: Callable[[Array, Array], Array] | None = None,
    may_interrupt: Array | None = None,
) -> Solution:
    """The root near `start`. Its position and extras are differentiable to any order.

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

    def solve(start: Array, tolerance: Scalar, before: Approach | None = None) -> Solution:
        own = limits._replace(tolerance=tolerance)
        return checked(
            climb(frozen(equation), start, own, max_iterations, before, clip, may_interrupt)
        )

    if search is not None:
        zero = jnp.zeros((), jnp.int32)
        nothing = Solution(
            start, trees.zeros(result_shapes(equation, start, start)), start, zero, zero
        )
        search = search._replace(spare=search.spare and frozen(close(search.spare)))
        solution = restarts.highest(solve, search, nothing, limits.tolerance)
    elif steer is None:
        solution = solve(start, limits.tolerance)
    else:
        near = steer(frozen(equation), start, limits)
        near = trees.select(near.iterations < max_iterations, near, Approach.at(start))
        solution = solve(near.position, limits.tolerance, near)
    if by_broyden:
        solution = checked(broyden.rescue(frozen(equation), solution, limits))
    position, extras = differentiable_root(
        equation, solution.anchor, solution.position, solution.evaluation.extras
    )
    evaluation = solution.evaluation._replace(extras=extras)
    return solution._replace(position=position, evaluation=evaluation)
