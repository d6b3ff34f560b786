"""Kernels: a user's function with its derivatives, compiled apart from the fit that calls it.

In a traced fit a kernel is one operation, of which only the shapes are known. Differentiating it
gives another kernel, with all partial derivatives of one more order. So a fit needs few of them,
and all methods need the same.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from brjax.core.runtime.programs import Part
from brjax.numerics import trees
from brjax.numerics.partials import partials
from brjax.numerics.settings import tracing
from brjax.numerics.vectorised import vectorised

Shape = tuple[int, ...]
_SEVERAL = 2**10
"""With so many evaluations of derivatives, `vectorised` repays its compiling."""
_MANY = 2**15
"""With so many evaluations in each of many calls, optimising repays."""

kernel_p = Primitive("kernel")
kernel_p.multiple_results = True


class NoKernel(Exception):
    """The fit does something with a function that a kernel cannot stand for."""


class Kernel(NamedTuple):
    """Operands have the same number of batch axes first, each of length 1 where it is shared."""

    name: str
    predictors: int
    """How many of the first operands are."""
    shapes: tuple[Shape, ...]
    """Of the operands for one unit, as are the `results`."""
    results: tuple[jax.ShapeDtypeStruct, ...]
    moving: tuple[int, ...] = ()
    """The operands in which it is differentiated."""
    order: int = 0

    @property
    def derivatives(self) -> list[tuple[int, ...]]:
        """The operands of each, lowest order first."""
        orders = range(self.order + 1)
        return [index for n in orders for index in combinations_with_replacement(self.moving, n)]

    def covers(self, other: "Kernel") -> bool:
        """Whether its first results are the other's."""
        alike = self.name == other.name and (other.order == 0 or self.moving == other.moving)
        return alike and self.order >= other.order

    def batch(self, operands: Sequence[Array | ShapedArray]) -> Shape:
        count = operands[0].ndim - len(self.shapes[0])
        return np.broadcast_shapes(*(operand.shape[:count] for operand in operands))


def call_kernel(
    name: str,
    predictors: Sequence[Array],
    others: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    operands = [*predictors, *others]
    kernel = Kernel(name, len(predictors), tuple(map(jnp.shape, operands)), tuple(results))
    return kernel_p.bind(*operands, kernel=kernel)


def _result_types(*operands: ShapedArray, kernel: Kernel) -> list[ShapedArray]:
    batch = kernel.batch(operands)
    types = [jax.core.ShapedArray(batch + own.shape, own.dtype) for own in kernel.results]
    return types * len(kernel.derivatives)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, kernel: Kernel
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moved = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero and trees.is_float(t)]
    if not moved:
        values = kernel_p.bind(*primals, kernel=kernel)
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    first, *further = kernel.results
    if further or first.shape or not trees.is_float(first) or any(kernel.shapes[k] for k in moved):
        raise NoKernel
    predictors = range(kernel.predictors if moved[0] < kernel.predictors else 0)
    moving = tuple(sorted({*kernel.moving, *predictors, *moved}))
    higher = kernel._replace(moving=moving, order=kernel.order + 1)
    found = dict(zip(higher.derivatives, kernel_p.bind(*primals, kernel=higher), strict=True))

    def change(index: tuple[int, ...]) -> Array:
        terms = [found[tuple(sorted((*index, k)))] * tangents[k] for k in moved]
        return sum(terms[1:], terms[0]).astype(first.dtype)

    return [found[index] for index in kernel.derivatives], list(map(change, kernel.derivatives))


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, kernel: Kernel
) -> tuple[list[Array], list[int]]:
    leading = [
        jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    values = kernel_p.bind(*leading, kernel=kernel)
    return values, [0] * len(values)


kernel_p.def_abstract_eval(_result_types)
ad.primitive_jvps[kernel_p] = _jvp
batching.primitive_batchers[kernel_p] = _batch


class Kernels:
    """One model's functions, each from a list of arrays to a list, and their programs so far."""

    def __init__(self, functions: dict[str, Callable[..., list[Array]]]) -> None:
        self._functions, self._lock = functions, threading.Lock()
        self._programs: dict[Hashable, dict[Kernel, Part]] = {}

    def run(self, kernel: Kernel, single: bool, *operands: Array) -> list[Array]:
        """The results may go on to derivatives of higher orders."""
        with self._lock:
            key = single, *((operand.shape, operand.dtype) for operand in operands)
            programs = self._programs.setdefault(key, {})
            known = next((own for own in programs if own.covers(kernel)), kernel)
            if known not in programs:
                is_quick = math.prod(kernel.batch(operands)) < _MANY * (64 if single else 1)
                programs[known] = Part(self._over_batch(kernel), is_quick)
        return programs[known](*operands)

    def _over_batch(self, kernel: Kernel) -> Callable[..., list[Array]]:
        def evaluate(*operands: Array) -> list[Array]:
            batch = kernel.batch(operands)
            function: Any = partial(_with_derivatives, self._functions[kernel.name], kernel)
            function = (
                vectorised(function) if math.prod(batch) >= _SEVERAL and kernel.order else function
            )
            for axis in reversed(range(len(batch))):
                is_shared = [operand.shape[axis] < batch[axis] for operand in operands]
                function = jax.vmap(function, [None if own else 0 for own in is_shared])
            own = [
                a.squeeze([axis for axis, size in enumerate(batch) if a.shape[axis] < size])
                for a in operands
            ]
            with tracing():
                return function(*own)

        return evaluate


def _with_derivatives(
    function: Callable[..., list[Array]], kernel: Kernel, *operands: Array
) -> list[Array]:
    def of_moving(at: tuple[Array, ...]) -> Array:
        moved = dict(zip(kernel.moving, at, strict=True))
        return function(*(moved.get(k, operand) for k, operand in enumerate(operands)))[0]

    if not kernel.order:
        return function(*operands)
    found = partials(of_moving, tuple(operands[k] for k in kernel.moving), kernel.order)
    return [found[tuple(map(kernel.moving.index, own))] for own in kernel.derivatives]
