"""Keeping the meaning of a user's function where two numbers are exactly equal.

XLA turns y / 5 into y × 0.2, and 3 × 0.2 exceeds 0.6. So arithmetic on the data that decides a
comparison, a rounding or a cast is kept from being rearranged.

JAX differentiates each `abs`, `maximum` and `minimum` at its kink by a rule of its own. A smooth
function that is built from them, such as max(η, 0) + log(1 + exp(−|η|)), then gets wrong
derivatives at η = 0. So all take the branch that holds after one small move of the parameters.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.tree_util import PyTreeDef

from brjax.numerics import jaxprs, trees
from brjax.numerics.factorisations import in_turn
from brjax.numerics.jaxprs import Atom
from brjax.numerics.short_forms import shortened
from brjax.numerics.types import PyTree

_KINKS = {"abs", "max", "min"}
_JUMPS = {"floor", "ceil", "round", "sign", "rem", "nextafter", "reduce_precision", "sort"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_COMPARISONS = {"eq", "ne", *_ORDERINGS}
_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "integer_pow", "exp", "log", "sqrt"}


def is_discontinuous(equation: JaxprEqn) -> bool:
    """Whether a change in an operand's last digit can change a result by more than rounding."""
    name, operands = equation.primitive.name, list[Any](equation.invars)
    if name in _COMPARISONS:
        tests_for_nan = operands[0] is operands[1]
        return not tests_for_nan and not any(map(_is_infinite, operands))
    if name in _JUMPS or any(jaxprs_in_params(equation.params)):
        return True
    if name == "convert_element_type":
        return equation.params["new_dtype"] != operands[0].aval.dtype
    return name != "is_finite" and not all(trees.is_float(v.aval) for v in equation.outvars)


def _is_infinite(atom: Atom) -> bool:
    return isinstance(atom, Literal) and bool(np.isinf(atom.val).all())


def _is_only_kinks(body: Jaxpr) -> bool:
    """As `relu` is, whose own derivative at zero is one more choice of a side."""
    return jaxprs.survey(body).primitives <= {"jit", "max", "min"}


def as_written(
    function: Callable[..., PyTree], parameters: tuple[int, ...]
) -> Callable[..., PyTree]:
    """The same function. `parameters` are the places of the arguments that are not data."""
    traced: dict[Hashable, tuple[Callable[..., list[Array]], PyTreeDef]] = {}

    def call(*arguments: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten(arguments)
        if (key := (layout, *map(jax.typeof, leaves))) not in traced:
            closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
            inputs = jax.tree.unflatten(layout, range(len(leaves)))
            moving = jax.tree.leaves([inputs[place] for place in parameters])
            ties = _Ties(in_turn(shortened(closed)), moving)
            traced[key] = ties.evaluator(), jax.tree.structure(shapes)
        evaluate, outputs = traced[key]
        return jax.tree.unflatten(outputs, evaluate(*leaves))

    return call


class _Ties:
    """The places in a traced function where a tie matters."""

    def __init__(self, closed: ClosedJaxpr, moving: list[int]) -> None:
        self._given, self._closed = closed, jaxprs.flattened(closed, _is_only_kinks)
        jaxpr = self._closed.jaxpr
        self._parameters = [jaxpr.invars[place] for place in moving]
        varying = _reached(jaxpr, self._parameters)
        self._kinks = {
            equation
            for equation in jaxpr.eqns
            if equation.primitive.name in _KINKS
            and equation.outvars[0] in varying
            and trees.is_float(equation.outvars[0].aval)
            and not any(map(_is_infinite, equation.invars))
        }
        jumps = [e for e in jaxpr.eqns if is_discontinuous(e) and e.outvars[:1]]
        on_data = jaxprs.leading_to(jaxpr, [e for e in jumps if e.outvars[0] not in varying])
        self._exact = {
            equation
            for equation in on_data
            if equation.primitive.name in _ARITHMETIC and trees.is_float(equation.outvars[0].aval)
        }
        # A `where` whose branches meet is a kink too, and must take the same side as the others.
        self._orderings = {
            equation
            for equation in (jumps if self._kinks else ())
            if equation.primitive.name in _ORDERINGS and equation.outvars[0] in varying
        }
        before = jaxprs.leading_to(jaxpr, self._kinks | self._orderings)
        self._sloped = {equation for equation in before if varying.intersection(equation.outvars)}

    def evaluator(self) -> Callable[..., list[Array]]:
        return self._evaluate if self._kinks or self._exact else jaxpr_as_fun(self._given)

    def _evaluate(self, *inputs: Array) -> list[Array]:
        jaxpr, consts = self._closed.jaxpr, self._closed.consts
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
        slopes, after_move = _direction(self._parameters), dict[Var, Array]()

        def read(atom: Atom) -> Array:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            moves = [None if isinstance(a, Literal) else slopes.get(a) for a in equation.invars]
            apply = _apply_exactly if equation in self._exact else jaxprs.apply
            if equation in self._kinks:
                apply = _on_one_side(moves)
            elif equation in self._orderings:
                after_move[equation.outvars[0]] = _after_move(equation, operands, moves)
            elif equation.primitive.name == "select_n":
                for condition in after_move.keys() & jaxprs.variables(equation.invars[:1]):
                    branches_meet = operands[1] == operands[2]
                    operands[0] = jnp.where(branches_meet, after_move[condition], operands[0])
            values |= zip(equation.outvars, apply(equation, operands), strict=True)
            if equation in self._sloped:
                slopes |= _slopes(apply, equation, operands, moves)
        return list(map(read, jaxpr.outvars))


def _reached(jaxpr: Jaxpr, sources: list[Var]) -> set[Var]:
    reached = set(sources)
    for equation in jaxpr.eqns:
        if reached.intersection(jaxprs.variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def _direction(parameters: list[Any]) -> dict[Any, Any]:
    """A move of every parameter, in which no simple combination of them stays as it is."""
    moves, first = {}, 0
    for variable in (own for own in parameters if trees.is_float(own.aval)):
        places = first + np.arange(variable.aval.size).reshape(variable.aval.shape)
        moves[variable] = np.asarray(np.log(places + np.pi), variable.aval.dtype)
        first += variable.aval.size
    return moves


def _slopes(
    apply: Callable[..., list[Array]],
    equation: JaxprEqn,
    operands: list[Array],
    moves: list[Array | None],
) -> dict[Var, Array]:
    """Of an equation's results, given those of its operands."""
    places = [place for place, move in enumerate(moves) if move is not None]
    if not places:
        return {}
    operands = list(map(jax.lax.stop_gradient, operands))

    def results(*moved: Array) -> list[Array]:
        given = dict(zip(places, moved, strict=True))
        return apply(equation, [given.get(place, own) for place, own in enumerate(operands)])

    found = jax.jvp(results, [operands[p] for p in places], [moves[p] for p in places])[1]
    pairs = zip(equation.outvars, found, strict=True)
    return {variable: slope for variable, slope in pairs if trees.is_float(variable.aval)}


def _on_one_side(moves: list[Array | None]) -> Callable[..., list[Array]]:
    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name, slopes = equation.primitive.name, [0.0 if move is None else move for move in moves]
        if name == "abs":
            (value,), (slope,) = operands, slopes
            # A difference, unlike a negation, is never −0.
            sided = jnp.where(slope >= 0, value, -value)
            return [jnp.where(value == 0, sided - jax.lax.stop_gradient(sided), abs(value))]
        (a, b), is_rising = operands, slopes[0] >= slopes[1]
        is_above = (a > b) | (a == b) & is_rising
        is_first = jnp.isnan(a) | ~jnp.isnan(b) & (is_above == (name == "max"))
        return [jnp.where(is_first, a, b)]

    return apply


def _after_move(comparison: JaxprEqn, operands: list[Array], moves: list[Array | None]) -> Array:
    compare = getattr(operator, comparison.primitive.name)
    by_slopes = compare(*(0.0 if move is None else move for move in moves))
    return jnp.where(operands[0] == operands[1], by_slopes, compare(*operands))


def _apply_exactly(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
    """XLA does not look through a choice, and these choices change no value."""
    if equation.primitive.name == "div":
        operands = [operands[0], jnp.where(jnp.isnan(operands[0]), *operands)]
    (result,) = jaxprs.apply(equation, operands)
    return [jnp.where(jnp.isnan(result), jnp.nan, result)]
