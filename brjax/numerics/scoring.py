"""Newton-type iteration with step control: the one solver behind every estimating equation.

It solves U(θ) = ∇v(θ) + A(θ) = 0, for an objective v and an adjustment A that need be no gradient.
With an information matrix M the step is δ = M⁻¹U, and √(δᵀU) is its length in standard errors. A
move d is accepted if Δv + ∫A·d, by the trapezoid rule, reaches a tenth of the predicted gain U·d.
As M is not U's Jacobian, convergence may be linear, and Anderson's method then mixes in the last
two steps. A root needs both a short step and variances diag(M⁻¹) that have settled: under
separation the steps also become short, while the variances keep growing.

The loop evaluates one equation in each pass. A rejected trial shortens the step of the next pass,
so there is no separate line search to compile. Its first passes may follow a cheaper equation, the
*approach*, and a mask in its state says which fits are still doing so. Inside the loop a batch of
fits lies along the last axes of every array, so sums over the parameters are over the first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from brjax.numerics.anderson import History, pushed
from brjax.numerics.batch_last import Call, with_batch_last
from brjax.numerics.implicit import result_shapes
from brjax.numerics.status import Status, succeeded
from brjax.numerics.trees import stored
from brjax.numerics.types import PyTree, Scalar

T = TypeVar("T")

_RUNNING = -1
_MAX_REJECTIONS = 40
_MAX_APPROACH, _MAX_SUFFICIENT_APPROACH = 30, 60
_ANCHOR_SIZE, _ANCHOR_REACH = 0.3, 0.25
_LAST_ANCHOR = 30
_DEPTH = 2
_VANISHED = 1e8
_MAX_GAIN = 30.0
"""Of an accelerated step over the plain one. Unbounded, a divergent fit could seem to converge."""


class Noise(NamedTuple):
    """The Monte Carlo error of a root, for an equation that holds means over draws."""

    effort: Int[Array, ""]
    """The number of draws, as a multiple of the least."""
    cov: Float[Array, "p p"]
    excess: Float[Array, ""]
    """The largest Monte Carlo variance, as a multiple of what is acceptable."""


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
    noise: Noise | None = None


class Solution(NamedTuple):
    """The last accepted iterate, and what is known of it. It is for a check to judge that."""

    position: Float[Array, "p"]
    evaluation: Evaluation
    """At that very position."""
    anchor: Float[Array, "p"]
    status: Int[Array, ""]
    """Why the loop stopped, until a check puts its own verdict here."""
    iterations: Int[Array, ""]
    tolerance: Array
    """The one asked for, or the level of rounding error if the steps have stopped shrinking."""
    has_settled: Bool[Array, ""]
    """Whether the variances are as they were at the iterate before."""
    at_edge: Bool[Array, ""]
    """Whether a step as short as rounding error has left the parameter space."""
    way_out: Float[Array, "p"] | None = None
    """A move along which the position may be no maximum, if a search has looked for one."""
    has_returned: Array | bool | None = None
    """Whether the steps led here from a start that was moved off a doubtful root."""


class Stage(NamedTuple):
    """What an equation is told beside the position."""

    anchor: Float[Array, "p"]
    """Where Monte Carlo draws are made. It stops moving near the root."""
    is_approach: Bool[Array, ""]
    """Whether a cheaper equation may stand in. All the running fits of a batch agree in this."""
    is_running: Bool[Array, ""]
    """If not, the evaluation is only made for the sake of the others in the batch."""
    effort: Int[Array, ""] | None = None
    """The number of draws as a multiple of the least, for an equation that can vary it."""

    @classmethod
    def at(cls, anchor: Array, effort: Array | None = None) -> "Stage":
        return cls(anchor, jnp.zeros((), bool), jnp.ones((), bool), effort)


Equation = Callable[[Array, Stage], Evaluation]


class Limits(NamedTuple):
    """How one run of the loop goes. Lengths of steps are in standard errors."""

    tolerance: Scalar
    max_iterations: Array | int
    approach_to: Scalar | None = None
    """The step length at which the approach ends. None or infinity means that there is none."""
    leeway: Scalar | None = None
    """A move is accepted unjudged if the next step is at most so many times the last."""
    gives_up: Array | bool | None = None
    """Whether to stop at the first iterate whose expectations fail their checks."""
    approach_suffices: Array | bool | None = None
    """Whether the approach differs only in its metric, so that its root ends the fit."""
    polish: Scalar = 1.0
    """A step within the tolerance is still taken once, unless it is within this share of it."""
    effort: Array | None = None
    """As in `Stage`."""

    @classmethod
    def of(
        cls, dtype: DTypeLike, tolerance: Scalar | None, max_iterations: Array | int
    ) -> "Limits":
        default = 1e-8 if dtype == jnp.float64 else 1e-4
        return cls(default if tolerance is None else tolerance, max_iterations)

    def as_arrays(self, dtype: DTypeLike) -> "Limits":
        """Return the same limits in the one form that all the rounds of a search share."""
        return Limits(
            jnp.asarray(self.tolerance, dtype),
            jnp.asarray(self.max_iterations, jnp.int32),
            jnp.asarray(jnp.inf if self.approach_to is None else self.approach_to, dtype),
            jnp.asarray(0 if self.leeway is None else self.leeway, dtype),
            self.gives_up,
            None if self.approach_suffices is None else jnp.asarray(self.approach_suffices),
            jnp.asarray(self.polish, dtype),
            self.effort,
        )


def noise_level(dtype: DTypeLike) -> float:
    """Return the length of a step that is short enough once rounding error stops all progress."""
    return 1e-4 if dtype == jnp.float64 else 1e-2


class _Place(NamedTuple):
    """The last accepted iterate."""

    position: Float[Array, "p *fits"]
    evaluation: Evaluation
    anchor: Float[Array, "p *fits"]
    anchor_is_fixed: Array
    drift: Array
    """Steps in a row over which a variance grew (positive) or only shrank (negative)."""
    accurate_at_start: Array
    largest_variance_at_start: Array


class _Progress(NamedTuple):
    """What changes in every pass, whether or not its trial is accepted."""

    direction: Float[Array, "p *fits"]
    status: Array
    iterations: Array
    approached: Array
    """The number of passes that the approach took."""
    is_approaching: Array
    is_fresh: Array
    """Whether no trial of the present equation has been accepted yet."""
    rejections: Array
    unimproved: Array
    """Trials in a row that did not shorten a step already as small as rounding error."""
    at_edge: Array
    """Whether so small a step has left the parameter space, which puts the root on its edge."""


class _Memory(NamedTuple):
    """What Anderson's method knows of the last accepted moves."""

    history: History
    score_changes: Float[Array, "depth p *fits"]


_State = tuple[_Place, _Progress, _Memory]


def climb(
    equation: Equation,
    start: Float[Array, "p"],
    limits: Limits,
    clip: Callable[[Array], Array] | None = None,
    extrapolates: bool = False,
) -> Solution:
    """Follow the equation's steps to a root. The functions come from `close`, and are `frozen`.

    If it `extrapolates`, a root is moved by the step that would have come next. That is more
    accurate, but nothing has been evaluated there, so it is for fits that are not reported.
    """
    shapes = result_shapes(equation, start, Stage.at(start, limits.effort))
    loop = partial(_loop, shapes, clip is not None, extrapolates)
    limits = jax.tree.map(jnp.asarray, limits)
    return with_batch_last(loop, {"equation": equation, "clip": clip}, (start, limits))


def _loop(
    shapes: Evaluation, clips: bool, extrapolates: bool, call: Call, given: tuple[Array, Limits]
) -> Solution:
    start, limits = given
    fits, noise, approaches = (
        start.shape[1:],
        noise_level(start.dtype),
        limits.approach_to is not None,
    )
    no_memory = _Memory(empty := History.empty(start, _DEPTH), empty.moves)

    def advance(state: _State) -> _State:
        place, progress, memory = state
        old, is_fresh, move = place.evaluation, progress.is_fresh, progress.direction
        trial, is_active = place.position + move, progress.status == _RUNNING
        # Where the equation is flat, short steps go far, and draws from back there tell little.
        is_far = jnp.any((trial - place.anchor) ** 2 > _ANCHOR_REACH**2 * old.variance, 0)
        is_early = progress.iterations < progress.approached + _LAST_ANCHOR
        anchor_is_fixed = place.anchor_is_fixed & ~is_fresh & ~(is_far & is_early)
        anchor = jnp.where(anchor_is_fixed, place.anchor, trial)
        # Those that have arrived wait, so that the whole batch is at one stage.
        is_approach = no | jnp.any(progress.is_approaching) if approaches else no
        is_active &= progress.is_approaching == is_approach if approaches else True
        stage = Stage(anchor, is_approach, is_active, limits.effort)
        new = jax.tree.map(jnp.asarray, call("equation", trial, stage))

        valid = jnp.isfinite(new.value) & jnp.isfinite(new.size)
        improved, shrink = _judge(old, new, move)
        # A log-likelihood can be finite outside the parameter space, as log Γ is below zero.
        # So a long step that makes the information indefinite is shortened once.
        improved &= ~(old.definite & ~new.definite & (old.size > 1) & (progress.rejections == 0))
        if limits.leeway is not None:
            improved |= new.size < limits.leeway * old.size
        # The approach hands over its next step, which may leave the parameter space.
        is_last_chance = is_fresh & ((progress.iterations == 0) | (progress.rejections > 0))
        accepted = is_last_chance | (valid & (is_fresh | improved))
        accepted, moves, keeps = stored(
            (accepted, accepted & is_active, ~is_fresh & _is_linear(old, new))
        )

        longer = _Memory(
            memory.history.add(move, new.step - old.step),
            pushed(new.score - old.score, memory.score_changes),
        )
        memory = stored(_select(accepted, _select(keeps, longer, no_memory), memory))
        direction = _accelerated(new, memory)
        if clips:
            direction = call("clip", trial + direction) - trial
            direction = jnp.where(jnp.sum(direction * new.score, 0) > 0, direction, new.step)
        # A step of a few standard errors that leaves the parameter space may do so only just.
        share = jnp.where((progress.rejections == 0) & (old.size < 3), 0.5, 0.25).astype(move.dtype)
        shorter_move = move * jnp.where(valid, shrink, share * ~is_fresh)

        ratio = new.variance / old.variance
        moved = _Place(
            trial,
            new,
            anchor,
            anchor_is_fixed | (new.size < _ANCHOR_SIZE),
            _drift(place.drift * ~is_fresh, ratio, old.definite & ~new.definite),
            jnp.where(is_fresh, new.accurate | ~jnp.isfinite(new.value), place.accurate_at_start),
            jnp.where(is_fresh, new.variance.max(0), place.largest_variance_at_start),
        )
        place = _select(moves, moved, place)

        # Slow progress counts while there are iterations to spare.
        spare = 2 * progress.iterations < limits.max_iterations
        is_shorter = new.size < jnp.where(spare, 0.99, 0.9) * old.size
        has_progressed = is_fresh | (old.size > noise) | (accepted & is_shorter)
        # Accepted steps that grow are leaving a saddle point, and are no sign of rounding error.
        is_leaving = accepted & (new.size > 1.5 * old.size)
        after = progress._replace(
            direction=jnp.where(accepted, direction, shorter_move),
            iterations=progress.iterations + 1,
            is_fresh=is_fresh & ~accepted,
            rejections=jnp.where(accepted, 0, progress.rejections + 1),
            unimproved=jnp.where(has_progressed, 0, progress.unimproved + ~is_leaving),
            at_edge=~is_fresh & (old.size < noise) & (progress.at_edge | ~valid),
        )
        # Near a finite root the variances converge. Under separation each step multiplies them by
        # about the same factor, however short it is in standard errors.
        is_tiny = old.size < (1e-6 if start.dtype == jnp.float64 else 1e-2)
        diverging = accepted & is_tiny & jnp.any((ratio > 1.22) | (ratio < 0.82), 0)
        # Or they grow until the information is singular to rounding, as the objective rises.
        rises = ~valid & (new.value >= old.value) & jnp.all(old.adjustment == 0, 0)
        diverging |= rises & (after.rejections > 1) & (place.drift > 0)
        goal = jnp.where(is_fresh | (old.size >= limits.tolerance), limits.polish, 1)
        status = _reason_to_stop(place, after, valid, diverging, goal * limits.tolerance, limits)
        status = jnp.where(is_last_chance & ~valid, _why_invalid(new), status)
        status = jnp.where(after.is_fresh, _RUNNING, status)
        if limits.gives_up is not None:
            has_failed = limits.gives_up & ~new.accurate & jnp.isfinite(new.value)
            status = jnp.where(has_failed & (accepted | ~valid), Status.BAD_MASS.value, status)
        after = after._replace(status=status)
        if approaches:
            has_arrived = accepted & new.definite & (new.size < limits.approach_to)
            most, has_ended = zero + _MAX_APPROACH, no
            if limits.approach_suffices is not None:
                most = jnp.where(limits.approach_suffices, _MAX_SUFFICIENT_APPROACH, most)
                has_ended = limits.approach_suffices & succeeded(status)
            is_lost = (is_last_chance & ~valid) | (after.iterations >= most)
            after = _select(
                progress.is_approaching & ~has_ended,
                _after_approach(after, has_arrived, is_lost, start - place.position),
                after._replace(is_approaching=no),
            )
        return place, _select(is_active, after, progress) if fits else after, memory

    blank = jax.tree.map(lambda own: jnp.zeros(own.shape + fits, own.dtype), shapes)
    zero, no = jnp.zeros(fits, jnp.int32), jnp.zeros(fits, bool)
    is_wanted = limits.max_iterations > 0
    place = _Place(start, blank, start, no, zero, ~no, blank.value)
    status = jnp.where(is_wanted, _RUNNING, Status.STALLED.value).astype(jnp.int32)
    is_approaching = (
        no if limits.approach_to is None else is_wanted & jnp.isfinite(limits.approach_to)
    )
    progress = _Progress(
        jnp.zeros_like(start), status, zero, zero, is_approaching, ~no, zero, zero, no
    )
    place, progress, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1].status == _RUNNING), advance, (place, progress, no_memory)
    )
    if extrapolates:
        is_near = succeeded(progress.status) & (place.evaluation.size < limits.tolerance)
        place = place._replace(position=place.position + jnp.where(is_near, progress.direction, 0))
    return _solution(place, progress, limits)


def _after_approach(
    progress: _Progress, has_arrived: Array, is_lost: Array, back: Array
) -> _Progress:
    """Go on with the approach, or end it with its next step or the move `back` to the start."""
    ends, is_lost = has_arrived | is_lost, is_lost & ~has_arrived
    return progress._replace(
        direction=jnp.where(is_lost, back, progress.direction),
        status=jnp.full_like(progress.status, _RUNNING),
        approached=progress.iterations,
        is_approaching=~ends,
        is_fresh=ends,
        rejections=jnp.where(ends, is_lost, progress.rejections),
    )


def _solution(place: _Place, progress: _Progress, limits: Limits) -> Solution:
    at, status = place.evaluation, progress.status
    # Inaccurate expectations explain a failure to find a root. But where the information has all
    # but vanished, their check is itself rounding error.
    has_vanished = at.variance.max(0) > _VANISHED * place.largest_variance_at_start
    trusted = jnp.where(
        succeeded(status), at.accurate, place.accurate_at_start & (at.accurate | has_vanished)
    )
    trusted |= status == Status.INVALID_START.value
    status = jnp.where(trusted, status, Status.BAD_MASS.value)
    return Solution(
        place.position,
        at,
        place.anchor,
        status,
        progress.iterations,
        tolerance=jnp.maximum(limits.tolerance, _noise_reached(progress)).astype(at.size.dtype),
        has_settled=place.drift == 0,
        at_edge=progress.at_edge,
    )


def _noise_reached(progress: _Progress) -> Array:
    """Return the level of rounding error if the steps have stopped shrinking, and otherwise 0."""
    dtype = progress.direction.dtype
    return jnp.where(progress.unimproved >= 4, noise_level(dtype), 0).astype(dtype)


def _select(condition: Array, chosen: T, otherwise: T) -> T:
    """Apply `jnp.where` to every leaf. The condition has an entry for each fit."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _is_linear(old: Evaluation, new: Evaluation) -> Array:
    """Tell whether the steps shrink at a steady rate, which acceleration can improve."""
    return (old.size < 3) & (new.size > 0.02 * old.size)


def _accelerated(at: Evaluation, memory: _Memory) -> Array:
    """Return Anderson's step in the metric of the information, or the plain one if it is safer."""
    mixed = memory.history.extrapolate(at.step, memory.score_changes, at.score)
    gain = jnp.sum(mixed * at.score, 0) / jnp.sum(at.step * at.score, 0)
    return jnp.where(gain > 0.01, mixed / jnp.maximum(gain / _MAX_GAIN, 1), at.step)


def _drift(drift: Array, ratio: Array, became_indefinite: Array) -> Array:
    """Count the steps over which the variances have drifted. They last changed by `ratio`."""
    shrinking = jnp.where(jnp.any(ratio < 0.99, 0), jnp.minimum(drift, 0) - 1, 0)
    updated = jnp.where(jnp.any(ratio > 1.01, 0), jnp.maximum(drift, 0) + 1, shrinking)
    # Variances that grow until the information is singular have not stopped growing.
    return jnp.where(became_indefinite & (drift > 0), drift, updated)


def _judge(old: Evaluation, new: Evaluation, move: Array) -> tuple[Array, Array]:
    """Tell whether a move raised the objective enough, and if not, the share of it to try next."""
    slopes = jnp.stack([old.score, new.score, old.adjustment, new.adjustment], 1)
    predicted, at_end, before, after = jnp.sum(slopes * move[:, None], 0)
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
    gain = jnp.where(near, (predicted + at_end) / 2, measured)
    improved = (gain >= 0.1 * jnp.minimum(predicted, 1)) | (near & (new.size <= old.size))
    return improved, jnp.fmin(jnp.fmax(predicted / (2 * (predicted - gain)), 0.1), 0.5)


def _why_invalid(evaluation: Evaluation) -> Array:
    is_finite = jnp.isfinite(evaluation.value)
    return jnp.where(is_finite, Status.SINGULAR.value, Status.INVALID_START.value)


def _reason_to_stop(
    place: _Place, progress: _Progress, valid: Array, diverging: Array, goal: Array, limits: Limits
) -> Array:
    """Return why the loop ends here, if it does. The step's length should fall below `goal`."""
    size, definite, drift = place.evaluation.size, place.evaluation.definite, place.drift
    settled = (size < jnp.maximum(goal, _noise_reached(progress))) & (drift == 0)
    exhausted = progress.iterations - progress.approached >= limits.max_iterations
    exhausted |= progress.rejections >= _MAX_REJECTIONS
    no_root = (jnp.abs(drift) >= 4) & (diverging | exhausted | (~definite & (size < 1e-2)))
    verdicts = [
        (settled & progress.at_edge, Status.OUT_OF_RANGE),
        (settled & definite, Status.CONVERGED),
        (no_root & (drift > 0) & ((size < 1) | ~valid), Status.DIVERGED),
        (no_root & (drift < 0), Status.OUT_OF_RANGE),
        (settled | (exhausted & ~definite), Status.SINGULAR),
        (exhausted & ~valid, Status.OUT_OF_RANGE),
        (exhausted, Status.STALLED),
    ]
    status = jnp.full_like(progress.status, _RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, verdict.value, status)
    return status
