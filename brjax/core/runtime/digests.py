"""Digests of traced functions, which cover their constants and their derivative rules."""

import hashlib
import weakref
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from brjax.core.messages.errors import warn
from brjax.core.messages.mistakes import is_library
from brjax.core.options import is_traced
from brjax.numerics import jaxprs

_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
"""The parameters of equations that are new objects at each trace."""
_RULE_DEPTH = 3
"""A rule may call another function with a rule, and an adjustment takes three derivatives."""
_LARGE_BYTES = 2**24
_INNER_DIGESTS = weakref.WeakKeyDictionary[Jaxpr, bytes]()
_ARRAY_DIGESTS: dict[int, bytes] = {}

Traced = ClosedJaxpr | None
"""None stands for a function that could not be traced."""


def digest_of(closed: Traced) -> bytes:
    return b"" if closed is None else _bytes_of(closed, _RULE_DEPTH)


def _bytes_of(value: Any, depth: int) -> bytes:
    """Digest a jaxpr, a constant or a parameter, with derivative rules to the order `depth`."""
    if isinstance(value, ClosedJaxpr | Jaxpr):  # in newer JAX these are one class
        jaxpr: Any = getattr(value, "jaxpr", value)
        if jaxpr not in _INNER_DIGESTS:
            _INNER_DIGESTS[jaxpr] = _bytes_of(list(_parts(jaxpr, depth)), depth)
        return _bytes_of([_INNER_DIGESTS[jaxpr], *getattr(value, "consts", ())], depth)
    if type(value) in (list, tuple):
        return hashlib.sha256(b",".join(_bytes_of(part, depth) for part in value)).digest()
    if is_traced(value):
        return b"tracer %d" % id(value)
    if eqx.is_array(value):
        return array_digest(value)
    return value if isinstance(value, bytes) else repr(value).encode()


def array_digest(value: Any) -> bytes:
    """Digest an array. One of JAX's cannot change, so it is read only once."""
    if isinstance(value, jax.Array):
        if id(value) not in _ARRAY_DIGESTS:
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            with jax.core.eval_context():
                numbers = np.asarray(jax.random.key_data(value) if is_key else value)
            _ARRAY_DIGESTS[id(value)] = _numbers_digest(numbers)
            weakref.finalize(value, _ARRAY_DIGESTS.pop, id(value), None)
        return _ARRAY_DIGESTS[id(value)]
    if (numbers := np.asarray(value)).nbytes > _LARGE_BYTES:
        warn(
            f"The model uses a NumPy array of {numbers.nbytes / 1e6:.0f} MB from outside its "
            "arguments. Every call reads it all, to see whether it has changed. Pass it in `x`, or "
            "make it a JAX array, which cannot change."
        )
    return _numbers_digest(numbers)


def _numbers_digest(array: np.ndarray) -> bytes:
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()


def _parts(jaxpr: Jaxpr, depth: int) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> object:
        if isinstance(atom, Literal):
            return atom.aval, array_digest(atom.val)
        return numbers.setdefault(atom, len(numbers))

    yield repr([(name(variable), variable.aval) for variable in jaxpr.constvars + jaxpr.invars])
    for equation in jaxpr.eqns:
        yield repr((equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])))
        yield from (value for key, value in equation.params.items() if key not in _RULES)
        if depth and equation.primitive.name == "custom_jvp_call" and _may_be_edited(equation):
            yield _bytes_of(jaxprs.derivative(equation), depth - 1)
    yield repr(list(map(name, jaxpr.outvars)))


def _may_be_edited(equation: JaxprEqn) -> bool:
    """Tell whether a derivative rule may be a user's. That of `defjvps` seems to be JAX's."""
    origin = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    filename = getattr(origin, "func_filename", None) or ""
    return not is_library(filename) or "custom_derivatives" in filename
