"""Telling a maximum from a minimum, a saddle or an inflection, and the way off one of those.

At the root of an adjusted equation the score s is minus the adjustment, and the observed
information j need not be definite: at the unbiased estimate of a normal variance it is not, if the
mean has over half as many parameters as there are units. But the equation's slope has a further
term, which is about ssᵀ. So a root is taken as stable if j + 4ssᵀ is definite. Any other is stable
only if the steps lead back to it from a start that is moved along the direction in which that
matrix is least.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.expectations.rules import generic_direction
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.numerics import linalg
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import frozen

VISIBLE_ROUNDING = 1e-8
"""Far more than the rounding error of a log-likelihood whose terms do not cancel."""
_UNEVEN = np.sqrt([1, 5, 11, 19, 29])
"""Where differences are taken. At even steps, the rounding errors of a straight line can cancel."""
_ALONG_PATH = np.array([[0.5], [0.75], [1], [1.5]])
_SQUARINGS = 12
_LENGTH = 2.0
"""Of the move off a point, in the standard errors that the parameters would each have alone."""


def is_examined(likelihood: Likelihood) -> bool:
    """Tell whether this model's estimates are checked for minima, saddles and rounding error."""
    return likelihood.is_dense and likelihood.may_have_saddles


def is_concave(likelihood: Likelihood, position: Array) -> Array:
    """Tell whether j + 4ssᵀ is positive definite. An estimate on a boundary is exempt."""
    inverse = linalg.invert_positive(adjusted_curvature(likelihood, position)).matrix
    return ~jnp.isnan(inverse[0, 0]) | likelihood.geometry.on_boundary(position)


def way_out(curvature: Array, is_flat: Array, is_free_root: Array) -> Array:
    """Return a move along the least curved direction, or zeros if there is no need of one.

    It is needed at a position that `is_flat`, and at a root where the curvature is not definite.
    """
    inverse, is_definite = linalg.invert_shifted(curvature := frozen(curvature))
    needed = is_flat | (is_free_root & ~is_definite)
    sizes = abs(linalg.diagonal_of(curvature))
    errors = jax.lax.rsqrt(jnp.where(sizes == 0, 1, sizes))

    def squared(_: Array, matrix: Array) -> Array:
        return (matrix @ matrix) / jnp.sum(matrix**2)

    # A high power of the inverse keeps only its largest eigenvalue's direction.
    count = _SQUARINGS * any_in_batch(needed)
    power = jax.lax.fori_loop(0, count, squared, inverse / errors / errors[:, None])
    direction = power @ generic_direction(sizes)
    move = _LENGTH * errors * direction / jnp.linalg.norm(direction)
    return jnp.where(needed & jnp.all(jnp.isfinite(move)), move, 0)


def rounding_error(likelihood: Likelihood, position: Array, cov: Array | None = None) -> Array:
    """Return the log-likelihood's rounding error, from differences of the units' terms.

    They are fourth differences, over a move too short for a smooth function to show any. They are
    taken to one side, and count only if many units have them, since a kink would show in a few.
    """
    # In float32 the values are coarse even where the slopes are not.
    if position.dtype != np.float64:
        return jnp.zeros((), position.dtype)
    generic = generic_direction(position)
    move = 1e-4 * abs(position) / generic
    if cov is not None:
        scaled = generic * jax.lax.rsqrt(linalg.diagonal_of(cov))
        error = cov @ scaled * jax.lax.rsqrt(scaled @ cov @ scaled)  # one standard error
        share = jnp.minimum(1e-3, jnp.min(1e-4 * (1 + abs(position)) / abs(error)))
        move = jnp.where(share > 0, share * error, move)
    return _noise_in(jax.vmap(likelihood.logliks)(position + _UNEVEN[:, None] * move))


@jax.jit
def _noise_in(terms: Array) -> Array:
    """Estimate rounding error from the units' log-likelihoods at five nearby points, a row each."""
    weights = 1 / (_UNEVEN[:, None] - _UNEVEN + np.eye(len(_UNEVEN))).prod(1)
    noise = weights / np.linalg.norm(weights) @ terms
    noise = jnp.where(jnp.isfinite(noise), noise, 0)
    is_widespread = jnp.mean(abs(noise) > VISIBLE_ROUNDING / 100) > 0.25
    return is_widespread * jnp.sqrt(noise @ noise)


def meets_rounding_error(likelihood: Likelihood, position: Array) -> Array:
    """Tell whether rounding error is visible on the line from the start through this position.

    One place would not do: further out still, the log-likelihood is a staircase that looks flat.
    """
    start, shares = likelihood.start(), _ALONG_PATH.astype(position.dtype)
    noise = jax.lax.map(partial(rounding_error, likelihood), start + shares * (position - start))
    return jnp.any(noise > VISIBLE_ROUNDING)


def adjusted_curvature(likelihood: Likelihood, position: Array) -> Array:
    """Return the observed information plus four times the outer product of the score."""
    point = Point(likelihood, position)
    return point.observed_information + 4 * jnp.outer(point.score, point.score)
