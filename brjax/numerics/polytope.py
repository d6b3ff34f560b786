"""Steps that keep linear inequalities, by Goldfarb and Idnani's (1983) dual active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics.linalg import invert_positive


class Shortened(NamedTuple):
    """The feasible step that is nearest to the one asked for."""

    step: Array
    force: Array
    """Σ multiplier × normal over the active inequalities."""
    is_feasible: Array


class _State(NamedTuple):
    step: Array
    active: Array
    """A slot for each coordinate: an inequality's index, or −1."""
    multipliers: Array
    entering: Array
    """The inequality that is being made active, or −1 when all hold."""
    entering_multiplier: Array
    passes: Array


def shorten(
    step: Array, inverse: Array, normals: Array, slack: Array, tolerance: float
) -> Shortened:
    """The nearest step with `normals @ step ≤ slack`, in the metric whose inverse is given.

    That may be singular, to keep the change within a subspace. Derivatives are those with the
    active inequalities and the metric held fixed.
    """
    inverse = jax.lax.stop_gradient(inverse)
    found = _search(*jax.lax.stop_gradient((step, inverse, normals, slack)), tolerance)
    rows, solve = _active_rows(found.active, normals, inverse)
    limits = jnp.where(found.active >= 0, slack[found.active], 0)
    force = jnp.zeros_like(step)
    for _ in range(2):  # the second pass removes the rounding error of a long step
        change = solve @ (rows @ step - limits) @ rows
        step, force = step - inverse @ change, force + change
    return Shortened(step, force, found.entering < 0)


def _active_rows(active: Array, normals: Array, inverse: Array) -> tuple[Array, Array]:
    """Their normals, with zeros in the empty slots, and the inverse of their Gram matrix."""
    rows = jnp.where(active[:, None] >= 0, normals[active], 0)
    return rows, invert_positive(rows @ inverse @ rows.T + jnp.diag(active < 0)).matrix


def _search(step: Array, inverse: Array, normals: Array, slack: Array, tolerance: float) -> _State:
    size, eps = len(step), jnp.finfo(step.dtype).eps
    tolerance = tolerance + 16 * eps * abs(step).max()

    def most_violated(step: Array) -> Array:
        excess = normals @ step - slack
        return jnp.where(excess.max() > tolerance, jnp.argmax(excess), -1).astype(jnp.int32)

    def advance(state: _State) -> _State:
        rows, solve = _active_rows(state.active, normals, inverse)
        normal = normals[state.entering]
        released = solve @ rows @ inverse @ normal
        remainder = normal - released @ rows
        direction = inverse @ remainder
        curvature = remainder @ direction
        # The second term is the first's rounding error, all there is if the subspace is parallel.
        noise = 1e3 * (normal @ inverse @ normal) + 16 * (abs(normal) @ abs(inverse) @ abs(normal))
        is_new = (curvature > eps * noise) & (state.active < 0).any()
        to_hold = (normal @ state.step - slack[state.entering]) / curvature
        to_hold = jnp.where(is_new, to_hold, jnp.inf)
        to_release = jnp.where(released > 1e3 * eps, state.multipliers / released, jnp.inf)
        length, enters = jnp.minimum(to_hold, to_release.min()), to_hold <= to_release.min()
        step = state.step - jnp.where(is_new, length, 0) * direction
        multiplier = state.entering_multiplier + length
        slot = jnp.where(enters, jnp.argmin(state.active), jnp.argmin(to_release))
        moved = _State(
            step,
            state.active.at[slot].set(jnp.where(enters, state.entering, -1)),
            (state.multipliers - length * released).at[slot].set(enters * multiplier),
            jnp.where(enters, most_violated(step), state.entering),
            jnp.where(enters, 0, multiplier),
            state.passes - 1,
        )
        # An infinite length shows that the inequalities contradict each other.
        stopped = state._replace(passes=0 * state.passes)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(length), a, b), moved, stopped)

    empty, zeros = jnp.full(size, -1, jnp.int32), jnp.zeros_like(step)
    first = _State(step, empty, zeros, most_violated(step), zeros[0], jnp.int32(20 * size + 20))
    return jax.lax.while_loop(lambda at: (at.entering >= 0) & (at.passes > 0), advance, first)
