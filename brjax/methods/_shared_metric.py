"""Many plain roots with many parameters, without an information for each.

Replicates drawn at one value have nearly the same information. One inverse steers them all, so an
iteration of the whole batch is two matrix products. The few that do not converge go to Newton.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.point import Point
from brjax.core.problem import Problem
from brjax.methods._score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import DENSE_LIMIT, close, differentiable_root, frozen, isolate_failure
from brjax.numerics.scoring import Evaluation, Limits, climb
from brjax.numerics.status import succeeded

_LEAST_PARAMETERS = 40
_LEAST_REPLICATES = 8
_MAX_ITERATIONS = 60
_CPU_CHUNK_ELEMENTS = 2**17


def pays(problem: Problem, ys: Any) -> bool:
    return _LEAST_PARAMETERS <= problem.size <= DENSE_LIMIT and trees.length(ys) >= _LEAST_REPLICATES


def find_roots(method: ScoreMethod, problem: Problem, ys: Any, starts: Array | None) -> Fit:
    """The root of the score for each response, without covariances."""
    if starts is None:
        starts = map_chunks(lambda y: problem.replace(y=y).start(), ys, problem.chunk())
    starts = frozen(starts)
    first = problem.replace(y=trees.take(ys, 0))
    metric = frozen(_metric(Point(first, jnp.nanmean(starts, 0))))
    limits = Limits.of(problem.dtype, method.tolerance)

    def approach(y: Any, start: Array) -> Fit:
        replicate = problem.replace(y=y)
        equation = close(lambda x, _: _evaluate(Point(replicate, x), *metric), start, start)
        solution = climb(frozen(equation), start, limits, _MAX_ITERATIONS)
        position, _ = differentiable_root(equation, start, solution.position, None)
        fit = Fit(position, None, solution.status, solution.iterations)
        return fit.unless(replicate.data_status())

    def newton(y: Any, start: Array, tried: Fit) -> Fit:
        fit = method._fit(problem.replace(y=y), start)
        return Fit(fit.position, None, fit.status, tried.iterations + fit.iterations)

    fits = map_chunks(
        lambda item: isolate_failure(lambda: approach(*item), lambda fit: succeeded(fit.status)),
        (ys, starts),
        max(problem.chunk(), _CPU_CHUNK_ELEMENTS // problem.count, _LEAST_REPLICATES),
    )
    return jax.lax.map(
        lambda item: jax.lax.cond(succeeded(item[2].status), lambda *a: a[2], newton, *item),
        (ys, starts, fits),
    )


def _metric(point: Point) -> tuple[Array, Array]:
    """A symmetric inverse information, and the variances that it implies."""
    if point.problem.density.verified and point.problem.density.psi is None:
        inverse = point.inverse_expected.matrix
    else:
        inverse = (point.inverse_observed + point.inverse_observed.T) / 2
    return inverse, jnp.diagonal(inverse)


def _evaluate(point: Point, inverse: Array, variance: Array) -> Evaluation:
    score = point.score
    step = score @ inverse
    # Without an objective, the solver integrates the equations along each step.
    has_objective = point.problem.density.psi is None
    return Evaluation(
        residual=score,
        step=step,
        size=jnp.sqrt(jnp.sum(step * score)),
        value=point.objective if has_objective else jnp.zeros((), score.dtype),
        force=score,
        adjustment=jnp.zeros_like(score) if has_objective else score,
        variance=variance[:1],
        regular=jnp.ones((), bool),
        extras=None,
    )
