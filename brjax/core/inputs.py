"""Checking the array layer's arguments, once, in plain Python."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.options import is_traced
from brjax.numerics.types import AnyArray, PyTree

MAX_DRAWN_VALUES = 2**27


class FitData(NamedTuple):
    """The arrays that define one fit. All but `y` may be None."""

    y: PyTree
    x: PyTree
    weights: PyTree
    init: PyTree


def check_model(model: object) -> None:
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"`model` must be a Model, EstimatingEquations or a built-in model, not {model!r}. "
            "Wrap a log-likelihood as brjax.Model(loglik)."
        )


def specialised(model: AbstractModel, method: Method, x: PyTree) -> AbstractModel:
    return model.specialise(x) if method.expectation_order() else model


def as_arrays(tree: PyTree, argument: str) -> PyTree:
    """The pytree with an array at every leaf. A list of plain numbers counts as one array."""

    def is_numbers(node: object) -> bool:
        if not isinstance(node, list) or not node:
            return False
        return isinstance(node[0], int | float | np.generic) or is_numbers(node[0])

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.Array):
            return _without_explicit_sharding(leaf)
        if type(leaf) is float:  # it stays weakly typed
            return leaf
        if np.ma.is_masked(leaf):
            raise ValueError(f"`{argument}` has masked values. Drop them, or give them weight 0.")
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"`{argument}` must hold real numbers, not {array.dtype} values.")
        return array

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def _without_explicit_sharding(array: Array) -> Array:
    """Leave it to the compiler to spread the work, which JAX's explicit meshes would not.

    A traced array cannot change its mesh, so every device gets all of it.
    """
    if not jax.typeof(array).sharding.mesh.explicit_axes:
        return array
    if is_traced(array):
        return jax.sharding.reshard(array, jax.typeof(array).sharding.update(spec=jax.P()))
    sharding: Any = array.sharding
    automatic = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(array, jax.NamedSharding(automatic, sharding.spec))


def count_units(y: PyTree, x: PyTree, weights: Array | None = None) -> int:
    if not jax.tree.leaves(y):
        raise ValueError("`y` holds no data.")
    if weights is not None and np.ndim(weights) != 1:
        raise ValueError(f"`weights` must have one axis, not shape {np.shape(weights)}.")
    return common_length({"y": y, "x": x, "weights": weights}, {})


def common_length(single: dict[str, PyTree], batched: dict[str, PyTree]) -> int:
    """Of the arguments' axes over the units. In the `batched` ones that is the second."""
    lengths = {}
    for axis, arguments in ((1, batched), (0, single)):
        for argument, tree in arguments.items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                label, shape = argument + jax.tree_util.keystr(path), np.shape(leaf)
                if len(shape) <= axis or 0 in shape[: axis + 1]:
                    axes = "replicates and then units" if axis else "units"
                    raise ValueError(f"`{label}` has shape {shape}, but must run over {axes}.")
                lengths[label] = shape[axis]
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The numbers of units differ: {lengths}.")
    return next(iter(lengths.values()))


def repeated_rows(weights: AnyArray | None, copies: int) -> np.ndarray | None:
    """The rows that whole-number frequencies stand for, if their values can be seen."""
    if weights is None or isinstance(weights, jax.core.Tracer):
        return None
    weights = np.asarray(weights, float)
    if not np.all(np.isfinite(weights) & (weights >= 0) & (weights == np.round(weights))):
        return None
    check_draws(copies, int(weights.sum()))
    return np.repeat(np.arange(len(weights)), weights.astype(int)) if weights.any() else None


def check_draws(replicates: int, values: int) -> None:
    if replicates * values > MAX_DRAWN_VALUES:
        raise ValueError(
            f"{replicates:,} replicates of {values:,} values each exceed the limit of "
            f"{MAX_DRAWN_VALUES:,} simulated values. Lower `replicates`."
        )
