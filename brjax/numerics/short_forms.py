"""Short forms of JAX's beta and gamma functions.

JAX 0.12 spends about 800 operations on each, for the last digit at any argument. A beta regression
would then take minutes to compile, since it needs the third derivatives of all of them. In JAX 0.10
the beta function is short, but from an argument of 8 on it has only about seven digits.
"""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.scipy.special import betaln, gamma, gammaln, gammasgn

from brjax.numerics import jaxprs, special, trees

_LONG = 500
"""Operations."""


def shortened(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same function, with the short forms in place of JAX's."""
    in_line = _betas_in_line(closed.jaxpr)
    return jaxprs.rewritten(
        closed,
        lambda jaxpr: _is_long(jaxpr) or bool(in_line),
        lambda equation: in_line.get(equation) or _short_form(equation),
    )


def _is_long(jaxpr: Jaxpr) -> bool:
    return jaxprs.survey(jaxpr).equations > _LONG


def _short_form(equation: JaxprEqn) -> JaxprEqn | None:
    bodies = list(jaxprs_in_params(equation.params))
    if len(bodies) != 1 or not _is_long(bodies[0]) or len(equation.invars) not in _FORMS:
        return None
    original, short = _FORMS[len(equation.invars)]
    types = [atom.aval for atom in equation.invars]
    with suppress(TypeError, ValueError):  # the operands are not such as it takes
        known = jax.make_jaxpr(original)(*types).eqns[-1]
        # A name would not do: a derivative of the function has the same.
        texts = list(map(str, jaxprs_in_params(known.params)))
        if known.primitive is equation.primitive and texts == [str(bodies[0])]:
            return _as_call(short, equation)
    return None


def _betas_in_line(jaxpr: Jaxpr) -> dict[JaxprEqn, JaxprEqn]:
    """Map the last equation of each beta function that is written out in line to its short form.

    JAX 0.10 traces the function as a run of equations, and not as one call. The run starts with the
    minimum and the maximum of the arguments. Once its last is replaced, nothing uses the others.
    """
    if not {"min", "lgamma", "log1p"} <= jaxprs.survey(jaxpr).primitives:
        return {}
    calls: dict[JaxprEqn, JaxprEqn] = {}
    for place, first in enumerate(jaxpr.eqns):
        for body in jaxprs_in_params(first.params):
            calls |= _betas_in_line(body)
        types = list(map(jaxprs.type_of, first.invars))
        if first.primitive is jax.lax.min_p and all(map(trees.is_float, types)):
            beta = jax.make_jaxpr(betaln)(*types).eqns
            run = jaxpr.eqns[place : place + len(beta)]
            if len(beta) > 1 and _wiring(run) == _wiring(beta):
                calls[run[-1]] = _as_call(_log_beta, run[-1].replace(invars=first.invars))
    return calls


def _wiring(equations: list[JaxprEqn]) -> list[tuple[object, ...]]:
    """Describe what the equations compute, whatever the two arguments at their start are."""
    results = [variable for equation in equations for variable in equation.outvars]
    places = {variable: place for place, variable in enumerate(results)}

    def sources(equation: JaxprEqn) -> list[object]:
        return [
            repr(atom.val) if isinstance(atom, Literal) else places.get(atom, atom)
            for atom in equation.invars
        ]

    arguments = sources(equations[0])
    return [
        (e.primitive, str(e.params), None if place < 2 and sources(e) == arguments else sources(e))
        for place, e in enumerate(equations)
    ]


def _as_call(function: Callable[..., Array], equation: JaxprEqn) -> JaxprEqn:
    """Return the equation with a call of the jitted function in place of its own operation."""
    (call,) = jax.make_jaxpr(function)(*map(jaxprs.type_of, equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@jax.jit
def _log_beta(a: Array, b: Array) -> Array:
    """For a large q, log Γ(q) − log Γ(p + q) comes from Stirling's series, without cancellation."""
    p, q = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
    is_large = (p > 0) & (q >= special.STIRLING_FROM)
    w, z = jnp.where(is_large, p, 1), jnp.where(is_large, q, special.STIRLING_FROM)
    first, second = (special.polynomial(special.STIRLING, r * r) * r for r in (1 / z, 1 / (z + w)))
    by_series = first - second - (z - 0.5) * jnp.log1p(w / z) - w * (jnp.log(z + w) - 1)
    return gammaln(p) + jnp.where(is_large, by_series, gammaln(q) - gammaln(p + q))


@jax.jit
def _gamma(x: Array) -> Array:
    return gammasgn(x) * jnp.exp(gammaln(x))


_FORMS: dict[int, tuple[Callable[..., Array], ...]] = {1: (gamma, _gamma), 2: (betaln, _log_beta)}
"""By the number of operands."""
