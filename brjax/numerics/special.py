"""Special functions whose derivatives stay accurate far in the tails."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
Pair = tuple[Array, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Lowest power first. The rule keeps the graph of nested derivatives linear in the degree."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> Pair:
    slope = tuple(power * c for power, c in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *primals), _polynomial(slope, *primals) * tangents[0]


def _fold(x: Array) -> Array:
    """|x|, whose slope at zero agrees with the branches below, should JAX drop a custom rule."""
    return jnp.where(x > 0, x, -x)


@jax.custom_jvp
def logistic_tails(x: Array) -> Pair:
    """σ(x) and 1 − σ(x)."""
    odds = jnp.exp(-_fold(x))
    large = 1 / (1 + odds)
    small = odds * large
    return jnp.where(x > 0, large, small), jnp.where(x > 0, small, large)


@logistic_tails.defjvp
def _logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = logistic_tails(*primals)
    change = lower * upper * tangents[0]
    return (lower, upper), (change, -change)


@jax.custom_jvp
def log_logistic_tails(x: Array) -> Pair:
    """log σ(x) and log(1 − σ(x))."""
    shared = jnp.log1p(jnp.exp(-_fold(x)))
    return jnp.where(x > 0, 0, x) - shared, jnp.where(x > 0, -x, 0) - shared


@log_logistic_tails.defjvp
def _log_logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = logistic_tails(*primals)
    return log_logistic_tails(*primals), (upper * tangents[0], -lower * tangents[0])


def log_ndtr(x: Array) -> Array:
    """log Φ(x), by its asymptotic series in the lower tail."""
    edge, terms = (-10.0, 24) if x.dtype == jnp.float64 else (-5.5, 12)
    in_tail = x < edge
    far = jnp.where(in_tail, x, edge)
    series = _polynomial(_log_mills_series(terms), 1 / far**2)
    tail = series - far**2 / 2 - jnp.log(-far) - HALF_LOG_2PI
    return jnp.where(in_tail, tail, _central_log_ndtr(jnp.where(in_tail, 0, x)))


@cache
def _log_mills_series(terms: int) -> tuple[float, ...]:
    """The coefficients of log(1 − t + 3t² − 15t³ + …)."""
    series = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(terms)]
    log = [0.0]
    for k in range(1, terms):
        log.append(series[k] - sum(j * log[j] * series[k - j] for j in range(1, k)) / k)
    return tuple(log)


def _smaller_normal_tail(x: Array) -> Array:
    return erfc(_fold(x) / math.sqrt(2)) / 2


@jax.custom_jvp
def _central_log_ndtr(x: Array) -> Array:
    tail = _smaller_normal_tail(x)
    return jnp.where(x > 0, jnp.log1p(-tail), jnp.log(tail))


@jax.custom_jvp
def _inverse_mills(x: Array) -> Array:
    tail = _smaller_normal_tail(x)
    return jnp.exp(-(x**2) / 2 - HALF_LOG_2PI) / jnp.where(x > 0, 1 - tail, tail)


_central_log_ndtr.defjvps(lambda tangent, _, x: _inverse_mills(x) * tangent)
_inverse_mills.defjvps(lambda tangent, ratio, x: -ratio * (x + ratio) * tangent)


def log_gumbel_tails(x: Array) -> Pair:
    """log(1 − exp(−eˣ)) and −eˣ.

    Past x = 20, where the upper tail is exp(−5e8), eˣ continues as a line and cannot overflow.
    """
    capped = jnp.where(x > 20, 20, x)
    rate = jnp.exp(capped) * (1 + (x - capped))
    small = rate < 0.1
    coefficients = (0, -1 / 2, 1 / 24, 0, -1 / 2880, 0, 1 / 181440, 0, -1 / 9676800)
    series = x + _polynomial(coefficients, jnp.where(small, rate, 0))
    direct = jnp.log1p(-jnp.exp(-jnp.where(small, 1, rate)))
    return jnp.where(small, series, direct), -rate


def log_complement(log_probability: Array) -> Array:
    """log(1 − p) from log p."""
    return log_gumbel_tails(jnp.log(-log_probability))[0]


def log_between(lower: Pair, upper: Pair) -> Array:
    """log(F(b) − F(a)) from the log tails at a and at b, by whichever tail is the smaller."""
    high = lower[1] < upper[0]
    larger, smaller = jnp.where(high, lower[1], upper[0]), jnp.where(high, upper[1], lower[0])
    return larger + log_complement(smaller - larger)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, smooth through zero."""
    small = abs(x) < 0.1
    series = _polynomial(tuple((-1) ** k / (k + 1) for k in range(22)), jnp.where(small, x, 0))
    away = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.log1p(away) / away)


_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)
_STIRLING_FROM = 12


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def stirling_error(x: Array, order: int) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, or its derivative of the given order."""
    small = x < _STIRLING_FROM
    z = jnp.where(small, x + _STIRLING_FROM, x)
    coefficients = tuple(
        c * math.prod(-(2 * k + 1 + j) for j in range(order)) for k, c in enumerate(_STIRLING)
    )
    series = _polynomial(coefficients, 1 / z**2) / z ** (order + 1)
    # Γ(x + m) = x (x + 1) … (x + m − 1) Γ(x) brings small arguments within the series' reach.
    factors = x[..., None] + np.arange(_STIRLING_FROM, dtype=x.dtype)
    shift = _stirling(z, order) - _stirling(x, order) - _log_derivative(factors, order).sum(-1)
    return series + jnp.where(small, shift, 0)


@stirling_error.defjvp
def _stirling_error_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (x,) = primals
    return stirling_error(x, order), stirling_error(x, order + 1) * tangents[0]


def reciprocal_stirling_error(a: Array) -> Array:
    """`stirling_error` at 1/a, smooth through a = 0."""
    small = a < 1 / _STIRLING_FROM
    near = jnp.where(small, a, 0)
    return jnp.where(small, near * _polynomial(_STIRLING, near**2), stirling_error(1 / jnp.where(small, 1, a), 0))


def log_gamma(x: Array) -> Array:
    """NaN unless x is positive."""
    return _stirling(x, 0) + HALF_LOG_2PI + stirling_error(x, 0)


def digamma(x: Array) -> Array:
    return _stirling(x, 1) + stirling_error(x, 1)


def _stirling(x: Array, order: int) -> Array:
    """A derivative of (x − ½) log x − x."""
    leading = x * (jnp.log(x) - 1) if order == 0 else _log_derivative(x, order - 1)
    return leading - _log_derivative(x, order) / 2


def _log_derivative(x: Array, order: int) -> Array:
    return jnp.log(x) if order == 0 else -math.factorial(order - 1) / (-x) ** order
