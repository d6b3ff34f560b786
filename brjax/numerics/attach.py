"""Giving values that are already computed a derivative rule.

`jax.custom_jvp` would do, except that reverse mode through a `scan` strips its rules from the
forward pass. Second derivatives of a fit inside any loop would then be zero, without a word.
A primitive keeps its rule under every transformation.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from brjax.numerics.settings import tracing

T = TypeVar("T")
Rule = Callable[[list[Array], list[Array], list[Array | None]], list[Array]]
"""`(values, inputs, changes in the inputs) -> changes in the values`. None stands for zero."""

_attach_p = Primitive("attach_derivatives")
_attach_p.multiple_results = True


def attach_derivatives(
    values: list[Array], inputs: list[Array], rule: Rule, recomputes: bool = False
) -> list[Array]:
    """The values, which from now on depend on the inputs as the rule says.

    A rule that `recomputes` gives the values before their changes. Under differentiation the work
    behind the given ones is then never compiled.
    """
    return _attach_p.bind(*values, *inputs, count=len(values), rule=rule, recomputes=recomputes)


def _pass_through(*arguments: T, count: int, **_: object) -> list[T]:
    return list(arguments[:count])


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, count: int, rule: Rule, recomputes: bool
) -> tuple[list[Array], list[Array]]:
    values, inputs = list(primals[:count]), list(primals[count:])
    values = values if recomputes else attach_derivatives(values, inputs, rule)
    changes = [None if isinstance(t, ad.Zero) else t for t in tangents[count:]]
    with tracing():
        found = rule(values, inputs, changes)
    return (found[:count], found[count:]) if recomputes else (values, found)


def _batch(
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    count: int,
    rule: Rule,
    recomputes: bool,
) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    values = [
        jnp.broadcast_to(value, (size, *value.shape))
        if axis is None
        else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(arguments[:count], axes, strict=False)
    ]
    input_axes = list(axes[count:])
    batched = jax.vmap(rule, (0, input_axes, input_axes))
    return attach_derivatives(values, list(arguments[count:]), batched, recomputes), [0] * count


_attach_p.def_impl(_pass_through)
_attach_p.def_abstract_eval(_pass_through)
mlir.register_lowering(
    _attach_p, lambda _, *arguments, **params: _pass_through(*arguments, **params)
)
ad.primitive_jvps[_attach_p] = _jvp
batching.primitive_batchers[_attach_p] = _batch
