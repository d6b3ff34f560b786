"""All partial derivatives of a function of a few numbers, each as an array of its own.

Unlike those of a vector, they compile to one loop over many points, with no temporary array.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import jaxprs

Point = tuple[Array, ...]
Partials = dict[tuple[int, ...], Array]
"""By the sorted indices of the arguments. The empty index has the function's value."""


def partials(function: Callable[[Point], Array], at: Point, order: int) -> Partials:
    def every(at: Point) -> Partials:
        found: Partials = {}
        for index in combinations_with_replacement(range(len(at)), order):
            expand: Callable[[Point], Partials] = partial(_value, function)
            for place in index:
                expand = partial(_along, place, expand)
            found = expand(at) | found
        return found

    # Each derivative traces the function again, and a replay does what they share only once.
    closed, layout = jaxprs.traced(every, at)
    return jax.tree.unflatten(layout, map(jnp.asarray, jaxprs.replay_all(closed, at)))


def _value(function: Callable[[Point], Array], at: Point) -> Partials:
    return {(): function(at)}


def _along(place: int, inner: Callable[[Point], Partials], at: Point) -> Partials:
    values, slopes = jax.jvp(
        lambda moved: inner((*at[:place], moved, *at[place + 1 :])),
        (at[place],),
        (jnp.ones_like(at[place]),),
    )
    return {(*index, place): slope for index, slope in slopes.items()} | values
