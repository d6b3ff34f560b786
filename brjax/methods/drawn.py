"""The Monte Carlo error of an estimate whose expectations are means over batches of draws.

Each evaluation is repeated with every batch in turn given less weight. That costs little, since the
draws' sums are shared, and shows how much the step varies with the draws. But an adjustment can
flatten the equation, and the root then moves further than the step does. So at a root the equation
is evaluated again a little way along the most biased parameters, which gives its slope there.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import NOISE_LIMIT
from brjax.core.likelihood import Likelihood
from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, frozen, result_shapes
from brjax.numerics.linalg import diagonal_of, invert_general
from brjax.numerics.scoring import Evaluation, Noise, Stage
from brjax.numerics.types import Scalar

_ERRORS_NOISE_LIMIT = 0.02
"""The most Monte Carlo error to accept in a standard error, as a share of it."""
_AIM = 0.75
"""More draws aim at this share of the limits, since the error is itself only estimated."""
_MOST_PROBES = 2
_LEAST_BIAS = 0.25
"""A parameter with less bias, in standard errors, leaves the equation's slope nearly as it is."""
_PROBE_LENGTHS = np.array([0.2, 0.06, 0.02, 0.006])
"""In standard errors. The longest is taken that stays well away from the boundary."""

Evaluate = Callable[[Likelihood, Array, Stage], Evaluation]
"""An equation whose `extras` is the covariance of the estimate."""


def evaluate_with_noise(
    evaluate: Evaluate, likelihood: Likelihood, tolerance: Scalar, position: Array, stage: Stage
) -> Evaluation:
    """Return the equation at a position, with the Monte Carlo error of a root there."""
    assert stage.effort is not None
    batches, geometry = likelihood.batches, likelihood.geometry
    weights = 1 - np.eye(batches + 1, batches, -1, likelihood.dtype) / 2

    def reweighted(position: Array) -> tuple[Evaluation, Array, Array]:
        each = jax.vmap(lambda w: evaluate(likelihood.with_draws(stage.effort, w), position, stage))
        every = each(weights)
        variances = jax.vmap(lambda cov: likelihood.space.report_errors(cov)[1])(every.extras)
        return trees.take(every, 0), *frozen((every.step, jnp.log(variances) / 2))

    reweighted = close(reweighted, position)
    bounded = np.flatnonzero(~geometry.unbounded)
    count = min(len(bounded), _MOST_PROBES)
    blank = trees.zeros(result_shapes(reweighted, position))

    def visit(carried: tuple, number: Array) -> tuple[tuple, tuple[Array, Array]]:
        here, moves, _ = carried
        is_wanted = (number == 0) | moves[number].any()
        visited = jax.lax.cond(
            any_in_batch(is_wanted), lambda: reweighted(position + moves[number]), lambda: blank
        )
        here = trees.select(number == 0, visited, here)
        is_root = (here[0].size < tolerance) & stage.is_running & ~stage.is_approach
        places, probes = _probes(likelihood, *frozen((position, here[0])), bounded, count)
        moves = moves.at[1:].set(jnp.where(is_root, probes, 0))
        return (here, moves, places), (visited[1][0], visited[2][0])

    start = blank, jnp.zeros((count + 1, len(position)), position.dtype), jnp.zeros(count, int)
    ((evaluation, steps, log_errors), moves, places), (probed, probed_errors) = jax.lax.scan(
        visit, start, jnp.arange(count + 1)
    )
    # A batch that loses half its weight moves the mean by this share of its own deviation.
    share = 1 / (2 * batches - 1) * (batches * (batches - 1)) ** 0.5
    shifts, errors = ((values[1:] - values[0]) / share for values in (steps, log_errors))
    if count:
        is_probed = moves[1:].any(1)[:, None]
        falls = jnp.where(is_probed, probed[0] - probed[1:], 0)
        slopes = jnp.where(is_probed & is_probed.T, falls[:, places], np.eye(count, dtype=bool))
        along = shifts[:, places] @ invert_general(slopes)[0].matrix
        shifts += along @ (moves[1:] - falls)
        errors += along @ jnp.where(is_probed, probed_errors[1:] - probed_errors[0], 0)
    cov = shifts.T @ shifts
    noise = likelihood.space.report_errors(cov)[1] / jnp.exp(2 * log_errors[0])
    excess = jnp.maximum(noise / NOISE_LIMIT**2, jnp.sum(errors**2, 0) / _ERRORS_NOISE_LIMIT**2)
    excess = jnp.where(geometry.without_effect(position), 0, excess).max()
    return evaluation._replace(noise=frozen(Noise(stage.effort, cov, excess)))


def _probes(
    likelihood: Likelihood, position: Array, at: Evaluation, bounded: np.ndarray, count: int
) -> tuple[Array, Array]:
    """Return the most biased of the bounded parameters, and a move along each, or zeros."""
    cov = at.extras
    errors = jnp.sqrt(diagonal_of(cov))
    biases = jnp.nan_to_num(cov @ at.adjustment / errors)[bounded]
    sizes, chosen = jax.lax.top_k(abs(biases), count)
    places = jnp.asarray(bounded)[chosen]
    directions = -cov[places] * (jnp.sign(biases[chosen]) / errors[places])[:, None]
    lengths = _PROBE_LENGTHS.astype(position.dtype)
    ends = position + 2 * np.stack([lengths, -lengths])[:, :, None, None] * directions
    is_inside = partial(jnp.vectorize, signature="(p)->()")(likelihood.geometry.contains)(ends)
    longest = jnp.max(is_inside.all(0) * lengths[:, None], 0) * (sizes > _LEAST_BIAS)
    return places, jnp.where(longest[:, None] > 0, longest[:, None] * directions, 0)


def effort_needed(most: int, evaluation: Evaluation) -> Array:
    """Return the effort that should bring a root's Monte Carlo error within its limits.

    It is the present effort if that is enough, or if even the `most` would fall far short.
    """
    assert evaluation.noise is not None
    effort, _, excess = evaluation.noise
    needed = jnp.minimum(jnp.ceil(effort * excess / _AIM**2), most).astype(effort.dtype)
    return jnp.where((excess > 0.8) & (effort * excess < 2 * most), needed, effort)
