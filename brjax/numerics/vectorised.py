"""Evaluating a user's function with logarithms and gamma functions that vectorise on a CPU.

XLA takes ten powers for each trigamma, and its older compiler calls the C library for a logarithm.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from brjax.numerics import jaxprs, special
from brjax.numerics.implicit import differentiate_as, frozen
from brjax.numerics.settings import HAS_OLDER_COMPILER, platform
from brjax.numerics.ties import is_discontinuous
from brjax.numerics.types import PyTree, Scalar

T = TypeVar("T")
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


def vectorised(function: Callable[..., T]) -> Callable[..., T]:
    """The same function to rounding error, with the original's derivatives.

    Whatever decides a comparison, a rounding or a cast is left as it is.
    """
    if platform() != "cpu":
        return function

    def evaluate(*arguments: PyTree) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, consts, leaves = closed.jaxpr, closed.consts, jax.tree.leaves(arguments)
        flat = jaxprs.flattened(ClosedJaxpr(jaxpr, frozen(consts)), lambda _: True)
        values = jaxprs.replay_all(flat, frozen(leaves), _substitutes_in(flat.jaxpr))
        values = differentiate_as(
            list(map(jnp.asarray, values)),
            lambda consts, leaves: list(
                map(jnp.asarray, jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))(*leaves))
            ),
            consts,
            leaves,
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return evaluate


def _substitutes_in(jaxpr: Jaxpr) -> jaxprs.Substitutes:
    exact = set(jaxprs.leading_to(jaxpr, filter(is_discontinuous, jaxpr.eqns)))
    quicker: Any = {**_SUBSTITUTES, "polygamma": partial(_polygamma, _known_numbers(jaxpr))}

    def substitute(equation: JaxprEqn, *rest: Any) -> list[Array] | None:
        return None if equation in exact else quicker[equation.primitive.name](equation, *rest)

    return dict.fromkeys(quicker, substitute)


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


def _power(x: Array, y: Array) -> Array:
    size = jnp.exp(jnp.where((y == 0) | (abs(x) == 1), 0, y * _log(abs(x))))
    sign = jnp.where(y == jnp.floor(y), jnp.where(y / 2 == jnp.floor(y / 2), 1, -1), jnp.nan)
    return jnp.where(x < 0, sign * size, size)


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


def _in_float64(function: Callable[..., Array]) -> Callable[..., Any]:
    compiled = jax.jit(function)

    def substitute(equation: Any, operands: list[Array], *_: object) -> list[Array] | None:
        wide = all(atom.aval.dtype == jnp.float64 for atom in equation.invars)
        return [compiled(*operands)] if wide else None

    return substitute


_POLYGAMMAS: dict[float | None, Callable[..., Array]] = {
    n: _in_float64(_kept(lambda _, x, n=n: _log_gamma(n + 1, x))) for n in (1, 2)
}


def _known_numbers(jaxpr: Jaxpr) -> dict[Var, float]:
    """Sums of constants, such as the order of a derivative of the polygamma function."""
    known: dict[Var, float] = {}
    for equation in (own for own in jaxpr.eqns if own.primitive.name == "add"):
        terms: Any = [a.val if isinstance(a, Literal) else known.get(a) for a in equation.invars]
        if all(term is not None and not np.ndim(term) for term in terms):
            known[equation.outvars[0]] = float(sum(terms))
    return known


def _polygamma(
    known: dict[Var, float], equation: JaxprEqn, operands: list[Array], *rest: object
) -> Array | None:
    order = equation.invars[0]
    number = float(order.val) if isinstance(order, Literal) else known.get(order)
    return _POLYGAMMAS[number](equation, operands, *rest) if number in _POLYGAMMAS else None


def _reciprocal(x: Array, done: dict[Any, Any]) -> Array:
    """Derivatives divide by the same few numbers many times, and a product is far faster."""
    if (key := ("reciprocal", id(x))) not in done:
        done[key] = 1 / jnp.asarray(x), x
    return done[key][0]


def _divide(
    equation: Any, operands: list[Array], _: object, done: dict[Any, Any]
) -> list[Array] | None:
    if equation.outvars[0].aval.dtype != jnp.float64:
        return None
    return [operands[0] * _reciprocal(operands[1], done)]


def _integer_power(
    equation: JaxprEqn, operands: list[Array], _: object, done: dict[Hashable, object]
) -> list[Array] | None:
    power = equation.params["y"]
    return [_reciprocal(operands[0], done) ** -power] if power < 0 else None


_SUBSTITUTES: jaxprs.Substitutes = {
    "div": _divide,
    "integer_pow": _integer_power,
    "pow": _in_float64(_power),
    "lgamma": _in_float64(_kept(partial(_log_gamma, 0))),
    "digamma": _in_float64(_kept(partial(_log_gamma, 1))),
} | ({"log": _in_float64(_kept(_log)), "log1p": _in_float64(_log1p)} if HAS_OLDER_COMPILER else {})
