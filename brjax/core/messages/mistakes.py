"""Errors that a user's function raises when it is traced, in the terms of the model."""

import os
import traceback
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.options import is_traced
from brjax.numerics.types import AnyArray, PyTree

_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_LIBRARIES = (
    *("site-packages", "dist-packages", "<frozen"),
    *(__file__.rpartition("core")[0], os.path.dirname(os.__file__)),
)
_COLUMNS = "A data frame is read as a matrix. To use its columns by name, pass `dict(frame)`."


class Mistake(ValueError, TypeError):
    """A user's function cannot serve as it is written."""


def is_library(filename: str) -> bool:
    return any(part in filename for part in _LIBRARIES)


def guarded(name: str, function: Callable[..., PyTree], *arguments: str) -> Callable[..., PyTree]:
    """The function, whose errors say where it went wrong. `arguments` name its own."""

    def call(*values: PyTree) -> PyTree:
        given = dict(zip(arguments, values, strict=True))
        try:
            return function(*values)
        except Mistake:
            raise
        except _TRACER_ERRORS as error:
            involved = " and ".join(f"`{label}`" for label in _untraceable(function, given))
            raise Mistake(
                f"`{name}` {_untraceable_use(error, involved or 'an argument')}{_place(error)}"
            ) from None
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            if type(error).__module__.startswith("brjax"):
                raise
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            is_by_name = "string index" in reason or is_traced(getattr(error, "obj", None))
            if is_by_name and eqx.is_array(given.get("x")):
                reason = f"{reason.rstrip('.')}. {_COLUMNS}"
            raise Mistake(
                f"`{name}` raised {reason.rstrip('.')}. It was given {_shapes(given)}."
                f"{_place(error)}"
            ) from None

    return call


def returning_number(
    name: str, function: Callable[..., PyTree], *arguments: str
) -> Callable[..., PyTree]:
    """`guarded`, for a function that must return one real number for one unit."""

    def call(*values: PyTree) -> PyTree:
        result = guarded(name, function, *arguments)(*values)
        is_array = isinstance(result, jax.Array | np.ndarray | np.generic | int | float)
        if is_array and jnp.size(result) == 1:
            return result
        found = f"shape {jnp.shape(result)}" if is_array else f"a {type(result).__name__}"
        leaves = labelled(dict(zip(arguments, values, strict=True)))
        alike = [f"`{label}`" for label, a in leaves if is_array and a.shape == jnp.shape(result)]
        hint = f" That is the shape of {' and '.join(alike)}: is a sum missing, or is `*` an `@`?"
        raise Mistake(
            f"`{name}` must return one number for one unit, but returned {found}."
            + (hint if alike else "")
        )

    return call


def labelled(arguments: dict[str, PyTree]) -> list[tuple[str, AnyArray]]:
    """Each array among the arguments, with the expression that picks it out."""
    return [
        (name + jax.tree_util.keystr(path), leaf if hasattr(leaf, "shape") else np.asarray(leaf))
        for name, tree in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _shapes(arguments: dict[str, PyTree]) -> str:
    described = [f"`{label}` of shape {leaf.shape}" for label, leaf in labelled(arguments)]
    absent = [f"`{name}` = None" for name, tree in arguments.items() if tree is None]
    return ", ".join(described[:12] + absent)


def _untraceable_use(error: Exception, involved: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"branches on {involved}, as with `if`, `max` or `and`. Use `jnp.where`."
    if isinstance(error, jax.errors.TracerIntegerConversionError | jax.errors.JAXIndexError):
        return f"takes an index or a length from {involved}. Index a JAX array, or use `jnp.where`."
    return (
        f"passes {involved} to NumPy, SciPy or `math`, which JAX cannot differentiate. "
        "Use `jax.numpy` (`jnp`) and `jax.scipy` in their place."
    )


def _untraceable(function: Callable[..., PyTree], arguments: dict[str, PyTree]) -> list[str]:
    """The arrays that cause such an error when each alone is traced."""
    layout, leaves = jax.tree.structure(list(arguments.values())), labelled(arguments)

    def fails(index: int) -> bool:
        def with_one(traced: Array) -> None:
            function(*jax.tree.unflatten(layout, [*ones[:index], traced, *ones[index + 1 :]]))

        try:
            ones = [jnp.ones(leaf.shape, leaf.dtype) for _, leaf in leaves]
            jax.vmap(with_one)(ones[index][None])
        except Exception as error:  # the stand-in values may break it in other ways
            return isinstance(error, _TRACER_ERRORS)
        return False

    with jax.ensure_compile_time_eval():
        return [label for index, (label, _) in enumerate(leaves) if fails(index)]


def _place(error: Exception) -> str:
    """The last line of the user's own code that ran."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library(frame.filename)]
    if not own:
        return ""
    return f" See line {own[-1].lineno} of {own[-1].filename}" + (
        f": {own[-1].line}" if own[-1].line else "."
    )
