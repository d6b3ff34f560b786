"""Factorising a batch of matrices one at a time on a CPU.

There a batched LAPACK call holds one of XLA's threads while it waits for the others. A program
with as many independent calls as there are threads then never ends. A call on one matrix waits for
nothing. So each factorisation becomes a primitive that is lowered to a loop, and whose derivatives
and batches are JAX's own with the same replacement.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from brjax.numerics import jaxprs
from brjax.numerics.types import PyTree

_FACTORISATIONS = {"cholesky", "triangular_solve", "lu", "qr", "eigh", "eig", "svd", "schur"}

in_turn_p = Primitive("matrices_in_turn")
in_turn_p.multiple_results = True


def in_turn(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, with no batched call to LAPACK under any transformation."""
    return jaxprs.rewritten(closed, _factorises, _one_at_a_time)


def _factorises(jaxpr: Jaxpr) -> bool:
    return bool(jaxprs.survey(jaxpr).primitives & _FACTORISATIONS)


def _one_at_a_time(equation: JaxprEqn) -> JaxprEqn | None:
    name, params = equation.primitive.name, equation.params
    has_own_rule = name == "custom_jvp_call" and _factorises(params["call_jaxpr"].jaxpr)
    if has_own_rule or name in _FACTORISATIONS:
        return equation.replace(primitive=in_turn_p, params={"equation": equation})
    return None


def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(in_turn(closed))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _at_once(*operands: Array, equation: JaxprEqn) -> list[Array]:
    return list(jaxprs.apply(equation, operands))


def _looped(*operands: Array, equation: JaxprEqn) -> list[Array]:
    if "call_jaxpr" in equation.params:
        return jaxpr_as_fun(in_turn(equation.params["call_jaxpr"]))(*operands)
    if not (batch := operands[0].shape[:-2]):
        return _at_once(*operands, equation=equation)
    matrices = [own.reshape(math.prod(batch), *own.shape[-2:]) for own in operands]
    results = jax.lax.map(lambda own: _at_once(*own, equation=equation), matrices)
    return [own.reshape(*batch, *own.shape[1:]) for own in results]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, equation: JaxprEqn
) -> tuple[list[Array], list[Array | ad.Zero]]:
    given = tuple(None if isinstance(own, ad.Zero) else own for own in tangents)
    values, changes = _call(
        partial(eqx.filter_jvp, partial(_at_once, equation=equation)), tuple(primals), given
    )
    zeros = (ad.Zero(jax.typeof(own).to_tangent_aval()) for own in values)
    return values, [zero if own is None else own for own, zero in zip(changes, zeros, strict=True)]


def _transpose(cotangents: Any, *operands: Any, equation: JaxprEqn) -> list[Any]:
    """Of a triangular solution, which alone is linear, in its right side."""
    matrix, right = operands

    def transposed(matrix: Array, cotangent: Array) -> Array:
        solve = partial(_at_once, matrix, equation=equation)
        return jax.linear_transpose(solve, right.aval)([cotangent])[0]

    return [None, _call(transposed, matrix, ad.instantiate_zeros(cotangents[0]))]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, equation: JaxprEqn
) -> tuple[list[Array], list[int]]:
    results = _call(jax.vmap(partial(_at_once, equation=equation), tuple(axes)), *operands)
    return results, [0] * len(results)


in_turn_p.def_impl(_looped)
in_turn_p.def_abstract_eval(lambda *_, equation: [own.aval for own in equation.outvars])
mlir.register_lowering(in_turn_p, mlir.lower_fun(_at_once))
mlir.register_lowering(in_turn_p, mlir.lower_fun(_looped), platform="cpu")
ad.primitive_jvps[in_turn_p] = _jvp
ad.primitive_transposes[in_turn_p] = _transpose
batching.primitive_batchers[in_turn_p] = _batch
