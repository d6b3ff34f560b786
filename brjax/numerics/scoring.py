"""Newton-type iteration with step control: the one solver behind every estimating equation.

The loop has a single evaluation in its body. A rejected trial shortens the step of the next
pass, so there is no separate line search to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.anderson import History
from brjax.numerics.status import Status, code, succeeded

_RUNNING = -1
_MAX_REJECTIONS = 40
_ANCHOR_SIZE = 0.3


class Evaluation(NamedTuple):
    """An equation at one position.

    The solver climbs the field `force`. That is the gradient of `value` plus `adjustment`,
    a part that need not be any function's gradient and is integrated along each step.
    """

    residual: Array
    """Zero at the root."""
    step: Array
    size: Array
    """The length of the step in standard errors."""
    value: Array
    force: Array
    adjustment: Array
    variance: Array
    """Watched for drift, which tells a root from a flight to infinity or to an edge."""
    regular: Array
    """False if the matrix behind the step had to be shifted."""
    sound: Array
    """False if the equation itself cannot be trusted here."""
    extras: Any


class Solution(NamedTuple):
    position: Array
    """The root, or after a failure the last accepted iterate."""
    evaluation: Evaluation
    anchor: Array
    status: Array
    iterations: Array


Equation = Callable[[Array, Array], Evaluation]
"""Takes the position and an anchor, which follows the position until that nears the root."""


class Limits(NamedTuple):
    """Step sizes, in standard errors."""

    tolerance: float
    noise: float
    """Good enough when rounding error stops all progress."""
    drift: float
    """Below this, variances that still move show that there is no root."""

    @classmethod
    def of(cls, dtype: Any, tolerance: float | None) -> "Limits":
        default = cls(1e-8, 1e-4, 1e-6) if dtype == jnp.float64 else cls(1e-4, 1e-2, 1e-2)
        return default if tolerance is None else default._replace(tolerance=tolerance)


class _State(NamedTuple):
    position: Array
    evaluation: Evaluation
    direction: Array
    history: History
    anchor: Array
    anchored: Array
    status: Array
    iterations: Array
    rejections: Array
    drift: Array
    """Steps in a row over which a variance grew (positive) or only shrank (negative)."""
    started_sound: Array
    stale: Array
    """Trials in a row that did not reduce a size already down to the noise."""
    blocked: Array
    """Whether so small a step has left the parameter space, which puts the root on its edge."""


def climb(
    equation: Equation,
    start: Array,
    limits: Limits,
    max_iterations: int,
    steady: Array | bool = False,
    clip: Callable[[Array], Array] | None = None,
) -> Solution:
    """Follow the equation's steps to a root. `steady` says that no drift led to `start`."""

    def advance(state: _State) -> _State:
        first = state.iterations == 0
        trial = state.position + state.direction
        anchor = jnp.where(state.anchored, state.anchor, trial)
        old, new = state.evaluation, equation(trial, anchor)
        valid = jnp.isfinite(new.value) & jnp.isfinite(new.size)
        improved, shrink = _judge(old, new, state.direction)
        # A density can be finite outside its space, as log Γ is below zero. Its curvature tells.
        leapt = old.regular & ~new.regular & (old.size > 1) & (state.rejections == 0)
        accepted = first | (valid & improved & ~leapt)

        history = state.history.add(state.direction, new.step - old.step, new.force - old.force)
        slow = ~first & (old.size < 3) & (new.size > 0.02 * old.size)
        history = trees.select(slow, history, History.empty(start))
        ratio = new.variance / old.variance
        drift = jnp.where(
            jnp.any(ratio > 1.01),
            jnp.maximum(state.drift, 0) + 1,
            jnp.where(jnp.any(ratio < 0.99), jnp.minimum(state.drift, 0) - 1, 0),
        )
        # Variances that grow until the matrix is singular have not stopped growing.
        drift = jnp.where(~new.regular & old.regular & (state.drift > 0), state.drift, drift)
        direction = history.accelerate(new.step, new.force)
        if clip is not None:
            direction = clip(trial + direction) - trial
            direction = jnp.where(jnp.sum(direction * new.force) > 0, direction, new.step)
        moved = state._replace(
            position=trial,
            evaluation=new,
            direction=direction,
            history=history,
            anchor=anchor,
            anchored=state.anchored | (new.size < _ANCHOR_SIZE),
            rejections=jnp.zeros_like(state.rejections),
            started_sound=jnp.where(
                first, new.sound | ~jnp.isfinite(new.value), state.started_sound
            ),
            drift=jnp.where(first, 1 - jnp.int32(steady), drift),
        )
        stayed = state._replace(
            direction=state.direction * jnp.where(valid, shrink, 0.25),
            rejections=state.rejections + 1,
        )
        # Slow progress counts while there are iterations to spare.
        shorter = new.size < jnp.where(2 * state.iterations < max_iterations, 0.99, 0.9) * old.size
        progress = first | (old.size > limits.noise) | (accepted & shorter)
        # Ever longer steps that climb are leaving a saddle, and are no sign of rounding error.
        leaving = accepted & (new.size > 1.5 * old.size)
        state = trees.select(accepted, moved, stayed)._replace(
            iterations=state.iterations + 1,
            stale=jnp.where(progress, 0, state.stale + ~leaving),
            blocked=~first & (old.size < limits.noise) & (state.blocked | ~valid),
        )
        # A distant root is reached with ever smaller changes in variance; a flight never slows.
        fleeing = accepted & (old.size < limits.drift) & jnp.any(abs(jnp.log(ratio)) > 0.2)
        status = _verdict(state, valid, fleeing, limits, max_iterations)
        return state._replace(status=jnp.where(first & ~valid, _why_invalid(new), status))

    zero = jnp.zeros((), jnp.int32)
    state = _State(
        position=start,
        evaluation=trees.zeros(jax.eval_shape(equation, start, start)),
        direction=jnp.zeros_like(start),
        history=History.empty(start),
        anchor=start,
        anchored=jnp.zeros((), bool),
        status=zero + _RUNNING,
        iterations=zero,
        rejections=zero,
        drift=zero,
        started_sound=jnp.ones((), bool),
        stale=zero,
        blocked=jnp.zeros((), bool),
    )
    state = jax.lax.while_loop(lambda state: state.status == _RUNNING, advance, state)
    last_step = jnp.where(state.evaluation.size < limits.tolerance, state.direction, 0)
    position = state.position + jnp.where(succeeded(state.status), last_step, 0)
    # An unsound equation spoils a root, and explains a failure to find one.
    trusted = state.evaluation.sound & (succeeded(state.status) | state.started_sound)
    trusted |= state.status == Status.INVALID_START.value
    status = jnp.where(trusted, state.status, code(Status.BAD_MASS))
    return Solution(position, state.evaluation, state.anchor, status, state.iterations)


def _judge(old: Evaluation, new: Evaluation, move: Array) -> tuple[Array, Array]:
    """Whether a move climbed enough, and if not, the share of it to try next."""
    predicted = jnp.sum(old.force * move)
    before, after = jnp.sum(old.adjustment * move), jnp.sum(new.adjustment * move)
    # The trapezoid rule flatters a leap, so one that ends further from the root gets the lower end.
    integral = jnp.where(
        new.size > 1.5 * old.size, jnp.minimum(before, after), (before + after) / 2
    )
    measured = new.value - old.value + integral
    # Near the root, differences of values are rounding error, but the forces are still exact.
    noise = 1e-3 + 256 * jnp.finfo(move.dtype).eps * jnp.abs(old.value)
    near = (predicted < noise) & (measured > -10 * noise)
    gain = jnp.where(near, jnp.sum((old.force + new.force) * move) / 2, measured)
    improved = (gain >= 0.1 * jnp.minimum(predicted, 1)) | (near & (new.size <= old.size))
    return improved, jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - gain))), 0.1, 0.5)


def _why_invalid(evaluation: Evaluation) -> Array:
    finite = jnp.isfinite(evaluation.value)
    return jnp.where(finite, code(Status.SINGULAR), code(Status.INVALID_START))


def _verdict(
    state: _State, valid: Array, fleeing: Array, limits: Limits, max_iterations: int
) -> Array:
    size, regular, drift = state.evaluation.size, state.evaluation.regular, state.drift
    small = (size < limits.tolerance) | ((size < limits.noise) & (state.stale >= 4))
    settled = small & (drift == 0)
    spent = (state.iterations >= max_iterations) | (state.rejections >= _MAX_REJECTIONS)
    adrift = (jnp.abs(drift) >= 4) & (fleeing | spent | (~regular & (size < 1e-2)))
    verdicts = [
        (settled & state.blocked, Status.OUT_OF_RANGE),
        (settled & regular, Status.CONVERGED),
        (adrift & (drift > 0) & ((size < 1) | ~valid), Status.DIVERGED),
        (adrift & (drift < 0), Status.OUT_OF_RANGE),
        (settled | (spent & ~regular), Status.SINGULAR),
        (spent & ~valid, Status.OUT_OF_RANGE),
        (spent, Status.STALLED),
    ]
    status = jnp.asarray(_RUNNING, jnp.int32)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, code(verdict), status)
    return status
