"""Telling a fit that failed on a kink or a ridge in a user's log-likelihood from other failures."""

from copy import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement
from brjax.core.estimates.estimate import Fit
from brjax.core.expectations.rules import generic_direction
from brjax.core.likelihood import Likelihood
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import DENSE_LIMIT, close, frozen
from brjax.numerics.linalg import whiten_gram
from brjax.numerics.piecewise import sharpest_bend
from brjax.numerics.status import Status, code

SUSPECT = (Status.SINGULAR, Status.STALLED, Status.OUT_OF_RANGE, Status.BAD_MASS, Status.DIVERGED)
_STRETCHES = ((-0.25, 0.27), (-1, 1.1), (1, 4), (-4, -1))
"""Of the line, in standard errors. Each is searched alone, since another may hold a pole."""


def diagnosed(likelihood: Likelihood, fit: Fit) -> Array:
    """The fit's status, or `NOT_SMOOTH` or `SINGULAR` if that explains its failure."""
    density = likelihood.density
    is_users = density.agreement is Agreement.CLAIMED and density.loglik is not None
    is_dense = likelihood.geometry.shared == likelihood.size <= DENSE_LIMIT
    if not (is_users and is_dense and likelihood.attempt.handles_failures):
        return fit.status
    suspect = jnp.any(fit.status == np.array(SUSPECT, np.int32))
    search = frozen(
        close(lambda: jnp.stack([own(likelihood, fit.position) for own in (_has_kink, _has_ridge)]))
    )
    kinked, flat = jax.lax.cond(any_in_batch(suspect), lambda: search(), lambda: jnp.zeros(2, bool))
    status = jnp.where(
        (fit.status == Status.DIVERGED.value) & flat, code(Status.SINGULAR), fit.status
    )
    return jnp.where(suspect & kinked, code(Status.NOT_SMOOTH), status)


def _has_ridge(likelihood: Likelihood, position: Array) -> Array:
    """Variances grow on the way to a curved ridge too, but the estimates stay near their start.

    Along a ridge no unit's log-likelihood changes, there or anywhere else.
    """
    start = likelihood.start()
    first, last = map(likelihood.space.to_reported, (start, position))
    sums = likelihood.observed(start + (position - start) / 10)
    products = sums.matrix(lambda unit, r, s: unit.score(r) * unit.score(s))
    is_singular = ~(whiten_gram(products).smallest_pivot > jnp.finfo(start.dtype).eps ** 0.8)
    is_near = jnp.all(abs(last - first) < 5 * jnp.maximum(abs(first), 1))
    return is_singular & is_near & (likelihood.independent_units >= len(start))


def _has_kink(likelihood: Likelihood, position: Array) -> Array:
    """Whether ℓ or its slope jumps, on a line that moves each parameter by about its error."""
    space = copy(likelihood.space)
    space.vectorises = False  # this seldom runs, so it should be quick to compile
    likelihood = likelihood.in_space(space)
    sums = likelihood.observed(position)
    squares = sums.matrix(lambda unit, r, s: unit.score(r) * unit.score(s)).diagonal()
    errors = jnp.where(squares > 0, jax.lax.rsqrt(squares), jnp.maximum(abs(position), 1) / 10)
    errors = jnp.minimum(errors, jnp.maximum(abs(position), 1))
    shares = generic_direction(position)
    direction = errors * shares / np.linalg.norm(shares)

    def value_and_slope(distance: Array) -> Array:
        moved = position + distance * direction
        return jnp.stack(jax.jvp(likelihood.loglik, (moved,), (direction,)))

    def jumps(ends: Array) -> Array:
        _, first, last = sharpest_bend(value_and_slope, ends[0], ends[1], likelihood.chunk())
        noise = 1e-3 + 256 * jnp.finfo(position.dtype).eps * (len(position) + likelihood.count)
        # At a pole the differences grow, and on a steep smooth curve they vanish.
        return (last > noise) & (last < 4 * first) & (last > first / 1000)

    # Beside a pole the line is so short that rounding error makes steps in it.
    is_resolved = jnp.all(errors > jnp.finfo(position.dtype).eps ** 0.6 * abs(position))
    return is_resolved & jnp.any(jax.lax.map(jumps, jnp.array(_STRETCHES, position.dtype)))
