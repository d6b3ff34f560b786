"""A smooth function's values at many units, from its values at a few points.

The points are Leja's: each is as far as it can be from those before, so more can be added without
moving any. Newton's form of the polynomial through them gains one term with each. Points are added
until the last terms are negligible, and the polynomial agrees with the function at some of the
units themselves. If that never happens, the same loop goes on to evaluate the function at every
unit. Where there are many units, their range is cut into equal pieces, each with a polynomial.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from brjax.numerics.chunks import any_in_batch

_NODES_IN_PASS, _LEAST_PASSES, _PASSES = 4, 3, 8
_UNITS_FOR_PIECE, _MOST_PIECES = 512, 64
_LARGE_VALUE = 100
"""Where the function is larger than this, its tolerance is relative and no longer absolute."""

Evaluate = Callable[
    [Int[Array, "sites"], Float[Array, "sites"]],
    tuple[Float[Array, "sites values"], Bool[Array, "sites"]],
]
"""`(units, arguments)`: the function at the arguments, and whether each value can be trusted.

Each argument comes with a unit whose own argument is near it.
"""


class _State(NamedTuple):
    passes: Array
    differences: Float[Array, "nodes values pieces"]
    """The divided differences, as far as the values so far contribute to them."""
    at_checks: Float[Array, "checks values"]
    table: Float[Array, "values units"]
    basis: Float[Array, "units"]
    """The product of the distances from the nodes so far, which the next term multiplies."""
    may_settle: Array
    is_settled: Array
    is_trusted: Array


def at_every_unit(
    evaluate: Evaluate,
    arguments: Float[Array, "units"],
    is_used: Bool[Array, "units"],
    tolerances: Float[np.ndarray, "values"],
    applies: Array,
    is_simple: Array,
) -> tuple[Float[Array, "values units"], Array]:
    """Return the function at each unit's argument, and whether all the used ones can be trusted.

    Unless interpolation `applies`, the function may depend on more of a unit than its argument.
    A few points may all miss a bump, so they are trusted only if it is known that it `is_simple`.
    """
    count, dtype = len(arguments), arguments.dtype
    nodes, contributions = (jnp.asarray(table, dtype) for table in _leja())
    pieces = int(np.clip(count // _UNITS_FOR_PIECE, 1, _MOST_PIECES))
    low = arguments.min(where=is_used, initial=jnp.inf)
    span = arguments.max(where=is_used, initial=-jnp.inf) - low
    shares = jnp.where(is_used & (span > 0), (arguments - low) / span, 0.5)
    piece = jnp.clip((shares * pieces).astype(np.int32), 0, pieces - 1)
    scaled = 4 * (shares * pieces - piece) - 2

    checks = int(np.clip(count // 400, 1, 60))
    new_nodes = _NODES_IN_PASS * pieces
    sites = new_nodes + checks
    # Multiples of the golden ratio spread the checked units evenly over the data.
    spread = (np.arange(1, _PASSES * checks + 1) * 0.6180339887 % 1 * count).astype(np.int32)
    checked = jnp.where(is_used[spread], spread, jnp.argmax(is_used).astype(np.int32))

    def by_nodes(turn: Array) -> tuple[Array, Array]:
        units = checked.reshape(_PASSES, -1)[turn]
        at = ((nodes[turn, :, None] + 2) / 4 + np.arange(pieces, dtype=dtype)).ravel() / pieces
        nearest = _nearest(shares[::pieces], is_used[::pieces], at) * pieces
        nearest = jnp.where(is_used[nearest], nearest, checked[0])
        return jnp.append(nearest, units), jnp.append(low + span * at, arguments[units])

    def of_units(by_piece: Float[Array, "values pieces"], units: Array | slice) -> Array:
        return by_piece if pieces == 1 else by_piece.at[:, piece[units]].get(mode="clip")

    def add_terms(state: _State, values: Array, is_trusted: Array) -> _State:
        turn, table, basis = state.passes, state.table, state.basis

        at_nodes = values[:new_nodes].reshape(_NODES_IN_PASS, pieces, -1).mT
        differences = state.differences + sum(
            share[:, None, None] * value
            for share, value in zip(contributions[turn], at_nodes, strict=True)
        )
        at_checks = jax.lax.dynamic_update_slice_in_dim(
            state.at_checks, values[new_nodes:], turn * checks, 0
        )
        coefficients = jax.lax.dynamic_slice_in_dim(
            differences, turn * _NODES_IN_PASS, _NODES_IN_PASS
        )
        for node, coefficient in zip(nodes[turn], coefficients, strict=True):
            table += jnp.where(state.may_settle, of_units(coefficient, slice(None)) * basis, 0)
            basis *= scaled - node
        allowed = tolerances[:, None] * jnp.maximum(abs(differences[0]) / _LARGE_VALUE, 1)
        agrees = abs(table[:, checked].T - at_checks) < 10 * of_units(allowed, checked).T
        agrees |= np.arange(len(checked))[:, None] // checks > turn
        is_sound = state.may_settle & is_trusted.all() & jnp.isfinite(coefficients).all()
        settles = is_sound & agrees.all() & jnp.all(abs(coefficients[-2:]) < allowed)
        settles &= is_simple | ((turn + 1) * pieces >= _LEAST_PASSES)
        may_settle = is_sound & ~settles
        passes = jnp.where(any_in_batch(may_settle), turn + 1, _PASSES)
        return _State(
            passes,
            differences,
            at_checks,
            table,
            basis,
            may_settle,
            state.is_settled | settles,
            state.is_trusted,
        )

    def first_in_turn(passes: Array) -> Array:
        return jnp.minimum((passes - _PASSES) * sites, count - sites)

    def in_turn(passes: Array) -> tuple[Array, Array]:
        units = first_in_turn(passes) + np.arange(sites, dtype=np.int32)
        return units, arguments[units]

    def enter_units(state: _State, values: Array, is_trusted: Array) -> _State:
        first = first_in_turn(state.passes)
        old, used = (
            jax.lax.dynamic_slice_in_dim(a, first, sites, -1) for a in (state.table, is_used)
        )
        new = jnp.where(state.is_settled, old, values.T)
        return state._replace(
            passes=state.passes + 1,
            table=jax.lax.dynamic_update_slice_in_dim(state.table, new, first, 1),
            is_trusted=state.is_trusted & jnp.all(is_trusted | ~used),
        )

    def advance(state: _State) -> _State:
        interpolates = state.passes < _PASSES
        found = evaluate(*jax.lax.cond(interpolates, by_nodes, in_turn, state.passes))
        return jax.lax.cond(interpolates, add_terms, enter_units, state, *found)

    def is_unfinished(state: _State) -> Array:
        return any_in_batch(~state.is_settled) & ((state.passes - _PASSES) * sites < count)

    width, no = len(tolerances), jnp.zeros((), bool)
    differences, at_checks, table = (
        jnp.zeros(shape, dtype)
        for shape in ((nodes.size, width, pieces), (len(checked), width), (width, count))
    )
    state = _State(
        jnp.zeros((), np.int32),
        differences,
        at_checks,
        table,
        jnp.ones_like(scaled),
        applies,
        no,
        ~no,
    )
    end = jax.lax.while_loop(is_unfinished, advance, state)
    return end.table, end.is_settled | end.is_trusted


def _nearest(shares: Array, is_used: Array, nodes: Array) -> Array:
    """Return for each node a used unit that is about the nearest. Both lie in [0, 1]."""
    # The distance and the unit are packed in one integer, since `argmin` does not vectorise.
    count = len(shares)
    steps = np.iinfo(np.int32).max // count - 1
    distances = jnp.where(is_used, jnp.fmin(abs(shares - nodes[:, None]), 0.9), 1)
    packed = (distances * min(steps, 2**20)).astype(np.int32) * count
    return (packed + np.arange(count, dtype=np.int32)).min(1) % count


@cache
def _leja() -> tuple[np.ndarray, np.ndarray]:
    """Return points of [−2, 2], and each one's share in the divided differences, by passes."""
    candidates, nodes = np.linspace(-2, 2, 4001), np.array([2.0])
    while len(nodes) < _NODES_IN_PASS * _PASSES:
        nodes = np.append(nodes, candidates[abs(candidates[:, None] - nodes).prod(1).argmax()])
    basis = np.cumprod(np.column_stack([np.ones(len(nodes)), nodes[:, None] - nodes[:-1]]), 1)
    return nodes.reshape(_PASSES, -1), np.tril(np.linalg.inv(basis)).T.reshape(
        _PASSES, -1, len(nodes)
    )
