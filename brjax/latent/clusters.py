"""The effects of independent clusters under any joint density: their modes, and a sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Completion
from brjax.numerics import trees
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.modes import Newton, find_modes

Joint = Callable[[Array], Array]
"""From effects, clusters × q, to each cluster's log density."""

_PROPOSAL_DF = 5


def slope_and_curvature(joint: Joint, effects: Array) -> tuple[Array, Array]:
    """Each cluster's gradient, and minus its Hessian."""
    slope, change = jax.linearize(jax.grad(lambda u: joint(u).sum()), effects)
    axes = jnp.eye(effects.shape[1], dtype=effects.dtype)
    return slope, -jax.vmap(lambda a: change(jnp.broadcast_to(a, effects.shape)), out_axes=2)(axes)


def cluster_modes(joint: Joint, start: Array) -> Array:
    """Without derivatives. NaN where there is none."""

    def newton(effects: Array, move: Array, _: Array) -> Newton:
        slope, curvature = slope_and_curvature(joint, effects)
        step = jnp.sum(jax.vmap(invert_shifted)(curvature)[0] * slope[:, None], 2)
        return Newton(step, jnp.sum(step * slope, 1), jnp.sum(move * slope, 1), joint(effects))

    return find_modes(newton, start, start[:, 0])[0]


def complete_clusters(joint: Callable[[Array, Array], Array], zeros: Array) -> Completion:
    """`joint(position, effects)`, sampled with t proposals around each cluster's Laplace fit."""

    def mode(position: Array) -> Array:
        return cluster_modes(lambda u: joint(position, u), zeros)

    def sampler(position: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        centre = mode(position)
        curvature = slope_and_curvature(lambda u: joint(position, u), centre)[1]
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
