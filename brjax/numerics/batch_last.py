"""Running a solver on a whole batch at once, with the fits on the last axes of its arrays.

Under `vmap` a loop would have the fits on its first axis and a handful of parameters on its last,
along which a CPU vectorises. So the solver is written for arrays of the shape (own axes, fits), in
which one fit has no further axis, and `vmap` is turned into that.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from brjax.numerics.types import PyTree

T = TypeVar("T")
Call = Callable[..., Any]
"""`(name, *arrays)` applies the function of that name to every fit."""


def with_batch_last(
    solve: Callable[[Call, PyTree], T], functions: Mapping[str, Any], arrays: PyTree
) -> T:
    """Return `solve(call, arrays)`. The `functions` are for one fit, and come from `close`."""
    constants, static = eqx.partition(dict(functions), eqx.is_array)

    def call(constants: PyTree, name: str, *arguments: PyTree) -> PyTree:
        return eqx.combine(constants[name], static[name])(*arguments)

    return _lifted(solve, call, constants, arrays)


def _lifted(solve: Callable[[Call, PyTree], T], call: Call, constants: PyTree, arrays: PyTree) -> T:
    run = custom_vmap(lambda constants, arrays: solve(partial(call, constants), arrays))

    @run.def_vmap
    def over_one_more_axis(size: int, batched: PyTree, constants: PyTree, arrays: PyTree) -> PyTree:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[0])

        def call_each(constants: PyTree, name: str, *arguments: PyTree) -> PyTree:
            each = jax.vmap(lambda own, given: call(own, name, *given), (axes, -1), -1)
            return each(constants, arguments)

        def to_last(array: Array, is_batched: bool) -> Array:
            if is_batched:
                return jnp.moveaxis(array, 0, -1)
            return jnp.broadcast_to(jnp.expand_dims(array, -1), (*jnp.shape(array), size))

        result = _lifted(solve, call_each, constants, jax.tree.map(to_last, arrays, batched[1]))
        first = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)
        return first, jax.tree.map(lambda _: True, result)

    return run(constants, arrays)
