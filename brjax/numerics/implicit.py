"""Derivatives through solvers, by the implicit function theorem."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from brjax.numerics import trees
from brjax.numerics.attach import attach_derivatives
from brjax.numerics.chunks import map_chunks
from brjax.numerics.linalg import invert
from brjax.numerics.settings import tracing
from brjax.numerics.types import PyTree

T = TypeVar("T")

DENSE_LIMIT = 2000
"""The most unknowns for which a Jacobian or Hessian is formed."""


class Residual(Protocol):
    @property
    def residual(self) -> Array: ...

    @property
    def extras(self) -> PyTree: ...


def close(function: Callable[..., T], *arguments: object) -> Callable[..., T]:
    """Trace once, into a pytree whose leaves are the arrays that the function closes over."""
    return eqx.filter_closure_convert(function, *arguments)


def result_shapes(function: Callable[..., T], *arguments: object) -> T:
    """As `jax.eval_shape`. A function from `close` knows them, and is not traced again."""
    return getattr(function, "out_struct", None) or jax.eval_shape(function, *arguments)


def frozen(tree: T) -> T:
    """The same pytree, through which no derivative passes."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def with_derivatives(
    values: T, inputs: PyTree, stand_in: Callable[[T, PyTree], Callable], recomputes: bool = False
) -> T:
    """Values computed under `frozen`, made differentiable to any order in the pytree `inputs`.

    `stand_in(values, inputs)` is a function of the inputs that has, at these inputs, the values'
    first derivative. For a root it is one step of Newton's method. It may close over no array.
    If it `recomputes` the values, its own serve under differentiation.
    """
    arrays, static = eqx.partition(inputs, eqx.is_array)
    leaves, layout = jax.tree.flatten(arrays)
    real, discrete = eqx.partition(values, eqx.is_inexact_array)
    flat, outputs = jax.tree.flatten(frozen(real))

    def rebuilt(leaves: list[Array]) -> PyTree:
        return eqx.combine(jax.tree.unflatten(layout, leaves), static)

    def rule(flat: list[Array], leaves: list[Array], changes: list[Array | None]) -> list[Array]:
        function = stand_in(jax.tree.unflatten(outputs, flat), rebuilt(leaves))
        again, slopes = eqx.filter_jvp(
            lambda at: jax.tree.leaves(eqx.filter(function(rebuilt(at)), eqx.is_inexact_array)),
            (leaves,),
            (changes,),
        )
        slopes = [jnp.zeros_like(v) if s is None else s for v, s in zip(flat, slopes, strict=True)]
        return [*again, *slopes] if recomputes else slopes

    flat = attach_derivatives(flat, list(map(jnp.asarray, leaves)), rule, recomputes)
    return eqx.combine(jax.tree.unflatten(outputs, flat), discrete)


def differentiate_as(
    values: T, function: Callable[..., T], *inputs: PyTree, recomputes: bool = False
) -> T:
    """Values that equal `function(*inputs)`, with that function's derivatives."""
    return with_derivatives(values, inputs, lambda *_: lambda moved: function(*moved), recomputes)


def differentiable_root(
    equation: Callable[[Array, PyTree], Residual], memory: PyTree, root: Array, extras: T
) -> tuple[Array, T]:
    """Give a root found under `frozen`, and the values that came with it, their derivatives.

    `equation` comes from `close`. `equation(root, memory)` has a `residual`, which is zero,
    and `extras`.
    """

    def both(
        at: Array, equation: Callable[[Array, PyTree], Residual], memory: PyTree
    ) -> tuple[Array, PyTree]:
        found = equation(at, memory)
        return found.residual, None if is_bare else eqx.filter(found.extras, eqx.is_inexact_array)

    def newton(values: tuple[Array, T], inputs: PyTree) -> Callable[[PyTree], tuple[Array, T]]:
        root, _ = values
        _, change = jax.linearize(lambda at: both(at, *inputs), root)

        def step(moved: PyTree) -> tuple[Array, T]:
            residual, extras = both(root, *moved)
            shift = -_solve(lambda move: change(move)[0], residual)
            return shift, jax.tree.map(jnp.add, extras, change(shift)[1])

        return step

    is_bare = extras is None
    return with_derivatives((root, extras), (equation, frozen(memory)), newton)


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
    @tracing()
    def run_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[T, T]:
        moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
        varied, fixed = eqx.partition(primals[0], moving, is_leaf=lambda leaf: leaf is None)
        result, linear = jax.linearize(lambda leaves: eqx.combine(leaves, fixed)(), varied)
        change = tangents[0]
        return result, linear(trees.select(succeeded(result), change, trees.zeros(change)))

    return run(close(compute))
