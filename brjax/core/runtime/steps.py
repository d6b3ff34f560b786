"""Running a traced fit as steps, with its kernels between them.

A step is all that can be computed before the next kernel is needed. It depends on shapes alone,
so it outlasts an edit of the model. A loop or a branch that holds a kernel runs in Python, and a
branch that is never taken is never compiled.
"""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

from brjax.core.runtime.kernels import Kernel, Kernels, NoKernel, kernel_p
from brjax.core.runtime.programs import Part, collector_paused
from brjax.core.runtime.progress import compiling
from brjax.numerics import jaxprs
from brjax.numerics.types import PyTree

_in_python_p = Primitive("in_python")
_in_python_p.multiple_results = True
_in_python_p.def_abstract_eval(lambda *operands, run, types: types)


class _Run(NamedTuple):
    """What one call of a fit hands to all its parts."""

    kernels: Kernels
    single: bool


class _Action(NamedTuple):
    run: Callable[..., Sequence[Array]]
    """`(run, *inputs)`. It may give more results than there are outputs."""
    inputs: list[Any]
    outputs: list[Var]


class Steps:
    """A function of arrays that calls kernels. It raises `NoKernel` if it cannot be so divided."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        leaves: Sequence[Array | jax.ShapeDtypeStruct],
        single: bool,
    ) -> None:
        began = time.perf_counter()
        with compiling(), collector_paused():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
        self.seconds = time.perf_counter() - began
        _check_divisible(closed.jaxpr)
        self._block, self._single = _Block(partial(_replay, closed)), single
        self._outputs = jax.tree.structure(shapes)
        # A generous guess, since only what passes between steps is ever stored.
        self.memory = 16 * jaxprs.survey(closed.jaxpr).largest

    def __call__(self, kernels: Kernels, *leaves: Array) -> PyTree:
        found = self._block(_Run(kernels, self._single), *jax.device_put(leaves))
        return jax.tree.unflatten(self._outputs, found)


class _Block:
    """The whole, or the body of a loop or a branch. It is divided when it is first run."""

    def __init__(self, function: Callable[..., Sequence[Array]]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._parts: list[_Action] | None = None

    def __call__(self, run: _Run, *operands: Array) -> list[Array]:
        with self._lock:
            if self._parts is None:
                self._parts = self._divide(run.single, operands)
        values = self._constants | dict(zip(self._inputs, operands, strict=True))
        for part, inputs, outputs in self._parts:
            values.update(zip(outputs, part(run, *[values[own] for own in inputs]), strict=False))
        return [values[own] for own in self._outputs]

    def _divide(self, single: bool, operands: Sequence[Array]) -> list[_Action]:
        closed = jax.make_jaxpr(self._function)(*operands)
        jaxpr, constants = closed.jaxpr, dict[Any, Any]()
        constants.update(zip(jaxpr.constvars, closed.consts, strict=True))

        def name(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return atom
            constants[id(atom)] = np.asarray(atom.val, cast(Any, atom.aval).dtype)
            return id(atom)

        parts, wanted = list[_Action](), set(jaxprs.variables(jaxpr.outvars))
        for inside, between in reversed(_stages(jaxpr)):
            for equation, *covered in reversed(_with_covered(between)):
                parts += [_Action(_same, equation.outvars, own.outvars) for own in covered]
                inputs = list(map(name, equation.invars))
                parts.append(_Action(_runner(equation), inputs, equation.outvars))
                wanted.update(jaxprs.variables(equation.invars))
            if inside:
                parts.append(step := _step(inside, wanted, single))
                wanted.update(step.inputs)
        self._inputs, self._outputs = jaxpr.invars, list(map(name, jaxpr.outvars))
        self._constants = dict(
            zip(constants, jax.device_put(list(constants.values())), strict=True)
        )
        return parts[::-1]


def _stages(jaxpr: Jaxpr) -> list[tuple[list[JaxprEqn], list[JaxprEqn]]]:
    """Each step's equations, and the kernels, loops and branches that follow it.

    Those come as early as they can, so that the steps are few. The rest comes as late as it can,
    so that little is stored between them.
    """
    equations, ready = jaxprs.needed(jaxpr, jaxpr.outvars), dict[Var, int]()
    for equation in equations:
        stage = max((ready.get(own, 0) for own in jaxprs.variables(equation.invars)), default=0)
        ready |= dict.fromkeys(equation.outvars, stage + _is_between(equation))
    last, due = max(ready.values(), default=0), dict[Var, int]()
    stages = [(list[JaxprEqn](), list[JaxprEqn]()) for _ in range(last + 1)]
    for equation in reversed(equations):
        if _is_between(equation):
            stage = ready[equation.outvars[0]] - 1
        else:
            stage = min((due.get(own, last) for own in equation.outvars), default=last)
        stages[stage][_is_between(equation)].append(equation)
        due |= {own: min(stage, due.get(own, last)) for own in jaxprs.variables(equation.invars)}
    return [(inside[::-1], between[::-1]) for inside, between in stages]


def _is_between(equation: JaxprEqn) -> bool:
    return equation.primitive in (kernel_p, _in_python_p)


def _with_covered(equations: list[JaxprEqn]) -> list[list[JaxprEqn]]:
    """Each equation that must be run, with the kernels whose results it gives too."""
    groups = list[list[JaxprEqn]]()

    def covers(first: JaxprEqn, other: JaxprEqn) -> bool:
        alike = first.primitive is other.primitive is kernel_p and first.invars == other.invars
        return alike and first.params["kernel"].covers(other.params["kernel"])

    for equation in sorted(equations, key=lambda own: -len(own.outvars)):
        if group := next((own for own in groups if covers(own[0], equation)), None):
            group.append(equation)
        else:
            groups.append([equation])
    return groups


def _same(_: _Run, *values: Array) -> Sequence[Array]:
    return values


def _runner(equation: JaxprEqn) -> Callable[..., Sequence[Array]]:
    return equation.params.get("run") or partial(_run_kernel, equation.params["kernel"])


def _run_kernel(kernel: Kernel, run: _Run, *operands: Array) -> list[Array]:
    return run.kernels.run(kernel, run.single, *operands)


def _step(equations: list[JaxprEqn], wanted: set[Var], single: bool) -> _Action:
    made = dict.fromkeys(own for equation in equations for own in equation.outvars)
    read = dict.fromkeys(own for equation in equations for own in jaxprs.variables(equation.invars))
    inputs, outputs = [own for own in read if own not in made], [v for v in made if v in wanted]

    def compute(*operands: Array) -> list[Array]:
        values = dict(zip(inputs, operands, strict=True))
        for equation in equations:
            given = [a.val if isinstance(a, Literal) else values[a] for a in equation.invars]
            values.update(zip(equation.outvars, jaxprs.apply(equation, given), strict=True))
        return [values[own] for own in outputs]

    program = Part(compute, single)
    return _Action(lambda _, *operands: program(*operands), inputs, outputs)


# Loops, branches and calls that hold a kernel


def _holds_kernel(equation: JaxprEqn) -> bool:
    inner = jaxprs_in_params(equation.params)
    return any(kernel_p.name in jaxprs.survey(own).primitives for own in inner)


def _check_divisible(jaxpr: Jaxpr) -> None:
    for equation in filter(_holds_kernel, jaxpr.eqns):
        if equation.primitive.name not in _OPENED:
            raise NoKernel
        for inner in jaxprs_in_params(equation.params):
            _check_divisible(inner)


def _replay(
    closed: ClosedJaxpr, *operands: Array, done: dict[Hashable, object] | None = None
) -> list[Array]:
    return jaxprs.replay_all(closed, operands, _SUBSTITUTES, done)


def _call(
    name: str, equation: JaxprEqn, operands: list[Array], done: dict[Hashable, object]
) -> list[Array]:
    inner = equation.params[name]
    closed = inner if hasattr(inner, "consts") else ClosedJaxpr(inner, [])
    return _replay(closed, *operands, done=done)


def _branch(equation: JaxprEqn, operands: list[Array], _: object) -> list[Array]:
    blocks = [_Block(partial(_replay, own)) for own in equation.params["branches"]]
    types = tuple(own.aval for own in equation.outvars)
    return _in_python_p.bind(
        *operands, run=lambda run, index, *rest: blocks[int(index)](run, *rest), types=types
    )


def _repeat(
    goes_on: Callable[..., Array],
    advance: Callable[..., list[Array]],
    fixed: Sequence[Array],
    state: Sequence[Array],
) -> list[Array]:
    """Both functions take `(fixed, state)`, which are lists."""
    count = len(fixed)

    def turn(*operands: Array) -> list[Array]:
        new = advance(operands[:count], operands[count:])
        return [goes_on(operands[:count], new), *new]

    def loop(run: _Run, is_unfinished: Array, *operands: Array) -> Sequence[Array]:
        current: Sequence[Array] = operands[count:]
        while np.asarray(is_unfinished):
            is_unfinished, *current = block(run, *operands[:count], *current)
        return current

    block, types = _Block(turn), tuple(map(jax.typeof, state))
    return _in_python_p.bind(goes_on(fixed, state), *fixed, *state, run=loop, types=types)


def _while(equation: JaxprEqn, operands: list[Array], _: object) -> list[Array]:
    params = equation.params
    first, count = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_running(fixed: Sequence[Array], state: Sequence[Array]) -> Array:
        """Under `vmap`, for each member of the batch."""
        return jnp.asarray(_replay(params["cond_jaxpr"], *fixed[:first], *state)[0])

    def advance(fixed: Sequence[Array], state: Sequence[Array]) -> list[Array]:
        new, running = (
            _replay(params["body_jaxpr"], *fixed[first:], *state),
            is_running(fixed, state),
        )
        if not running.ndim:
            return new
        masks = [jnp.expand_dims(running, range(running.ndim, own.ndim)) for own in state]
        return list(map(jnp.where, masks, new, state))

    return _repeat(lambda *at: is_running(*at).any(), advance, operands[:count], operands[count:])


def _scan(equation: Any, operands: list[Array], _: object) -> list[Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over, or stacked, has one more axis outside the body than inside.
    carried = sum(
        a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
    )
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(equation.invars, body.in_avals, strict=True))
    shared = whole - carried

    def advance(fixed: Sequence[Array], state: Sequence[Array]) -> list[Array]:
        done, carry, stacks = state[0], state[1 : 1 + carried], state[1 + carried :]
        index = length - 1 - done if equation.params["reverse"] else done
        items = [jax.lax.dynamic_index_in_dim(a, index, keepdims=False) for a in fixed[shared:]]
        new = _replay(body, *fixed[:shared], *carry, *items)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return [done + 1, *new[:carried], *map(put, stacks, new[carried:])]

    stacks = [jnp.zeros(own.aval.shape, own.aval.dtype) for own in equation.outvars[carried:]]
    fixed = [*operands[:shared], *operands[whole:]]
    state = [jnp.zeros((), jnp.int32), *operands[shared:whole], *stacks]
    return _repeat(lambda _, state: state[0] < length, advance, fixed, state)[1:]


def _substitute(
    equation: JaxprEqn, operands: list[Array], _: object, done: dict[Hashable, object]
) -> list[Array] | None:
    is_opened = _holds_kernel(equation)
    return _OPENED[equation.primitive.name](equation, operands, done) if is_opened else None


_OPENED: dict[str, Callable[..., list[Array]]] = {
    "cond": _branch,
    "while": _while,
    "scan": _scan,
    "jit": partial(_call, "jaxpr"),
    "remat2": partial(_call, "jaxpr"),
    "closed_call": partial(_call, "call_jaxpr"),
    "custom_jvp_call": partial(_call, "call_jaxpr"),
}
_SUBSTITUTES: jaxprs.Substitutes = dict.fromkeys(_OPENED, _substitute) | {
    "attach_derivatives": lambda equation, operands, *_: operands[: equation.params["count"]]
}
