"""What the estimators that solve an equation by Newton-type steps share."""

from copy import copy
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.checks import check_limits
from brjax.core.estimates.estimate import Fit, Root
from brjax.core.keys import replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.numerics import redraws
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.roots import Search, find_root
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution, Stage, noise_level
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
        def evaluate(likelihood: Likelihood, position: Array, stage: Stage) -> Evaluation:
            point = self.point_at(likelihood, position, stage.anchor)
            return likelihood.geometry.confine(position, *self.evaluate_at(point))

        if (space := likelihood.space.coarse()) is None:
            return partial(evaluate, likelihood)
        ways = [partial(evaluate, own) for own in (likelihood.in_space(space), likelihood)]
        return lambda position, stage: jax.lax.cond(
            any_in_batch(stage.is_approach), *ways, position, stage
        )

    def find_root(
        self, likelihood: Likelihood, start: Array, equation: Equation | None = None
    ) -> Solution:
        """Return a root of the method's own equation, unless another is given."""
        tolerance = options.first_given(self.tolerance, likelihood.space.tolerance)
        limits = Limits.of(likelihood.dtype, tolerance, self.max_iterations)
        clip, persisting = likelihood.geometry.projection, Search(persists=True)
        if equation is not None:
            search = persisting if likelihood.rescues else None
            return find_root(equation, start, limits, clip=clip, search=search)
        if likelihood.defers_search:  # the rescue then starts again
            limits = limits._replace(gives_up=True)
        search = self._search(likelihood, start)
        if likelihood.rescues:
            search = (search or persisting)._replace(persists=True)
        return find_root(
            self._equation(likelihood, start),
            start,
            limits._replace(approach_to=self._approach_to(likelihood)),
            clip=clip,
            search=search,
            check=partial(check_limits, likelihood),
        )

    def _search(self, likelihood: Likelihood, start: Array) -> Search | None:
        """Return further starts, if the equation may have other roots or one may be missed."""
        return None

    def _approach_to(self, likelihood: Likelihood) -> float | None:
        """Return the step length at which the equation's cheaper form gives way, if it has one."""
        space = likelihood.space.coarse()
        return None if space is None else space.tolerance

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        return self.fit_of(likelihood, self.find_root(likelihood, start))

    def fit_of(self, likelihood: Likelihood, solution: Solution) -> Fit:
        """Return a solution of the method's equation as a fit, with the evidence for its check."""
        at, geometry = solution.evaluation, likelihood.geometry
        told = geometry.failure(solution.status, self._maximises)
        status = jnp.where(jnp.isfinite(at.size), told, solution.status)
        if self._maximises:
            has_run_out = ~succeeded(status) & geometry.has_run_out(solution.position)
            status = jnp.where(has_run_out, code(Status.OUT_OF_RANGE), status)
        tolerance = jnp.maximum(options.first_given(self.tolerance, 0), noise_level(at.size.dtype))
        attracts = jnp.asarray(options.first_given(solution.has_returned, False))
        root = Root(at.size, tolerance, at.value, at.definite, at.accurate, attracts)
        return Fit(solution.position, at.extras, status, solution.iterations, root=root)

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
