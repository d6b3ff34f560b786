"""K(θ, θ₀) for a marginal likelihood, from its second-order expansion at each of many responses.

No estimator differentiates K more than twice in either argument, so the expansion is exact for
all of them, and the integrals are differentiated only once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from brjax.core.expectations import moments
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
        by_set = partial(marginal.by_set, y=y, mode=mode)
        if marginal.structure.sets == 1:
            return [own[None] for own in in_reverse_mode(lambda at: by_set(at)[0], position)]
        found = moments.expand_at_once(by_set, position, 3)
        return [derivative.T for derivative in found]

    return Expansion(position, log_weights, counts, *map_chunks(one, ys, chunk))


def in_reverse_mode(function: Callable[[Array], Array], position: Array) -> list[Array]:
    """The value, gradient and Hessian, by a pass for each parameter and not for each pair."""

    def first_order(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slopes = jax.value_and_grad(function)(at)
        return slopes, (value, slopes)

    curvatures, lower = jax.jacfwd(first_order, has_aux=True)(position)
    return [*lower, curvatures]


def expected_loglik(position: Array, truth: Array, table: Expansion) -> Array:
    heights = table.at(position), table.at(truth)
    return moments.expected_loglik(*heights, table.log_weights) @ table.counts
