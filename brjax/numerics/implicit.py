"""Derivatives through solvers, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from brjax.numerics import trees
from brjax.numerics.attach import attach_derivatives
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
    inputs, structure = jax.tree.flatten((equation, frozen(memory)))
    is_array = [eqx.is_array(leaf) for leaf in inputs]
    static = [None if array else leaf for leaf, array in zip(inputs, is_array, strict=True)]
    moving, fixed = eqx.partition((root, extras), eqx.is_inexact_array)
    values, outputs = jax.tree.flatten(frozen(moving))

    def evaluate(root: Array, arrays: list[Array]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if a else s for s, a in zip(static, is_array, strict=True)]
        equation, memory = jax.tree.unflatten(structure, leaves)
        return equation(root, memory)

    def rule(values: list[Array], arrays: list[Array], changes: list[Array | None]) -> list[Array]:
        root = values[0]
        _, pushed = eqx.filter_jvp(lambda a: evaluate(root, a).residual, (arrays,), (changes,))
        _, jacobian = jax.linearize(lambda x: evaluate(x, arrays).residual, root)
        moved = jnp.zeros_like(root) if pushed is None else -_solve(jacobian, pushed)
        _, rest = eqx.filter_jvp(
            lambda x, a: jax.tree.leaves(eqx.filter(evaluate(x, a).extras, eqx.is_inexact_array)),
            (root, arrays),
            (moved, changes),
        )
        pairs = zip(values[1:], rest, strict=True)
        return [moved, *(jnp.zeros_like(value) if t is None else t for value, t in pairs)]

    arrays = [jnp.asarray(leaf) for leaf in inputs if eqx.is_array(leaf)]
    return eqx.combine(jax.tree.unflatten(outputs, attach_derivatives(values, arrays, rule)), fixed)


def _solve(jacobian: Callable[[Array], Array], vector: Array) -> Array:
    if len(vector) > DENSE_LIMIT:
        tolerance = float(jnp.finfo(vector.dtype).eps) ** 0.7

        def iterate(product: Callable[[Array], Array], right: Array) -> Array:
            size = jnp.maximum(jnp.linalg.norm(right), jnp.finfo(right.dtype).tiny)
            found = gmres(
                product, right / size, tol=tolerance, maxiter=200, solve_method="incremental"
            )[0]
            solved = jnp.linalg.norm(product(found) - right / size) < tolerance**0.5
            return jnp.where(solved, found * size, jnp.nan)

        return jax.lax.custom_linear_solve(jacobian, vector, iterate, iterate)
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
