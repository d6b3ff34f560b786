"""What the estimators that solve an equation by Newton-type steps share."""

from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.checks import check_limits, check_root
from brjax.core.estimates.estimate import Fit, Root
from brjax.core.keys import replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.numerics import redraws, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.roots import Search, find_root
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution, Stage
from brjax.numerics.status import Status, succeeded

MAX_ITERATIONS = 200
_MONTE_CARLO_REPEATS = 16
_POLISH = 1e-3
"""A fit with cheap steps takes one more, after which its estimate is nearly exact."""


class ScoreMethod(Method):
    """An estimator that is the root of an equation.

    Attributes:
        tolerance: The length of the last step, in standard errors. By default 1e-8 in float64
            (1e-5 for a large design) and 1e-4 in float32.
        max_iterations: The most evaluations of the equation, rejected steps included.
    """

    _: KW_ONLY
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(MAX_ITERATIONS)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Matrix]:
        """The equation, whose `extras` is the covariance; and the matrix that gave its step."""
        raise NotImplementedError

    def with_default_tolerance(self, default: float) -> Self:
        """With another default tolerance. A user's class may have any constructor."""
        return trees.with_fields(self, tolerance=options.first_given(self.tolerance, default))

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
        self, likelihood: Likelihood, start: Array, equation: Equation | None = None, **limits: Any
    ) -> Solution:
        """Return a root of the method's own equation, unless another is given.

        Its status comes from `check_root`. `limits` replace those of the same names in `Limits`.
        """
        tolerance = options.first_given(self.tolerance, likelihood.space.tolerance)
        usual = Limits.of(likelihood.dtype, tolerance, self.max_iterations)
        if self._has_cheap_steps(likelihood):
            usual = usual._replace(polish=_POLISH)
        search, check = None, _with_status
        if equation is None:
            equation, search = self._equation(likelihood, start), self._search(likelihood, start)
            check = partial(_with_status_beside_limits, likelihood)
            usual = self._own_limits(likelihood, usual)
            if likelihood.defers_search:  # the rescue then starts again
                usual = usual._replace(gives_up=True)
        if likelihood.rescues:
            search = (search or Search())._replace(persists=True)
        return find_root(
            equation,
            start,
            usual._replace(**limits),
            clip=likelihood.geometry.projection,
            search=search,
            check=check,
            extrapolates=likelihood.is_preliminary,
        )

    def _has_cheap_steps(self, likelihood: Likelihood) -> bool:
        """Tell whether another step costs little.

        It does for a single small fit, unless each step simulates or integrates for many units.
        """
        is_long = likelihood.has_many_units and likelihood.has_long_sums
        is_costly = self.expectation_order() > 0 and (likelihood.is_monte_carlo or is_long)
        is_one = not (likelihood.is_in_batch or likelihood.is_preliminary)
        return is_one and likelihood.space.tolerance is None and not is_costly

    def _search(self, likelihood: Likelihood, start: Array) -> Search | None:
        """Return further starts, if the equation may have other roots or one may be missed."""
        return None

    def _own_limits(self, likelihood: Likelihood, limits: Limits) -> Limits:
        """Add what suits the method's own equation, such as where its cheaper form gives way."""
        space = likelihood.space.coarse()
        return limits if space is None else limits._replace(approach_to=space.tolerance)

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        return self.fit_of(likelihood, self.find_root(likelihood, start))

    def fit_of(self, likelihood: Likelihood, solution: Solution) -> Fit:
        """Return a solution of the method's equation as a fit, with the evidence for its check."""
        at, root = solution.evaluation, _evidence(solution)
        told = likelihood.geometry.failure(root.account, self._maximises)
        root = root._replace(account=jnp.where(jnp.isfinite(at.size), told, root.account))
        fit = Fit(solution.position, at.extras, check_root(root), solution.iterations, root=root)
        return fit if at.noise is None else fit._replace(mc_cov=at.noise.cov)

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


def _evidence(solution: Solution) -> Root:
    at = solution.evaluation
    return Root(
        distance=at.size,
        tolerance=solution.tolerance,
        objective=at.value,
        definite=at.definite,
        accurate=at.accurate,
        has_settled=solution.has_settled,
        at_edge=solution.at_edge,
        attracts=jnp.asarray(options.first_given(solution.has_returned, False)),
        account=solution.status,
    )


def _with_status(solution: Solution) -> Solution:
    return solution._replace(status=check_root(_evidence(solution)))


def _with_status_beside_limits(likelihood: Likelihood, solution: Solution) -> Solution:
    """Check the solution, and reject it if the log-likelihood is infinite at a bound next to it."""
    status = check_limits(likelihood, solution.position, jnp.sqrt(solution.evaluation.variance))
    has_pole = ~succeeded(status) & (solution.status != Status.INVALID_START.value)
    return _with_status(
        solution._replace(
            at_edge=solution.at_edge | has_pole, status=jnp.where(has_pole, status, solution.status)
        )
    )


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
