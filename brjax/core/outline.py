"""A user's model in two parts: kernels, and an outline that says only what shapes they have.

A fit of the outline is the same for every model with as many predictors, so it is compiled once.
"""

from collections.abc import Callable
from copy import copy
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from brjax.core.keys import NotRandom
from brjax.core.method import Method
from brjax.core.model import AbstractModel, Model
from brjax.core.runtime.compiled import Division, Outlined
from brjax.core.runtime.kernels import Kernels, NoKernel, call_kernel
from brjax.core.spaces.predictor import TracedDensity
from brjax.numerics import trees
from brjax.numerics.types import PyTree

_MOST_PREDICTORS = 6
_MOST_PARAMETERS = 100
_MOST_RESPONSES = 2**19
"""In one call. With more, compiling the whole fit repays at once."""


def division(
    model: AbstractModel,
    method: Method | None,
    responses: int,
    example: Callable[[], tuple[PyTree, ...]],
) -> Division | None:
    """For `call_compiled`. `example()` gives y, x and `init` of one data set; y may be None."""
    model = model.written
    if not model.has_kernels or (method and method.count_copies()) or responses > _MOST_RESPONSES:
        return None
    return Division(model, _outlined, example)


class _InKernel(eqx.Module):
    """Stands for one of a model's functions."""

    name: str = eqx.field(static=True)
    predictors: int | None = eqx.field(static=True)
    """None if they are the parameters themselves."""
    takes: PyTreeDef = eqx.field(static=True)
    """The types of the response, probability or key."""
    gives: tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]] = eqx.field(static=True)
    """The types of the result's leaves, and its structure."""

    def __call__(self, *arguments: PyTree) -> PyTree:
        first, second, x = arguments
        theta, random = (first, second) if self.name == "loglik" else (second, first)
        if tuple(map(_type, jax.tree.leaves(random))) != self.takes:
            raise NoKernel
        eta, x = ravel_pytree(theta)[0], jax.tree.leaves(x)
        if self.predictors is not None:
            shape = jax.ShapeDtypeStruct((self.predictors, len(eta)), eta.dtype)
            eta = call_kernel("design", (), x, [shape])[0] @ eta
        types, structure = self.gives
        found = call_kernel(self.name, list(eta), [*jax.tree.leaves(random), *x], types)
        return jax.tree.unflatten(structure, found)


def _type(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _outlined(given: Model, y: PyTree, x: PyTree, init: PyTree) -> Outlined | None:
    if init is None or trees.size(init) > _MOST_PARAMETERS:
        return None
    model = given.plain(x, init)
    likelihood = model.bind_plainly(y, x, init, None, 1 if y is None else trees.length(y))
    density, theta, one = likelihood.density, likelihood.start(), trees.take(x, 0)
    if density.loglik is None or density.expected_loglik is not None:
        return None
    try:
        y = density.any_response(theta, one) if y is None else trees.take(likelihood.y, 0)
        trace = TracedDensity(density, theta, y, one)
    except NotRandom:  # it is raised again if the method draws
        return None
    has_design = bool(jax.tree.leaves(x)) and 0 < trace.count < len(theta)
    count = trace.count if has_design else len(theta)
    if count > _MOST_PREDICTORS:
        return None
    origin, covariates = jax.ShapeDtypeStruct(theta.shape, theta.dtype), jax.tree.structure(x)

    def affine(*leaves: Array) -> tuple[Array, Array]:
        return trace.affine(jax.tree.unflatten(covariates, leaves), origin)

    def evaluate(name: str, structure: PyTreeDef, *operands: Array) -> list[Array]:
        eta, first = operands[:count], count + structure.num_leaves
        random = jax.tree.unflatten(structure, operands[count:first])
        own = jax.tree.unflatten(covariates, operands[first:])
        if has_design:
            offsets = trace.predictors(jnp.zeros(origin.shape, origin.dtype), own)
            return jax.tree.leaves(trace.evaluate(name, eta, (own, offsets), random))
        return jax.tree.leaves(trace.evaluate_plainly(name, jnp.stack(eta), own, random))

    outline = copy(model)
    functions: dict[str, Callable[..., list[Array]]] = {
        "design": lambda *leaves: [affine(*leaves)[0]]
    }
    for name, (random, result) in trace.types.items():
        functions[name] = partial(evaluate, name, jax.tree.structure(random))
        leaves, structure = jax.tree.flatten(result)
        takes, gives = (tuple(map(_type, jax.tree.leaves(own))) for own in (random, leaves))
        vars(outline)[name] = _InKernel(
            name, count if has_design else None, takes, (gives, structure)
        )
    return Outlined(outline, Kernels(functions))
