"""K(θ, θ₀) for a marginal likelihood, from its second-order expansion at each of many responses.

No estimator differentiates K more than twice in either argument, so the expansion is exact for
all of them, and the integrals are differentiated only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.latent.marginal import Marginal
from brjax.numerics.chunks import map_chunks


class Expansion(NamedTuple):
    """Responses with weights wⱼ such that, in each set, E f(y) ∝ Σ wⱼ exp ℓ(yⱼ) f(yⱼ)."""

    origin: Array
    log_weights: Array
    """Responses × sets."""
    counts: Array
    """How many times each set counts."""
    values: Array
    slopes: Array
    curvatures: Array

    def at(self, position: Array) -> Array:
        move = position - self.origin
        return self.values + (self.slopes + self.curvatures @ move / 2) @ move


def expand(
    marginal: Marginal, position: Array, ys: Array, log_weights: Array, counts: Array, chunk: int
) -> Expansion:
    def one(y: Array) -> tuple[Array, Array, Array]:
        mode = marginal.find_mode(position, y)

        def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
            slopes, values = jax.jacfwd(
                lambda at: (marginal.by_set(at, y, mode),) * 2, has_aux=True
            )(at)
            return slopes, (values, slopes)

        curvatures, lower = jax.jacfwd(first, has_aux=True)(position)
        return *lower, curvatures

    return Expansion(position, log_weights, counts, *map_chunks(one, ys, chunk))


def expected_loglik(position: Array, truth: Array, table: Expansion) -> Array:
    mass = jax.nn.softmax(table.log_weights + table.at(truth), 0)
    return jnp.sum(mass * table.at(position), 0) @ table.counts
