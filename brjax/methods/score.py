"""What the estimators that solve an adjusted score equation share."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, replicate_keys
from brjax.core.point import Point
from brjax.numerics import arrow, trees
from brjax.numerics.cone import Cone
from brjax.numerics.roots import find_root
from brjax.numerics.scoring import Equation, Evaluation, Solution
from brjax.numerics.status import succeeded

_MONTE_CARLO_REPEATS = 16


class Adjusted(NamedTuple):
    """The equation score + adjustment = 0 at one point."""

    adjustment: Array
    cov: Array
    """The estimate's covariance, were this the root."""
    penalty: Array | None = None
    """The function whose gradient is the adjustment, if there is one."""
    steering: tuple[Array, Array] | None = None
    """From `invert_shifted`, where `cov` is no good for scaling steps."""
    expectations_hold: Array | bool = True


class ScoreMethod(Method):
    """An estimator that solves score + adjustment = 0.

    Attributes:
        tolerance: The length of the last step, in standard errors. By default 1e-8 in float64
            (1e-5 for a large design) and 1e-4 in float32.
        max_iterations: The most evaluations of the equation, rejected steps included.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=200, kw_only=True)

    _depends_on_scale: ClassVar[bool] = False

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def _adjust(self, point: Point) -> Adjusted:
        raise NotImplementedError

    def _evaluate(self, point: Point, cone: Cone | None = None) -> Evaluation:
        adjusted = self._adjust(point)
        inverse, regular = adjusted.steering or (adjusted.cov, jnp.ones((), bool))
        force = point.score + adjusted.adjustment
        step = arrow.apply(inverse, force)
        exact = adjusted.penalty is not None
        free = Evaluation(
            # With strata the implicit derivatives are iterative, and steps are better conditioned.
            residual=force if point.likelihood.space.leading is None else step,
            step=step,
            size=jnp.sqrt(jnp.abs(jnp.sum(step * force))),
            value=point.objective + (0 if adjusted.penalty is None else adjusted.penalty),
            force=force,
            adjustment=jnp.zeros_like(force) if exact else adjusted.adjustment,
            variance=inverse.diagonal(),
            regular=regular,
            sound=jnp.asarray(adjusted.expectations_hold),
            extras=adjusted.cov,
        )
        return free if cone is None else cone.confine(point.position, free, inverse)

    def _equation(self, likelihood: Likelihood, start: Array) -> Equation:
        if likelihood.density.psi is None:
            return lambda position, anchor: self._evaluate(
                Point(likelihood, position, anchor), likelihood.cone
            )
        scale = jnp.diagonal(Point(likelihood, start).score_products)
        scale = jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1))
        return lambda position, _: self._evaluate_equations(Point(likelihood, position), scale)

    def _evaluate_equations(self, point: Point, scale: Array) -> Evaluation:
        """With no objective to climb, descend the equations' sum of squares on a fixed scale."""
        adjusted = self._adjust(point)
        residual = point.score + adjusted.adjustment
        step = point.inverse_observed @ residual
        # An exact fit has no variance; the floor then makes the criterion relative.
        floor = jnp.finfo(step.dtype).eps * point.position**2 + jnp.finfo(step.dtype).tiny
        variance = jnp.abs(jnp.diagonal(adjusted.cov)) + floor
        return Evaluation(
            residual=residual,
            step=step,
            size=jnp.sqrt(jnp.sum(step**2 / variance)),
            value=-jnp.sum(residual**2 / scale) / 2,
            force=(residual / scale) @ point.observed_information,
            adjustment=jnp.zeros_like(step),
            variance=variance,
            regular=jnp.ones((), bool),
            sound=jnp.ones((), bool),
            extras=adjusted.cov,
        )

    def _solve(
        self,
        likelihood: Likelihood,
        equation: Equation,
        start: Array,
        coarse: Equation | None = None,
    ) -> Solution:
        return find_root(
            equation,
            start,
            tolerance=self.tolerance or likelihood.space.tolerance,
            max_iterations=self.max_iterations,
            fallback=likelihood.fallback and likelihood.space.leading is None,
            coarse=coarse,
            clip=None if likelihood.cone is None else likelihood.clip,
        )

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        if likelihood.scale is None or likelihood.cone is None or not self._depends_on_scale:
            return self._find(likelihood, start)
        # A curved scale's adjustment is infinite where a variance is zero, and may have no root.
        flat = self._find(likelihood.replace(scale=None), start)
        assert flat.cov is not None
        on_boundary = succeeded(flat.status) & likelihood.cone.touches(flat.position)
        inside = likelihood.cone.inflate(flat.position, flat.cov)
        curved = self._find(
            likelihood.replace(fallback=False), jnp.where(on_boundary, inside, flat.position)
        )
        rootless = on_boundary & ~succeeded(curved.status)
        return trees.select(rootless, flat, curved)._replace(
            iterations=flat.iterations + curved.iterations,
            diagnostics={"on_covariance_scale": rootless},
        )

    def _find(self, likelihood: Likelihood, start: Array) -> Fit:
        space = likelihood.space.coarse()
        coarse = None if space is None else self._equation(likelihood.replace(space=space), start)
        solution = self._solve(likelihood, self._equation(likelihood, start), start, coarse)
        cov = self._reported(Point(likelihood, solution.position), solution.evaluation.extras)
        fit = Fit(solution.position, cov, solution.status, solution.iterations)
        if self._uses_expectations() and likelihood.is_monte_carlo:
            fit = fit._replace(mc_cov=self._monte_carlo_covariance(likelihood, solution.position))
        return fit

    def _reported(self, point: Point, cov: Array) -> Array:
        """The observed information's inverse in place of the expected, where that is the custom."""
        if not (point.likelihood.density.observed_errors and self._uses_expectations()):
            return cov
        return jnp.where(jnp.isfinite(point.covariance), point.covariance, cov)

    def _bound(self, likelihood: Likelihood, start: Array) -> "ScoreMethod":
        """This method, with whatever its equation needs of the whole likelihood worked out."""
        return self

    def _beyond_value(self, point: Point) -> Array | float:
        """What likelihood ratios add to the value of `_evaluate`."""
        return 0.0

    def _monte_carlo_covariance(self, likelihood: Likelihood, position: Array) -> Array:
        """How the step from the estimate varies with the draws behind the expectations."""
        keys = replicate_keys(likelihood.key, 1 + jnp.arange(_MONTE_CARLO_REPEATS))

        def step(key: Array) -> Array:
            redrawn = likelihood.replace(key=key)
            return self._bound(redrawn, position)._evaluate(Point(redrawn, position)).step

        steps = jax.lax.map(step, keys)
        return jax.lax.stop_gradient(jnp.atleast_2d(jnp.cov(steps[:, : likelihood.leading].T)))
