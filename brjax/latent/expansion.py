"""K(θ, θ₀) for a marginal likelihood, from its second-order expansion at each of many responses.

No estimator differentiates K more than twice in either argument, so the expansion is exact for
all of them, and the integrals are differentiated only once.
"""

from typing import NamedTuple

from jax import Array

from brjax.core import moments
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
    def one(y: Array) -> list[Array]:
        mode = marginal.find_mode(position, y)
        found = moments.expand_at_once(lambda at: marginal.by_set(at, y, mode), position, 3)
        return [derivative.T for derivative in found]

    return Expansion(position, log_weights, counts, *map_chunks(one, ys, chunk))


def expected_loglik(position: Array, truth: Array, table: Expansion) -> Array:
    heights = table.at(position), table.at(truth)
    return moments.expected_loglik(*heights, table.log_weights) @ table.counts
