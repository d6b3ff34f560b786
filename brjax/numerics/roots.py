"""Solving an equation: the loop, its further tries and its derivatives, put together."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.numerics import restarts, trees
from brjax.numerics.implicit import close, differentiable_root, frozen, result_shapes
from brjax.numerics.restarts import Answer, Round, Starts
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution, Stage, climb
from brjax.numerics.status import Status, succeeded

_BOLD_ITERATIONS = 100
_AT_MAXIMUM = 0.1
"""How near an approach that is tried after a failure comes to the maximum, in standard errors."""


def _value_if_converged(solution: Solution) -> Array:
    return jnp.where(succeeded(solution.status), solution.evaluation.value, -jnp.inf)


class Search(NamedTuple):
    """What to try beside the start, and how to choose among the solutions."""

    height: Callable[[Solution], Array] = _value_if_converged
    """It is −∞ for a failure that says nothing of where the answer is."""
    rivals: Starts | None = None
    """These are always tried."""
    spares: Starts | None = None
    """These are tried after a failure, and after a root that `may_hide` a higher one."""
    may_hide: Callable[[Solution], Array | bool] = lambda _: False
    approaches_again: bool = False
    """Whether after a failure to go all the way by the approach, and solve from there."""
    persists: bool = False
    """Whether to follow steps that stall, and then those from the start, without judging them."""
    way_out: Callable[[Solution], Array] | None = None
    """It gives a move off a minimum, a saddle or an inflection, and zeros anywhere else."""
    surveyed: Starts | None = None
    """The approach alone is followed from these, and its highest maximum becomes the start."""
    effort_needed: Callable[[Evaluation], Array] | None = None
    """At a root, the effort that its Monte Carlo error calls for."""


def find_root(
    equation: Equation,
    start: Float[Array, "p"],
    limits: Limits,
    *,
    clip: Callable[[Array], Array] | None = None,
    search: Search | None = None,
    check: Callable[[Solution], Solution] = lambda solution: solution,
    extrapolates: bool = False,
) -> Solution:
    """Return the root near `start`. Its position and extras are differentiable to any order.

    `clip` takes a position to the nearest feasible one. `check` gives each solution its status, so
    that a search passes over false roots. `extrapolates` is as in `climb`.
    """
    start, limits = frozen((start if clip is None else clip(start), limits))
    stage = Stage.at(start, limits.effort)
    equation = close(equation, start, stage)
    fixed = frozen((equation, clip and close(clip, start)))

    def solve(start: Array, limits: Limits) -> Solution:
        return check(climb(fixed[0], start, limits, fixed[1], extrapolates))

    if search is None:
        solution = solve(start, limits)
    else:
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        unevaluated = trees.zeros(result_shapes(equation, start, stage))
        blank = Solution(start, unevaluated, start, zero, zero, unevaluated.size, no, no)
        solution = _searched(solve, search, blank, limits, clip)
    noise = solution.evaluation.noise
    position, extras = differentiable_root(
        equation,
        Stage.at(solution.anchor, noise and noise.effort),
        solution.position,
        solution.evaluation.extras,
    )
    return solution._replace(
        position=position, evaluation=solution.evaluation._replace(extras=extras)
    )


def _searched(
    solve: Callable[[Array, Limits], Solution],
    search: Search,
    blank: Solution,
    limits: Limits,
    clip: Callable[[Array], Array] | None,
) -> Solution:
    """Return the best solution from the start, at the blank's position, and from the search."""
    start, eps = blank.position, jnp.finfo(blank.position.dtype).eps
    rivals, spares, surveyed = frozen((search.rivals, search.spares, search.surveyed))
    if surveyed is not None:
        limits = limits._replace(approach_suffices=False)

    def solve_and_look(start: Array, limits: Limits) -> Solution:
        solution = solve(start, limits)
        return solution._replace(way_out=search.way_out and frozen(search.way_out(solution)))

    def has_failed(solution: Solution) -> Array:
        return ~succeeded(solution.status) & (solution.status != Status.INVALID_START.value)

    def is_doubtful(solution: Solution) -> Array:
        return has_failed(solution) | (succeeded(solution.status) & search.may_hide(solution))

    def above(answer: Answer, margin: float = 1e-6) -> Array:
        return answer.height + margin + 256 * eps * abs(answer.solution.evaluation.value)

    def survey(_: Answer) -> Round:
        assert surveyed is not None
        plain = limits._replace(tolerance=_AT_MAXIMUM, approach_to=0.0, approach_suffices=True)
        return Round(Starts.of(start, used=surveyed.used.any()).joined(surveyed), plain, 0)

    def usual(answer: Answer) -> Round:
        first = start
        if surveyed is not None:
            first = jnp.where(succeeded(answer.solution.status), answer.solution.position, start)
        return Round(
            Starts.of(first) if rivals is None else Starts.of(first).joined(rivals), limits, 0
        )

    def is_noisy(solution: Solution) -> Array:
        at = solution.evaluation
        assert search.effort_needed is not None
        assert at.noise is not None
        return succeeded(solution.status) & (search.effort_needed(at) > at.noise.effort)

    def with_more_draws(answer: Answer) -> Round:
        assert search.effort_needed is not None
        starts = Starts.of(answer.solution.position, used=is_noisy(answer.solution))
        effort = search.effort_needed(answer.solution.evaluation)
        return Round(starts, limits._replace(approach_to=None, effort=effort), -jnp.inf)

    def from_maximum(answer: Answer) -> Round:
        starts = Starts.of(start, used=has_failed(answer.solution))
        return Round(starts, limits._replace(approach_to=_AT_MAXIMUM), above(answer))

    def from_spares(answer: Answer) -> Round:
        assert spares is not None
        starts = spares._replace(used=spares.used & is_doubtful(answer.solution))
        return Round(starts, limits, above(answer))

    def bold(position: Array, leeway: float, answer: Answer) -> Round:
        starts = Starts.of(position, used=answer.solution.status == Status.STALLED.value)
        unjudged = limits._replace(max_iterations=_BOLD_ITERATIONS, approach_to=None, leeway=leeway)
        return Round(starts, unjudged, -jnp.inf)

    def to_either_side(answer: Answer) -> Round:
        position, move = answer.solution.position, answer.solution.way_out
        assert move is not None
        sides = [
            side if clip is None else clip(side) for side in (position + move, position - move)
        ]
        # An unstable root gives way to any other, and a failure only to a clearly higher one.
        bar = jnp.where(succeeded(answer.solution.status), -jnp.inf, above(answer, 1e-4))
        return Round(Starts.of(*sides, used=move.any()), limits._replace(approach_to=None), bar)

    def is_settled(solution: Solution) -> Array:
        is_open = is_doubtful(solution)
        if search.effort_needed is not None:
            is_open |= is_noisy(solution)
        return ~is_open & (solution.way_out is None or ~solution.way_out.any())

    offered = [
        (survey, surveyed is not None),
        (usual, True),
        (from_maximum, search.approaches_again),
        (from_spares, spares is not None),
        (lambda answer: bold(answer.solution.position, 3, answer), search.persists),
        (lambda answer: bold(start, jnp.inf, answer), search.persists),
        *[(with_more_draws, search.effort_needed is not None)] * 3,
        (to_either_side, search.way_out is not None),
    ]
    rounds = [offer for offer, is_used in offered if is_used]
    blank = blank._replace(way_out=search.way_out and start)
    solution, _, number = restarts.best_of(
        solve_and_look, rounds, search.height, is_settled, blank, int(surveyed is not None)
    )
    has_returned = search.way_out is not None and number == len(rounds) - 1
    return solution._replace(has_returned=has_returned)
