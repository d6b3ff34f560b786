"""Solving an equation: the iteration, its fallback and its derivatives, put together."""

from jax import Array

from brjax.numerics import broyden
from brjax.numerics.implicit import close, differentiable_root, frozen
from brjax.numerics.scoring import Equation, Limits, Solution, climb


def find_root(
    equation: Equation,
    start: Array,
    *,
    tolerance: float | None,
    max_iterations: int,
    fallback: bool,
) -> Solution:
    """The root near `start`. Its position and extras are differentiable to any order."""
    start = frozen(start)
    equation = close(equation, start, start)
    limits = Limits.of(start.dtype, tolerance)
    solution = climb(frozen(equation), start, limits, max_iterations)
    if fallback:
        solution = broyden.rescue(frozen(equation), solution, limits)
    position, extras = differentiable_root(
        equation, solution.anchor, solution.position, solution.evaluation.extras
    )
    evaluation = solution.evaluation._replace(extras=extras)
    return solution._replace(position=position, evaluation=evaluation)
