"""The regularised incomplete gamma and beta functions, with derivatives of every order.

JAX has at most their first derivatives in the shape parameters. Here the smaller tail is a sum over
the nodes of a quadrature rule. The nodes stay fixed under differentiation, so the derivatives of
the sum are those of the integral. On the scale of log t or logit t both densities are log-concave,
and a tail is the density at its inner end times the integral of a function that falls from 1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from brjax.numerics.substitutes import log_beta

_NODES = 80
_FALL = 45
"""The fall in the log density beyond which a tail is left out."""


def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """Return the probabilities that a standard gamma variable is below x, and above it."""
    is_end = (x == 0) | (x == jnp.inf)
    a, t = jnp.broadcast_arrays(jnp.where(shape > 0, shape, jnp.nan), jnp.where(is_end, 1, x))
    is_upper, gap = t > a + 1, jnp.sqrt((t - a) ** 2)
    side = jnp.where(is_upper, 1, -1)
    above = 2 * _FALL / (gap + jnp.sqrt(gap**2 + 2 * _FALL * t))
    integral = _integral(
        lambda s: side * a * s - t * jnp.expm1(side * s),
        1 / (1 + gap + jnp.sqrt(t)),
        jnp.where(is_upper, above, (_FALL + t) / a),
    )
    tail = jnp.where(is_end, 0 * a, jnp.exp(a * jnp.log(t) - t - gammaln(a)) * integral)
    is_upper = jnp.where(is_end, x > 0, is_upper)
    return jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)


def beta_below(first: Array, second: Array, x: Array) -> Array:
    """Return the probability that a beta variable with these shapes is below x."""
    is_end, is_upper = (x == 0) | (x == 1), x > (first + 1) / (first + second + 2)
    a, b = jnp.where(is_upper, second, first), jnp.where(is_upper, first, second)
    a = jnp.where((a > 0) & (b > 0), a, jnp.nan)
    t = jnp.where(is_end, 0.5, jnp.where(is_upper, 1 - x, x))
    integral = _integral(
        lambda s: -a * s - (a + b) * jnp.log1p(t * jnp.expm1(-s)),
        jax.lax.rsqrt(1 + 2 * (a - (a + b) * t) ** 2 + 4 * (a + b) * t * (1 - t)),
        (_FALL - (a + b) * jnp.log1p(-t)) / a,
    )
    height = jnp.exp(a * jnp.log(t) + b * jnp.log1p(-t) - log_beta(a, b))
    tail = jnp.where(is_end, 0 * a, height * integral)
    return jnp.where(is_upper, 1 - tail, tail)


def _integral(log_integrand: Callable[[Array], Array], scale: Array, end: Array) -> Array:
    """Integrate from 0 to `end` by the trapezoid rule in u, where s = scale · exp(u − e⁻ᵘ)."""
    scale, end = jax.lax.stop_gradient((scale, end))
    spacing = (jnp.log(end / scale) + 3.7) / (_NODES - 1)
    u = spacing * jax.lax.broadcasted_iota(end.dtype, (_NODES, *end.shape), 0) - 3.6
    s = scale * jnp.exp(u - jnp.exp(-u))
    return spacing * jnp.sum(s * (1 + jnp.exp(-u)) * jnp.exp(log_integrand(s)), 0)
