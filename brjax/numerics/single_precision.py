"""Evaluating a float64 function mostly in float32, for steps that only steer."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from brjax.numerics import jaxprs

T = TypeVar("T")

_NARROWED = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "square", "integer_pow"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sqrt", "rsqrt"),
    *("select_n", "eq", "ne", "lt", "le", "gt", "ge", "dot_general", "reduce_sum"),
}
_MOVING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "gather", "unstack"),
    *("concatenate", "stack", "stop_gradient", "optimization_barrier"),
}
"""These take whatever precision their operands have."""


def in_float32(function: Callable[..., T]) -> Callable[..., T]:
    """With the same types of arguments and results. Loops and rare operations stay as they are."""

    def evaluate(*arguments: Array) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jaxprs.flattened(closed, lambda _: True)
        substitutes = {equation.primitive.name: _apply for equation in flat.jaxpr.eqns}
        found = jaxprs.replay_all(flat, arguments, substitutes)
        leaves, structure = jax.tree.flatten(shapes)
        dtypes = (own.dtype for own in leaves)
        return jax.tree.unflatten(structure, map(jnp.asarray, found, dtypes))

    return evaluate


def _apply(equation: JaxprEqn, operands: list[Array], *_: object) -> list[Array]:
    name, types = equation.primitive.name, [jaxprs.type_of(atom).dtype for atom in equation.invars]
    if name == "attach_derivatives":
        return operands[: equation.params["count"]]
    has_narrowed = any(jnp.result_type(own) == jnp.float32 for own in operands)
    if name in _NARROWED or (name in _MOVING and has_narrowed):
        types = [jnp.float32 if own == jnp.float64 else own for own in types]
        if name == "dot_general":
            equation = equation.replace(params=equation.params | {"preferred_element_type": None})
    with np.errstate(over="ignore"):  # a constant beyond float32 acts as infinity
        operands = list(map(jnp.asarray, operands, types))
    return jaxprs.apply(equation, operands)
