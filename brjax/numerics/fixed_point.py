"""Solving an equation whose value is a Monte Carlo average over common random numbers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from brjax.numerics import trees
from brjax.numerics.anderson import History
from brjax.numerics.implicit import close, differentiable_root, frozen, result_shapes
from brjax.numerics.status import Status, code, succeeded
from brjax.numerics.types import PyTree

_RUNNING = -1
_DEPTH = 6
_MAX_GAIN = 50.0
_DISCRETE_SHARE = 0.1
_PATIENCE = 5


class Round(NamedTuple):
    """One simulation at one position."""

    residual: Float[Array, "p"]
    """Zero at the root, and elsewhere a fair step towards it."""
    scale: Float[Array, "p"]
    """The residual's standard deviation over data sets."""
    discrete: Bool[Array, ""]
    """Whether the residual is a step function."""
    status: Int[Array, ""]
    memory: PyTree
    """Handed to the next round, for its warm starts."""
    extras: PyTree
    gain: Array | None = None
    """How far an objective, on the χ² scale, fell since the round that handed on its memory."""


class Root(NamedTuple):
    """The root, with the simulation made there."""

    position: Float[Array, "p"]
    round: Round
    status: Array
    iterations: Array
    distance: Array
    tolerance: Array
    """The residual's size in standard deviations, and the most that is within its own noise."""


class _State(NamedTuple):
    position: Array
    round: Round
    history: History
    damping: Array
    best: Array
    unimproved: Array
    """Rounds since the residual last fell by a tenth."""
    status: Array
    iterations: Array


def find_noisy_root(
    simulate: Callable[[Array, PyTree], Round],
    start: Float[Array, "p"],
    memory: PyTree,
    *,
    replicates: int,
    tolerance: float | None,
    max_iterations: int,
    accelerate: bool,
    clip: Callable[[Array], Array] | None = None,
) -> Root:
    """Iterate position ← position + residual, with damping and Anderson acceleration.

    A continuous residual is brought below `tolerance` standard deviations, and a discrete one below
    a tenth of its Monte Carlo error. Where progress ends, one Monte Carlo error is enough.
    """
    start, memory = frozen((start, memory))
    simulate = close(simulate if clip is None else _confined(simulate, clip), start, memory)
    if tolerance is None:
        tolerance = 1e-7 if start.dtype == jnp.float64 else 1e-3
    error = replicates**-0.5

    def advance(state: _State) -> _State:
        first, old = state.iterations == 0, state.round
        direction = _accelerated(state) if accelerate else old.residual
        # Descent stops at the jumps of a step function. Ever shorter plain steps still converge.
        rough = old.discrete & (state.unimproved >= _PATIENCE)
        gain = 2 / (4 + state.unimproved - _PATIENCE).astype(start.dtype)
        direction = jnp.where(rough, gain * old.residual, direction)
        if clip is not None:
            direction = clip(state.position + direction) - state.position
        move = jnp.where(
            first, 0, jnp.where(rough, jnp.maximum(state.damping, 0.3), state.damping) * direction
        )
        new = frozen(simulate)(state.position + move, old.memory)
        size = _size(new.residual, new.scale)
        valid = succeeded(new.status) & jnp.isfinite(size)
        smallest = jnp.minimum(size, _size(new.residual, old.scale))
        old_size, gained = _size(old.residual, old.scale), jnp.zeros((), bool)
        better = smallest < 1.1 * old_size
        if new.gain is not None:
            better, gained = jnp.where(old_size > 1, new.gain > 0, better), new.gain > 1
        accepted = first | (
            valid & (better | (rough & (_size(new.residual, old.scale) < 3 * old_size)))
        )

        # A rejected trial still shows how the residual responds, even if against the step.
        history = state.history.add(move, new.residual - old.residual)
        history = trees.select(valid & ~first, history, state.history)
        position, current = trees.select(
            accepted, (state.position + move, new), (state.position, old)
        )
        size = _size(current.residual, current.scale)
        improved = ((size < 0.9 * state.best) | (accepted & gained)) & ~rough
        unimproved = jnp.where(improved, 0, state.unimproved + 1)
        iterations = state.iterations + 1

        spent = (iterations >= max_iterations) | (unimproved >= jnp.where(rough, 40, 25))
        goal = jnp.where(
            current.discrete, jnp.maximum(_DISCRETE_SHARE * error, tolerance), tolerance
        )
        done = (size < goal) | ((size < error) & ((unimproved >= _PATIENCE) | spent))
        cause = jnp.where(valid, code(Status.STALLED), _why_invalid(new, first))
        status = jnp.where(spent | (first & ~valid), cause, _RUNNING)
        return _State(
            position,
            current,
            history,
            damping=jnp.where(accepted, jnp.minimum(2 * state.damping, 1), state.damping / 2),
            best=jnp.where(improved, size, state.best),
            unimproved=unimproved,
            status=jnp.where(done & succeeded(current.status), code(Status.CONVERGED), status),
            iterations=iterations,
        )

    zero, one = jnp.zeros((), jnp.int32), jnp.ones((), start.dtype)
    history = History.empty(start, min(_DEPTH, len(start)))
    blank = trees.zeros(result_shapes(simulate, start, memory))._replace(memory=memory)
    state = _State(start, blank, history, one, one * jnp.inf, zero, zero + _RUNNING, zero)
    state = jax.lax.while_loop(lambda state: state.status == _RUNNING, advance, state)
    position, extras = differentiable_root(
        simulate, state.round.memory, state.position, state.round.extras
    )
    last = state.round._replace(extras=extras)
    distance, allowed = _size(last.residual, last.scale), jnp.maximum(error, tolerance)
    return Root(position, last, state.status, state.iterations, distance, allowed)


def _confined(
    simulate: Callable[..., Round], clip: Callable[[Array], Array]
) -> Callable[..., Round]:
    """A root beyond the boundary becomes one on it."""

    def confined(position: Array, memory: PyTree) -> Round:
        free = simulate(position, memory)
        return free._replace(residual=clip(position + free.residual) - position)

    return confined


def _why_invalid(failed: Round, first: Array) -> Array:
    own = jnp.where(succeeded(failed.status), code(Status.SINGULAR), failed.status)
    return jnp.where(
        first | (own == Status.REPLICATES_FAILED.value), own, code(Status.OUT_OF_RANGE)
    )


def _size(residual: Array, scale: Array) -> Array:
    return jnp.sqrt(jnp.mean((residual / scale) ** 2))


def _accelerated(state: _State) -> Array:
    residual, scale, history = state.round.residual, state.round.scale, state.history
    weighted = history.changes / scale**2
    direction = history.extrapolate(residual, weighted, residual / scale**2)
    gain = _size(direction, scale) / _size(residual, scale)
    return jnp.where(
        gain > 1 / _MAX_GAIN**2, direction / jnp.maximum(gain / _MAX_GAIN, 1), residual
    )
