"""Reading and replaying traced functions."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_LOOP_LENGTH = 4
"""A guess, for loops that run until they converge."""

Atom = Literal | Var
Substitutes = Mapping[str, Callable[..., list[Array] | None]]
"""By a primitive's name, `(equation, operands, substitutes, done) -> results` or None."""


def variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def needed(jaxpr: Jaxpr, outputs: Sequence[Atom], known: Container[Var] = ()) -> list[JaxprEqn]:
    """The equations that lead from the `known` variables to the outputs, in order."""
    wanted, kept = set(variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(v in wanted and v not in known for v in equation.outvars):
            kept.append(equation)
            wanted.update(variables(equation.invars))
    return kept[::-1]


def leading_to(jaxpr: Jaxpr, equations: Iterable[JaxprEqn]) -> list[JaxprEqn]:
    """The equations from which the operands of these are computed."""
    return needed(jaxpr, [atom for equation in equations for atom in equation.invars])


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def replay(
    closed: ClosedJaxpr,
    known: Mapping[Var, Array],
    outputs: Sequence[Atom],
    substitutes: Substitutes,
    done: dict[Hashable, Any] | None = None,
) -> list[Array]:
    """The outputs, given some variables' values. Repeated operations are done once."""
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True)) | dict(known)
    done = {} if done is None else done

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def identity(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return id(values[atom])

    for equation in needed(closed.jaxpr, outputs, known):
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        key = (primitive, *equation.params.items(), *map(identity, equation.invars))
        if key not in done or equation.effects:
            substitute = substitutes.get(primitive.name)
            results = substitute and substitute(equation, operands, substitutes, done)
            results = apply(equation, operands) if results is None else results
            done[key] = results, operands  # the operands stay alive, so their ids stay theirs
        for variable, result in zip(equation.outvars, done[key][0], strict=True):
            values.setdefault(variable, result)
    return list(map(read, outputs))


def replay_all(closed: ClosedJaxpr, inputs: Sequence[Array], *options: Any) -> list[Array]:
    known = dict(zip(closed.jaxpr.invars, inputs, strict=True))
    return replay(closed, known, closed.jaxpr.outvars, *options)


def flattened(closed: ClosedJaxpr, is_opened: Callable[[Jaxpr], bool]) -> ClosedJaxpr:
    """With bodies in place of calls. One with its own derivative stays, unless it `is_opened`."""

    def of_jit(equation: JaxprEqn, *rest: Any) -> list[Array]:
        return replay_all(equation.params["jaxpr"], *rest)

    def of_rule(equation: JaxprEqn, *rest: Any) -> list[Any] | None:
        body = equation.params["call_jaxpr"]
        return replay_all(body, *rest) if is_opened(body.jaxpr) else None

    substitutes = {"jit": of_jit, "custom_jvp_call": of_rule}
    return jax.make_jaxpr(lambda *inputs: replay_all(closed, inputs, substitutes))(*closed.in_avals)


def rewritten(
    closed: ClosedJaxpr,
    is_affected: Callable[[Jaxpr], bool],
    substitute: Callable[[JaxprEqn], JaxprEqn | None],
) -> ClosedJaxpr:
    """With other equations in place of some, inside calls and loops too."""

    def of_value(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            is_kept = not is_affected(value)
            return value if is_kept else value.replace(eqns=list(map(of_equation, value.eqns)))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(of_value, value))
        is_closed = isinstance(value, ClosedJaxpr)
        return value.replace(jaxpr=of_value(value.jaxpr)) if is_closed else value

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        return substitute(equation) or equation.replace(
            params={key: of_value(value) for key, value in equation.params.items()}
        )

    return of_value(closed)


class Survey(NamedTuple):
    """Of a jaxpr and all that it calls."""

    primitives: frozenset[str]
    equations: int
    elements: float
    """How many numbers a call computes, roughly."""
    holds_arrays: bool
    """Whether it has constant arrays beside those of its own `constvars`."""
    largest: int
    """The bytes of its largest array."""


_SURVEYS = WeakKeyDictionary[Jaxpr, Survey]()


def survey(jaxpr: Jaxpr) -> Survey:
    if jaxpr in _SURVEYS:
        return _SURVEYS[jaxpr]
    primitives, equations, elements, holds_arrays = set(), len(jaxpr.eqns), 0.0, False
    seen, largest = set(), max(map(_bytes, jaxpr.invars), default=0)
    for equation in jaxpr.eqns:
        primitives.add(name := equation.primitive.name)
        elements += sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        largest = max([largest, *map(_bytes, equation.outvars)])
        constants: list[Any] = [a for a in equation.invars if isinstance(a, Literal)]
        repeats = _LOOP_LENGTH if name == "while" else equation.params.get("length", 1)
        for inner in jaxprs_in_params(equation.params):
            found = survey(inner)
            primitives |= found.primitives
            elements += repeats * found.elements
            equations += found.equations * (inner not in seen)
            holds_arrays, largest = holds_arrays | found.holds_arrays, max(largest, found.largest)
            constants += inner.constvars
            seen.add(inner)
        holds_arrays |= any(atom.aval.size > 1 for atom in constants)
    _SURVEYS[jaxpr] = Survey(frozenset(primitives), equations, elements, holds_arrays, largest)
    return _SURVEYS[jaxpr]


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
