"""Telling whether a user's functions still compute what they did when a program was made.

Each call of one is recorded, by its arguments' shapes, while the program is traced. Before the
program is run again those calls alone are traced, and their jaxprs and constants are compared.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array
from jax.tree_util import PyTreeDef

from brjax.core.options import Options
from brjax.core.runtime.digests import Traced, digest_of
from brjax.numerics.settings import tracing
from brjax.numerics.types import PyTree

_RECORDING = ContextVar["Traces | None"]("recording", default=None)
COMPARED = ContextVar["set[Traces] | None"]("compared", default=None)
"""Those already compared in this call of brjax, which may run a program many times."""


class _Use(NamedTuple):
    """A function with its arguments, whose arrays are replaced by their shapes."""

    structure: PyTreeDef
    leaves: tuple[Any, ...]

    def trace(self) -> Traced:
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

    def __init__(self, shares_arrays: bool) -> None:
        """A program `shares_arrays` if it may read a user's own NumPy arrays, and not copies.

        Only then are the traces kept. While one lives, JAX gives its arrays the precision that they
        had in it, which in the user's own code may be the wrong one.
        """
        self._found: dict[_Use, tuple[Traced, bytes]] = {}
        self._shares_arrays = shares_arrays

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _recording(self):
            yield
        _note_compared(self)

    def add(self, use: _Use) -> None:
        if use not in self._found:
            closed = use.trace()
            self._found[use] = closed if self._shares_arrays else None, digest_of(closed)

    def are_current(self) -> bool:
        if not self._found or self in (COMPARED.get() or ()):
            return True
        for use, (then, digest) in list(self._found.items()):
            # The earlier trace may share an array that has since been changed in place.
            if (
                not digest
                or digest_of(use.trace()) != digest
                or (then and digest_of(then) != digest)
            ):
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
