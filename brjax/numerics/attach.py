"""Giving values that are already computed a derivative rule.

`jax.custom_jvp` would do, except that reverse mode through a `scan` strips its rules from the
forward pass. Second derivatives of a fit inside any loop would then be zero, without a word.
A primitive keeps its rule under every transformation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from brjax.numerics.settings import tracing

Rule = Callable[[list[Array], list[Array], list[Array | None]], list[Array]]
"""`(values, inputs, changes in the inputs) -> changes in the values`. None stands for zero."""

_attach_p = Primitive("attach_derivatives")
_attach_p.multiple_results = True


def attach_derivatives(values: list[Array], inputs: list[Array], rule: Rule) -> list[Array]:
    """The values, which from now on depend on the inputs as the rule says."""
    return _attach_p.bind(*values, *inputs, count=len(values), rule=rule)


def _pass_through(*arguments: Any, count: int, rule: Rule) -> list[Any]:
    return list(arguments[:count])


def _jvp(primals: Any, tangents: Any, *, count: int, rule: Rule) -> tuple[Any, Any]:
    inputs = list(primals[count:])
    values = attach_derivatives(list(primals[:count]), inputs, rule)
    changes = [None if isinstance(t, ad.Zero) else t for t in tangents[count:]]
    with tracing():
        return values, rule(values, inputs, changes)


def _batch(arguments: Any, axes: Any, *, count: int, rule: Rule) -> tuple[Any, Any]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    values = [
        jnp.broadcast_to(value, (size, *value.shape))
        if axis is None
        else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(arguments[:count], axes, strict=False)
    ]
    input_axes = list(axes[count:])
    batched = jax.vmap(rule, (0, input_axes, input_axes))
    return attach_derivatives(values, list(arguments[count:]), batched), [0] * count


_attach_p.def_impl(_pass_through)
_attach_p.def_abstract_eval(_pass_through)
mlir.register_lowering(
    _attach_p, lambda _, *arguments, **params: _pass_through(*arguments, **params)
)
ad.primitive_jvps[_attach_p] = _jvp
batching.primitive_batchers[_attach_p] = _batch
