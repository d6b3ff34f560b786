"""Newton-type iteration with step control: the one solver behind every estimating equation.

It solves U(θ) = ∇v(θ) + A(θ) = 0, for an objective v and an adjustment A that need be no gradient.
With an information matrix M the step is δ = M⁻¹U, and √(δᵀU) is its length in standard errors. A
move d is accepted if Δv + ∫A·d, by the trapezoid rule, reaches a tenth of the predicted gain U·d.
As M is not U's Jacobian, convergence may be linear, and Anderson's method then mixes in the last
two steps. A root needs both a short step and variances diag(M⁻¹) that have settled: under
separation the steps also become short, while the variances keep growing.

The loop has a single evaluation in its body. A rejected trial shortens the step of the next
pass, so there is no separate line search to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from brjax.numerics import trees
from brjax.numerics.anderson import History
from brjax.numerics.chunks import any_in_batch, mean_in_batch
from brjax.numerics.implicit import result_shapes
from brjax.numerics.single_precision import in_float32
from brjax.numerics.status import Status, code, succeeded
from brjax.numerics.types import PyTree, Scalar

_RUNNING = -1
_MAX_REJECTIONS = 40
_MAX_PLAIN_STEPS, _FLOAT32_STEP = 20, 1e-5
_ANCHOR_SIZE, _ANCHOR_REACH = 0.3, 0.25
_LAST_ANCHOR = 30
_DEPTH = 2
_VANISHED = 1e8
_MAX_GAIN = 30.0
"""Of an accelerated step over the plain one. Unbounded, a divergent fit could seem to converge."""
_SLOW = 1.25
"""A fit is slow once it has taken so many times the mean iterations of its batch."""
_INTERRUPTED = -(2**20)
"""As `iterations`. The sum over a fit's solves stays negative, whichever of them is reported."""


class Evaluation(NamedTuple):
    """An equation, score + adjustment = 0, at one position.

    Steps must increase an objective. That is `value`, plus the integral along the step of any part
    of the equation that is not a gradient.
    """

    residual: Float[Array, "p"]
    """Zero at the root, and differentiated for the implicit function theorem."""
    step: Float[Array, "p"]
    size: Float[Array, ""]
    """The length of the step in standard errors."""
    value: Float[Array, ""]
    score: Float[Array, "p"]
    """The equation's left side: the gradient of `value`, plus `adjustment`."""
    adjustment: Float[Array, "p"]
    variance: Float[Array, "p"]
    """Of each parameter. These settle at a root, but not if an estimate is infinite."""
    definite: Bool[Array, ""]
    """Whether the information behind the step was positive definite without a shift."""
    accurate: Bool[Array, ""]
    """Whether the expectations in the equation passed their checks."""
    extras: PyTree


class Solution(NamedTuple):
    """Where the iteration ended, and why."""

    position: Float[Array, "p"]
    """The root, or after a failure the last accepted iterate."""
    evaluation: Evaluation
    anchor: Float[Array, "p"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


Equation = Callable[[Array, Array], Evaluation]
"""`(position, anchor)`. Monte Carlo draws are made at the anchor, which stops near the root."""


class Limits(NamedTuple):
    """Step sizes, in standard errors."""

    tolerance: Scalar
    noise: float
    """Good enough when rounding error stops all progress."""
    drift: float
    """Below this, variances that still change show that there is no root."""

    only_approach: bool = False
    """Whether to stop once a step within the tolerance is accepted, whatever the variances do."""

    @classmethod
    def of(cls, dtype: DTypeLike, tolerance: Scalar | None) -> "Limits":
        default = cls(1e-8, 1e-4, 1e-6) if dtype == jnp.float64 else cls(1e-4, 1e-2, 1e-2)
        return default if tolerance is None else default._replace(tolerance=tolerance)


class _State(NamedTuple):
    position: Float[Array, "p"]
    evaluation: Evaluation
    direction: Float[Array, "p"]
    history: History
    score_changes: tuple[Array, ...]
    anchor: Float[Array, "p"]
    anchor_is_fixed: Array
    status: Array
    iterations: Array
    rejections: Array
    drift: Array
    """Steps in a row over which a variance grew (positive) or only shrank (negative)."""
    accurate_at_start: Array
    largest_variance_at_start: Array
    unimproved: Array
    """Trials in a row that did not shorten a step already as small as rounding error."""
    at_edge: Array
    """Whether so small a step has left the parameter space, which puts the root on its edge."""


def climb(
    equation: Equation,
    start: Float[Array, "p"],
    limits: Limits,
    max_iterations: Array | int,
    before: "Approach | None" = None,
    clip: Callable[[Array], Array] | None = None,
    may_interrupt: Array | None = None,
) -> Solution:
    """Follow the equation's steps to a root. `before` is what led to the start, if anything did.

    `may_interrupt` lets a slow fit under `vmap` end with negative `iterations`.
    """
    near_root, spent = (False, 0) if before is None else (before.has_arrived, before.iterations)
    no_history = History.empty(start, _DEPTH), (jnp.zeros_like(start),) * _DEPTH

    def advance(state: _State) -> _State:
        first = state.iterations == 0
        trial = state.position + state.direction
        old = state.evaluation
        # Where the equation is flat, short steps go far, and draws from back there tell little.
        is_far = jnp.any((trial - state.anchor) ** 2 > _ANCHOR_REACH**2 * old.variance)
        anchor_is_fixed = state.anchor_is_fixed & ~(is_far & (state.iterations < _LAST_ANCHOR))
        anchor = jnp.where(anchor_is_fixed, state.anchor, trial)
        new = equation(trial, anchor)
        valid = jnp.isfinite(new.value) & jnp.isfinite(new.size)
        improved, shrink = _judge(old, new, state.direction)
        # A log-likelihood can be finite outside the parameter space, as log Γ is below zero.
        # So a long step that makes the information indefinite is shortened once.
        overshot = (
            old.definite & jnp.logical_not(new.definite) & (old.size > 1) & (state.rejections == 0)
        )
        accepted = first | (valid & improved & ~overshot)

        history, score_changes = trees.select(
            ~first & _is_linear(old, new), _remembered(state, new), no_history
        )
        direction = _accelerated(new, history, score_changes)
        if clip is not None:
            direction = clip(trial + direction) - trial
            direction = jnp.where(jnp.sum(direction * new.score) > 0, direction, new.step)
        moved = state._replace(
            position=trial,
            evaluation=new,
            direction=direction,
            history=history,
            score_changes=score_changes,
            anchor=anchor,
            anchor_is_fixed=anchor_is_fixed | (new.size < _ANCHOR_SIZE),
            rejections=jnp.zeros_like(state.rejections),
            accurate_at_start=jnp.where(
                first, new.accurate | ~jnp.isfinite(new.value), state.accurate_at_start
            ),
            largest_variance_at_start=jnp.where(
                first, new.variance.max(), state.largest_variance_at_start
            ),
            drift=jnp.where(first, 1 - jnp.int32(near_root), _drift(state.drift, old, new)),
        )
        # A step of a few standard errors that leaves the parameter space may do so only just.
        share = jnp.where((state.rejections == 0) & (old.size < 3), 0.5, 0.25).astype(start.dtype)
        stayed = state._replace(
            direction=state.direction * jnp.where(valid, shrink, share),
            rejections=state.rejections + 1,
        )
        # Slow progress counts while there are iterations to spare.
        shorter = new.size < jnp.where(2 * state.iterations < max_iterations, 0.99, 0.9) * old.size
        progress = first | (old.size > limits.noise) | (accepted & shorter)
        # Accepted steps that grow are leaving a saddle point, and are no sign of rounding error.
        leaving = accepted & (new.size > 1.5 * old.size)
        state = trees.select(accepted, moved, stayed)._replace(
            iterations=state.iterations + 1,
            unimproved=jnp.where(progress, 0, state.unimproved + ~leaving),
            at_edge=~first & (old.size < limits.noise) & (state.at_edge | ~valid),
        )
        # Near a finite root the variances converge. Under separation each step multiplies them by
        # about the same factor, however short it is in standard errors.
        ratio = new.variance / old.variance
        diverging = accepted & (old.size < limits.drift) & jnp.any((ratio > 1.22) | (ratio < 0.82))
        # Or they grow until the information is singular to rounding, as the objective rises.
        rises = ~valid & (new.value >= old.value) & jnp.all(old.adjustment == 0)
        diverging |= rises & (state.rejections > 1) & (state.drift > 0)
        status = _verdict(state, valid, diverging, limits, max_iterations)
        if limits.only_approach:
            near = accepted & ~first & old.definite & (old.size < limits.tolerance)
            unfinished = jnp.where(
                state.iterations < max_iterations, _RUNNING, Status.STALLED.value
            )
            status = jnp.where(near, code(Status.CONVERGED), unfinished).astype(status.dtype)
        return state._replace(status=jnp.where(first & ~valid, _why_invalid(new), status))

    zero = jnp.zeros((), jnp.int32)
    state = _State(
        position=start,
        evaluation=trees.zeros(result_shapes(equation, start, start)),
        direction=jnp.zeros_like(start),
        history=no_history[0],
        score_changes=no_history[1],
        anchor=start,
        anchor_is_fixed=jnp.zeros((), bool),
        status=zero + _RUNNING,
        iterations=zero,
        rejections=zero,
        drift=zero,
        accurate_at_start=jnp.ones((), bool),
        largest_variance_at_start=jnp.zeros((), start.dtype),
        unimproved=zero,
        at_edge=jnp.zeros((), bool),
    )

    def goes_on(state: _State) -> Array:
        if may_interrupt is None:
            return state.status == _RUNNING
        iterations = (spent + state.iterations).astype(start.dtype)
        is_slow = iterations > _SLOW * mean_in_batch(iterations)
        return (state.status == _RUNNING) & ~(may_interrupt & is_slow)

    state = jax.lax.while_loop(goes_on, advance, state)
    if may_interrupt is not None:
        # The fit will be solved again. Until then it needs a status that starts no rescue.
        stopped = state._replace(status=code(Status.INVALID_START), iterations=zero + _INTERRUPTED)
        state = trees.select(state.status == _RUNNING, stopped, state)
    is_short = (state.evaluation.size < limits.tolerance) & (not limits.only_approach)
    last_step = jnp.where(is_short, state.direction, 0)
    position = state.position + jnp.where(succeeded(state.status), last_step, 0)
    # Inaccurate expectations invalidate a root, and explain a failure to find one. But where the
    # information has all but vanished, their check is itself rounding error.
    has_vanished = state.evaluation.variance.max() > _VANISHED * state.largest_variance_at_start
    trusted = jnp.where(
        succeeded(state.status),
        state.evaluation.accurate,
        state.accurate_at_start & (state.evaluation.accurate | has_vanished),
    )
    trusted |= state.status == Status.INVALID_START.value
    status = jnp.where(trusted, state.status, code(Status.BAD_MASS))
    return Solution(position, state.evaluation, state.anchor, status, spent + state.iterations)


class Approach(NamedTuple):
    """Where quick steps towards a root led."""

    position: Float[Array, "p"]
    has_arrived: Array
    iterations: Array

    @classmethod
    def at(cls, start: Float[Array, "p"]) -> "Approach":
        return cls(start, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


def plain_steps(equation: Equation, start: Float[Array, "p"], limits: Limits) -> Approach:
    """The steps of `climb` in float32 and without step control, at half the cost in a batch.

    They end where rounding does. Unless they shrink fast and the variances settle, the position is
    the start again, so that `climb` then does all that it would have done.
    """
    rough, tolerance = in_float32(equation), jnp.maximum(limits.tolerance, _FLOAT32_STEP)
    no_history = History.empty(start, _DEPTH), (jnp.zeros_like(start),) * _DEPTH

    def advance(state: _Plain) -> _Plain:
        at, old, first = state.approach, state.evaluation, state.approach.iterations == 0
        new = rough(at.position, at.position)
        history, score_changes = trees.select(
            ~first & _is_linear(old, new), _remembered(state, new), no_history
        )
        direction = _accelerated(new, history, score_changes)
        shrinkage, change = new.size / old.size, jnp.max(abs(new.variance / old.variance - 1))
        is_regular = jnp.where(old.size > 1, shrinkage < 0.75, (shrinkage < 1.5) & (change < 1))
        is_regular = (first | is_regular) & new.definite & jnp.isfinite(new.size)
        is_near = new.size * jnp.minimum(3 * shrinkage, 1) < tolerance
        is_near = ~first & (is_near | ((new.size < 1e-3) & (shrinkage > 0.5)))
        moved = Approach(
            at.position + direction, is_regular & is_near & (change < 0.01), at.iterations + 1
        )
        goes_on = state.goes_on & is_regular & ~is_near & (moved.iterations < _MAX_PLAIN_STEPS)
        moved = trees.select(state.goes_on, moved, at)
        return _Plain(moved, new, direction, history, score_changes, goes_on)

    blank = trees.zeros(result_shapes(equation, start, start))
    state = _Plain(Approach.at(start), blank, 0 * start, *no_history, jnp.ones((), bool))
    end = jax.lax.while_loop(lambda state: any_in_batch(state.goes_on), advance, state).approach
    # A score can have a root where the likelihood is not defined, as at a negative scale.
    is_inside = jnp.isfinite(rough(end.position, end.position).value)
    return trees.select(end.has_arrived & is_inside, end, state.approach)


class _Plain(NamedTuple):
    approach: Approach
    evaluation: Evaluation
    direction: Float[Array, "p"]
    history: History
    score_changes: tuple[Array, ...]
    goes_on: Array


def _is_linear(old: Evaluation, new: Evaluation) -> Array:
    """Whether the steps shrink at a steady rate, which acceleration can improve."""
    return (old.size < 3) & (new.size > 0.02 * old.size)


def _remembered(state: _State | _Plain, new: Evaluation) -> tuple[History, tuple[Array, ...]]:
    old = state.evaluation
    score_changes = (new.score - old.score, *state.score_changes[:-1])
    return state.history.add(state.direction, new.step - old.step), score_changes


def _accelerated(
    at: Evaluation, history: History, score_changes: tuple[Array, ...]
) -> Float[Array, "p"]:
    """Anderson's step in the metric of the information, or the plain one if that looks unsafe."""
    mixed = history.extrapolate(at.step, score_changes, at.score)
    gain = jnp.sum(mixed * at.score) / jnp.sum(at.step * at.score)
    return jnp.where(gain > 0.01, mixed / jnp.maximum(gain / _MAX_GAIN, 1), at.step)


def _drift(drift: Array, old: Evaluation, new: Evaluation) -> Array:
    ratio = new.variance / old.variance
    shrinking = jnp.where(jnp.any(ratio < 0.99), jnp.minimum(drift, 0) - 1, 0)
    updated = jnp.where(jnp.any(ratio > 1.01), jnp.maximum(drift, 0) + 1, shrinking)
    # Variances that grow until the information is singular have not stopped growing.
    return jnp.where(jnp.logical_not(new.definite) & old.definite & (drift > 0), drift, updated)


def _judge(old: Evaluation, new: Evaluation, move: Float[Array, "p"]) -> tuple[Array, Array]:
    """Whether a move raised the objective enough, and if not, the share of it to try next."""
    predicted = jnp.sum(old.score * move)
    before, after = jnp.sum(old.adjustment * move), jnp.sum(new.adjustment * move)
    # The trapezoid rule can overstate the integral along a long move. If the move ends further
    # from the root, the smaller of the two ends is used instead.
    # Beside a pole of the adjustment it can be wrong without limit.
    after = jnp.clip(after, before - 3 * abs(predicted), before + 10 * abs(predicted))
    integral = jnp.where(
        new.size > 1.5 * old.size, jnp.minimum(before, after), (before + after) / 2
    )
    measured = new.value - old.value + integral
    # Near the root, differences of values are rounding error, but the scores are still exact.
    noise = 1e-3 + 256 * jnp.finfo(move.dtype).eps * jnp.abs(old.value)
    near = (predicted < noise) & (measured > -10 * noise)
    gain = jnp.where(near, jnp.sum((old.score + new.score) * move) / 2, measured)
    improved = (gain >= 0.1 * jnp.minimum(predicted, 1)) | (near & (new.size <= old.size))
    return improved, jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - gain))), 0.1, 0.5)


def _why_invalid(evaluation: Evaluation) -> Array:
    finite = jnp.isfinite(evaluation.value)
    return jnp.where(finite, code(Status.SINGULAR), code(Status.INVALID_START))


def _verdict(
    state: _State, valid: Array, diverging: Array, limits: Limits, max_iterations: Array | int
) -> Array:
    size, definite, drift = state.evaluation.size, state.evaluation.definite, state.drift
    small = (size < limits.tolerance) | ((size < limits.noise) & (state.unimproved >= 4))
    settled = small & (drift == 0)
    exhausted = (state.iterations >= max_iterations) | (state.rejections >= _MAX_REJECTIONS)
    no_root = (jnp.abs(drift) >= 4) & (diverging | exhausted | (~definite & (size < 1e-2)))
    verdicts = [
        (settled & state.at_edge, Status.OUT_OF_RANGE),
        (settled & definite, Status.CONVERGED),
        (no_root & (drift > 0) & ((size < 1) | ~valid), Status.DIVERGED),
        (no_root & (drift < 0), Status.OUT_OF_RANGE),
        (settled | (exhausted & ~definite), Status.SINGULAR),
        (exhausted & ~valid, Status.OUT_OF_RANGE),
        (exhausted, Status.STALLED),
    ]
    status = jnp.asarray(_RUNNING, jnp.int32)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, code(verdict), status)
    return status
