"""Heckman's two steps, in a selection likelihood's working coordinates."""

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.models.regression import space_of
from brjax.models.selection.regimes import Regimes, mills
from brjax.numerics.linalg import invert_positive

_NEWTON_STEPS = 6


def rough_probit(likelihood: Likelihood) -> Array:
    """For a start, plain Newton steps serve, and compile much faster than a solver."""
    space = space_of(likelihood)
    design, shares = space.designs[0], space.shares
    signs = jnp.where(likelihood.y["selected"] > 0.5, 1, -1)

    def step(_: Array, gamma: Array) -> Array:
        index = design @ gamma
        scores, slopes = jax.jvp(lambda at: mills(at, signs), (index,), (jnp.ones_like(index),))
        inverse = invert_positive(-design.T * (shares * slopes) @ design).matrix
        return gamma + jnp.nan_to_num(inverse @ (shares * scores @ design))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(design[0]))


def second_step(likelihood: Likelihood, gamma: Array) -> Array:
    """The whole position, by least squares with the Mills ratio in each regime."""
    space, y, regimes = space_of(likelihood), likelihood.y, []
    index, count = space.designs[0] @ gamma, len(space.designs) // 3
    ratio = mills(index, jnp.where(y["selected"] > 0.5, 1, -1))
    for sign, design in zip(Regimes(count).signs, space.designs[1:], strict=False):
        weights = space.shares * ((y["selected"] > 0.5) == (sign > 0))
        outcome = jnp.where(weights > 0, y["outcome"], 0)
        columns = jnp.column_stack([design, ratio])
        inverse = invert_positive(columns.T * weights @ columns).matrix
        fitted = inverse @ (outcome * weights @ columns)
        squares = (outcome - columns @ fitted) ** 2 + fitted[-1] ** 2 * ratio * (ratio + index)
        sigma = jnp.sqrt(weights @ squares / weights.sum())
        regimes.append((fitted[:-1], fitted[-1:] / sigma, sigma[None]))
    return jnp.concatenate([gamma, *(regime[k] for k in range(3) for regime in regimes)])
