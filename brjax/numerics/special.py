"""Special functions whose derivatives stay accurate far in the tails."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
Pair = tuple[Array, Array]
_PIVOT = 4.0


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def tower(derivative: Callable[[Array, int], Array], count: int, x: Array) -> tuple[Array, ...]:
    """The first `count` values of `derivative(x, order)`.

    Nested derivatives in any directions then evaluate each order once. Plain autodiff would double
    the function's graph at every level, and the time to compile it.
    """
    return tuple(derivative(x, order) for order in range(count))


@tower.defjvp
def _tower_jvp(
    derivative: Callable[..., Array], count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    values = tower(derivative, count + 1, *primals)
    return values[:-1], tuple(value * tangents[0] for value in values[1:])


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of one number, as a `tower`."""

    @partial(jax.jit, static_argnums=1)
    def derivative(x: Array, order: int) -> Array:
        if order == 0:
            return function(x)
        return jax.jvp(lambda at: derivative(at, order - 1), (x,), (jnp.ones_like(x),))[1]

    return wraps(function)(lambda x: tower(derivative, 1, x)[0])


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """Lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient if coefficient else total * x
    return total


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """`horner`, as a `tower`."""

    def derivative(x: Array, order: int) -> Array:
        terms = [math.perm(power, order) * c for power, c in enumerate(coefficients)][order:]
        return horner(terms or [0.0], x)

    return tower(derivative, 1, x)[0]


def log1p_near(x: Array) -> Array:
    """log(1 + x) for x from −½ to 1. Unlike the C library's logarithm, this vectorises on a CPU."""
    s = x / (2 + x)
    series = [2 / (2 * k + 1) for k in range(16 if x.dtype == jnp.float64 else 8)]
    # Four short sums, which a processor works on at once.
    square = s * s
    fourth = square * square
    a, b, c, d = (horner(series[k::4], fourth * fourth) for k in range(4))
    return s * ((a + b * square) + (c + d * square) * fourth)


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
    shared = log1p_near(jnp.exp(-_fold(x)))
    return jnp.where(x > 0, 0, x) - shared, jnp.where(x > 0, -x, 0) - shared


@log_logistic_tails.defjvp
def _log_logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = logistic_tails(*primals)
    return log_logistic_tails(*primals), (upper * tangents[0], -lower * tangents[0])


def log_ndtr(x: Array) -> Array:
    """log Φ(x)."""
    return _normal_ratios(x)[0]


@jax.custom_jvp
@jax.jit
def _normal_ratios(x: Array) -> tuple[Array, ...]:
    """log Φ, the inverse Mills ratio m, and the next two ratios of Φ's repeated integrals.

    Their derivatives are products of themselves, without the cancellation in x + m. At −|x| they
    are the first three levels of Laplace's continued fraction.
    """
    t = _fold(x)
    inverse = 1 / (t + _PIVOT)
    second = inverse * horner(_fraction_series(x.dtype == jnp.float64), 1 - 2 * _PIVOT * inverse)
    first = 1 / (t + 2 * second)
    log_density = -t * t / 2 - HALF_LOG_2PI
    lower = (log_density - jnp.log(t + first), t + first, first, second)
    smaller = jnp.exp(log_density) / (t + first)
    ratio = smaller * (t + first) / (1 - smaller)
    upper = (log1p_near(-smaller), ratio, t + ratio, (t + 1 / (t + ratio)) / 2)
    return tuple(jnp.where(x > 0, a, b) for a, b in zip(upper, lower, strict=True))


@cache
def _fraction_series(wide: bool) -> list[float]:
    """(t + c)/(t + 3/(t + 4/(t + …))) as a polynomial in (t − c)/(t + c), for all t ≥ 0."""

    def scaled(u: float) -> float:
        t, rest = _PIVOT * (1 + u) / (1 - u), 0.0
        if t < 1:  # the fraction converges too slowly
            mills = math.erfc(t / math.sqrt(2)) * math.exp(t * t / 2 + HALF_LOG_2PI) / 2
            return (t + _PIVOT) * (1 / (1 / mills - t) - t) / 2
        for k in range(500, 2, -1):
            rest = k / (t + rest)
        return (t + _PIVOT) / (t + rest)

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(scaled), 24 if wide else 11)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


@_normal_ratios.defjvp
def _normal_ratios_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    _, ratio, first, second = values = _normal_ratios(*primals)
    slopes = (ratio, -ratio * first, first * (2 * second - first), 1 - second / first)
    return values, tuple(slope * tangents[0] for slope in slopes)


def log_gumbel_tails(x: Array) -> Pair:
    """log(1 − exp(−eˣ)) and −eˣ.

    Past x = 20, where the upper tail is exp(−5e8), eˣ continues as a line and cannot overflow.
    """
    return _log_gumbel_lower(x), -_capped_exp(x)


def _capped_exp(x: Array) -> Array:
    def derivative(x: Array, order: int) -> Array:
        beyond = (x - 19, 1, 0)[min(order, 2)]
        return jnp.exp(jnp.where(x > 20, 20, x)) * jnp.where(x > 20, beyond, 1)

    return tower(derivative, 1, x)[0]


@_elementwise
def _log_gumbel_lower(x: Array) -> Array:
    rate = _capped_exp(x)
    small = rate < 0.1
    coefficients = (0, -1 / 2, 1 / 24, 0, -1 / 2880, 0, 1 / 181440, 0, -1 / 9676800)
    series = x + polynomial(coefficients, jnp.where(small, rate, 0))
    return jnp.where(small, series, jnp.log1p(-jnp.exp(-jnp.where(small, 1, rate))))


def log_complement(log_probability: Array) -> Array:
    """log(1 − p) from log p."""
    return _log_gumbel_lower(jnp.log(-log_probability))


def log_between(lower: Pair, upper: Pair) -> Array:
    """log(F(b) − F(a)) from the log tails at a and at b, by whichever tail is the smaller."""
    high = lower[1] < upper[0]
    larger = jnp.where(high, lower[1], upper[0])
    smaller = jnp.where(high, upper[1], lower[0])
    return larger + log_complement(smaller - larger)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, smooth through zero."""
    return tower(_log1p_ratio, 1, x)[0]


@partial(jax.jit, static_argnums=1)
def _log1p_ratio(x: Array, order: int) -> Array:
    """With w = x/(1 + x), log(1 + x) = Σ wʲ/j, and each derivative is a multiple of its tail."""
    small, inverse = abs(x) < 0.1, 1 / (1 + x)
    away = jnp.where(small, 1, x)
    w = x * inverse
    series = horner([1 / (j + order + 1) for j in range(17)], jnp.where(small, w, 0))
    tail = jnp.log1p(away) - horner([0, *(1 / j for j in range(1, order + 1))], w)
    size = jnp.where(small, series * inverse ** (order + 1), tail * (1 / away) ** (order + 1))
    return (-1) ** order * math.factorial(order) * size


@_elementwise
def expm1_ratio(x: Array) -> Array:
    """(eˣ − 1)/x, smooth through zero."""
    small = abs(x) < 0.25
    terms = tuple(1 / math.factorial(k + 1) for k in range(14))
    away = jnp.where(small, 1, x)
    return jnp.where(small, polynomial(terms, jnp.where(small, x, 0)), (jnp.exp(away) - 1) / away)


STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)
STIRLING_FROM = 12


def stirling_error(x: Array, order: int) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, or its derivative of the given order."""
    return tower(lambda x, more: _stirling_error(x, order + more), 1, x)[0]


@partial(jax.jit, static_argnums=1)
def _stirling_error(x: Array, order: int) -> Array:
    small = x < STIRLING_FROM
    z = jnp.where(small, x + STIRLING_FROM, x)
    coefficients = tuple(
        c * math.prod(-(2 * k + 1 + j) for j in range(order)) for k, c in enumerate(STIRLING)
    )
    series = polynomial(coefficients, 1 / z**2) / z ** (order + 1)
    # Γ(x + m) = x (x + 1) … (x + m − 1) Γ(x) brings small arguments within the series' reach.
    factors = x[..., None] + np.arange(STIRLING_FROM, dtype=x.dtype)
    if order == 0:
        rising = jnp.log(jnp.where(small[..., None], factors, 1).prod(-1))
    else:
        rising = _log_derivative(factors, order).sum(-1)
    shift = _stirling(z, order) - _stirling(x, order) - rising
    return series + jnp.where(small, shift, 0)


@_elementwise
def reciprocal_stirling_error(a: Array) -> Array:
    """`stirling_error` at 1/a, smooth through a = 0."""
    small = a < 1 / STIRLING_FROM
    near = jnp.where(small, a, 0)
    return jnp.where(
        small, near * polynomial(STIRLING, near**2), stirling_error(1 / jnp.where(small, 1, a), 0)
    )


def log_gamma(x: Array, order: int = 0) -> Array:
    """log Γ(x) or its derivative of the given order; NaN unless x is positive."""

    def derivative(x: Array, more: int) -> Array:
        own = order + more
        return _stirling(x, own) + _stirling_error(x, own) + (own == 0) * HALF_LOG_2PI

    return tower(derivative, 1, x)[0]


def _stirling(x: Array, order: int) -> Array:
    """A derivative of (x − ½) log x − x."""
    leading = x * (jnp.log(x) - 1) if order == 0 else _log_derivative(x, order - 1)
    return leading - _log_derivative(x, order) / 2


def _log_derivative(x: Array, order: int) -> Array:
    return jnp.log(x) if order == 0 else -math.factorial(order - 1) / (-x) ** order
