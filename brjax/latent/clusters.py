"""The effects of independent clusters under any joint density: their structure, and a sampler."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.likelihood import Completion
from brjax.latent.marginal import Marginal, RowDerivatives, Structure
from brjax.numerics import trees
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.elimination import eliminate
from brjax.numerics.implicit import close
from brjax.numerics.linalg import Inverse, invert_positive, invert_shifted
from brjax.numerics.special import HALF_LOG_2PI

_PROPOSAL_DF = 5


class Flat(Structure):
    """Each row is a cluster, whose log-likelihood includes the density of its effects.

    The effects then have no prior of their own, which is the limit as D grows without bound.
    """

    effects: int = eqx.field(static=True)
    """The number in each cluster."""

    @property
    def dimensions(self) -> int:
        return self.effects

    def by_level(self, values: Array) -> Array:
        return values

    def spread(self, values: Array) -> Array:
        return values

    def covariances(self, weights: Array) -> Inverse:
        """Return the inverse of each cluster's curvature, with the clusters on the first axis."""
        return jax.vmap(invert_positive, 2)(weights)

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        return jnp.sum(self.covariances(weights).matrix * right.T[:, None], 2).T

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        return self.covariances(weights).log_determinant - 2 * self.effects * HALF_LOG_2PI

    def roots(self, psi: Array, weights: Array) -> Array:
        covariances = self.covariances(weights).matrix
        if self.effects > 3:
            return jax.vmap(lambda cov: eliminate(cov).factor, out_axes=2)(covariances)
        return jax.vmap(semidefinite_factor)(covariances).T

    def newton_step(
        self, psi: Array, rows: RowDerivatives, effects: Array, dual: Array, is_far: Array | None
    ) -> tuple[Array, Array]:
        inverses, _ = jax.vmap(invert_shifted, 2)(rows.weights)
        return jnp.sum(inverses * rows.scores.T[:, None], 2).T, jnp.zeros_like(dual)


def flat_marginal(joint: Callable[[Array], Array], zeros: Array, **settings: Any) -> Marginal:
    """Return the integral of `joint(effects)`. Effects are like `zeros`: a column a cluster."""
    effects, clusters = zeros.shape
    structure = Flat(np.arange(clusters), np.ones(clusters, zeros.dtype), clusters, effects)
    return Marginal(close(joint, zeros), zeros, structure, zeros[:1, :0], **settings)


def complete_clusters(joint: Callable[[Array, Array], Array], zeros: Array) -> Completion:
    """`joint(position, effects)`, sampled with t proposals around each cluster's Laplace fit."""

    def marginal_at(position: Array) -> Marginal:
        return flat_marginal(lambda effects: joint(position, effects.T), zeros.T)

    def mode(position: Array) -> Array:
        return marginal_at(position).find_mode().T

    def sampler(position: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        centre = mode(position)
        curvature = jnp.moveaxis(marginal_at(position).expand(centre.T).weights, 2, 0)
        factor = jax.vmap(lambda c: semidefinite_factor(invert_positive(c).matrix))(curvature)

        def log_ratio(effects: Array) -> Array:
            gap = effects - centre
            square = jnp.sum(curvature * gap[:, None] * gap[:, :, None], (1, 2))
            proposal = -(_PROPOSAL_DF + gap.shape[1]) / 2 * jnp.log1p(square / _PROPOSAL_DF)
            return joint(position, effects) - proposal

        def step(key: Array, effects: Array) -> tuple[Array, Array]:
            (count, q), keys = zeros.shape, jax.random.split(key)
            normals = jax.random.normal(keys[0], (count, q + _PROPOSAL_DF), zeros.dtype)
            t = normals[:, :q] / jnp.sqrt(jnp.mean(normals[:, q:] ** 2, 1, keepdims=True))
            proposed = centre + jnp.sum(factor * t[:, None], 2)
            threshold = -jax.random.exponential(keys[1], (count,), zeros.dtype)
            accepted = log_ratio(proposed) - log_ratio(effects) > threshold
            return trees.select(accepted, proposed, effects), accepted.mean(dtype=zeros.dtype)

        return step

    return Completion(lambda position, effects: joint(position, effects).sum(), mode, sampler)
