"""What the estimators that solve an equation by Newton-type steps share."""

from copy import copy
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.checks import check_limits
from brjax.core.estimates.estimate import Fit
from brjax.core.keys import replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.numerics import redraws
from brjax.numerics.arrow import Matrix
from brjax.numerics.restarts import Search
from brjax.numerics.roots import Steer, find_root, steer_by
from brjax.numerics.scoring import Equation, Evaluation, Solution, plain_steps
from brjax.numerics.status import Status, code, succeeded

_MONTE_CARLO_REPEATS = 16


class ScoreMethod(Method):
    """An estimator that is the root of an equation.

    Attributes:
        tolerance: The length of the last step, in standard errors. By default 1e-8 in float64
            (1e-5 for a large design) and 1e-4 in float32.
        max_iterations: The most evaluations of the equation, rejected steps included.
    """

    _: KW_ONLY
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(200)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Matrix]:
        """The equation, whose `extras` is the covariance; and the matrix that gave its step."""
        raise NotImplementedError

    def with_default_tolerance(self, default: float) -> Self:
        """With another default tolerance. A user's class may have any constructor."""
        changed = copy(self)
        object.__setattr__(changed, "tolerance", options.first_given(self.tolerance, default))
        return changed

    def point_at(
        self, likelihood: Likelihood, position: Array, anchor: Array | None = None
    ) -> Point:
        return Point(likelihood, position, anchor, self.expectation_order())

    def _equation(self, likelihood: Likelihood, start: Array) -> Equation:
        def equation(position: Array, anchor: Array) -> Evaluation:
            point = self.point_at(likelihood, position, anchor)
            return likelihood.geometry.confine(position, *self.evaluate_at(point))

        return equation

    def find_root(
        self,
        likelihood: Likelihood,
        start: Array,
        equation: Equation | None = None,
        steer: Steer | None = None,
        may_interrupt: Array | None = None,
    ) -> Solution:
        """Of the method's own equation, unless another is given."""
        search = self._search(likelihood, start) if equation is None else None
        return find_root(
            equation or self._equation(likelihood, start),
            start,
            tolerance=options.first_given(self.tolerance, likelihood.space.tolerance),
            max_iterations=self.max_iterations,
            by_broyden=likelihood.attempt.rescues and likelihood.geometry.allows_broyden(),
            steer=steer,
            clip=likelihood.geometry.projection,
            may_interrupt=may_interrupt,
            search=search,
            check=partial(check_limits, likelihood) if equation is None else None,
        )

    def _search(self, likelihood: Likelihood, start: Array) -> Search | None:
        """Further starts, if the equation may have other roots or the first try may miss one."""
        return None

    def _steer_for(self, likelihood: Likelihood, start: Array) -> Steer | None:
        if (space := likelihood.space.coarse()) is not None:
            return steer_by(self._equation(likelihood.in_space(space), start), space.tolerance)
        # Long sums need float64, and a method's own replicates start near their roots.
        is_light = not self.expectation_order() or likelihood.has_short_sums
        is_plain = likelihood.geometry.is_unconstrained and not likelihood.attempt.is_preliminary
        is_wide = likelihood.space.is_for_batches and likelihood.dtype == jnp.float64
        return plain_steps if is_wide and is_light and is_plain else None

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        steer = self._steer_for(likelihood, start)
        found = self.find_root(likelihood, start, None, steer, likelihood.attempt.may_interrupt)
        told = likelihood.geometry.failure(found.status, self._maximises)
        status = jnp.where(jnp.isfinite(found.evaluation.size), told, found.status)
        if self._maximises:
            has_run_out = ~succeeded(status) & likelihood.geometry.has_run_out(found.position)
            status = jnp.where(has_run_out, code(Status.OUT_OF_RANGE), status)
        return Fit(found.position, found.evaluation.extras, status, found.iterations)

    @property
    def _maximises(self) -> bool:
        """Whether the equation is the gradient of the evaluation's `value`."""
        return False

    def given_likelihood(self, likelihood: Likelihood, start: Array) -> "ScoreMethod":
        """This method, with whatever its equation needs of the whole likelihood worked out."""
        return self

    def statistics_at(self, point: Point, found: Evaluation) -> tuple[Array, Array]:
        """The objective and the score statistic, from the last evaluation of a restricted fit."""
        return found.value, found.extras

    def _monte_carlo_covariance(self, likelihood: Likelihood, position: Array) -> Array:
        """How the step from the estimate varies with the draws behind the expectations."""
        fewer, share = likelihood.with_fewer_draws()
        return share * redraws.spread_of_steps(*self._redrawn(fewer, position))

    def _redrawn(self, likelihood: Likelihood, position: Array) -> tuple[redraws.Step, Array]:
        """The step as a function of a key and of a move from the position; and new keys."""
        geometry = likelihood.geometry

        def step(key: Array, move: Array | None) -> Array:
            redrawn, at = likelihood.replace(key=key), position
            if move is not None:
                at = geometry.clip(position.at[: geometry.shared].add(move))
            found, _ = self.given_likelihood(redrawn, at).evaluate_at(
                self.point_at(redrawn, at, position)
            )
            return found.step[: geometry.shared]

        return step, replicate_keys(likelihood.seed, 1 + jnp.arange(_MONTE_CARLO_REPEATS))


def evaluation(
    score: Array, step: Array, variance: Array, value: Array | None = None, **given: Any
) -> Evaluation:
    """Of an equation. Without the `value` whose gradient it is, the solver integrates it."""
    true = jnp.ones((), bool)
    return Evaluation(
        residual=score,
        step=step,
        size=jnp.sqrt(jnp.abs(jnp.sum(step * score))),
        value=0 * jnp.sum(score) if value is None else value,
        score=score,
        adjustment=score if value is None else jnp.zeros_like(score),
        variance=variance,
        definite=true,
        accurate=true,
        extras=None,
    )._replace(**given)
