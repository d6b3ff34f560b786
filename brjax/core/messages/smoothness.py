"""Looking for a kink or a ridge in a user's log-likelihood, where a fit ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.expectations.rules import generic_direction
from brjax.core.likelihood import Likelihood
from brjax.core.stability import meets_rounding_error
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, frozen
from brjax.numerics.linalg import diagonal_of, whiten_gram
from brjax.numerics.piecewise import sharpest_bend
from brjax.numerics.status import Status

SUSPECT = (Status.SINGULAR, Status.STALLED, Status.OUT_OF_RANGE, Status.BAD_MASS, Status.DIVERGED)
_STRETCHES = ((-0.25, 0.27), (-1, 1.1), (1, 4), (-4, -1))
"""Of the line, in standard errors. Each is searched alone, since another may hold a pole."""


def is_suspect(status: Array) -> Array:
    """Tell whether the findings might explain this status."""
    return jnp.any(status == np.array(SUSPECT, np.int32))


class Findings(NamedTuple):
    """What is true of the log-likelihood where a fit ended."""

    has_kink: Array
    has_ridge: Array
    """Whether there is a direction in which no unit's log-likelihood changes."""
    is_far: Array
    """Whether some parameter has moved far from its start."""
    is_noisy: Array
    """Whether the log-likelihood loses digits on the way, so that a jump may be rounding error."""

    def explain(self, status: Array) -> Array:
        """Return the status, or another that explains a failure better."""
        # Variances drift on the way to a curved ridge too, but the estimates stay near their start.
        has_drifted = (status == Status.DIVERGED.value) | (status == Status.OUT_OF_RANGE.value)
        is_flat = self.has_ridge & ~self.is_far & has_drifted
        cause = jnp.where(is_flat, Status.SINGULAR.value, status)
        cause = jnp.where(self.has_kink, Status.NOT_SMOOTH.value, cause)
        cause = jnp.where(self.is_noisy & self.is_far, Status.DIVERGED.value, cause)
        return jnp.where(is_suspect(status), cause, status)


def examine(likelihood: Likelihood, position: Array, is_wanted: Array) -> Findings | None:
    """Return the findings, which are all false unless they are wanted. Only the rescue has any."""
    if not (likelihood.is_users and likelihood.is_dense and likelihood.rescues):
        return None

    def score_products(position: Array) -> Array:
        return likelihood.observed(position).matrix(
            lambda unit, r, s: unit.score(r) * unit.score(s)
        )

    def look() -> Findings:
        start = likelihood.start()
        # A ridge shows near the start too, where the information has not vanished.
        early, late = jax.vmap(score_products)(
            jnp.stack([start + (position - start) / 10, position])
        )
        is_singular = ~(whiten_gram(early).smallest_pivot > jnp.finfo(start.dtype).eps ** 0.8)
        # Equal responses give equal scores too, but those grow without limit towards an edge.
        is_singular &= ~jnp.any(diagonal_of(late) > 1e6 * diagonal_of(early))
        return Findings(
            _has_kink(likelihood, position, diagonal_of(late)),
            is_singular & (likelihood.independent_units >= len(start)),
            gone_far(likelihood, position).any(),
            meets_rounding_error(likelihood, position),
        )

    search, nothing = frozen(close(look)), Findings(*[jnp.zeros((), bool)] * 4)
    return jax.lax.cond(any_in_batch(is_wanted), lambda: search(), lambda: nothing)


def gone_far(likelihood: Likelihood, position: Array) -> Array:
    """Return a mask of the parameters that are far from their start."""
    first, last = map(likelihood.space.to_reported, (likelihood.start(), position))
    return ~(abs(last - first) < 5 * jnp.maximum(abs(first), 1))


def _has_kink(likelihood: Likelihood, position: Array, squares: Array) -> Array:
    """Tell whether ℓ or its slope jumps, on a line that moves each parameter by about its error.

    `squares` are the sums of the units' squared scores.
    """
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
