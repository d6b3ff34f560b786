"""The one pass over a user's function, which makes it mean what it says and run quickly.

The function is traced, and replayed with the operations in one table replaced. The pass enters
calls, loops and branches, keeps every derivative rule, and leaves alone what it does not know.

- XLA turns y / 5 into y × 0.2, and 3 × 0.2 exceeds 0.6. So arithmetic on the data that decides a
  comparison, a rounding or a cast is kept from being rearranged.
- At a tie, all absolute values and maxima take the same side: see `kinks`.
- Powers of zero and the incomplete gamma and beta functions get the derivatives that JAX lacks.
- Logarithms and gamma functions get forms that are shorter, or that vectorise: see `substitutes`.
- On a CPU, a batch of matrices is factorised one at a time. A batched LAPACK call holds one of
  XLA's threads while it waits for the others, so as many such calls as there are threads never end.
"""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.scipy.special import betaln, gamma

from brjax.numerics import incomplete, jaxprs, kinks, substitutes, trees
from brjax.numerics.settings import platform
from brjax.numerics.types import PyTree

_JAX, _BRJAX = str(Path(jax.__file__).parent), str(Path(__file__).parents[1])
_LONG = 500
"""The number of operations above which a call may be JAX's beta or gamma function."""
_WORTH_FOLDING = 20
_FOLDED: dict[str, list[Any]] = {}

_KINKS: dict[str, Callable[..., Array]] = {
    "abs": kinks.absolute,
    "max": kinks.maximum,
    "min": kinks.minimum,
}
_ORDERINGS = ("lt", "le", "gt", "ge")
_JUMPS = {"floor", "ceil", "round", "sign", "rem", "nextafter", "reduce_precision", "sort"}
_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "integer_pow", "exp", "log", "sqrt"}
_FACTORISATIONS = {"cholesky", "triangular_solve", "lu", "qr", "eigh", "eig", "svd", "schur"}
_CALLS = {"remat2", "checkpoint", "closed_call", "eval_jaxpr"}
_ENTERED = {"scan", "while", "cond", "custom_linear_solve", *_CALLS}
_OPAQUE = "call_hi_primitive"
"""Newer JAX's name for a function whose body and rules are hidden, such as `custom_root`."""
_INCOMPLETE: dict[str, Callable[..., Array]] = {
    "igamma": lambda *at: incomplete.gamma_tails(*at)[0],
    "igammac": lambda *at: incomplete.gamma_tails(*at)[1],
    "regularized_incomplete_beta": incomplete.beta_below,
}


class ReverseModeOnly(TypeError):
    """A function of the parameters has a `custom_vjp`, which forward differentiation cannot use."""


def as_written(
    function: Callable[..., PyTree], parameters: tuple[int, ...]
) -> Callable[..., PyTree]:
    """Return the function after the pass. `parameters` are the places of those arguments."""
    traced: dict[Hashable, tuple[ClosedJaxpr, Any]] = {}

    def call(*arguments: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten(arguments)
        if (key := (layout, *map(jax.typeof, leaves))) not in traced:
            closed, outputs = jaxprs.traced(function, *arguments)
            places = jax.tree.unflatten(layout, range(len(leaves)))
            moving = jax.tree.leaves([places[argument] for argument in parameters])
            traced[key] = _rewritten(closed, moving), outputs
        closed, outputs = traced[key]
        return jax.tree.unflatten(outputs, map(jnp.asarray, jaxprs.replay_all(closed, leaves)))

    return call


def detached(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a user's function of arrays, unchanged but for copies of its NumPy arrays."""

    def call(*arguments: PyTree) -> PyTree:
        closed, outputs = jaxprs.traced(function, *arguments)
        results = jaxprs.replay_all(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(outputs, map(jnp.asarray, results))

    return call


def _rewritten(closed: ClosedJaxpr, moving: list[int]) -> ClosedJaxpr:
    """Apply the pass to a whole function, whose parameters are the inputs at `moving`."""
    flat = _folded(opened(closed))
    moving = [place for place in moving if trees.is_float(flat.in_avals[place])]
    varying = jaxprs.reached(flat.jaxpr, [flat.jaxpr.invars[place] for place in moving])
    has_kinks = any(_has_kink(e) for e in flat.jaxpr.eqns if varying.intersection(e.outvars))
    move = kinks.Move() if has_kinks else None
    evaluate = _Pass(flat, varying, move).evaluate

    def after_move(*inputs: Array) -> list[Array]:
        def of_parameters(*parameters: Array) -> list[Array]:
            given = dict(zip(moving, parameters, strict=True))
            return evaluate(*(given.get(place, value) for place, value in enumerate(inputs)))

        return move.made(of_parameters, *(inputs[p] for p in moving)) if move else evaluate(*inputs)

    return jax.make_jaxpr(after_move)(*flat.in_avals)


def _folded(flat: ClosedJaxpr) -> ClosedJaxpr:
    """Work out long calculations on fixed numbers, which every derivative would repeat."""
    jaxpr = flat.jaxpr
    effects = [result for equation in jaxpr.eqns if equation.effects for result in equation.outvars]
    given = jaxprs.reached(jaxpr, [*jaxpr.invars, *jaxpr.constvars, *effects])
    read = (
        v for e in jaxpr.eqns if given.issuperset(e.outvars) for v in jaxprs.variables(e.invars)
    )
    fixed = [v for v in dict.fromkeys(read) if v not in given and not jaxprs.type_of(v).shape]
    fixed = [variable for variable in fixed if trees.is_float(variable.aval)]
    if len(jaxprs.needed(jaxpr, fixed)) < _WORTH_FOLDING:
        return flat
    calculation = jax.make_jaxpr(lambda: jaxprs.replay(flat, {}, fixed))()
    if (text := str(calculation)) not in _FOLDED:
        with jax.core.eval_context():
            _FOLDED[text] = jax.device_get(jax.jit(lambda: jaxprs.replay_all(calculation, ()))())
    numbers = dict(zip(fixed, _FOLDED[text], strict=True))

    def evaluate(*inputs: Array) -> list[Array]:
        return jaxprs.replay(
            flat, dict(zip(jaxpr.invars, inputs, strict=True)) | numbers, jaxpr.outvars
        )

    return jax.make_jaxpr(evaluate)(*flat.in_avals)


class _Pass:
    """The replacements in one block of code: a whole function, or the body of a loop or a branch.

    `varying` are the variables that are known to depend on the parameters. In a loop's body others
    may come to, and its results may go on to a comparison. That is allowed for if it `is_inner`.
    """

    def __init__(
        self, flat: ClosedJaxpr, varying: set[Var], move: kinks.Move | None, is_inner: bool = False
    ) -> None:
        self._flat, self._varying, self._move, jaxpr = flat, varying, move, flat.jaxpr
        self._from_inputs = jaxprs.reached(jaxpr, jaxpr.invars)
        self._may_vary = self._from_inputs if is_inner else varying
        decisive = list(jaxpr.outvars) if is_inner else []
        for equation in jaxpr.eqns:
            is_on_data = not varying.intersection(equation.outvars)
            if any(jaxprs_in_params(equation.params)) or (is_on_data and _jumps(equation)):
                decisive += equation.invars
        data = [variable for variable in jaxprs.variables(decisive) if variable not in varying]
        self._exact = set(jaxprs.needed(jaxpr, data))
        self._after_move: dict[int, Array] = {}
        """By the identity of each comparison's result, whether it holds after the move."""

    def evaluate(self, *inputs: Array) -> list[Array]:
        return jaxprs.replay_all(self._flat, inputs, self._replaced)

    def _replaced(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
        """The table. It returns None for an operation that stays as it is."""
        name, results = equation.primitive.name, equation.outvars
        may_vary, is_exact = bool(self._may_vary.intersection(results)), equation in self._exact
        is_real = bool(results) and all(trees.is_float(a.aval) for a in equation.invars[:1])
        if name in _ENTERED:
            return jaxprs.apply(self._entered(equation), operands)
        has_rule = name == _OPAQUE or (name == "custom_jvp_call" and self._defers(equation))
        if name in _FACTORISATIONS or has_rule:
            return deferred_p.bind(*operands, equation=equation, move=self._move)
        if name == "custom_vjp_call" and may_vary:
            return _refusing_forward_mode(equation, operands)
        if name == "select_n" and (sided := self._after_move.get(id(operands[0]))) is not None:
            # A `where` whose branches meet is a kink too.
            which = jnp.where(operands[1] == operands[2], sided > 0, operands[0])
            return jaxprs.apply(equation, [which, *operands[1:]])
        if not is_real:
            return None
        if self._move and may_vary and name in _KINKS and _has_kink(equation):
            return [self._move.sided(_KINKS[name], *operands)]
        if self._move and may_vary and name in _ORDERINGS and _jumps(equation):
            after = partial(kinks.compared, getattr(operator, name))
            (holds,) = jaxprs.apply(equation, operands)
            self._after_move[id(holds)] = self._move.sided(after, *operands)
            return [holds]
        if name == "pow" and may_vary:
            return [substitutes.power(operands[0], operands[1], is_exact=is_exact)]
        if name in _INCOMPLETE and self._may_vary.intersection(
            jaxprs.variables(equation.invars[:-1])
        ):
            return [_INCOMPLETE[name](*operands)]
        if is_exact:
            return _apply_exactly(equation, operands) if name in _ARITHMETIC else None
        is_wide = platform() == "cpu" and jaxprs.type_of(results[0]).dtype == np.float64
        if is_wide and name in substitutes.VECTORISED and results[0] in self._from_inputs:
            return [substitutes.VECTORISED[name](*operands)]
        return None

    def _entered(self, equation: JaxprEqn) -> JaxprEqn:
        """Return a loop or a branch with the pass applied to its blocks."""
        moving = [not isinstance(a, Literal) and a in self._varying for a in equation.invars]
        is_linear = equation.primitive.name == "custom_linear_solve"

        def of_parameter(key: str, value: Any) -> Any:
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(of_parameter(key, part) for part in value)
            if not any(jaxprs_in_params({key: value})):
                return value
            flat = opened(value if hasattr(value, "consts") else ClosedJaxpr(value, []))
            # A block's inputs are the last of the operands, except in a loop's condition.
            pairs = zip(flat.jaxpr.invars[::-1], moving[::-1], strict=False)
            sources = [variable for variable, moves in pairs if moves and key != "cond_jaxpr"]
            varying = jaxprs.reached(flat.jaxpr, flat.jaxpr.invars if is_linear else sources)
            evaluate = _Pass(flat, varying, None if is_linear else self._move, True).evaluate
            # A block may hold no constant, and a call inside it may.
            closed = jax.make_jaxpr(jax.jit(evaluate) if flat.consts else evaluate)(*flat.in_avals)
            return closed if hasattr(value, "consts") else closed.jaxpr

        return equation.replace(params={k: of_parameter(k, v) for k, v in equation.params.items()})

    def _defers(self, equation: JaxprEqn) -> bool:
        """Tell whether the pass must follow a function with its own rule into its derivatives."""
        body = equation.params["call_jaxpr"]
        if _source(body).startswith(_BRJAX):
            return False
        if self._move is not None:
            return True
        inside = _Pass(flat := opened(body), set(), None)._exact
        if any(e.primitive.name in _ARITHMETIC | _ENTERED for e in inside) or any(
            e.primitive.name in _ENTERED | _FACTORISATIONS for e in flat.jaxpr.eqns
        ):
            return True
        return bool(jaxprs.survey(jaxprs.derivative(equation).jaxpr).primitives & _FACTORISATIONS)


def _jumps(equation: JaxprEqn) -> bool:
    """Tell whether an operand's last digit can change a result by more than rounding."""
    name, operands = equation.primitive.name, list[Any](equation.invars)
    if name in ("eq", "ne", *_ORDERINGS):
        tests_for_nan = operands[0] is operands[1]
        return not tests_for_nan and not any(map(_is_infinite, operands))
    if name == "convert_element_type":
        return bool(equation.params["new_dtype"] != operands[0].aval.dtype)
    is_discrete = name != "is_finite" and not all(trees.is_float(v.aval) for v in equation.outvars)
    return name in _JUMPS or is_discrete


def _has_kink(equation: JaxprEqn) -> bool:
    if equation.primitive.name in _ENTERED:
        blocks = jaxprs_in_params(equation.params)
        return any(_KINKS.keys() & jaxprs.survey(block).primitives for block in blocks)
    is_kink = equation.primitive.name in _KINKS and trees.is_float(equation.invars[0].aval)
    return is_kink and not any(map(_is_infinite, equation.invars))


def _is_infinite(atom: jaxprs.Atom) -> bool:
    return isinstance(atom, Literal) and bool(np.isinf(atom.val).all())


def _apply_exactly(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
    """XLA does not look through a choice, and these choices change no value."""
    if equation.primitive.name == "div":
        operands = [operands[0], jnp.where(jnp.isnan(operands[0]), *operands)]
    (result,) = jaxprs.apply(equation, operands)
    return [jnp.where(jnp.isnan(result), jnp.nan, result)]


def _refusing_forward_mode(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    def refuse(*_: object) -> Any:
        raise ReverseModeOnly(
            "The model calls a function that has only a reverse-mode derivative (`custom_vjp`), "
            "and brjax needs forward mode. Give it a `custom_jvp` instead. In place of `odeint`, "
            "use Diffrax with `adjoint=diffrax.ForwardMode()`."
        )

    call = jax.custom_jvp(lambda *values: jaxprs.apply(equation, values))
    call.defjvp(refuse)
    return call(*operands)


# Opening calls, and recognising JAX's own functions among them


def opened(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Replace each call by its body, or by brjax's form of the function if it is one of JAX's."""
    done: dict[Hashable, Any] = {}

    def inline(block: ClosedJaxpr, *operands: Array) -> list[Array]:
        return jaxprs.replay_all(_with_short_betas(block), operands, of_call, done)

    def of_call(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if (known := _known_function(equation)) is not None:
            return inline(jax.make_jaxpr(known)(*operands), *operands)
        is_call = equation.primitive.name == "jit"
        # A whole fit, as in a study's own estimator, has had the pass where it needs it.
        is_fit = is_call and _source(equation.params["jaxpr"]).startswith(str(Path(_BRJAX, "core")))
        return inline(equation.params["jaxpr"], *operands) if is_call and not is_fit else None

    return jax.make_jaxpr(partial(inline, closed))(*closed.in_avals)


def _source(block: ClosedJaxpr) -> str:
    return block.jaxpr.debug_info.func_filename or ""


def _known_function(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Return the substitute for a call of one of JAX's functions on real numbers, if it has one."""
    bodies, types = list(jaxprs_in_params(equation.params)), [a.aval for a in equation.invars]
    if len(bodies) != 1 or not all(map(trees.is_float, types)):
        return None
    contents, origin = jaxprs.survey(bodies[0]), bodies[0].debug_info
    if equation.primitive.name == "custom_jvp_call":
        # A user's own rule around one of JAX's functions holds that function's rule inside it.
        is_jaxs = (origin.func_filename or "").startswith(_JAX)
        is_bare = is_jaxs and "custom_jvp_call" not in contents.primitives
        return substitutes.WITH_RULES.get((origin.func_name, len(types))) if is_bare else None
    if equation.primitive.name == "jit" and contents.equations > _LONG and len(types) in (1, 2):
        forms = (gamma, substitutes.gamma), (betaln, substitutes.log_beta)
        original, short = forms[len(types) - 1]
        with suppress(TypeError, ValueError):  # the operands are not such as it takes
            known = jaxprs_in_params(jax.make_jaxpr(original)(*types).eqns[-1].params)
            # A name would not do: a derivative of the function has the same.
            return short if list(map(str, known)) == [str(bodies[0])] else None
    return None


def _with_short_betas(block: ClosedJaxpr) -> ClosedJaxpr:
    """Return the block with a call in place of each beta function that is written out in line.

    JAX 0.10 traces that function as a run of equations, which starts with the minimum and the
    maximum of the arguments. Once the last of the run is replaced, nothing uses the others.
    """
    equations = list(block.jaxpr.eqns)
    if not {"min", "lgamma", "log1p"} <= jaxprs.survey(block.jaxpr).primitives:
        return block
    for place, first in enumerate(block.jaxpr.eqns):
        types = [atom.aval for atom in first.invars]
        if first.primitive is jax.lax.min_p and all(map(trees.is_float, types)):
            beta = jax.make_jaxpr(betaln)(*types).eqns
            run = block.jaxpr.eqns[place : place + len(beta)]
            if len(beta) > 1 and _wiring(run) == _wiring(beta):
                (call,) = jax.make_jaxpr(substitutes.log_beta)(*types).eqns
                call = call.replace(invars=first.invars, outvars=run[-1].outvars)
                equations[place + len(beta) - 1] = call
    return ClosedJaxpr(block.jaxpr.replace(eqns=equations), block.consts)


def _wiring(equations: list[JaxprEqn]) -> list[tuple[object, ...]]:
    """Describe what the equations compute, whatever the two arguments at their start are."""
    results = [variable for equation in equations for variable in equation.outvars]
    places = {variable: place for place, variable in enumerate(results)}
    sources = [
        [repr(a.val) if isinstance(a, Literal) else places.get(a, a) for a in equation.invars]
        for equation in equations
    ]
    return [
        (
            equation.primitive,
            str(equation.params),
            None if place < 2 and read == sources[0] else read,
        )
        for place, (equation, read) in enumerate(zip(equations, sources, strict=True))
    ]


# An operation whose derivatives and batches have the pass applied in their turn

deferred_p = Primitive("deferred")
deferred_p.multiple_results = True


def _after_pass(function: Callable[..., PyTree], data: PyTree, changes: PyTree) -> PyTree:
    """Call the function with the pass applied. What depends on `changes` stays linear in them."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(data, changes)
    flat = opened(closed)
    varying = jaxprs.reached(flat.jaxpr, flat.jaxpr.invars[len(jax.tree.leaves(data)) :])
    results = _Pass(flat, varying, None).evaluate(*jax.tree.leaves((data, changes)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _at_once(*operands: Array, equation: JaxprEqn, **_: object) -> list[Array]:
    if "call_jaxpr" in equation.params:
        body = equation.params["call_jaxpr"]
        return _after_pass(lambda values, _: jaxprs.replay_all(body, values), operands, ())
    return list(jaxprs.apply(equation, operands))


def _in_turn(*operands: Array, equation: JaxprEqn, **_: object) -> list[Array]:
    if equation.primitive.name not in _FACTORISATIONS or not (batch := operands[0].shape[:-2]):
        return _at_once(*operands, equation=equation)
    matrices = [operand.reshape(math.prod(batch), *operand.shape[-2:]) for operand in operands]
    results = jax.lax.map(lambda one: _at_once(*one, equation=equation), matrices)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    equation: JaxprEqn,
    move: kinks.Move | None,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    given = tuple(None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents)
    differentiate = partial(eqx.filter_jvp, lambda *values: jaxprs.apply(equation, values))
    values, changes = _after_pass(differentiate, tuple(primals), given)
    if move is not None and move.is_being_made:  # the rule must still be there afterwards
        values = deferred_p.bind(*primals, equation=equation, move=None)
    zeros = (ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values)
    return values, [zero if c is None else c for c, zero in zip(changes, zeros, strict=True)]


def _transpose(cotangents: Any, *operands: Any, equation: JaxprEqn, **_: object) -> list[Any]:
    unknown = {k: a.aval for k, a in enumerate(operands) if ad.is_undefined_primal(a)}

    def transposed(known: list[Array], cotangents: list[Array]) -> dict[int, Array]:
        def linear(free: dict[int, Array]) -> list[Array]:
            return jaxprs.apply(equation, [free.get(k, value) for k, value in enumerate(known)])

        return jax.linear_transpose(linear, unknown)(cotangents)[0]

    known = [None if k in unknown else operand for k, operand in enumerate(operands)]
    pulled = _after_pass(transposed, known, list(map(ad.instantiate_zeros, cotangents)))
    return [pulled.get(k) for k in range(len(operands))]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, equation: JaxprEqn, move: Any
) -> tuple[list[Array], list[int]]:
    batched = jax.vmap(lambda *values: jaxprs.apply(equation, values), tuple(axes))
    results = _after_pass(lambda _, values: batched(*values), (), operands)
    return results, [0] * len(results)


deferred_p.def_impl(_in_turn)
deferred_p.def_effectful_abstract_eval(
    lambda *_, equation, move: ([result.aval for result in equation.outvars], equation.effects)
)
mlir.register_lowering(deferred_p, mlir.lower_fun(_at_once))
mlir.register_lowering(deferred_p, mlir.lower_fun(_in_turn), platform="cpu")
ad.primitive_jvps[deferred_p] = _jvp
ad.primitive_transposes[deferred_p] = _transpose
batching.primitive_batchers[deferred_p] = _batch
