"""Adaptive quadrature for a single grouping, with nodes that stay put under derivatives.

A level's effects are written Lz, where D = LLᵀ and z is standard normal. At a node z is then one
more covariate, and the derivatives of the likelihood are posterior means of the rows' own (Louis,
1982). Nothing is differentiated through the mode. That is right only if the rule is accurate, so
it serves where brjax chooses and checks the nodes.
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
    structure: Grouped

    def by_set(self, mode: Array) -> Array:
        return self._by_rules(mode, [self.nodes])[0]

    def gain(self, nodes: int, mode: Array) -> Array:
        return jnp.subtract(*self._by_rules(mode, [nodes, self.nodes]))

    def _by_rules(self, mode: Array, sizes: list[int]) -> Array:
        """Return each level's log-likelihood by rules of these sizes, from one pass over the rows."""
        structure, rows = self.structure, frozen(self).expand(mode)
        dimensions, dtype = structure.dimensions, mode.dtype
        grams = structure.inner_gram(rows.weights)
        floors = variance_floor(mode) / abs(jnp.diagonal(grams, axis1=1, axis2=2)).max(0)
        factors = floored_factor(structure.inner_prior(self.psi), floors)
        # The normal approximation of z, which places the nodes.
        held = frozen(factors[0])
        sums = structure.inner_sums(rows.scores + rows.times(mode))
        identity = np.eye(dimensions, dtype=dtype)
        cov, log_determinants = posterior(identity, times(times(held.T, grams), held))
        centres = times(cov, times(held.T, sums[:, :, None]))
        rules = [self.rule(size, dimensions, dtype) for size in sizes]
        points, log_weights = map(np.concatenate, zip(*rules, strict=True))
        z = centres + times(
            floored_factor(cov, np.zeros(dimensions, dtype)), points[:, None, :, None]
        )

        def at_node(effects: Array) -> Array:
            heights = self.heights(self.offset + structure.inner_effects(effects))
            return structure.by_level(heights - rows.values)

        together = max(1, CELLS_TOGETHER // mode.shape[1])
        at_node = jax.checkpoint(at_node) if together < len(points) else at_node
        heights = map_chunks(at_node, trees.stored(times(factors, z)[..., 0]), together)
        heights -= jnp.sum(z[..., 0] ** 2, -1) / 2
        owners = np.repeat(np.arange(len(sizes)), [len(rule[0]) for rule in rules])
        log_weights = log_weights + np.sum(points**2, 1) / 2
        log_weights = np.where(owners == np.arange(len(sizes))[:, None], log_weights, -np.inf)
        means = logsumexp(heights + log_weights[:, :, None], 1)
        return means + structure.by_level(rows.values) - log_determinants / 2
