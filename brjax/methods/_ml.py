"""Maximum likelihood."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.point import Point
from brjax.core.problem import Problem
from brjax.methods import _shared_metric
from brjax.methods._score import Adjusted, ScoreMethod, mass_status
from brjax.numerics import lbfgs, linalg
from brjax.numerics.implicit import DENSE_LIMIT, close, frozen
from brjax.numerics.status import Status, first_failure, require


class ML(ScoreMethod):
    """Maximum likelihood, `"ml"`: score = 0. For estimating equations, their plain root.

    The covariance is the inverse expected information where the model gives it exactly, and the
    inverse observed information otherwise. Above 2,000 parameters the fit uses L-BFGS and gives
    no covariance.
    """

    _name: ClassVar[str] = "ml"

    def _uses_expectations(self) -> bool:
        return False

    def _check_size(self, problem: Problem) -> None:
        if problem.density.psi is not None:
            super()._check_size(problem)

    def _adjust(self, point: Point) -> Adjusted:
        none, density = jnp.zeros_like(point.position), point.problem.density
        if density.psi is not None:
            return Adjusted(none, point.sandwich)
        if density.verified:
            return Adjusted(none, point.inverse_expected.matrix, none[0])
        steering = linalg.invert_shifted(point.observed_information)
        return Adjusted(none, steering[0], none[0], steering)

    def _estimate(self, problem: Problem, start: Array) -> Fit:
        if problem.size > DENSE_LIMIT:
            return self._estimate_large(problem, start)
        fit = super()._estimate(problem, start)
        if problem.density.verified or problem.density.psi is not None:
            return fit
        cov, status = plain_covariance(Point(problem, fit.position), fit.status)
        return fit._replace(cov=cov, status=status)

    def _estimate_large(self, problem: Problem, start: Array) -> Fit:
        objective = close(lambda position: Point(problem, position).objective, start)
        near, iterations = lbfgs.approach_maximum(frozen(objective), start)
        solution = self._solve(
            problem.replace(fallback=False), lambda x, _: lbfgs.newton_cg(objective, x), near
        )
        return Fit(solution.position, None, solution.status, iterations + solution.iterations)

    def _fit_many(self, problem: Problem, ys: Any, keys: Array, starts: Array | None = None) -> Fit:
        if not _shared_metric.pays(problem, ys):
            return super()._fit_many(problem, ys, keys, starts)

        def covariance(item: tuple[Any, Fit]) -> Fit:
            y, fit = item
            cov, status = plain_covariance(Point(problem.replace(y=y), fit.position), fit.status)
            # A verified model's root needs no second look, so the pass can be compiled away.
            return fit._replace(cov=cov, status=fit.status if problem.density.verified else status)

        return jax.lax.map(covariance, (ys, _shared_metric.find_roots(self, problem, ys, starts)))


def plain_covariance(point: Point, status: Array) -> tuple[Array, Array]:
    """The covariance that goes with an unadjusted estimate at a point, and the status after it."""
    density = point.problem.density
    if density.psi is not None:
        cov = point.sandwich
    elif density.has_exact_expectations:
        cov = point.inverse_expected.matrix
        # Far along a flight to infinity no rule need hold, and the flight is the cause.
        fled = status == Status.DIVERGED.value
        status = first_failure(mass_status(point.expectations_hold | fled, status), status)
    else:
        cov = point.inverse_observed
    return cov, first_failure(status, require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR))
