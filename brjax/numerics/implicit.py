"""Derivatives through solvers, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.linalg import invert

T = TypeVar("T")

DENSE_LIMIT = 2000
"""The most unknowns for which a Jacobian or Hessian is formed."""


def close(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """Trace once, into a pytree whose leaves are the arrays that the function closes over."""
    return eqx.filter_closure_convert(function, *arguments)


def frozen(tree: T) -> T:
    """The same pytree, through which no derivative passes."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def differentiable_root(
    equation: Callable[[Array, Any], Any], memory: Any, root: Array, extras: T
) -> tuple[Array, T]:
    """Give a root found under `frozen`, and the values that came with it, their derivatives.

    `equation` comes from `close`. `equation(root, memory)` has a `residual`, which is zero,
    and `extras`.
    """
    return _root(equation, frozen(memory), frozen(root), frozen(extras))


@eqx.filter_custom_jvp
def _root(equation: Any, memory: Any, root: Array, extras: Any) -> tuple[Array, Any]:
    return root, extras


@_root.def_jvp
def _root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    equation, memory, _, _ = primals
    root, extras = _root(*primals)
    change = tangents[0]
    _, pushed = eqx.filter_jvp(lambda f: f(root, memory).residual, (equation,), (change,))
    if pushed is None:
        moved = jnp.zeros_like(root)
    else:
        _, jacobian = jax.linearize(lambda x: equation(x, memory).residual, root)
        moved = -_solve(jacobian, pushed)
    _, extras_moved = eqx.filter_jvp(
        lambda f, x: f(x, memory).extras, (equation, root), (change, moved)
    )
    return (root, extras), (moved, extras_moved)


def _solve(jacobian: Callable[[Array], Array], vector: Array) -> Array:
    if len(vector) > DENSE_LIMIT:  # only maximisers come here, so the Jacobian is definite
        tolerance = float(jnp.finfo(vector.dtype).eps) ** 0.7
        return -cg(lambda v: -jacobian(v), vector, tol=tolerance)[0]
    columns = map_chunks(jacobian, jnp.eye(len(vector), dtype=vector.dtype), chunk=16)
    return invert(columns.T) @ vector


def isolate_failure(compute: Callable[[], T], succeeded: Callable[[T], Array]) -> T:
    """Run `compute`; if it fails, its NaNs reach no gradient of inputs that a batch shares."""

    @eqx.filter_custom_jvp
    def run(closed: Callable[[], T]) -> T:
        return closed()

    @run.def_jvp
    def run_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[T, T]:
        moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
        varied, fixed = eqx.partition(primals[0], moving, is_leaf=lambda leaf: leaf is None)
        result, linear = jax.linearize(lambda leaves: eqx.combine(leaves, fixed)(), varied)
        change = tangents[0]
        return result, linear(trees.select(succeeded(result), change, trees.zeros(change)))

    return run(close(compute))
