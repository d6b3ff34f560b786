"""Draws from the standard distributions, each made from a fixed number of uniform numbers.

JAX's own samplers reject in a loop for each number, which is slow on a CPU, and its Poisson sampler
loses digits at large means. Each function here draws one number, and is meant for `vmap`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri, xlogy
from jax.typing import DTypeLike

from brjax.numerics.inversion import ratio_quantile
from brjax.numerics.special import expm1_ratio

_PROPOSALS = 4
"""For a gamma variable. All of them are rejected less than once in 100,000 draws."""
FOR_GAMMA = 2 * _PROPOSALS + 1
"""The uniform numbers that a gamma variable takes."""


class Sampler(eqx.Module):
    """`draw(u, *arguments)` makes one response from a vector of so many uniform numbers.

    Those of all rows are drawn together, which is far quicker than drawing from a key for each.
    """

    uniforms: int = eqx.field(static=True)
    draw: Callable[..., Array]

    def __call__(self, key: Array, *arguments: Any) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(arguments[0]))
        return self.draw(uniforms(key, (self.uniforms,), dtype), *arguments)


def uniforms(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return uniform numbers strictly between 0 and 1."""
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).eps / 4)


def poisson_quantile(u: Array, mean: Array) -> Array:
    mean = jax.lax.stop_gradient(mean)
    return ratio_quantile(
        lambda k: xlogy(k, mean) - mean - gammaln(k + 1), lambda k: mean / (k + 1), (mean,) * 3, u
    )


def binomial_quantile(u: Array, trials: Array, success: Array, failure: Array) -> Array:
    """Return the quantile, given the probabilities of both outcomes."""
    trials, success, failure = jax.lax.stop_gradient((trials, success, failure))
    # The rarer outcome is counted, so that the search is short.
    flip, rare = success > failure, jnp.minimum(success, failure)
    usual = jnp.maximum(success, failure)

    def log_mass(k: Array) -> Array:
        ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
        return ways + xlogy(k, rare) + (trials - k) * jnp.log1p(-rare)

    count = ratio_quantile(
        log_mass,
        lambda k: (trials - k) / (k + 1) * (rare / usual),
        (trials * rare, trials * rare * usual, trials * rare * usual * (usual - rare)),
        jnp.where(flip, 1 - u, u),
    )
    count = jnp.minimum(count, trials)
    return jnp.where(flip, trials - count, count)


def _log_gamma(u: Array, shape: Array) -> Array:
    """Return the logarithm of a gamma variable with mean 1. An infinite shape gives 0.

    This is Marsaglia and Tsang's (2000) method for the shape plus 1, with a power of a uniform
    number to bring the shape down again.
    """
    shape = jnp.minimum(shape, 1 / jnp.finfo(u.dtype).eps ** 2)
    d, chosen = shape + 2 / 3, jnp.zeros_like(shape)
    for proposal in range(_PROPOSALS):
        z = ndtri(u[2 * proposal])
        t = z * jax.lax.rsqrt(9 * d)
        log_cube = 3 * jnp.log1p(jnp.where(t > -1, t, 0))
        excess = z**2 / 2 + d * (log_cube - t * (3 + t * (3 + t)))
        chosen = jnp.where((t > -1) & (jnp.log(u[2 * proposal + 1]) < excess), log_cube, chosen)
    return chosen + jnp.log1p(2 / 3 / shape) + jnp.log(u[FOR_GAMMA - 1]) / shape


def gamma(u: Array, shape: Array) -> Array:
    """Return a gamma variable with mean 1."""
    return jnp.maximum(jnp.exp(_log_gamma(u, shape)), jnp.finfo(u.dtype).tiny ** 0.5)


def beta_log_odds(u: Array, a: Array, b: Array) -> Array:
    """Return the log odds of a beta variable, which takes the numbers for two gamma variables."""
    return jnp.log(a / b) + _log_gamma(u, a) - _log_gamma(u[FOR_GAMMA:], b)


def beta(u: Array, a: Array, b: Array) -> Array:
    """Return a beta variable, which rounding never makes 0 or 1."""
    limits = jnp.finfo(u.dtype)
    return jnp.clip(jax.nn.sigmoid(beta_log_odds(u, a, b)), limits.tiny**0.5, 1 - limits.epsneg)


def negative_binomial(u: Array, mean: Array, dispersion: Array) -> Array:
    """Return a Poisson count, from the first number, whose mean is times a gamma variable."""
    return poisson_quantile(u[0], mean * gamma(u[1:], 1 / dispersion))


def positive_count(u: Array, mean: Array, dispersion: Array | None, log_zero: Array) -> Array:
    """Return a Poisson or negative binomial count, given that it is not zero.

    The count is that of a Poisson process over a unit of time, whose rate may be a gamma variable.
    The time of its first event is drawn given that there is one, and then the later events.
    """
    used = -jnp.log1p(u[0] * jnp.expm1(log_zero))  # the time of the first event, times the mean
    if dispersion is None:
        return 1 + poisson_quantile(u[1], jnp.maximum(mean - used, 0))
    used *= expm1_ratio(dispersion * used)
    rate = gamma(u[2:], 1 / dispersion + 1) * (1 + dispersion) / (1 + dispersion * used)
    return 1 + poisson_quantile(u[1], rate * jnp.maximum(mean - used, 0))


def inverse_gaussian(u: Array, mean: Array, precision: Array) -> Array:
    """Return a draw from two numbers, by the method of Michael, Schucany and Haas (1976)."""
    w = mean * ndtri(u[0]) ** 2 / (2 * precision)
    ratio = 1 + w + jnp.sqrt(w * (2 + w))
    return mean * jnp.where(u[1] * (1 + ratio) < ratio, 1 / ratio, ratio)
