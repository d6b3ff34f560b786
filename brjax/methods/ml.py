"""Maximum likelihood."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.methods.score import Adjusted
from brjax.methods.shared_metric import LOOSEST, FirstOrderMethod
from brjax.numerics import lbfgs, trees
from brjax.numerics.implicit import DENSE_LIMIT, close, frozen
from brjax.numerics.status import Status, first_failure, require


class ML(FirstOrderMethod):
    """Maximum likelihood, `"ml"`: score = 0. For estimating equations, their plain root.

    The covariance is the inverse expected information where the model gives it exactly, and the
    inverse observed information otherwise and where expectations are sums or integrals of a
    built-in model. Above 2,000 parameters the fit uses L-BFGS and gives no covariance.
    """

    _name: ClassVar[str] = "ml"

    def _uses_expectations(self) -> bool:
        return False

    def _check_size(self, likelihood: Likelihood) -> None:
        if likelihood.density.psi is not None:
            super()._check_size(likelihood)

    def _for_replicates(self, likelihood: Likelihood) -> "ML":
        """Newton's last step squares the error, so only the covariance needs a step beyond it."""
        newton = not likelihood.density.scoring and likelihood.density.psi is None
        exact = newton and likelihood.leading <= DENSE_LIMIT and likelihood.dtype == jnp.float64
        return replace(self, tolerance=self.tolerance or LOOSEST) if exact else self

    def _first_order(self, point: Point) -> tuple[Array, Array]:
        return point.score, point.objective

    def _adjust(self, point: Point) -> Adjusted:
        none, density = jnp.zeros_like(point.position), point.likelihood.density
        if density.psi is not None:
            return Adjusted(none, point.sandwich)
        if density.scoring:
            return Adjusted(none, point.inverse_expected.matrix, none[0])
        steering = point.newton_metric
        return Adjusted(
            none, point.covariance if density.costly else steering[0], none[0], steering
        )

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        if likelihood.leading > DENSE_LIMIT:
            return self._estimate_large(likelihood, start)
        fit = super()._estimate(likelihood, start)
        if likelihood.density.scoring or likelihood.density.psi is not None:
            return fit
        if likelihood.density.costly:
            regular = require(trees.all_finite(fit.cov), Status.SINGULAR)
            bounded = require(jnp.logical_not(likelihood.is_unbounded()), Status.DIVERGED)
            return fit._replace(status=first_failure(bounded, fit.status, regular))
        point, status = Point(likelihood, fit.position), fit.status
        if likelihood.density.has_exact_expectations:
            status = first_failure(status, require(point.expectations_hold, Status.BAD_MASS))
        regular = require(trees.all_finite(point.covariance), Status.SINGULAR)
        return fit._replace(cov=point.covariance, status=first_failure(status, regular))

    def _estimate_large(self, likelihood: Likelihood, start: Array) -> Fit:
        objective = close(lambda position: Point(likelihood, position).objective, start)
        near, iterations = lbfgs.approach_maximum(frozen(objective), start)
        solution = self._solve(
            likelihood.replace(fallback=False), lambda x, _: lbfgs.newton_cg(objective, x), near
        )
        return Fit(solution.position, None, solution.status, iterations + solution.iterations)
