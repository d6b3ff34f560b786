"""Running a traced program in NumPy, for the tests that are about its mathematics.

Three quarters of a small fit's time go on compiling, and the tests make thousands of different
fits. So a program is compiled only once the work done in it has come near the cost of that. Work is
counted in operations and never by a clock, so each run of a test takes the same path.

A test that is marked `compiled`, and every test under `pytest --compile`, runs as users' fits do.
"""

import threading
from functools import cache, partial
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax._src import pjit
from jax._src.interpreters import pxla
from jax.extend.core import Literal, jaxprs_in_params

from brjax.core.runtime import programs
from brjax.numerics import jaxprs
from tests.numpy_primitives import ELEMENTWISE, OTHERS, joined, words

# Rough costs, in nanoseconds.
OPERATION, ELEMENT, CALL_OF_JAX = 2500, 1.5, 100_000
COMPILING_AN_EQUATION, COMPILING_A_PROGRAM = 600_000, 25_000_000

CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"} | dict.fromkeys(
    ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
IDENTITIES = {"stop_gradient", "optimization_barrier", "copy", "random_clone", "attach_derivatives"}
VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}
STEPS = dict.fromkeys(("gather", "scatter", "scatter-add", "polynomial", "polygamma"), 15)
STEPS |= dict.fromkeys(("random_bits", "random_split", "random_fold_in"), 50)
COMPILED_ONLY = {"shard_map", "pure_callback", "io_callback", "debug_callback", "debug_print"}

is_on = False
local = threading.local()


class TooMuchWork(Exception):
    pass


def is_key(value):
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)


def on_host(value, dtype=None):
    """A key becomes one uint64."""
    if isinstance(value, jax.Array) and is_key(value):
        return joined(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, dtype)


def for_jax(value, kind):
    return jax.random.wrap_key_data(words(value)) if is_key(kind) else np.asarray(value)


class Block:
    """A jaxpr as a list of NumPy calls. Its calls are opened, its unused and repeated equations
    dropped, and those of small constants done at once."""

    def __init__(self, closed):
        self.values, self.steps, self.known = [None] * len(closed.in_avals), [], {}
        self.outputs = self.open(closed, list(range(len(self.values))))
        wanted, steps, self.steps, self.cost = set(self.outputs), [], self.steps, 0
        for step in reversed(self.steps):
            if wanted.intersection(step[2]):
                wanted.update(step[1])
                steps.append(step)
        self.steps = []
        for equation, inputs, outputs in reversed(steps):
            (function, cost), many = translated(equation), equation.primitive.multiple_results
            is_small = not many and cost < 2 * OPERATION
            if is_small and all(self.values[own] is not None for own in inputs):
                with np.errstate(all="ignore"):
                    self.values[outputs[0]] = function(*[self.values[own] for own in inputs])
            else:
                self.steps.append((function, inputs, outputs if many else outputs[0], many))
                self.cost += cost

    def place(self, value=None):
        self.values.append(value)
        return len(self.values) - 1

    def constant(self, value, dtype):
        value = on_host(value, dtype)
        key = (value.dtype, value.tobytes()) if value.ndim == 0 else id(value)
        if key not in self.known:
            self.known[key] = self.place(value)
        return self.known[key]

    def open(self, closed, inputs):
        jaxpr = getattr(closed, "jaxpr", closed)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            places[variable] = self.constant(value, variable.aval.dtype)

        def find(atom):
            is_literal = isinstance(atom, Literal)
            return self.constant(atom.val, atom.aval.dtype) if is_literal else places[atom]

        for equation in jaxpr.eqns:
            name, found = equation.primitive.name, list(map(find, equation.invars))
            if name in CALLS:
                found = self.open(equation.params[CALLS[name]], found)
            elif not changes_nothing(equation):
                params = () if name in ELEMENTWISE else equation.params.values()
                if (key := (name, *found, None, *params)) not in self.known:
                    self.known[key] = [self.place() for _ in equation.outvars]
                    self.steps.append((equation, found, self.known[key]))
                found = self.known[key]
            places.update(zip(equation.outvars, found, strict=False))
        return list(map(find, jaxpr.outvars))

    def __call__(self, *operands):
        local.allowance -= self.cost
        if local.allowance < 0:
            raise TooMuchWork
        values = [*operands, *self.values[len(operands) :]]
        for function, inputs, outputs, many in self.steps:
            found = function(*[values[own] for own in inputs])
            if many:
                for own, value in zip(outputs, found, strict=True):
                    values[own] = value
            else:
                values[outputs] = found
        return [values[own] for own in self.outputs]


def changes_nothing(equation):
    if equation.primitive.name not in ("convert_element_type", "broadcast_in_dim", "reshape"):
        return equation.primitive.name in IDENTITIES
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    is_alike = (before.shape, before.dtype) == (after.shape, after.dtype)
    return is_alike and not equation.params.get("dimensions")


def translated(equation):
    """A function of the operands, and its cost."""
    name, params = equation.primitive.name, equation.params
    if name == "deferred":
        return in_turn(params["equation"])
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name in CONTROL:
        return CONTROL[name](equation, **params), OPERATION
    work = ELEMENT * max(own.size for own in types) * (name not in VIEWS)
    if name not in ELEMENTWISE and name not in OTHERS:
        return partial(by_jax, equation), CALL_OF_JAX + work
    function = ELEMENTWISE.get(name) or partial(OTHERS[name], **params)
    return function, (OPERATION + work) * STEPS.get(name, 1)


def in_turn(equation):
    """One factorisation at a time cannot hang, so JAX's own serves."""
    if "call_jaxpr" in equation.params:
        return when_needed(equation.params["call_jaxpr"]), OPERATION
    function, cost = translated(equation)
    many = equation.primitive.multiple_results
    return function if many else lambda *operands: [function(*operands)], cost


def by_jax(equation, *operands):
    given = list(map(for_jax, operands, (atom.aval for atom in equation.invars)))
    found = list(map(on_host, jaxprs.apply(equation, given)))
    return found if equation.primitive.multiple_results else found[0]


def when_needed(closed):
    block = cache(partial(Block, closed))
    return lambda *operands: block()(*operands)


def branch(_, branches, **others):
    blocks = list(map(when_needed, branches))
    return lambda index, *operands: blocks[min(max(index, 0), len(blocks) - 1)](*operands)


def loop(_, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    goes_on, advance = when_needed(cond_jaxpr), when_needed(body_jaxpr)

    def run(*operands):
        count = cond_nconsts + body_nconsts
        state = list(operands[count:])
        # Under `vmap` each member of the batch has its own condition.
        while (running := goes_on(*operands[:cond_nconsts], *state)[0]).any():
            new = advance(*operands[cond_nconsts:count], *state)
            state = new if running.all() else list(map(partial(chosen, running), new, state))
        return state

    return run


def chosen(mask, new, old):
    return np.where(mask.reshape(mask.shape + (1,) * (new.ndim - mask.ndim)), new, old)


def scan(equation, jaxpr, length, reverse, **_):
    # What is scanned over, or stacked, has one more axis outside the body than inside.
    whole, carried = (
        sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, jaxpr.in_avals), (equation.outvars, jaxpr.out_avals))
    )
    body, types = when_needed(jaxpr), [own.aval for own in equation.outvars[carried:]]

    def run(*operands):
        fixed, state = operands[: whole - carried], operands[whole - carried : whole]
        stacks = [np.empty(own.shape, np.uint64 if is_key(own) else own.dtype) for own in types]
        for index in reversed(range(length)) if reverse else range(length):
            found = body(*fixed, *state, *[own[index] for own in operands[whole:]])
            state = found[:carried]
            for stack, value in zip(stacks, found[carried:], strict=True):
                stack[index] = value
        return [*state, *stacks]

    return run


def linear_solve(_, const_lengths, jaxprs):
    solve, first = when_needed(jaxprs.solve), const_lengths.matvec + const_lengths.vecmat
    return lambda *operands: solve(
        *operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]
    )


CONTROL = {"cond": branch, "while": loop, "scan": scan, "custom_linear_solve": linear_solve}


def likely_cost(jaxpr):
    """If each `while` makes four turns and each branch is the cheapest."""
    total = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if not inner:
            size = equation.outvars[0].aval.size if equation.outvars else 0
            total += OPERATION + ELEMENT * size * (name not in VIEWS)
        else:
            turns = 4 if name == "while" else equation.params.get("length", 1)
            total += turns * (min if name == "cond" else sum)(map(likely_cost, inner))
    return total


def largest_bytes(jaxpr):
    variables = [*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    sizes = [v.aval.size * v.aval.dtype.itemsize for v in variables if hasattr(v.aval, "dtype")]
    blocks = {block for equation in jaxpr.eqns for block in jaxprs_in_params(equation.params)}
    return max([*sizes, *map(largest_bytes, blocks)], default=0)


class Interpreted:
    """A call gives None once compiling is due."""

    def __init__(self, closed):
        self.types, found = (closed.in_avals, closed.out_avals), jaxprs.survey(closed.jaxpr)
        self.allowance = COMPILING_A_PROGRAM + COMPILING_AN_EQUATION * found.equations
        if likely_cost(closed.jaxpr) > 1.5 * self.allowance or found.primitives & COMPILED_ONLY:
            self.allowance = 0
        self.block = Block(closed) if self.allowance else None

    def __call__(self, *arguments):
        if not is_on or self.allowance <= 0:
            return None
        local.allowance, local.is_busy = self.allowance - 2 * CALL_OF_JAX, True
        try:
            with np.errstate(all="ignore"):
                found = self.block(*map(on_host, arguments, (own.dtype for own in self.types[0])))
        except TooMuchWork:
            return None
        finally:
            self.allowance, local.is_busy = local.allowance, False
        return list(map(on_device, found, self.types[1]))


def on_device(value, kind):
    if is_key(kind):
        return for_jax(value, kind)
    assert (value.shape, value.dtype) == (kind.shape, kind.dtype)
    values = [np.array(value, order="C")]
    return pxla.batched_device_put(kind, first_device(), values, jax.devices()[:1], False)


@cache
def first_device():
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(1), jax.devices()[0]).sharding


class Compiled(programs.Program):
    _make = programs.Program._make


def install():
    """For brjax's own programs, and for all that `jit` runs."""
    global is_on
    call_jitted, known = pjit._pjit_call_impl_python, WeakKeyDictionary()

    def make_interpreted(program, leaves):
        if not is_on:
            return Compiled._make(program, leaves)
        closed, shapes = jax.make_jaxpr(program._function, return_shape=True)(*leaves)
        interpreted, outputs = Interpreted(closed), jax.tree.structure(shapes)
        compiled = Compiled(partial(replayed, closed), None)

        def run(*leaves):
            found = interpreted(*leaves)
            return compiled(*leaves) if found is None else found

        return programs._Executable(run, [], outputs, False, 16 * largest_bytes(closed.jaxpr))

    def jitted(*arguments, jaxpr, **params):
        found = None
        if is_on and not getattr(local, "is_busy", False) and jax.device_count() == 1:
            if jaxpr not in known:
                known[jaxpr] = Interpreted(jaxpr)
            found = known[jaxpr](*arguments)
        if found is None:
            return call_jitted(*arguments, jaxpr=jaxpr, **params)
        return found, None, None, []

    programs.Program._make, pjit._pjit_call_impl_python, is_on = make_interpreted, jitted, True


def replayed(closed, *leaves):
    return jax.extend.core.jaxpr_as_fun(closed)(*leaves)
