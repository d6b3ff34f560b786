"""A function of each row, whose partial derivatives are worked out once and kept.

XLA repeats sums and products in every operation that uses them. A second derivative of a
log-likelihood in many directions would so hold dozens of copies of the density, and work each out
again for every direction. Here a derivative of any order is a sum of products with stored partials.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from brjax.numerics import jaxprs, trees
from brjax.numerics.partials import chosen_partials
from brjax.numerics.settings import tracing
from brjax.numerics.types import PyTree

_MOST_ARGUMENTS = 4
"""With more, the partials are too many to keep."""

Indices = tuple[tuple[int, ...], ...]


class Rowwise(eqx.Module):
    """`function(arguments, data)` for every row. The arguments are a tuple of numbers."""

    partials: Callable[..., tuple[Array, ...]] = eqx.field(static=True)
    """`(indices, constants, arguments, data)` gives those partial derivatives, for all rows."""
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Array], arguments: tuple, data: PyTree) -> "Rowwise":
        """Trace the function once, for one row that is like these."""
        closed, _ = jaxprs.traced(function, arguments, data)
        jaxpr = closed.jaxpr

        def of_row(indices: Indices, constants: PyTree, arguments: tuple, data: PyTree) -> tuple:
            def value(at: tuple) -> Array:
                return jax.core.eval_jaxpr(jaxpr, constants, *at, *jax.tree.leaves(data))[0]

            return chosen_partials(value, arguments, indices)

        @partial(jax.jit, static_argnums=0)
        def of_rows(indices: Indices, *inputs: PyTree) -> tuple[Array, ...]:
            return jax.vmap(partial(of_row, indices), (None, 0, 0))(*inputs)

        return cls(of_rows, list(closed.consts))

    def __call__(self, arguments: tuple[Array, ...], data: PyTree) -> Array:
        if len(arguments) > _MOST_ARGUMENTS:
            return self.partials(((),), self.constants, arguments, data)[0]
        return _kept(self.partials, ((),), self.constants, arguments, data)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _kept(partials: Callable[..., Any], indices: Indices, *inputs: PyTree) -> tuple[Array, ...]:
    return trees.stored(partials(indices, *inputs))


@tracing()
def _kept_jvp(
    partials: Callable[..., Any], indices: Indices, inputs: Sequence, changes: Sequence
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (constants, arguments, data), (of_constants, moves, of_data) = inputs, changes
    moved = [a for a, move in enumerate(moves) if not isinstance(move, SymbolicZero)]
    higher = {(index, a): tuple(sorted((*index, a))) for index in indices for a in moved}
    needed = tuple(sorted({*indices, *higher.values()}))
    values = dict(zip(needed, _kept(partials, needed, *inputs), strict=True))
    terms = [[values[higher[index, a]] * moves[a] for a in moved] for index in indices]
    others = jax.tree.map(
        lambda t: None if isinstance(t, SymbolicZero) else t, (of_constants, of_data)
    )
    if jax.tree.leaves(others):
        _, slopes = eqx.filter_jvp(
            lambda at: partials(indices, at[0], arguments, at[1]), ((constants, data),), (others,)
        )
        terms = [
            own if slope is None else [*own, slope]
            for own, slope in zip(terms, slopes, strict=True)
        ]
    primals = tuple(values[index] for index in indices)
    sums = [sum(own[1:], own[0]) if own else jnp.zeros_like(primals[0]) for own in terms]
    return primals, tuple(sums)


_kept.defjvp(_kept_jvp, symbolic_zeros=True)
