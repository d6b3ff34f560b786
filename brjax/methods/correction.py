"""Explicit bias correction: one adjusted step from the plain estimate."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.methods.mean import Mean, require_full_likelihood
from brjax.methods.ml import ML
from brjax.methods.score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, require


class ExplicitMethod(Method):
    """The plain estimate plus the first step of an implicit method.

    `tolerance` and `max_iterations` govern the plain fit, as in `ML`.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=200, kw_only=True)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def _implicit(self, likelihood: Likelihood) -> ScoreMethod:
        raise NotImplementedError

    def _inverse_information(self, point: Point) -> Array:
        raise NotImplementedError

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        implicit = self._implicit(likelihood)
        plain = ML(tolerance=self.tolerance, max_iterations=self.max_iterations)
        solution = plain._solve(likelihood, plain._equation(likelihood, start), start)
        point = Point(likelihood, solution.position)
        adjusted = implicit._adjust(point)
        step = self._inverse_information(point) @ adjusted.adjustment
        here, change = jax.jvp(likelihood.to_scale, (solution.position,), (step,))
        position = likelihood.clip(likelihood.from_scale(here + change))
        inside = likelihood.is_inside(position)
        if likelihood.scale is not None and likelihood.cone is not None:
            # On such a scale the correction is infinite at the boundary.
            inside &= ~likelihood.cone.touches(solution.position)
        corrected = Point(likelihood, position)
        cov = implicit._reported(corrected, implicit._adjust(corrected).cov)
        if likelihood.cone is not None:
            # A correction that is cut short at the boundary may find no definite information there.
            keep = likelihood.cone.touches(position) & ~trees.all_finite(cov)
            cov = jnp.where(keep, adjusted.cov, cov)
        status = first_failure(
            solution.status,
            require(adjusted.expectations_hold, Status.BAD_MASS),
            require(inside, Status.OUT_OF_RANGE),
            require(trees.all_finite(cov), Status.SINGULAR),
        )
        fit = Fit(position, cov, status, solution.iterations)
        if implicit._uses_expectations() and likelihood.is_monte_carlo:
            fit = fit._replace(
                mc_cov=implicit._monte_carlo_covariance(likelihood, solution.position)
            )
        return fit


class Correction(ExplicitMethod):
    """`"correction"`: θ̂ + i⁻¹A at the maximum-likelihood estimate θ̂ (Cox and Snell, 1968).

    A is the adjustment of `Mean`. The covariance is i⁻¹ at the corrected estimate.
    """

    _name: ClassVar[str] = "correction"

    def _implicit(self, likelihood: Likelihood) -> ScoreMethod:
        require_full_likelihood(likelihood, self._name)
        return Mean()

    def _inverse_information(self, point: Point) -> Array:
        return point.inverse_expected.matrix
