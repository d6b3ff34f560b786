"""The modes of many independent densities at once, by Newton's method with step control."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.types import PyTree


class Newton(NamedTuple):
    """At a trial point. All but `step` have an entry for each density."""

    step: PyTree
    decrement: Array
    """The slope along the step: the squared distance to the mode, in standard deviations."""
    slope: Array
    """Along the move that led here."""
    value: Array
    curvature: PyTree = None


def find_modes(
    newton: Callable[[Array, Array, Array], Newton],
    start: PyTree,
    like: Array,
    *,
    spread: Callable[[Array], Array] = lambda flags: flags,
    tolerance: float | None = None,
    max_steps: int = 100,
) -> tuple[Array, Newton]:
    """The modes, NaN where there is none, and the last accepted trial. Without derivatives.

    `newton(trial, move, last decrement)` evaluates a trial. `like` has an entry for each density,
    and `spread` takes such an array to the leading axes of `start`. From the default `tolerance`,
    which bounds the decrement, the last step is exact to rounding.
    """
    tolerance = tolerance or (1e-13 if like.dtype == jnp.float64 else 1e-6)

    def advance(state: PyTree) -> PyTree:
        steps, here, move, expected, last = state
        trial = jax.tree.map(jnp.add, here, move)
        new = newton(trial, move, last.decrement)
        noise = 1e3 * jnp.finfo(like.dtype).eps * (1 + abs(last.value))
        better = (new.value >= last.value - noise) & (new.slope > -expected / 2 - tolerance)
        accepted = trees.stored((steps == 0) | (better & jnp.isfinite(new.decrement)))
        shorter = jax.tree.map(lambda part: part / 3, move)
        # Where a density is convex, as between two modes, Newton's step leads downhill. The
        # margin is for a variance that is below zero by rounding, where that step is still right.
        is_downhill = new.decrement < -(tolerance**0.5)
        uphill = trees.select(spread(is_downhill), jax.tree.map(jnp.negative, new.step), new.step)
        here, move = trees.select(spread(accepted), (trial, uphill), (here, shorter))
        new = new._replace(step=None, decrement=abs(new.decrement))
        expected, last = trees.select(accepted, (new.decrement, new), (expected / 3, last))
        return steps + 1, here, move, expected, last

    def is_unfinished(state: PyTree) -> Array:
        steps, *_, last = state
        return (steps < max_steps) & jnp.any(last.decrement > tolerance)

    ones, still = jnp.ones_like(like), trees.zeros(start)
    blank = jax.eval_shape(newton, start, still, ones)._replace(step=None)
    _, here, move, _, last = jax.lax.while_loop(
        is_unfinished,
        advance,
        (jnp.zeros((), jnp.int32), start, still, ones, trees.zeros(blank)._replace(decrement=ones)),
    )
    modes = jax.tree.map(jnp.add, here, move)
    missing = jax.tree.map(lambda part: part * jnp.nan, still)
    return trees.select(spread(last.decrement <= tolerance), modes, missing), last
