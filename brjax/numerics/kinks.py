"""Absolute values, maxima and comparisons that agree about the side of a tie.

JAX differentiates each `abs`, `maximum` and `minimum` at its kink by a rule of its own. A smooth
function that is built from them, such as max(η, 0) + log(1 + exp(−|η|)), then gets wrong
derivatives at η = 0. Here each takes the branch that holds after one small move of the parameters.
The slopes of its operands along that move come from forward differentiation, which passes through
every loop.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Sided = Callable[[Sequence[Array], Sequence[Array]], Array]
"""A function of some operands, given also their slopes along the move."""


class Move:
    """One small move of the parameters, in which no simple combination of them stays as it is."""

    is_being_made = False

    def made(self, function: Callable[..., list[Array]], *parameters: Array) -> list[Array]:
        """Return the function's results, with its `sided` operations on this move's side."""
        places = np.cumsum([0, *map(jnp.size, parameters)])
        slopes = tuple(
            np.log(first + np.pi + np.arange(value.size)).reshape(value.shape).astype(value.dtype)
            for first, value in zip(places, parameters, strict=False)
        )
        self.is_being_made = True
        try:
            return jax.jvp(function, parameters, slopes)[0]
        finally:
            self.is_being_made = False

    def sided(self, function: Sided, *operands: Array) -> Array:
        """Apply the function. Operands that the move does not reach have slopes of zero."""
        still: Any = [0.0] * len(operands)

        @jax.custom_jvp
        def call(*values: Array) -> Array:
            return function(values, still)

        @call.defjvp
        def rule(values: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Array, Array]:
            known = slopes if self.is_being_made else still
            return jax.jvp(lambda *at: function(at, known), values, slopes)

        return call(*operands)


def absolute(values: Sequence[Array], slopes: Sequence[Array]) -> Array:
    (value,), (slope,) = values, slopes
    is_positive = (value > 0) | ((value == 0) & (slope >= 0))
    # A difference, unlike a negation, is never −0.
    signed = jnp.where(is_positive, value, -value)
    return jnp.where(value == 0, signed - jax.lax.stop_gradient(signed), signed)


def _extreme(is_maximum: bool, values: Sequence[Array], slopes: Sequence[Array]) -> Array:
    a, b = values
    is_above = (a > b) | ((a == b) & (slopes[0] >= slopes[1]))
    return jnp.where(jnp.isnan(a) | (~jnp.isnan(b) & (is_above == is_maximum)), a, b)


maximum, minimum = partial(_extreme, True), partial(_extreme, False)


def compared(
    compare: Callable[[Array, Array], Array], values: Sequence[Array], slopes: Sequence[Array]
) -> Array:
    """Return 1 where the comparison holds after the move, and 0 elsewhere."""
    holds = jnp.where(values[0] == values[1], compare(*slopes), compare(*values))
    return holds.astype(jnp.result_type(values[0]))
