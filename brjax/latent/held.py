"""Adaptive quadrature for a single grouping, with nodes that stay put under derivatives.

A level's effects are written Lz, where D = LLᵀ and z is standard normal. At a node z is then one
more covariate, and the derivatives of the likelihood are posterior means of the rows' own (Louis,
1982). Nothing is differentiated through the mode. That is right only if the rule is accurate, and
it serves the many drawn responses behind expectations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from brjax.latent.grouped import Grouped, floored_factor, posterior
from brjax.latent.marginal import CELLS_TOGETHER, Marginal, variance_floor
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import frozen
from brjax.numerics.linalg import times


class HeldNodes(Marginal):
    """The integral by those nodes."""

    structure: Grouped

    def by_set(self, mode: Array) -> Array:
        structure, rows = self.structure, frozen(self).expand(mode)
        dimensions, dtype = structure.dimensions, mode.dtype
        grams = structure.inner_gram(rows.weights)
        floors = variance_floor(mode) / abs(jnp.diagonal(grams, axis1=1, axis2=2)).max(0)
        factors = floored_factor(structure.inner_prior(self.psi), floors)
        # The normal approximation of z, which places the nodes.
        held = frozen(factors[0])
        sums = structure.inner_sums(rows.scores + rows.times(mode))
        identity = jnp.eye(dimensions, dtype=dtype)
        cov, log_determinants = posterior(identity, times(times(held.T, grams), held))
        centres = times(cov, times(held.T, sums[:, :, None]))
        points, log_weights = trees.cast(self.rule(self.nodes, dimensions, dtype), dtype)
        z = centres + times(
            floored_factor(cov, np.zeros(dimensions, dtype)), jnp.asarray(points[:, None, :, None])
        )

        def at_node(effects: Array) -> Array:
            heights = self.heights(self.offset + structure.inner_effects(effects))
            return structure.by_level(heights - rows.values)

        together = max(1, CELLS_TOGETHER // mode.shape[1])
        at_node = jax.checkpoint(at_node) if together < len(points) else at_node
        heights = map_chunks(at_node, trees.stored(times(factors, z)[..., 0]), together)
        heights -= jnp.sum(z[..., 0] ** 2, -1) / 2
        means = logsumexp(heights + (log_weights + jnp.sum(points**2, 1) / 2)[:, None], 0)
        return means + structure.by_level(rows.values) - log_determinants / 2
