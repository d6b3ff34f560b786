"""Following the profile likelihood of any function ψ of the parameters, in one JAX program.

Whatever maximises ℓ − κ (t − c)²/2, where t increases with ψ, also maximises ℓ among all points
with its own ψ. So each centre c gives an exact point of the profile without a constraint, and a
search over c finds the point that is wanted. At that point the profile's slope in t is κ (t − c).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.methods.score import ScoreMethod, evaluation
from brjax.numerics import arrow, trees
from brjax.numerics.scoring import Equation, Evaluation, Stage
from brjax.numerics.status import Status, succeeded

_STIFFNESS = 25.0
"""κ. The profile's own curvature in t is about 1."""
_LINEAR = 3.0
"""t is ψ in standard errors up to about here, and logarithmic beyond."""
_LONGEST_STRIDE = 6.0
_MAX_FITS, _MAX_FAILURES = 100, 16


class ProfilePoint(NamedTuple):
    """The maximum of the likelihood at one value of ψ."""

    value: Array
    """Of ψ. An end of an interval may be infinite. NaN if the search failed, like `root`."""
    root: Array
    """The signed root of the likelihood ratio."""
    params: Array
    """Flat."""
    estimate: Array
    scale: Array
    """ψ at the maximum, and about its standard error."""


class _Fit(NamedTuple):
    """Distances are in t, from the maximum and in the direction of the search."""

    centre: Array
    distance: Array
    fall: Array
    position: Array
    value: Array


class _Maximum(NamedTuple):
    value: Array
    scale: Array
    objective: Array
    variances: Array
    origin: Array
    """Where t is linear in ψ: at the maximum, unless that is infinite."""

    def distance_to(self, value: Array) -> Array:
        return _stretch((value - self.origin) / self.scale) - _stretch(
            (self.value - self.origin) / self.scale
        )


class _Search(NamedTuple):
    maximum: _Maximum
    centre: Array
    """The next to try."""
    inside: _Fit
    last: _Fit
    outside: Array
    """The least centre that overshot."""
    start: Array
    fits: Array
    failures: Array
    outcome: Array


_RUNNING, _FOUND, _AT_LIMIT, _UNBOUNDED, _FAILED = range(5)


def search_profile(
    likelihood: Likelihood,
    method: ScoreMethod,
    interest: Callable[[Array], Array],
    near: Array,
    target: Array,
    is_root: Array,
) -> ProfilePoint:
    """The point at which the signed root, if `is_root`, or else ψ, equals `target`.

    `interest` is ψ as a function of the position. `near` is the maximum, or a start for it.
    """
    dtype = near.dtype
    target, tight = target.astype(dtype), 1e-7 if dtype == jnp.float64 else 1e-3

    def goal_of(maximum: _Maximum) -> Array:
        """Signed: the distance, or the root's size."""
        return jnp.where(is_root, -target, maximum.distance_to(target))

    def miss(fit: _Fit, maximum: _Maximum) -> Array:
        reached = jnp.where(is_root, jnp.sqrt(2 * jnp.maximum(fit.fall, 0)), fit.distance)
        return reached - abs(goal_of(maximum))

    def advance(state: _Search) -> _Search:
        maximum, is_first = state.maximum, state.fits == 0
        side = jnp.where(goal_of(maximum) < 0, -1, 1).astype(dtype)

        def distance(position: Array) -> Array:
            return side * maximum.distance_to(interest(position))

        stiffness = jnp.where(is_first, 0, _STIFFNESS).astype(dtype)
        equation = _equation(likelihood, method, distance, stiffness, state.centre, maximum)
        found = method.find_root(likelihood, state.start, equation)
        position, objective, inverse = found.evaluation.extras
        # Where other parameters run to infinity, the objective has reached its supremum.
        is_infinite, value = found.status == Status.DIVERGED.value, interest(position)
        slope = jax.grad(interest)(position)
        scale = jnp.sqrt(slope @ arrow.apply(inverse, slope))
        has_error = (scale > 0) & ~(is_infinite & (scale > jnp.maximum(abs(value), 1) / 8))
        scale = jnp.where(has_error, scale, jnp.clip(abs(value), 1e-6, 1) / 8)
        variances, origin = found.evaluation.variance, jnp.where(has_error, value, 0)
        own = _Maximum(value, scale, objective, variances, origin)
        maximum = trees.select(is_first, own, maximum)
        moved = jnp.where(is_first, 0, distance(position))
        fit = _Fit(state.centre, moved, maximum.objective - objective, position, value)
        # A fit above the maximum shows that this was only a local one.
        usable = (succeeded(found.status) | is_infinite) & jnp.isfinite(moved) & (fit.fall > -0.01)
        # Where the profile has turned upwards, a long stride may have passed over a deep minimum.
        has_turned = (moved > state.centre + 1e-4) & (
            state.last.distance < state.last.centre + 1e-4
        )
        usable &= ~(has_turned & (moved - state.last.distance > 0.1))
        start = jnp.where(usable & succeeded(found.status), position, state.start)
        state = state._replace(maximum=maximum, start=start, fits=state.fits + 1)
        state = trees.select(
            usable, _after_fit(state, fit, miss, is_root, tight), _after_failure(state)
        )
        is_lost = (state.fits >= _MAX_FITS) | (is_first & ~usable)
        return state._replace(
            outcome=jnp.where((state.outcome == _RUNNING) & is_lost, _FAILED, state.outcome)
        )

    zero, count = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    origin = _Fit(zero, zero, zero, near, zero)
    unknown = _Maximum(interest(near), abs(interest(near)) + 1, zero, jnp.ones_like(near), zero)
    state = _Search(unknown, zero, origin, origin, zero + jnp.inf, near, count, count, count)
    state = jax.lax.while_loop(lambda state: state.outcome == _RUNNING, advance, state)

    maximum, fit, goal = state.maximum, state.last, goal_of(state.maximum)
    slope = _STIFFNESS * (fit.centre - fit.distance)
    # One step of Newton's method squares the error that the search leaves.
    further = jnp.where(slope > 1e-3, (goal**2 / 2 - fit.fall) / slope, 0)
    end = fit.value + jnp.sign(goal) * further * jnp.hypot(
        maximum.scale, (fit.value - maximum.origin) / _LINEAR
    )
    limit = interest(likelihood.geometry.snapped(fit.position))
    fall = jnp.maximum(fit.fall + slope * (abs(goal) - fit.distance), 0)
    ends = jnp.stack([zero, end, limit, jnp.sign(goal) * jnp.inf, zero + jnp.nan])
    root = jnp.where(state.outcome == _FOUND, -jnp.sign(goal) * jnp.sqrt(2 * fall), jnp.nan)
    return ProfilePoint(
        jnp.where(is_root, ends[state.outcome], target),
        jnp.where(is_root, target, root),
        likelihood.space.to_reported(fit.position),
        maximum.value,
        maximum.scale,
    )


def _after_fit(
    state: _Search, fit: _Fit, miss: Callable[..., Array], is_root: Array, tight: float
) -> _Search:
    """The secant method, with bisection where that would leave the bracket."""
    last, is_first = state.last, state.fits == 1
    new, old = miss(fit, state.maximum), miss(last, state.maximum)
    inside = trees.select(new < 0, fit, state.inside)
    outside = jnp.where(new < 0, state.outside, fit.centre)
    slope = jnp.where(
        is_first, _STIFFNESS / (_STIFFNESS + 1), (new - old) / (fit.centre - last.centre)
    )
    # The centre may run ahead while ψ does not follow it.
    longest = jnp.maximum(_LONGEST_STRIDE, 3 * (fit.centre - fit.distance))
    longest = jnp.where(
        state.failures > 0, jnp.minimum(longest, 2 * abs(fit.centre - last.centre)), longest
    )
    secant = fit.centre + jnp.where(slope > 0, jnp.minimum(-new / slope, longest), longest)
    is_between = (secant > inside.centre) & (secant < outside)
    centre = jnp.where(is_between, secant, (inside.centre + outside) / 2)

    is_open = ~is_first & jnp.isinf(outside) & (fit.centre - last.centre > 0.9 * _LONGEST_STRIDE)
    is_still = (abs(fit.distance - last.distance) < 10 * tight) & (
        abs(fit.fall - last.fall) < tight
    )
    origin, scale = state.maximum.origin, state.maximum.scale
    is_far = abs(fit.value - origin) > 25 * (scale + abs(state.maximum.value - origin))
    rise = 1e-3 * jnp.minimum(-new, 0.1 + 10 * jnp.sqrt(2 * abs(fit.fall)))
    is_flat = is_root & is_far & (fit.distance > last.distance + _LINEAR) & (new - old < rise)
    only_noise = ~is_first & (abs(new) < tight**0.5) & (abs(new) > abs(old) / 2)
    verdicts = [
        ((abs(new) < tight) | only_noise, _FOUND),
        (is_open & is_still, _AT_LIMIT),
        (is_open & is_flat, _UNBOUNDED),
        (outside - inside.centre < tight / 100, _FAILED),
    ]
    conditions, outcomes = zip(*verdicts, strict=True)
    outcome = jnp.select(conditions, outcomes, _RUNNING).astype(jnp.int32)
    return state._replace(centre=centre, inside=inside, last=fit, outside=outside, outcome=outcome)


def _after_failure(state: _Search) -> _Search:
    centre = state.last.centre + (state.centre - state.last.centre) / 3
    outcome = jnp.where(state.failures < _MAX_FAILURES, state.outcome, _FAILED)
    return state._replace(centre=centre, failures=state.failures + 1, outcome=outcome)


def _equation(
    likelihood: Likelihood,
    method: ScoreMethod,
    distance: Callable[[Array], Array],
    stiffness: Array,
    centre: Array,
    maximum: _Maximum,
) -> Equation:
    """Its `extras` are the position, the method's own objective and the inverse information."""
    geometry = likelihood.geometry

    def equation(position: Array, stage: Stage) -> Evaluation:
        point = method.point_at(likelihood, position, stage.anchor)
        plain, _ = method.evaluate_at(point)
        information = (
            point.expected_information if point.used_expectations else point.observed_information
        )
        if point.penalty_curvature is not None:
            information += point.penalty_curvature
        here, slope = jax.value_and_grad(distance)(position)
        here, slope = jnp.where(stiffness > 0, here, 0), jnp.where(stiffness > 0, slope, 0)
        # Lagrange's multiplier. Away from the solution, κ (t − c) would be far too large.
        scaled = maximum.variances * slope
        multiplier = jnp.where(scaled @ slope > 0, (plain.score @ scaled) / (scaled @ slope), 0)

        def lagrangian(at: Array) -> Array:
            return -multiplier * distance(at) - stiffness * (distance(at) - here) ** 2 / 2

        curvature = geometry.curvature(jax.grad(lagrangian), position)
        information += trees.select(stiffness > 0, curvature, trees.zeros(curvature))
        score = plain.score - stiffness * (here - centre) * slope
        inverse, definite = arrow.invert_shifted(
            information, geometry.boundary_curvature(position, score)
        )
        step = arrow.apply(inverse, score)
        free = evaluation(
            score,
            step,
            inverse.diagonal(),
            plain.value - stiffness * (here - centre) ** 2 / 2,
            definite=definite,
            accurate=plain.accurate,
            extras=(position, plain.value, inverse),
        )
        return geometry.confine(position, free, inverse)

    return equation


def _stretch(standardised: Array) -> Array:
    return _LINEAR * jnp.arcsinh(standardised / _LINEAR)
