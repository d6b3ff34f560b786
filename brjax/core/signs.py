"""Choosing among an estimate's mirror images, where the likelihood cannot.

Many densities are even in a parameter, as JAX's normal is in its scale, and with a symmetric prior
whatever multiplies a random effect may change sign. A long step can pass over zero to the other
side.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, frozen, result_shapes
from brjax.numerics.status import succeeded


def oriented(likelihood: Likelihood, fit: Fit, start: Array) -> Fit:
    """Return the fit with the start's sign in each parameter whose sign no unit can tell."""
    space, geometry = likelihood.space, likelihood.geometry
    if not (likelihood.is_users and likelihood.is_dense):
        return fit
    params, first = frozen((space.to_reported(fit.position), space.to_reported(start)))
    # An estimate that is zero but for rounding error would pass for its own mirror image.
    variances = 0.0 if fit.cov is None else frozen(space.report_errors(fit.cov)[1])
    has_sign = succeeded(fit.status) & (params**2 > 1e-6 * variances)
    candidates = _candidates(likelihood, jnp.where(has_sign, params * first, 0))

    def logliks(mask: Array) -> Array:
        position = space.to_working(jnp.where(mask, -params, params))
        terms = jnp.where(geometry.contains(position), likelihood.logliks(position), jnp.nan)
        return terms if likelihood.weights is None else terms * (likelihood.weights != 0)

    mask = _reflection(frozen(close(logliks, candidates[0])), candidates)

    def mirrored(fit: Fit) -> Fit:
        signs = jnp.where(mask, -1, 1).astype(start.dtype)[:, None]
        mirror = space.to_working(signs * space.to_reported(jnp.eye(len(mask), dtype=start.dtype)))
        cov, mc_cov = jax.tree.map(lambda matrix: mirror @ matrix @ mirror.T, (fit.cov, fit.mc_cov))
        turned = fit._replace(position=mirror @ fit.position, cov=cov, mc_cov=mc_cov)
        return trees.select(mask.any(), turned, fit)

    return jax.lax.cond(any_in_batch(mask), mirrored, lambda fit: fit, fit)


def _candidates(likelihood: Likelihood, agreement: Array) -> Array:
    """Return masks of parameters that may change sign together, the largest sets first."""
    sizes = [leaf.size for leaf in jax.tree.leaves(likelihood.geometry.template)]
    leaves = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)
    opposed = leaves & (jnp.sum(leaves * agreement, 1, keepdims=True) < 0)
    singly = (agreement < 0) & jnp.eye(len(agreement), dtype=bool)
    return jnp.concatenate([jnp.stack([agreement < 0, opposed.any(0)]), opposed, singly])


def _reflection(logliks: Callable[[Array], Array], candidates: Array) -> Array:
    """Return the union of those masks, taken in turn, that change no unit's log-likelihood."""
    none = jnp.zeros_like(candidates[0])
    blank = trees.zeros(result_shapes(logliks, none))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, untried, mask, reference = state
        chosen = jnp.argmax(untried)
        trial = mask | (candidates[chosen] & untried[chosen] & (passes > 0))
        terms = logliks(trial)
        reference = jnp.where(passes == 0, terms, reference)
        slack = 1e3 * jnp.finfo(terms.dtype).eps * (1 + abs(reference))
        mask = jnp.where(jnp.all(abs(terms - reference) <= slack), trial, mask)
        untried &= (jnp.arange(len(untried)) != chosen) | (passes == 0)
        return passes + 1, untried & ~jnp.any(candidates & mask, 1), mask, reference

    state: tuple[Array, ...] = jnp.zeros((), jnp.int32), candidates.any(1), none, blank
    return jax.lax.while_loop(lambda state: any_in_batch(state[1]), advance, state)[2]
