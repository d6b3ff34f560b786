"""Reading and replaying traced functions."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from brjax.numerics import trees
from brjax.numerics.types import PyTree

Atom = Literal | Var
Substitute = Callable[[JaxprEqn, list[Array]], Sequence[Array] | None]
"""It gives an equation's results from its operands, or None to leave the equation as it is."""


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


def reached(jaxpr: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """Return the sources, and the variables that are computed from them."""
    dependent = set(sources)
    for equation in jaxpr.eqns:
        if dependent.intersection(variables(equation.invars)):
            dependent.update(equation.outvars)
    return dependent


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def traced(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[ClosedJaxpr, Any]:
    """Return a function's jaxpr and the structure of its result, with copies of its NumPy arrays.

    While a jaxpr holds an array itself, JAX gives that array the precision that it has there. The
    user's own code in float32 would then fail after a fit in float64.
    """
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return ClosedJaxpr(closed.jaxpr, copies), jax.tree.structure(shapes)


def constants(closed: ClosedJaxpr) -> list[Any]:
    """Return the arrays and the numbers that are written into a traced function."""
    atoms = [*(atom for equation in closed.eqns for atom in equation.invars), *closed.jaxpr.outvars]
    return [*closed.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]


def derivative(equation: JaxprEqn) -> ClosedJaxpr:
    """Trace the derivative of a function that has its own rule, which its jaxpr does not show."""
    first = equation.params["num_consts"]

    def differentiated(*operands: Array) -> PyTree:
        moving = operands[first:]
        changes = tuple(operand if trees.is_float(operand) else None for operand in moving)
        return eqx.filter_jvp(lambda *at: apply(equation, operands[:first] + at), moving, changes)

    try:
        return jax.make_jaxpr(differentiated)(*(atom.aval for atom in equation.invars))
    except Exception:  # a rule may refuse to move some operands, which the model need not move
        return equation.params["call_jaxpr"]


def replay(
    closed: ClosedJaxpr,
    known: Mapping[Var, Array],
    outputs: Sequence[Atom],
    substitute: Substitute | None = None,
    done: dict[Hashable, Any] | None = None,
) -> list[Array]:
    """Return the outputs, given some variables' values. Repeated operations are done once."""
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True)) | dict(known)
    done = {} if done is None else done

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def identity(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return id(values[atom])

    for equation in needed(closed.jaxpr, outputs, known):
        if not all(variable in values for variable in variables(equation.invars)):
            continue  # it leads only to a callback on something that is not known
        operands, key = list(map(read, equation.invars)), object()
        with suppress(TypeError):  # a parameter that cannot be hashed
            same = (equation.primitive, *equation.params.items(), *map(identity, equation.invars))
            key = key if equation.effects else (hash(same), same)
        if key not in done:
            results = substitute and substitute(equation, operands)
            results = apply(equation, operands) if results is None else results
            done[key] = results, operands  # the operands stay alive, so their ids stay theirs
        for variable, result in zip(equation.outvars, done[key][0], strict=True):
            values.setdefault(variable, result)
    return list(map(read, outputs))


def replay_all(closed: ClosedJaxpr, inputs: Sequence[Array], *options: Any) -> list[Array]:
    known = dict(zip(closed.jaxpr.invars, inputs, strict=True))
    return replay(closed, known, closed.jaxpr.outvars, *options)


class Survey(NamedTuple):
    """What a jaxpr holds, with all that it calls."""

    primitives: frozenset[str]
    equations: int
    holds_arrays: bool
    """Whether it has constant arrays beside those of its own `constvars`."""


_SURVEYS = WeakKeyDictionary[Jaxpr, Survey]()


def survey(jaxpr: Jaxpr) -> Survey:
    if jaxpr not in _SURVEYS:
        blocks = {block for equation in jaxpr.eqns for block in jaxprs_in_params(equation.params)}
        inner = list(map(survey, blocks))
        constants: list[Any] = [a for e in jaxpr.eqns for a in e.invars if isinstance(a, Literal)]
        constants += [variable for block in blocks for variable in block.constvars]
        _SURVEYS[jaxpr] = Survey(
            frozenset(e.primitive.name for e in jaxpr.eqns).union(*(s.primitives for s in inner)),
            len(jaxpr.eqns) + sum(part.equations for part in inner),
            any(part.holds_arrays for part in inner) or any(a.aval.size > 1 for a in constants),
        )
    return _SURVEYS[jaxpr]
