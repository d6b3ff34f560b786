"""All partial derivatives of a function of a few numbers, each as an array of its own.

Unlike those of a vector, they compile to one loop over many points, with no temporary array.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from brjax.numerics import jaxprs, trees

Point = tuple[Array, ...]
Partials = dict[tuple[int, ...], Array]
"""By the sorted indices of the arguments. The empty index has the function's value."""


def partials(function: Callable[[Point], Array], at: Point, order: int) -> Partials:
    """Return all the partial derivatives up to an order."""
    return _up_to(function, at, list(combinations_with_replacement(range(len(at)), order)))


def chosen_partials(
    function: Callable[[Point], Array], at: Point, indices: Sequence[tuple[int, ...]]
) -> tuple[Array, ...]:
    """Return the partial derivatives with these sorted indices."""
    highest = [a for a in indices if not any(Counter(a) < Counter(b) for b in indices)]
    every = _up_to(function, at, highest, _kept_if_special)
    return tuple(every[index] for index in indices)


def _kept_if_special(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    """Keep the values of special functions, whose long series XLA would repeat in each partial."""
    is_special = equation.primitive.name == "custom_jvp_call"
    return trees.stored(jaxprs.apply(equation, operands)) if is_special else None


def _up_to(
    function: Callable[[Point], Array],
    at: Point,
    highest: list[tuple[int, ...]],
    substitute: jaxprs.Substitute | None = None,
) -> Partials:
    """Return these derivatives, and the lower ones that come with them."""

    def every(at: Point) -> Partials:
        found: Partials = {}
        for index in highest:
            expand: Callable[[Point], Partials] = partial(_value, function)
            for place in index:
                expand = partial(_along, place, expand)
            found = expand(at) | found
        return found

    # Each derivative traces the function again, and a replay does what they share only once.
    closed, layout = jaxprs.traced(every, at)
    return jax.tree.unflatten(layout, map(jnp.asarray, jaxprs.replay_all(closed, at, substitute)))


def _value(function: Callable[[Point], Array], at: Point) -> Partials:
    return {(): function(at)}


def _along(place: int, inner: Callable[[Point], Partials], at: Point) -> Partials:
    values, slopes = jax.jvp(
        lambda moved: inner((*at[:place], moved, *at[place + 1 :])),
        (at[place],),
        (jnp.ones_like(at[place]),),
    )
    return {(*index, place): slope for index, slope in slopes.items()} | values
