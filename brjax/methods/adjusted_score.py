"""The base of every estimator that solves score + adjustment = 0, built in or a user's."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from brjax.core import options, stability
from brjax.core.density import Steering
from brjax.core.estimates.estimate import Fit
from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Likelihood
from brjax.core.method import HasObjectives
from brjax.core.point import Point, SeenPoint
from brjax.core.runtime.traces import is_users_function, record
from brjax.methods import drawn
from brjax.methods.score import MAX_ITERATIONS, ScoreMethod, evaluation
from brjax.numerics import arrow, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, frozen, result_shapes
from brjax.numerics.redraws import spread_of_roots
from brjax.numerics.restarts import Starts
from brjax.numerics.roots import Search
from brjax.numerics.scoring import Equation, Evaluation, Limits, Solution, Stage
from brjax.numerics.status import Status, first_failure, require, succeeded
from brjax.numerics.types import AnyArray, Scalar

_INTEGRATED = 1e-6
"""The default tolerance where quadrature is only about so accurate."""
_SIMULATED = 5e-3
"""The default where each step simulates a latent model: far below the Monte Carlo error."""
_MOST_SIMULATED_STEPS = 40
_PAIR = {"adjustment", "penalty"}


class Adjusted(NamedTuple):
    """What a method adds to the score, and to the log-likelihood."""

    adjustment: Array
    penalty: Array | None
    """The function whose gradient is the adjustment, if there is one."""


class Metric(NamedTuple):
    """The inverse information for one step."""

    cov: Any
    """The estimate's covariance, were this the root."""
    inverse: Any
    """Turns the adjusted score into a step."""
    definite: AnyArray | bool = True


class AdjustedScore(ScoreMethod):
    """The base class for an estimator that solves score + adjustment = 0.

    A subclass gives `adjustment(point)`, or `penalty(point)`, or both if the one is the other's
    gradient. With a penalty it has likelihood-ratio tests and profile intervals. Its fields are its
    options, as in a dataclass. Floats among them are traced, so a new value compiles nothing.

    | of a `point` | is |
    |---|---|
    | `params` | the parameters, shaped like `init` |
    | `score` | the gradient of the log-likelihood |
    | `observed_information` | minus its Hessian |
    | `expected_information` | the covariance of the score under the model |
    | `score_products` | the sum of the units' scores' outer products |
    | `mean_adjustment` | the adjustment of `Mean` |
    | `gradient(f)` | the gradient of a function `f(params)` |

    Vectors and matrices are in the point's own flat coordinates, a linear image of the parameters.
    Combine them with each other, and bring in `params` through `gradient`. With strata, a matrix
    supports only `matrix @ vector`.

    The covariance is the inverse expected information if the subclass uses an expectation, and
    otherwise that of `ML`, at the estimate.

    Attributes:
        name: Labels the results. It replaces no built-in method, and defaults to the class's name.
        tolerance: See [Convergence](methods.md#convergence), like `max_iterations`.
    """

    is_finite_under_separation: ClassVar[bool] = True
    _depends_on_scale: ClassVar[bool] = True

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if not hasattr(cls, "name") or ("name" not in own and own.keys() & _PAIR):
            cls.name = cls.__name__
        # One of the pair says nothing of the other that a parent class had.
        if len(missing := _PAIR - own.keys()) == 1:
            (other,) = missing
            setattr(cls, other, getattr(AdjustedScore, other))

    def adjustment(self, point: Point) -> Array:
        """The vector to add to the score. By default the gradient of `penalty`."""
        return self._from_penalty(point).adjustment

    def penalty(self, point: Point) -> Array | None:
        """The number to add to the log-likelihood. By default there is none."""
        return None

    @property
    def is_consistent(self) -> bool:  # type: ignore[override]
        """A user's adjustment may be large, so that simulation must find how the estimate moves."""
        return self.is_built_in

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        return likelihood.density.psi is not None and not likelihood.is_preliminary

    def name_covariance(self, likelihood: Likelihood) -> str:
        likelihood = self.prepare_likelihood(likelihood)
        density, expects = likelihood.density, self._uses_expectations(likelihood)
        return density.adjusted_covariance_name if expects else density.covariance_name

    def _uses_expectations(self, likelihood: Likelihood) -> bool:
        """Tell whether the adjustment has any. A user's shows that only when it is worked out."""
        if self.is_built_in or not self.expectation_order():
            return self.expectation_order() > 0
        self.adjust_at(
            point := self.point_at(likelihood, jnp.zeros(likelihood.size, likelihood.dtype))
        )
        return point.used_expectations

    def first_order_bias(self, likelihood: Likelihood, position: Array, cov: Array) -> Array:
        """i⁻¹ times what the adjustment has beyond that of mean reduction."""
        bias = likelihood.geometry.bias_from_scale(position, cov)
        if self._removes_mean_bias and self.is_built_in:
            return bias
        point = Point(self.prepare_likelihood(likelihood), position, order=3)
        excess = self.adjust_at(point).adjustment - point.mean_adjustment
        bias += arrow.apply(point.inverse_expected.matrix, excess)
        return jnp.where(point.expectations_hold, bias, jnp.nan)

    def _gives(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(AdjustedScore, name)

    @property
    def _maximises(self) -> bool:
        return self._gives("penalty")

    def _ask(self, name: str, point: Point) -> Any:
        """Call `adjustment` or `penalty`. A program depends on what a user's own reads."""
        found = getattr(self, name)(point)
        if is_users_function(getattr(self, name).__func__):
            record(_answer, name, self, SeenPoint.of(point))
        return found

    def adjust_at(self, point: Point) -> Adjusted:
        dtype = point.position.dtype
        if self._gives("adjustment"):
            adjustment, penalty = self._ask("adjustment", point), self._ask("penalty", point)
            if jax.tree.map(jnp.shape, adjustment) != point.position.shape:
                raise ValueError(
                    f"`adjustment` of {self.name_in_messages} must return a vector like "
                    f"`point.score`, of shape {point.position.shape}. For a function of "
                    "`point.params`, use `point.gradient`."
                )
            penalty = None if penalty is None else self._as_number(penalty, dtype)
            return Adjusted(jnp.asarray(adjustment, dtype), penalty)
        return self._from_penalty(point)

    def _from_penalty(self, point: Point) -> Adjusted:
        if not self._gives("penalty"):
            raise TypeError(f"{type(self).__name__} must define `adjustment` or `penalty`.")

        def penalty_at(position: Array) -> Array:
            moved = point.moved(position)
            value = self._as_number(self._ask("penalty", moved), position.dtype)
            point.inherit_use(moved)
            return value

        return Adjusted(*reversed(jax.value_and_grad(penalty_at)(point.position)))

    def _as_number(self, penalty: Scalar, dtype: DTypeLike) -> Array:
        if penalty is None or jnp.shape(penalty) != ():
            raise ValueError(f"`penalty` of {self.name_in_messages} must return one number.")
        return jnp.asarray(penalty, dtype)

    def _metric(self, point: Point) -> Metric:
        """Called after `adjust_at`, on the same point."""
        if point.used_expectations:
            cov = point.inverse_expected.matrix
            return Metric(
                cov, *point.geometry.steering(point.position, cov, self._by_median(point))
            )
        if point.used_data:
            inverse, definite = point.steering(Steering.EXPECTED)
        else:
            # A function of the parameters alone is cheap to differentiate, and may be steep.
            point.penalty_curvature = self._curvature(point)
            information = point.observed_information + point.penalty_curvature
            boundary = point.geometry.boundary_curvature(point.position, point.score)
            inverse, definite = arrow.invert_shifted(information, boundary)
        return Metric(None, inverse, definite)

    def _curvature(self, point: Point) -> Any:
        """Minus the adjustment's Jacobian."""
        return point.geometry.curvature(
            lambda at: self.adjust_at(point.moved(at)).adjustment, point.position
        )

    def _by_median(self, point: Point) -> AnyArray | bool:
        """Which parameters have their median bias reduced."""
        return False

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Matrix]:
        adjustment, penalty = self.adjust_at(point)
        cov, inverse, definite = self._metric(point)
        added = point.geometry.added_curvature(point.position, partial(self._curvature, point))
        if added is not None:
            point.penalty_curvature = added
            inverse, definite = arrow.invert_shifted(point.observed_information + added)
        score = point.score + adjustment
        step = arrow.apply(inverse, score)
        found = evaluation(
            score,
            step,
            arrow.variances(inverse),
            point.objective + (0 if penalty is None else penalty),
            residual=point.geometry.residual(score, step),
            definite=jnp.asarray(definite),
            accurate=point.expectations_hold,
            extras=cov,
        )
        return found._replace(adjustment=adjustment) if penalty is None else found, inverse

    def _equation(self, likelihood: Likelihood, start: Array) -> Equation:
        if self._is_drawn_in_batches(likelihood):
            tolerance = options.first_given(self.tolerance, _SIMULATED)
            return partial(
                drawn.evaluate_with_noise, self._evaluate_in_stages, likelihood, tolerance
            )
        has_approach = likelihood.has_long_sums or self._surveys(likelihood)
        if self.expectation_order() and (has_approach or self._may_miss(likelihood)):
            return partial(self._evaluate_in_stages, likelihood)
        if likelihood.density.psi is None:
            return super()._equation(likelihood, start)
        if likelihood.density.steering is Steering.EXPECTED:
            return lambda position, _: self._evaluate_quasi_score(Point(likelihood, position))
        scale = jnp.diagonal(Point(likelihood, start).score_products)
        scale = jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1))
        return lambda position, _: self._evaluate_equations(Point(likelihood, position), scale)

    def _evaluate_in_stages(
        self, likelihood: Likelihood, position: Array, stage: Stage
    ) -> Evaluation:
        """Far from the root the adjustment is negligible, so the approach takes Newton steps."""
        point, geometry = self.point_at(likelihood, position, stage.anchor), likelihood.geometry
        newton, is_definite = point.newton_metric
        step, variance = arrow.apply(newton, point.score), arrow.variances(newton)
        plain = evaluation(point.score, step, variance, point.objective, definite=is_definite)

        def adjusted() -> tuple[Evaluation, Matrix]:
            free, inverse = self.evaluate_at(point)
            if not (likelihood.has_long_sums and point.used_expectations):
                return free, inverse
            # Near the root the observed information saves evaluations, which here are costly. The
            # adjustment makes the equation steeper, by about one part in the units per parameter.
            share = 1 / (1 + likelihood.size / likelihood.count)
            step = share * arrow.apply(newton, free.score)
            size = jnp.sqrt(abs(jnp.sum(step * free.score)))
            is_near = (
                is_definite & (size < 2 * free.size) & (free.size < 2) & geometry.is_unconstrained
            )
            return free._replace(step=jnp.where(is_near, step, free.step)), inverse

        adjusted = close(adjusted)
        blank = trees.zeros(result_shapes(adjusted)[0].extras)
        approach = plain._replace(extras=blank), newton
        chosen = jax.lax.cond(any_in_batch(stage.is_approach), lambda: approach, lambda: adjusted())
        return geometry.confine(position, *chosen)

    def _is_drawn_in_batches(self, likelihood: Likelihood) -> bool:
        return self.expectation_order() > 0 and likelihood.batches > 0

    def _surveys(self, likelihood: Likelihood) -> bool:
        """Tell whether the adjustment costs too much to be followed from several starts."""
        is_costly = self.expectation_order() > 0 and not likelihood.has_cheap_expectations
        return is_costly and likelihood.precisions is not None

    def _may_miss(self, likelihood: Likelihood) -> bool:
        """Whether to try again after a failure, as the adjustment may lead away from the root."""
        density, goes_on = likelihood.density, likelihood.rescues and not likelihood.is_preliminary
        is_smooth = (
            density.psi is None and not density.canonical and likelihood.space.coarse() is None
        )
        return (
            goes_on
            and is_smooth
            and self.expectation_order() > 0
            and likelihood.has_cheap_expectations
        )

    def _evaluate_quasi_score(self, point: Point) -> Evaluation:
        """Equations whose expected slope is an information take Fisher's steps, as a score does."""
        score, inverse = (
            point.score + self.adjust_at(point).adjustment,
            point.inverse_expected.matrix,
        )
        return evaluation(score, arrow.apply(inverse, score), arrow.variances(inverse))

    def _evaluate_equations(self, point: Point, scale: Array) -> Evaluation:
        """With no objective to climb, descend the equations' sum of squares on a fixed scale."""
        residual = point.score + self.adjust_at(point).adjustment
        step = point.inverse_observed @ residual
        # An exact fit has no variance; the floor then makes the criterion relative.
        floor = jnp.finfo(step.dtype).eps * point.position**2 + jnp.finfo(step.dtype).tiny
        variance = jnp.abs(jnp.diagonal(point.sandwich)) + floor
        return evaluation(
            (residual / scale) @ point.observed_information,
            step,
            variance,
            -jnp.sum(residual**2 / scale) / 2,
            residual=residual,
            size=jnp.sqrt(jnp.sum(step**2 / variance)),
        )

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        def find(geometry: Geometry, start: Array, expects_root: bool) -> Fit:
            own = likelihood.replace(geometry=geometry)
            once = own.replace(precisions=None, rescues=False)
            return self._solve_in(own if expects_root else once, start)

        if not self._depends_on_scale:
            return self._solve_in(likelihood, start)
        return likelihood.geometry.solve(find, start)

    def _solve_in(self, likelihood: Likelihood, start: Array) -> Fit:
        """The root and its covariances, on the scale of the likelihood's geometry."""
        method = self
        if self._is_drawn_in_batches(likelihood) and not self._uses_expectations(likelihood):
            likelihood = likelihood.replace(batches=0)
        if self._is_drawn_in_batches(likelihood):
            method = self.with_default_tolerance(_SIMULATED)
        elif self.expectation_order() and likelihood.has_long_sums:
            is_precise = likelihood.dtype == jnp.float64
            method = self.with_default_tolerance(_INTEGRATED) if is_precise else self
        fit = ScoreMethod._solve(method, likelihood, start)
        point = Point(likelihood, fit.position)
        if fit.cov is None:
            return fit.with_covariance(self.covariance_at(point), point.covariance_holds)
        if not self.expectation_order():
            return fit
        fit = fit._replace(cov=point.reported(fit.cov))
        needs_error = likelihood.is_monte_carlo and fit.mc_cov is None
        return self._with_monte_carlo_error(likelihood, fit) if needs_error else fit

    def fit_of(self, likelihood: Likelihood, solution: Solution) -> Fit:
        fit, noise = super().fit_of(likelihood, solution), solution.evaluation.noise
        if noise is None or likelihood.most_effort == 1:
            return fit
        # A root that even the most draws cannot locate is no estimate.
        return fit._replace(
            status=first_failure(fit.status, require(noise.excess < 1, Status.STALLED))
        )

    def _with_monte_carlo_error(self, likelihood: Likelihood, fit: Fit) -> Fit:
        """A root that most other draws do not have is no estimate."""
        assert fit.cov is not None
        geometry, (fewer, share) = likelihood.geometry, likelihood.with_fewer_draws()
        step, keys = self._redrawn(fewer, fit.position)
        errors = jnp.sqrt(fit.cov.diagonal()[: geometry.shared])
        follow = succeeded(fit.status) & ~geometry.on_boundary(fit.position)
        mc_cov, has_root = spread_of_roots(step, keys, errors, follow)
        status = first_failure(fit.status, require(has_root | ~follow, Status.STALLED))
        return fit._replace(mc_cov=share * mc_cov, status=status)

    def _search(self, likelihood: Likelihood, start: Array) -> Search | None:
        geometry, rivals = likelihood.geometry, None
        if likelihood.precisions is not None:
            rivals = geometry.rival_starts(start, likelihood.precisions(likelihood, start))
        if self.expectation_order() and not likelihood.has_cheap_expectations:
            return self._costly_search(likelihood, start, rivals)
        spread = geometry.spread_starts(start)
        # Only maxima can be compared, so the root of any other equation is never in doubt.
        maximises = spread is not None and self._maximises and not likelihood.is_preliminary
        goes_on = likelihood.rescues and not likelihood.is_preliminary
        may_miss = self._may_miss(likelihood)
        spares = Starts.of(spread) if spread is not None and (maximises or may_miss) else None
        if rivals is not None and likelihood.is_wide:
            rivals, spares = None, rivals
        may_escape = goes_on and stability.is_examined(likelihood)
        if rivals is None and spares is None and not (may_miss or may_escape):
            return None

        def may_hide(root: Solution) -> Array | bool:
            if likelihood.is_wide:
                return geometry.on_boundary(root.position)
            return maximises and geometry.may_hide(root.position, root.evaluation.variance)

        height, way_out = partial(self._height, likelihood), partial(self._way_out, likelihood)
        return Search(
            height, rivals, spares, may_hide, may_miss, way_out=way_out if may_escape else None
        )

    def _costly_search(
        self, likelihood: Likelihood, start: Array, rivals: Starts | None
    ) -> Search | None:
        """Return a search from the highest plain maximum, with as many draws as it needs.

        If there can be only one maximum, the start is kept: near separation it is the better one.
        """
        grows = likelihood.batches > 0 and likelihood.most_effort > 1
        if rivals is None and not grows:
            return None
        if rivals is not None:
            rivals = rivals._replace(used=rivals.used & (not likelihood.is_wide))
        return Search(
            partial(self._height, likelihood),
            spares=rivals and Starts.of(start, used=rivals.used.any()),
            surveyed=rivals,
            effort_needed=partial(drawn.effort_needed, likelihood.most_effort) if grows else None,
        )

    def _way_out(self, likelihood: Likelihood, end: Solution) -> Array:
        """Return a move off a point where the objective is flat, or a root that is not concave."""
        is_flat = (end.status == Status.SINGULAR.value) | (end.status == Status.DIVERGED.value)
        is_root = succeeded(end.status) & ~likelihood.geometry.on_boundary(end.position)
        if self._is_steered_blindly(likelihood):
            curvature = stability.adjusted_curvature(likelihood, end.position)
        else:
            # A penalty can make a maximum where the log-likelihood alone is not concave.
            curvature = Point(likelihood, end.position).observed_information
            is_root &= self.uses_loglik_alone
        return stability.way_out(curvature, is_flat & self._maximises, is_root)

    def _is_steered_blindly(self, likelihood: Likelihood) -> bool:
        by_expectation = likelihood.density.steers_by_expectation(Steering.EXPECTED)
        return self.expectation_order() > 0 or (by_expectation and self.uses_loglik_alone)

    def _follows_reflections(self) -> bool:
        return self.is_built_in

    def _height(self, likelihood: Likelihood, root: Solution) -> Array:
        """By which roots are compared: the method's penalised likelihood, or else the plain one."""
        height, objective = root.evaluation.value, self.objective_for(likelihood.model)
        if objective is not None and objective is not self:
            point = Point(likelihood, root.position)
            height = point.objective + objective.penalty(point)
        # A maximum at infinity or on a ridge shows that a lower one is not it.
        unreached = (root.status == Status.DIVERGED.value) | (root.status == Status.SINGULAR.value)
        counts = succeeded(root.status) | (unreached & (not self.is_finite_under_separation))
        return frozen(jnp.where(counts & jnp.isfinite(height), height, -jnp.inf))

    def _own_limits(self, likelihood: Likelihood, limits: Limits) -> Limits:
        if self._is_drawn_in_batches(likelihood):
            most = limits.max_iterations
            limits = limits._replace(
                effort=jnp.ones((), jnp.int32),
                max_iterations=jnp.where(most == MAX_ITERATIONS, _MOST_SIMULATED_STEPS, most),
            )
        elif not (self.expectation_order() and likelihood.has_long_sums):
            return super()._own_limits(likelihood, limits)
        return limits._replace(approach_to=likelihood.start_distance)

    def objective_for(self, model: HasObjectives) -> Any:
        if self._gives("penalty"):
            return self
        if self.is_built_in and self._variant is not None:
            return model.objectives().get(self._variant)
        return None

    @property
    def _variant(self) -> str | None:
        """The key of this equation in a model's `objectives`."""
        return self.name

    def _score_equation(self, model: HasObjectives) -> Any:
        return self.objective_for(model) or self


def _answer(name: str, method: AdjustedScore, point: SeenPoint) -> Any:
    return getattr(method, name)(point)
