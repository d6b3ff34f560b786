"""A short trapezoid rule for a smooth density with one mode. Its user must check its error."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.numerics.modes import Newton, find_modes
from brjax.numerics.quadrature import LogDensity, double_sinh

NODES = 48
_REACHES = np.array([3.5, 5, 8, 11, 16, 32, 256, 2**14, 2**24])
"""How far the rule may go into a tail, in standard deviations."""


class Placement(NamedTuple):
    """Where the rule's points go."""

    mode: Array
    deviation: Array
    """From the curvature at the mode."""
    reaches: Array
    """The index of the pair of reaches."""

    def rule(self, shifted: Array | int) -> tuple[Array, Array]:
        """Points and log weights. The `shifted` ones, if that is 1, lie halfway between."""
        row = self.reaches + shifted * len(_REACHES) ** 2
        offsets, log_weights = (jnp.asarray(table, self.mode.dtype)[row] for table in _grids())
        return self.mode + self.deviation * offsets, log_weights + jnp.log(self.deviation)


def find_mode(log_density: LogDensity, hint: Array, longest_step: float) -> tuple[Array, Newton]:
    """To a fraction of a standard deviation; NaN if a few of Newton's steps do not find it."""

    def newton(at: Array, move: Array, _: Array) -> Newton:
        one = jnp.ones_like(at)
        (value, slope), (_, curvature) = jax.jvp(
            lambda z: jax.jvp(log_density, (z,), (one,)), (at,), (one,)
        )
        step = jnp.clip(slope / abs(curvature), -longest_step, longest_step)
        return Newton(step, step * slope, move * slope, value, abs(curvature))

    return find_modes(newton, hint, hint, tolerance=0.1, max_steps=20)


def place(log_density: LogDensity, hint: Array, longest_step: float) -> Placement:
    mode, near = find_mode(log_density, hint, longest_step)
    deviation, count = jax.lax.rsqrt(near.curvature), len(_REACHES) - 1
    distances = np.append(-_REACHES[:-1], _REACHES[:-1]).astype(hint.dtype)
    heights = jax.vmap(log_density)(mode + deviation * distances)
    negligible = (24 if hint.dtype == jnp.float64 else 15) + np.log(abs(distances))
    matters = (near.value - heights < negligible) & (heights < jnp.inf)
    # Each tail is taken to fall steadily, so its reach is the count of distances that matter.
    digits = np.repeat([len(_REACHES), 1], count).astype(hint.dtype)
    return Placement(mode, deviation, jnp.sum(matters * digits).astype(jnp.int32))


@cache
def _grids() -> tuple[np.ndarray, np.ndarray]:
    """For each shift and pair of reaches, in standard deviations: 1.5 sinh t, and log weights."""
    ends = np.arcsinh(_REACHES / 1.5)
    shares = (np.arange(NODES) + np.reshape([0, 0.5], (2, 1, 1, 1))) / (NODES - 1)
    t, stretch = double_sinh(-ends[:, None, None], ends[:, None], shares, np)
    log_weights = np.log(1.5 * np.cosh(t) * stretch / (NODES - 1))
    return 1.5 * np.sinh(t).reshape(-1, NODES), log_weights.reshape(-1, NODES)
