"""Short forms of JAX's beta and gamma functions.

JAX 0.12 spends about 800 operations on each, for the last digit at any argument. A beta regression
would then take minutes to compile, since it needs the third derivatives of all of them.
"""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.scipy.special import betaln, gamma, gammaln, gammasgn

from brjax.numerics import jaxprs, special

_LONG = 500
"""Operations."""


def shortened(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, to rounding error."""
    return jaxprs.rewritten(closed, _is_long, _short_form)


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
            (call,) = jax.make_jaxpr(short)(*types).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
    return None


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
