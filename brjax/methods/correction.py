"""Explicit bias correction: one adjusted step from the plain estimate."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.methods.mean import Mean
from brjax.methods.ml import ML
from brjax.numerics import trees
from brjax.numerics.status import Status, require, succeeded


class ExplicitMethod(Method):
    """The plain estimate plus the first step of an implicit method.

    `tolerance` and `max_iterations` govern the plain fit, as in `ML`.
    """

    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(200)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def _implicit(self, likelihood: Likelihood) -> AdjustedScore:
        raise NotImplementedError

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        return self._implicit(likelihood)._is_empirical(likelihood)

    def name_covariance(self, likelihood: Likelihood) -> str:
        return self._implicit(likelihood).name_covariance(likelihood)

    def _follows_reflections(self) -> bool:
        return True

    def _inverse_information(self, point: Point) -> Array:
        raise NotImplementedError

    def _covariance_at(self, point: Point) -> Array:
        raise NotImplementedError

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        implicit, geometry = self._implicit(likelihood), likelihood.geometry
        plain = ML(tolerance=self.tolerance, max_iterations=self.max_iterations)
        maximum = plain.find_root(likelihood, start)
        point = implicit.point_at(likelihood, maximum.position)
        step = self._inverse_information(point) @ implicit.adjustment(point)
        here, change = jax.jvp(geometry.to_scale, (maximum.position,), (step,))
        position = geometry.clip(free := geometry.from_scale(here + change))
        inside = likelihood.is_inside(position) & geometry.can_clip(free)
        inside &= geometry.has_finite_bias(maximum.position)
        cov = self._covariance_at(Point(likelihood, position))
        # A correction that is cut short at the boundary may find no definite information there.
        lost = geometry.on_boundary(position) & ~trees.all_finite(cov)
        cov = trees.select(lost, self._inverse_information(point), cov)
        # After a failure the position is where the plain fit ended, so that it can be diagnosed.
        usable = succeeded(maximum.status) & trees.all_finite(position)
        position = jnp.where(usable, position, maximum.position)
        fit = Fit(position, None, require(inside, Status.OUT_OF_RANGE), maximum.iterations)
        fit = fit.with_covariance(cov)
        if implicit.expectation_order() and likelihood.is_monte_carlo:
            mc_cov = implicit._monte_carlo_covariance(likelihood, maximum.position)
            fit = fit._replace(mc_cov=mc_cov)
        return fit.unless(maximum.status, require(point.expectations_hold, Status.BAD_MASS))


@built_in
class Correction(ExplicitMethod):
    """`"correction"`: θ̂ + i⁻¹A at the maximum-likelihood estimate θ̂ (Cox and Snell, 1968).

    A is the adjustment of `Mean`. The covariance is i⁻¹ at the corrected estimate.
    """

    name: ClassVar[str] = "correction"
    _removes_mean_bias: ClassVar[bool] = True

    def _implicit(self, likelihood: Likelihood) -> AdjustedScore:
        likelihood.require_mean_adjustment(self.name_in_messages)
        return Mean()

    def _inverse_information(self, point: Point) -> Array:
        return point.inverse_expected.matrix

    def _covariance_at(self, point: Point) -> Array:
        return point.reported(point.inverse_expected.matrix)
