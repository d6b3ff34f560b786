"""A function of an estimate, with its covariance by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.messages.mistakes import guarded
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.settings import tracing
from brjax.numerics.types import AnyArray, PyTree


class Derived(NamedTuple):
    """The function's values, with their sampling errors and their Monte Carlo errors."""

    values: PyTree
    se: PyTree
    cov: Array | None
    mc_se: PyTree
    mc_cov: Array | None
    uses_strata: Array
    """Whether the function depends on a parameter that the covariance leaves out."""
    slopes: Array
    """The gradient of each value, in the parameters of the covariance."""


@tracing()
def delta_method(
    function: Callable[[PyTree], PyTree],
    params: PyTree,
    cov: PyTree,
    mc_cov: Array | None,
    correct: bool,
) -> Derived:
    """`cov` may be that of the first parameters alone. What depends on the rest has no error."""
    flat, unravel = ravel_pytree(params)

    def values_at(at: Array) -> PyTree:
        found = guarded("f", function, "params")(unravel(at))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, flat.dtype), found)

    def shared_alone(first: Array) -> Array:
        return ravel_pytree(values_at(flat.at[: len(cov)].set(first)))[0]

    values, unravel_values = ravel_pytree(values_at(flat))
    if not len(values):
        raise ValueError("`f` must return a number, an array or a pytree of them.")
    first = flat[: len(cov)]
    slopes = jax.jacfwd(shared_alone)(first)
    uses_strata = jnp.zeros(len(values), bool)
    if len(cov) < len(flat):
        own = jnp.sqrt(jnp.arange(2, len(flat) + 2, dtype=flat.dtype)).at[: len(cov)].set(0)
        uses_strata = jax.jvp(lambda at: ravel_pytree(values_at(at))[0], (flat,), (own,))[1] != 0
    if correct:
        curvature = jax.jacfwd(jax.jacfwd(shared_alone))(first)
        terms = curvature * jnp.where(jnp.isnan(cov) & (curvature == 0), 0, cov)
        values = jnp.where(uses_strata, jnp.nan, values - terms.sum((1, 2)) / 2)

    def spread(matrix: AnyArray) -> tuple[PyTree, Array | None]:
        missing = jnp.isnan(matrix)
        unknown = uses_strata | jnp.any((slopes != 0) & jnp.diagonal(missing), 1)
        half = slopes @ jnp.where(missing, 0, matrix)
        variances = jnp.sum(half * slopes, 1)
        errors = jnp.sqrt(jnp.where(variances <= 0, 1, variances)) * ~(variances <= 0)
        errors = unravel_values(jnp.where(unknown, jnp.nan, errors))
        if len(values) > DENSE_LIMIT:
            return errors, None
        return errors, jnp.where(unknown | unknown[:, None], jnp.nan, half @ slopes.T)

    mc_se, mc_cov = (None, None) if mc_cov is None else spread(mc_cov)
    return Derived(unravel_values(values), *spread(cov), mc_se, mc_cov, uses_strata.any(), slopes)
