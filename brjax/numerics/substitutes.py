"""What stands in for some of JAX's functions in a user's model. Each equals it to rounding error.

XLA takes ten powers for each trigamma, and its older compiler calls the C library for a logarithm.
JAX 0.12 spends about 800 operations on a beta function, and in JAX 0.10 that function has only
seven digits from an argument of 8 on. A power of zero has derivatives that are NaN.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, gammasgn

from brjax.numerics import special
from brjax.numerics.settings import HAS_OLDER_COMPILER, platform
from brjax.numerics.types import Scalar

_SHIFT = 8
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_REMAINDER = (
    -0.5, 0.3333333333333337, -0.24999999999999434, 0.19999999999975535,
    -0.16666666666809152, 0.14285714290226392, -0.12499999988229632, 0.1111111072996344,
    -0.10000000293648051, 0.09090926519529235, -0.08333341859605121, 0.07691846251495121,
    -0.07142178144931366, 0.06673746435165462, -0.06266871141028912, 0.05825070238646302,
    -0.053492389973253424, 0.054081381753003616, -0.06207496038793952, 0.05647814073538777,
    -0.02432617491821441,
)  # fmt: skip
"""Chebyshev's approximation to (log m − f)/f², in powers of f = m − 1, for m from √½ to √2."""


def _log(x: Array) -> Array:
    """From x = m 2ᵉ with m between √½ and √2.

    It has no division. XLA would store the quotients and then overwrite them with the result, and
    such a loop does not vectorise.
    """
    if not HAS_OLDER_COMPILER:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    f = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype) - 1
    even, odd = (special.horner(_LOG_REMAINDER[k::2], f * f) for k in (0, 1))
    series = f + f * f * (even + f * odd)
    regular = series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), regular, edge)


def _log1p(x: Array) -> Array:
    """log u, corrected for the rounding of u = 1 + x."""
    u = 1 + x
    moderate = (u > 0) & (u < 1e16)
    # Without the choice, XLA would simplify (1 + x) − 1 to x.
    rounding, plain = x - (jnp.where(moderate, u, 1) - 1), _log(u)
    return jnp.where(moderate, u * plain + rounding, plain) / jnp.where(moderate, u, 1)


def _sin_pi(x: Array) -> Array:
    """sin πx, for |x| ≤ ½."""
    terms = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
    return x * special.horner(terms, x * x)


def _log_gamma_above_zero(order: int, x: Array) -> Array:
    """By Stirling's series at z = x + 8, and Γ(z) = P Γ(x) with P = x (x + 1) … (x + 7)."""
    small = x < _SHIFT
    z, product = jnp.where(small, x + _SHIFT, x), x
    slope: Scalar = 1.0
    curvature: Scalar = 0.0
    third: Scalar = 0.0
    for j in range(1, _SHIFT):
        third = third * (x + j) + 3 * curvature
        curvature = curvature * (x + j) + 2 * slope
        slope = slope * (x + j) + product
        product = product * (x + j)
    r = 1 / z
    terms = [
        c * math.prod(range(2 * k + 1, 2 * k + 1 + order)) for k, c in enumerate(special.STIRLING)
    ]
    series = special.horner(terms, r * r) * r
    if order == 0:
        stirling = (z - 0.5) * _log(z) - z + special.HALF_LOG_2PI + series
        return stirling - _log(jnp.where(small, product, 1))
    if order == 1:
        return _log(z) - r * (0.5 + series) - jnp.where(small, slope / product, 0)
    if order == 2:
        shift = (slope * slope - curvature * product) / (product * product)
        return r + r * r * (0.5 + series) + jnp.where(small, shift, 0)
    shift = (third * product**2 - 3 * curvature * slope * product + 2 * slope**3) / product**3
    return -r * r * (1 + r * (1 + series)) - jnp.where(small, shift, 0)


def _log_gamma(order: int, x: Array) -> Array:
    """log |Γ| or one of its first three derivatives, by reflection below zero."""
    fraction, positive = x - jnp.round(x), x > 0
    value = _log_gamma_above_zero(order, jnp.where(positive, x, 1 - x))
    ratio = math.pi / _sin_pi(fraction)
    if order == 0:
        return jnp.where(x == jnp.inf, x, jnp.where(positive, value, _log(abs(ratio)) - value))
    cotangent = ratio * _sin_pi(0.5 - abs(fraction))
    reflected = (value - cotangent, ratio**2 - value, value - 2 * cotangent * ratio**2)
    return jnp.where(positive, value, reflected[order - 1])


def _kept(function: Callable[..., Array]) -> Callable[..., Array]:
    """Ending in a division. XLA keeps such a result, but repeats sums and products at each use."""

    def divided(*operands: Array) -> Array:
        value = function(*operands)
        return value / jnp.where(value == value, 1, value)

    return divided


@partial(jax.jit, static_argnums=1)
def _log_gamma_derivative(x: Array, order: int) -> Array:
    if order > 3:
        return jax.lax.polygamma(jnp.full_like(x, order - 1), x)
    return _kept(partial(_log_gamma, order))(x)


def _log_gamma_from(order: int, x: Array) -> Array:
    return special.tower(lambda at, more: _log_gamma_derivative(at, order + more), 1, x)[0]


_quick_log, _quick_log1p = jax.custom_jvp(jax.jit(_kept(_log))), jax.custom_jvp(jax.jit(_log1p))
_quick_log.defjvp(lambda at, change: (_quick_log(*at), change[0] / at[0]))
_quick_log1p.defjvp(lambda at, change: (_quick_log1p(*at), change[0] / (1 + at[0])))

VECTORISED: dict[str, Callable[[Array], Array]] = {
    "lgamma": partial(_log_gamma_from, 0),
    "digamma": partial(_log_gamma_from, 1),
    **({"log": _quick_log, "log1p": _quick_log1p} if HAS_OLDER_COMPILER else {}),
}
"""For float64 on a CPU, by the name of JAX's operation."""


def power(x: Array, y: Array, is_exact: bool) -> Array:
    """Return xʸ, whose derivatives at x = 0 are numbers wherever the result has any.

    Near zero xʸ is taken as c xᵐ, where m is y rounded up. For a whole y, c is 1. Otherwise the
    m-th derivative is infinite, and c is huge. Unlike infinity, that vanishes if x does not move,
    as for a dose or an entry time of zero.
    """
    x, y = jnp.broadcast_arrays(x, jnp.asarray(y).astype(jnp.result_type(x)))
    is_zero, whole = x == 0, jax.lax.stop_gradient(jnp.ceil(y))
    base, near = jnp.where(is_zero, 1, x), jnp.where(is_zero, x, 0)
    is_wide = platform() == "cpu" and x.dtype == jnp.float64
    away = _power_by_logarithm(base, y) if is_wide and not is_exact else base**y
    monomial = jnp.where(whole == 0, 1, near) * jnp.where(whole > 1, near, 1)
    monomial *= jnp.where(whole > 2, near, 1) * jnp.where(whole > 3, near, 1)
    huge = jnp.where(whole == y, 1, jnp.finfo(x.dtype).max ** 0.25).astype(x.dtype)
    return jnp.where(is_zero, jnp.where(y < 0, jnp.inf, huge * monomial), away)


def _power_by_logarithm(x: Array, y: Array) -> Array:
    size = jnp.where(x < 0, -x, x)
    is_one = ((y == 0) & (size == jnp.inf)) | ((size == 1) & ~jnp.isfinite(y))
    value = jnp.exp(jnp.where(is_one, 0, y * VECTORISED.get("log", jnp.log)(size)))
    sign = jnp.where(y == jnp.floor(y), jnp.where(y / 2 == jnp.floor(y / 2), 1, -1), jnp.nan)
    return value * jnp.where(x < 0, sign, 1)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """For a large q, log Γ(q) − log Γ(p + q) comes from Stirling's series, without cancellation."""
    p, q = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
    is_large = (p > 0) & (q >= special.STIRLING_FROM)
    w, z = jnp.where(is_large, p, 1), jnp.where(is_large, q, special.STIRLING_FROM)
    first, second = (special.polynomial(special.STIRLING, r * r) * r for r in (1 / z, 1 / (z + w)))
    by_series = first - second - (z - 0.5) * jnp.log1p(w / z) - w * (jnp.log(z + w) - 1)
    return gammaln(p) + jnp.where(is_large, by_series, gammaln(q) - gammaln(p + q))


@jax.jit
def gamma(x: Array) -> Array:
    return gammasgn(x) * jnp.exp(gammaln(x))


@jax.custom_jvp
def _log_add_exp(a: Array, b: Array) -> Array:
    """Return log(eᵃ + eᵇ). It shares one exponential with all its derivatives."""
    return jnp.where(a > b, a, b) - _log_of_larger_share(_difference(a, b))


@_log_add_exp.defjvp
def _log_add_exp_jvp(values: tuple[Array, Array], changes: tuple[Array, Array]) -> special.Pair:
    first, second = special.logistic_tails(_difference(*values))
    return _log_add_exp(*values), first * changes[0] + second * changes[1]


def _log_of_larger_share(difference: Array) -> Array:
    first, second = special.log_logistic_tails(difference)
    return jnp.where(difference > 0, first, second)


def _difference(a: Array, b: Array) -> Array:
    return jnp.where((a == b) & jnp.isinf(a), 0, a - b)


def _times_log(x: Array, y: Array) -> Array:
    """Return x log y, which is zero at x = 0, and there has no derivative that is NaN."""
    return x * jnp.log(jnp.where((x == 0) & ~((y > 0) & (y < jnp.inf)), 1, y))


def _times_log1p(x: Array, y: Array) -> Array:
    return x * jnp.log1p(jnp.where((x == 0) & ~((y > -1) & (y < jnp.inf)), 0, y))


WITH_RULES: dict[tuple[str, int], Callable[..., Array]] = {
    ("relu", 1): lambda x: jnp.maximum(x, 0),
    ("logaddexp", 2): _log_add_exp,
    ("xlogy", 2): _times_log,
    ("xlog1py", 2): _times_log1p,
}
"""For JAX's functions that have derivative rules, by their names and numbers of arguments."""
