"""Profile likelihoods with a modification for the nuisance parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.partition import Partition
from brjax.core.point import Point
from brjax.core.problem import Problem
from brjax.core.sample_space import SampleSpace
from brjax.methods import _options
from brjax.methods._mean import near_maximum, require_likelihood
from brjax.methods._ml import ML
from brjax.methods._score import Adjusted, ScoreMethod
from brjax.numerics import arrow, trees
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status, first_failure, require, succeeded

Modification = Callable[[Point], Array]


def as_interest(interest: Any) -> Any:
    """Keys and indices, or a boolean mask, which can change without compiling again."""
    is_mask = isinstance(interest, np.ndarray | jax.Array) and interest.dtype == bool
    return interest if is_mask else _options.as_keys(interest)


def partition_of(problem: Problem, interest: Any) -> Partition:
    if interest is None and problem.space.leading is not None:
        return Partition(problem, np.ones(problem.leading, bool))
    if interest is None:
        if problem.coefficients in (None, problem.size):
            raise ValueError("Name the parameters of interest, as in ModifiedProfile(interest=0).")
        interest = tuple(range(problem.coefficients or 0, problem.size))
    if isinstance(interest, tuple):
        interest = problem.select(interest, "interest")
        if interest[problem.leading :].any():
            raise ValueError("A stratum's own parameter cannot be the `interest`.")
    return Partition(problem, interest)


class _AlongProfile(ScoreMethod):
    """The nuisance score, and the slope of ℓ + M as the nuisance parameters follow the interest."""

    modification: Modification
    partition: Partition
    status: Array

    def _uses_expectations(self) -> bool:
        return False

    def _beyond_value(self, point: Point) -> Array:
        return jnp.where(succeeded(self.status), self.modification(point), jnp.nan)

    def _adjust(self, point: Point) -> Adjusted:
        problem, information = point.problem, point.observed_information
        slope = jax.grad(lambda at: self.modification(Point(problem, at)))(point.position)
        reduced = arrow.reduce(information)
        nuisance = reduced.inverse(self.partition.within(reduced.schur).matrix)
        # At the root the plain information may be singular, as in Neyman and Scott's example.
        expected = problem.density.steers_by_expectation
        inverse = (point.inverse_expected if expected else point.newton_metric)[0]
        return Adjusted(slope - information @ (nuisance @ slope), inverse)

    def _covariance(self, point: Point) -> Any:
        def force(position: Array) -> Array:
            moved = Point(point.problem, position)
            return moved.score + self._adjust(moved).adjustment

        reduced, partition = arrow.reduce(point.observed_information), self.partition
        paths = jax.vmap(reduced.extend)(partition.tangents(reduced.schur).T)
        changes = jax.vmap(lambda path: jax.jvp(force, (point.position,), (path,))[1])(paths)
        cov = invert_positive(partition.others - changes @ paths.T).matrix
        return partition.covariance(reduced, cov)


class ModifiedLikelihood(ScoreMethod):
    """Maximises the profile likelihood plus a modification. Its curvature gives the covariance."""

    def _partition(self, problem: Problem) -> Partition:
        raise NotImplementedError

    def _modification(
        self, problem: Problem, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        """M, and a status."""
        raise NotImplementedError

    def _bound(self, problem: Problem, start: Array) -> _AlongProfile:
        require_likelihood(problem, self._name)
        partition = self._partition(problem)
        modification, status = self._modification(problem, partition, start)
        options: Any = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return _AlongProfile(modification, partition, status, **options)

    def _covariance(self, point: Point) -> Array:
        return self._bound(point.problem, point.position)._covariance(point)

    def _estimate(self, problem: Problem, start: Array) -> Fit:
        start = near_maximum(problem, start)
        bound = self._bound(problem, start)
        fit = bound._estimate(problem, start)
        cov = bound._covariance(Point(problem, fit.position))
        status = first_failure(
            bound.status, fit.status, require(trees.all_finite(cov), Status.SINGULAR)
        )
        return fit._replace(cov=cov, status=status)


class CoxReid(ModifiedLikelihood):
    """`"cox_reid"`: the profile likelihood − ½ log det j_λλ (Cox and Reid, 1987).

    It suits nuisance parameters λ that are orthogonal to the interest, and depends on their
    parameterisation. They are reported at their maximum given the interest.

    Attributes:
        interest: Keys or flat indices. By default a `Stratified` model's interest, or a built-in
            model's parameters that are not regression coefficients.
    """

    _name: ClassVar[str] = "cox_reid"
    interest: Any = eqx.field(default=None, converter=as_interest)

    def _partition(self, problem: Problem) -> Partition:
        return partition_of(problem, self.interest)

    def _modification(
        self, problem: Problem, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        def modification(point: Point) -> Array:
            return -partition.log_determinant(point.observed_information) / 2

        return modification, require(True, Status.SINGULAR)


class ModifiedProfile(CoxReid):
    """`"modified_profile"`: the profile likelihood + ½ log det j_λλ − log det ℓ_{λ;λ̂}.

    From Barndorff-Nielsen (1983), with the derivative of `brjax.derivatives.sample_space`. It needs
    no orthogonality, and does not depend on how λ is parameterised. `interest` is as in `CoxReid`.
    """

    _name: ClassVar[str] = "modified_profile"

    def _modification(
        self, problem: Problem, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        def half(point: Point) -> Array:
            return partition.log_determinant(point.observed_information) / 2

        if problem.density.canonical:  # ℓ_{λ;λ̂} is constant, even where the estimate is infinite
            return half, require(True, Status.SINGULAR)
        plain, inner = ML(), problem.replace(fallback=False)
        solution = plain._solve(inner, plain._equation(inner, start), start)
        space = SampleSpace(problem, solution.position)
        rows = space.interest_rows(partition)
        status = first_failure(solution.status, require(space.is_sound, Status.BAD_MASS))
        return lambda p: half(p) - space.log_determinant(p.position, partition, rows), status

    def _estimate(self, problem: Problem, start: Array) -> Fit:
        fit = super()._estimate(problem, start)
        if not problem.is_monte_carlo:
            return fit
        return fit._replace(mc_cov=self._monte_carlo_covariance(problem, fit.position))
