"""Solving a method's equation with the parameters of interest held at given values."""

import jax.numpy as jnp
from jax import Array

from brjax.core.density import Steering
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.score import ScoreMethod
from brjax.numerics import arrow
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.scoring import Evaluation, Solution, Stage


def first_guess(likelihood: Likelihood, partition: Partition, values: Array, near: Array) -> Array:
    """Along the profile's tangent, which tends to stay in the parameter space."""
    point = Point(likelihood, near)
    expected = likelihood.density.steers_by_expectation(Steering.EITHER)
    reduced = arrow.reduce(point.expected_information if expected else point.observed_information)
    tangent = partition.tangents(reduced.schur) @ partition.gap(near, values)
    return near + jnp.nan_to_num(reduced.extend(tangent))


def solve_held(
    method: ScoreMethod, likelihood: Likelihood, partition: Partition, values: Array, start: Array
) -> Solution:
    """The full model's adjustment stays in score. `extras` is the score statistic."""
    allowed = partition.allowed
    held = partition.held
    expected = likelihood.density.steers_by_expectation(Steering.EITHER)

    def equation(position: Array, stage: Stage) -> Evaluation:
        point = method.point_at(likelihood, position, stage.anchor)
        full, _ = method.evaluate_at(point)
        definite = jnp.ones((), bool)
        information = point.expected_information if expected else point.observed_information
        if point.penalty_curvature is not None:
            information += point.penalty_curvature
        score = partition.free(full.score)
        # Projecting the information, not its inverse, stays accurate while an estimate diverges.
        reduced = arrow.reduce(information, "positive" if expected else "shifted")
        inner = allowed @ reduced.schur @ allowed
        inner += held @ jnp.diag(abs(jnp.diagonal(reduced.schur)) + 1e-30) @ held
        if expected:
            corner = invert_positive(inner).matrix
        else:
            boundary = likelihood.geometry.boundary_curvature(position, score)
            corner, definite = invert_shifted(
                inner, None if boundary is None else allowed @ boundary @ allowed
            )
        inverse = reduced.inverse(allowed @ corner @ allowed)
        step = arrow.apply(inverse, score)
        back = partition.pad(partition.reach @ partition.gap(position, values))
        projected = full._replace(
            residual=step + back,
            step=step,
            size=jnp.sqrt(jnp.abs(step @ score)),
            score=score,
            variance=reduced.inverse(corner).diagonal(),
            definite=definite & reduced.definite,
            extras=full.size**2,
        )
        return likelihood.geometry.confine_restricted(
            position, projected, inverse, information, held, back
        )

    start += partition.pad(partition.reach @ partition.gap(start, values))
    return method.find_root(likelihood, likelihood.geometry.usable_start(start, allowed), equation)
