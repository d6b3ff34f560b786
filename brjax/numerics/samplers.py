"""Draws from the standard distributions, by means whose cost is small and bounded.

JAX's own samplers reject in a loop for each number, which is slow on a CPU, and its Poisson sampler
loses digits at large means. Each function here draws one number, and is meant for `vmap`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri, xlogy

from brjax.numerics.inversion import ratio_quantile
from brjax.numerics.special import expm1_ratio

_PROPOSALS = 4
"""For a gamma variable. All of them are rejected less than once in 100,000 draws."""
GAMMA_UNIFORMS = 2 * _PROPOSALS + 1


def uniforms(key: Array, count: int, like: Array) -> Array:
    """Return uniform numbers strictly between 0 and 1, in the type of `like`."""
    return jax.random.uniform(key, (count,), like.dtype, minval=jnp.finfo(like.dtype).eps / 4)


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


def log_gamma_variable(u: Array, shape: Array) -> Array:
    """Return the logarithm of a gamma variable with mean 1, from `GAMMA_UNIFORMS` uniform numbers.

    This is Marsaglia and Tsang's (2000) method for the shape plus 1, with a power of a uniform
    number to bring the shape down again. An infinite shape gives 0.
    """
    shape = jnp.minimum(shape, 1 / jnp.finfo(u.dtype).eps ** 2)
    d, z = shape + 2 / 3, ndtri(u[:_PROPOSALS])
    t = z / jnp.sqrt(9 * d)
    log_cube = 3 * jnp.log1p(jnp.where(t > -1, t, 0))
    excess = z**2 / 2 + d * (log_cube - t * (3 + t * (3 + t)))
    is_accepted = (t > -1) & (jnp.log(u[_PROPOSALS:-1]) < excess)
    chosen = log_cube[0]
    for proposal in reversed(range(_PROPOSALS)):
        chosen = jnp.where(is_accepted[proposal], log_cube[proposal], chosen)
    return chosen + jnp.log1p(2 / 3 / shape) + jnp.log(u[-1]) / shape


def gamma(key: Array, shape: Array) -> Array:
    """Return a gamma variable with mean 1."""
    logarithm = log_gamma_variable(uniforms(key, GAMMA_UNIFORMS, shape), shape)
    return jnp.maximum(jnp.exp(logarithm), jnp.finfo(shape.dtype).tiny ** 0.5)


def beta_log_odds(key: Array, a: Array, b: Array) -> Array:
    """Return the log odds of a beta variable."""
    u = uniforms(key, 2 * GAMMA_UNIFORMS, a).reshape(2, -1)
    first, second = jax.vmap(log_gamma_variable)(u, jnp.stack([a, b]))
    return jnp.log(a / b) + first - second


def beta(key: Array, a: Array, b: Array) -> Array:
    """Return a beta variable, which rounding never makes 0 or 1."""
    limits = jnp.finfo(a.dtype)
    return jnp.clip(jax.nn.sigmoid(beta_log_odds(key, a, b)), limits.tiny**0.5, 1 - limits.epsneg)


def negative_binomial(key: Array, mean: Array, dispersion: Array) -> Array:
    """Return a Poisson count whose mean is multiplied by a gamma variable."""
    u = uniforms(key, GAMMA_UNIFORMS + 1, mean)
    return poisson_quantile(u[0], mean * jnp.exp(log_gamma_variable(u[1:], 1 / dispersion)))


def positive_count(key: Array, mean: Array, dispersion: Array, log_zero: Array) -> Array:
    """Return a negative binomial count given that it is not zero, whose log probability is given.

    The count is that of a mixed Poisson process over a unit of time. The time of its first event
    is drawn given that there is one, and then the events in the time that is left.
    """
    u = uniforms(key, GAMMA_UNIFORMS + 2, mean)
    hazard = -jnp.log1p(u[0] * jnp.expm1(log_zero))
    used = hazard * expm1_ratio(dispersion * hazard)  # the time of the first event, times the mean
    rate = jnp.exp(log_gamma_variable(u[2:], 1 / dispersion + 1)) * (1 + dispersion)
    return 1 + poisson_quantile(u[1], rate * jnp.maximum(mean - used, 0) / (1 + dispersion * used))


def inverse_gaussian(key: Array, mean: Array, precision: Array) -> Array:
    """Return a draw by the method of Michael, Schucany and Haas (1976)."""
    u = uniforms(key, 2, mean)
    w = mean * ndtri(u[0]) ** 2 / (2 * precision)
    ratio = 1 + w + jnp.sqrt(w * (2 + w))
    return mean * jnp.where(u[1] * (1 + ratio) < ratio, 1 / ratio, ratio)
