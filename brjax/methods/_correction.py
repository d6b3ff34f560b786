"""Explicit bias correction: one adjusted step from the plain estimate."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.core.problem import Problem
from brjax.methods import _options
from brjax.methods._mean import Mean, require_full_likelihood
from brjax.methods._ml import ML
from brjax.methods._score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, require


class ExplicitMethod(Method):
    """The plain estimate plus the first step of an implicit method.

    `tolerance` and `max_iterations` govern the plain fit, as in `ML`.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=200, kw_only=True)

    def __check_init__(self) -> None:
        _options.check_solver(self.tolerance, self.max_iterations)

    def _implicit(self, problem: Problem) -> ScoreMethod:
        raise NotImplementedError

    def _inverse_information(self, point: Point) -> Array:
        raise NotImplementedError

    def _estimate(self, problem: Problem, start: Array) -> Fit:
        implicit = self._implicit(problem)
        plain = ML(tolerance=self.tolerance, max_iterations=self.max_iterations)
        solution = plain._solve(problem, plain._equation(problem, start), start)
        point = Point(problem, solution.position)
        adjusted = implicit._adjust(point)
        step = self._inverse_information(point) @ adjusted.adjustment
        here, change = jax.jvp(problem.to_scale, (solution.position,), (step,))
        position = problem.clip(problem.from_scale(here + change))
        inside = problem.is_inside(position)
        if problem.scale is not None and problem.cone is not None:
            # On such a scale the correction is infinite at the boundary.
            inside &= ~problem.cone.touches(solution.position)
        corrected = Point(problem, position)
        cov = implicit._reported(corrected, implicit._adjust(corrected).cov)
        if problem.cone is not None:
            # A correction that is cut short at the boundary may find no definite information there.
            keep = problem.cone.touches(position) & ~trees.all_finite(cov)
            cov = jnp.where(keep, adjusted.cov, cov)
        status = first_failure(
            solution.status,
            require(adjusted.expectations_hold, Status.BAD_MASS),
            require(inside, Status.OUT_OF_RANGE),
            require(trees.all_finite(cov), Status.SINGULAR),
        )
        fit = Fit(position, cov, status, solution.iterations)
        if implicit._uses_expectations() and problem.is_monte_carlo:
            fit = fit._replace(mc_cov=implicit._monte_carlo_covariance(problem, solution.position))
        return fit


class Correction(ExplicitMethod):
    """`"correction"`: θ̂ + i⁻¹A at the maximum-likelihood estimate θ̂ (Cox and Snell, 1968).

    A is the adjustment of `Mean`. The covariance is i⁻¹ at the corrected estimate.
    """

    _name: ClassVar[str] = "correction"

    def _implicit(self, problem: Problem) -> ScoreMethod:
        require_full_likelihood(problem, self._name)
        return Mean()

    def _inverse_information(self, point: Point) -> Array:
        return point.inverse_expected.matrix
