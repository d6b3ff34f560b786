"""Small operations on pytrees."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.numerics.types import PyTree

T = TypeVar("T")


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` on every leaf, with the condition's axes leading."""

    def choose(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(choose, chosen, otherwise)


def stored(tree: T) -> T:
    """The same arrays, which XLA then computes once and not again in each of their uses."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def with_fields(module: T, **fields: Any) -> T:
    """Return a copy of a frozen module with some fields changed, bypassing its constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def length(tree: PyTree) -> int:
    """The size of the leading axis."""
    return jax.tree.leaves(tree)[0].shape[0]


def size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    """Of an array, or of its abstract value."""
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))


def cast(tree: T, dtype: DTypeLike) -> T:
    """JAX arrays, with the floating ones in the given type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if is_float(leaf) else None), tree)


def zeros(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def names(tree: PyTree, batch_axes: int = 0) -> list[str]:
    """Of all the numbers, by their paths and in `ravel_pytree` order."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
        + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[batch_axes:])
    ]


def flat_on_host(tree: PyTree) -> np.ndarray:
    """All the numbers, in `ravel_pytree` order."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
