"""Telling whether a user's functions still compute what they did when a program was made.

Each call of one is recorded, by its arguments' shapes, while the program is traced. Before the
program is run again those calls alone are traced, and their jaxprs and constants are compared.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from brjax.core.messages.mistakes import is_library
from brjax.core.options import Options, is_traced
from brjax.numerics import jaxprs, trees
from brjax.numerics.jaxprs import Atom
from brjax.numerics.settings import tracing
from brjax.numerics.types import PyTree

_RECORDING = ContextVar["Traces | None"]("recording", default=None)
COMPARED = ContextVar["set[Traces] | None"]("compared", default=None)
"""Those already compared in this call of brjax, which may run a program many times."""
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
"""The parameters of equations that are new objects at each trace."""
_INNER_DIGESTS = WeakKeyDictionary[Jaxpr, bytes]()


class _Use(NamedTuple):
    """A function with its arguments, whose arrays are replaced by their shapes."""

    structure: PyTreeDef
    leaves: tuple[Any, ...]

    def trace(self) -> ClosedJaxpr | None:
        """None if the function cannot be traced alone."""
        places = [k for k, a in enumerate(self.leaves) if isinstance(a, jax.ShapeDtypeStruct)]

        def call(*arrays: Array) -> list[Array]:
            given = dict(zip(places, arrays, strict=True))
            leaves = [given.get(place, leaf) for place, leaf in enumerate(self.leaves)]
            function, arguments = jax.tree.unflatten(self.structure, leaves)
            found = jax.tree.leaves(function(*arguments))
            return [leaf for leaf in found if eqx.is_array(leaf) or isinstance(leaf, Number)]

        try:
            with tracing(), _recording(None):
                return jax.make_jaxpr(call)(*(self.leaves[place] for place in places))
        except Exception:  # the program is then traced again, and reports any mistake
            return None


class Traces:
    """Of the users' functions in one program."""

    def __init__(self) -> None:
        self._found: dict[_Use, tuple[ClosedJaxpr | None, bytes]] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _recording(self):
            yield
        _note_compared(self)

    def add(self, use: _Use) -> None:
        if use not in self._found:
            self._found[use] = (closed := use.trace()), _digest(closed)

    def are_current(self) -> bool:
        if not self._found or self in (COMPARED.get() or ()):
            return True
        for use, (then, digest) in list(self._found.items()):
            # The earlier trace may share an array that has since been changed in place.
            if then is None or _digest(use.trace()) != digest or _digest(then) != digest:
                return False
        _note_compared(self)
        return True

    def digests(self) -> list[bytes] | None:
        """None if some function could not be traced alone."""
        found = [digest for _, digest in self._found.values()]
        return sorted(set(found)) if all(found) else None


def _note_compared(traces: Traces) -> None:
    if (compared := COMPARED.get()) is not None:
        compared.add(traces)


@contextmanager
def _recording(traces: Traces | None) -> Iterator[None]:
    token = _RECORDING.set(traces)
    try:
        yield
    finally:
        _RECORDING.reset(token)


@contextmanager
def compared_once() -> Iterator[None]:
    token = COMPARED.set(set())
    try:
        yield
    finally:
        COMPARED.reset(token)


def record(function: Callable[..., PyTree], *arguments: PyTree) -> None:
    """Note that the program being traced depends on this call."""
    if (traces := _RECORDING.get()) is None:
        return

    def shape(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    leaves, structure = jax.tree.flatten((function, arguments))
    traces.add(_Use(structure, tuple(map(shape, leaves))))


@jax.tree_util.register_pytree_node_class
class Recorded:
    """A function whose calls are recorded."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function

    def __call__(self, *arguments: PyTree, **named: PyTree) -> PyTree:
        found = self._function(*arguments, **named)
        record(_call, self._function, arguments, named)
        return found

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_function"), name)

    def tree_flatten(self) -> tuple[tuple[Callable[..., PyTree]], None]:
        return (self._function,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Callable[..., PyTree]]) -> "Recorded":
        return cls(*children)


def _call(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], named: dict[str, PyTree]
) -> PyTree:
    return function(*arguments, **named)


def is_users_function(node: object) -> bool:
    """Whether a node of a pytree is a function that is not part of brjax."""
    if not callable(node) or isinstance(node, type | Options):
        return False
    if not jax.tree_util.all_leaves([node]):  # what it holds is then looked at in turn
        node = getattr(node, "func", None) or getattr(node, "__func__", node)
    elif not isinstance(node, FunctionType):
        return True
    return not str(getattr(node, "__module__", "")).startswith("brjax.")


def with_records(settings: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: Recorded(node) if is_users_function(node) else node,
        settings,
        is_leaf=is_users_function,
    )


def _digest(closed: ClosedJaxpr | None) -> bytes:
    return b"" if closed is None else _bytes_of(closed, with_rules=True)


def _bytes_of(value: Any, with_rules: bool) -> bytes:
    """Of a jaxpr, a constant or an equation's parameter."""
    if isinstance(value, ClosedJaxpr | Jaxpr):  # in newer JAX these are one class
        jaxpr: Any = getattr(value, "jaxpr", value)
        if jaxpr not in _INNER_DIGESTS:
            _INNER_DIGESTS[jaxpr] = _bytes_of(list(_parts(jaxpr, with_rules)), with_rules)
        return _bytes_of([_INNER_DIGESTS[jaxpr], *getattr(value, "consts", ())], with_rules)
    if type(value) in (list, tuple):
        return hashlib.sha256(b",".join(_bytes_of(part, with_rules) for part in value)).digest()
    if is_traced(value):
        return b"tracer %d" % id(value)
    if eqx.is_array(value):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return array_digest(jax.random.key_data(value) if is_key else value)
    return value if isinstance(value, bytes) else repr(value).encode()


def array_digest(value: ArrayLike) -> bytes:
    array = np.asarray(value)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()


def _parts(jaxpr: Jaxpr, with_rules: bool) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def name(atom: Atom) -> object:
        if isinstance(atom, Literal):
            return array_digest(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return numbers.setdefault(atom, len(numbers))

    yield repr([(name(variable), variable.aval) for variable in jaxpr.constvars + jaxpr.invars])
    for equation in jaxpr.eqns:
        yield repr((equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])))
        yield from (value for key, value in equation.params.items() if key not in _RULES)
        if with_rules and equation.primitive.name == "custom_jvp_call":
            yield _own_rule(equation)
    yield repr(list(map(name, jaxpr.outvars)))


def _own_rule(equation: JaxprEqn) -> bytes:
    """A user's derivative rule, which the function's jaxpr does not show."""
    if is_library(equation.params["call_jaxpr"].jaxpr.debug_info.func_filename or ""):
        return b""
    first = equation.params["num_consts"]

    def derivative(*operands: Array) -> PyTree:
        moves = [
            a if trees.is_float(a) else np.zeros(a.shape, jax.dtypes.float0)
            for a in operands[first:]
        ]
        return jax.jvp(
            lambda *moved: jaxprs.apply(equation, [*operands[:first], *moved]),
            list(operands[first:]),
            moves,
        )

    traced = jax.make_jaxpr(derivative)(*(atom.aval for atom in equation.invars))
    return _bytes_of(traced, with_rules=False)
