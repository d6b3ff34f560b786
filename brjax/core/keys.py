"""Random keys. All are Threefry's, whose numbers do not depend on the batch or on the device."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array

from brjax.numerics import jaxprs
from brjax.numerics.rewriting import detached
from brjax.numerics.types import Key, PyTree

_THREEFRY = "threefry2x32"


class NotRandom(ValueError):
    """A user's function does not draw its random numbers from JAX."""


def key_argument(key: Key | None) -> Key | None:
    """For a compiled program. Without float64, JAX would cut a large seed to 32 bits."""
    if not isinstance(key, Integral) or -(2**31) <= int(key) < 2**31:
        return key
    if not -(2**63) <= int(key) < 2**64:
        raise ValueError(f"A seed must fit in 64 bits, and {key} does not.")
    return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)


def as_key(key: Any = None) -> Array:
    """A typed key, from a typed or raw key, a seed, or None for seed 0."""
    if not _is_typed(key):
        if np.ndim(key) == 0:
            return jax.random.key(0 if key is None else key, impl=_THREEFRY)
        key = jax.random.wrap_key_data(key, impl=_THREEFRY if np.shape(key) == (2,) else None)
    if jax.random.key_impl(key) == _THREEFRY:
        return key
    words, key = jax.random.key_data(key), as_key()
    for word in words:
        key = jax.random.fold_in(key, word)
    return key


def replicate_keys(key: Array, indices: Array) -> Array:
    """A key for each replicate that does not depend on how many there are."""
    return jax.vmap(lambda index: jax.random.fold_in(key, index))(indices)


def check_random(argument: str, draw: Callable[[Array], PyTree], source: Array) -> None:
    """Refuse a function that would give every replicate the same numbers.

    `source` is like its argument: a key, or a probability.
    """
    remedy = "Draw with `jax.random` from its key: NumPy's generators run only once, when traced."
    try:
        first, second = (_constants(draw, source) for _ in range(2))
    except jax.errors.JAXTypeError as error:
        raise NotRandom(f"`{argument}` must be a JAX function. {remedy}") from error
    if len(first) == len(second) and first != second:
        raise NotRandom(f"`{argument}` draws random numbers outside JAX. {remedy}")


def _uses_argument(draw: Callable[[Array], PyTree], source: Array) -> bool:
    try:
        jax.eval_shape(jax.vmap(draw, out_axes=None), source[None])
    except ValueError:  # the result differs along the mapped axis
        return True
    return False


def checked_sampler(argument: str, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(key, ...)`, which raises `NotRandom` when traced if it is not random in its key."""
    is_checked = False

    def sampler(source: Array, *others: PyTree) -> PyTree:
        def draw(source: Array) -> PyTree:
            return function(source, *others)

        nonlocal is_checked
        if not is_checked:
            check_random(argument, draw, source)
        if not (is_checked or _uses_argument(detached(draw), source)):
            raise NotRandom(
                f"`{argument}` ignores its first argument, so every replicate would be the "
                "same. Draw with `jax.random` from its key, and not with NumPy."
            )
        is_checked = True
        return detached(draw)(source)

    return sampler


def _constants(function: Callable[[Array], PyTree], argument: Array) -> list[bytes]:
    values = jaxprs.constants(jaxprs.traced(function, argument)[0])
    seen = [v for v in values if not isinstance(v, jax.core.Tracer) and not _is_typed(v)]
    return [np.asarray(v).tobytes() for v in seen]


def _is_typed(key: object) -> bool:
    return isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
