"""Profile likelihoods with a modification for the nuisance parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import options
from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.partition import Partition
from brjax.core.point import Point
from brjax.core.sample_space import SampleSpace
from brjax.methods.mean import near_maximum, require_likelihood
from brjax.methods.ml import ML
from brjax.methods.score import Adjusted, ScoreMethod
from brjax.numerics import arrow, trees
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status, first_failure, require, succeeded

Modification = Callable[[Point], Array]


def as_interest(interest: Any) -> Any:
    """Keys and indices, or a boolean mask, which can change without compiling again."""
    is_mask = isinstance(interest, np.ndarray | jax.Array) and interest.dtype == bool
    return interest if is_mask else options.as_keys(interest)


def partition_of(likelihood: Likelihood, interest: Any) -> Partition:
    if interest is None and likelihood.space.leading is not None:
        return Partition(likelihood, np.ones(likelihood.leading, bool))
    if interest is None:
        if likelihood.coefficients in (None, likelihood.size):
            raise ValueError("Name the parameters of interest, as in ModifiedProfile(interest=0).")
        interest = tuple(range(likelihood.coefficients or 0, likelihood.size))
    if isinstance(interest, tuple):
        interest = likelihood.select(interest, "interest")
        if interest[likelihood.leading :].any():
            raise ValueError("A stratum's own parameter cannot be the `interest`.")
    return Partition(likelihood, interest)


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
        likelihood, information = point.likelihood, point.observed_information
        slope = jax.grad(lambda at: self.modification(Point(likelihood, at)))(point.position)
        reduced = arrow.reduce(information)
        nuisance = reduced.inverse(self.partition.within(reduced.schur).matrix)
        # At the root the plain information may be singular, as in Neyman and Scott's example.
        expected = likelihood.density.steers_by_expectation
        inverse = (point.inverse_expected if expected else point.newton_metric)[0]
        return Adjusted(slope - information @ (nuisance @ slope), inverse)

    def _covariance(self, point: Point) -> Any:
        def force(position: Array) -> Array:
            moved = Point(point.likelihood, position)
            return moved.score + self._adjust(moved).adjustment

        reduced, partition = arrow.reduce(point.observed_information), self.partition
        paths = jax.vmap(reduced.extend)(partition.tangents(reduced.schur).T)
        changes = jax.vmap(lambda path: jax.jvp(force, (point.position,), (path,))[1])(paths)
        cov = invert_positive(partition.others - changes @ paths.T).matrix
        return partition.covariance(reduced, cov)


class ModifiedLikelihood(ScoreMethod):
    """Maximises the profile likelihood plus a modification. Its curvature gives the covariance."""

    def _partition(self, likelihood: Likelihood) -> Partition:
        raise NotImplementedError

    def _modification(
        self, likelihood: Likelihood, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        """M, and a status."""
        raise NotImplementedError

    def _bound(self, likelihood: Likelihood, start: Array) -> _AlongProfile:
        require_likelihood(likelihood, self._name)
        partition = self._partition(likelihood)
        modification, status = self._modification(likelihood, partition, start)
        options: Any = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return _AlongProfile(modification, partition, status, **options)

    def _covariance(self, point: Point) -> Array:
        return self._bound(point.likelihood, point.position)._covariance(point)

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        start = near_maximum(likelihood, start)
        bound = self._bound(likelihood, start)
        fit = bound._estimate(likelihood, start)
        cov = bound._covariance(Point(likelihood, fit.position))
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

    def _partition(self, likelihood: Likelihood) -> Partition:
        return partition_of(likelihood, self.interest)

    def _modification(
        self, likelihood: Likelihood, partition: Partition, start: Array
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
        self, likelihood: Likelihood, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        def half(point: Point) -> Array:
            return partition.log_determinant(point.observed_information) / 2

        if likelihood.density.canonical:  # ℓ_{λ;λ̂} is constant, even where the estimate is infinite
            return half, require(True, Status.SINGULAR)
        plain, inner = ML(), likelihood.replace(fallback=False)
        solution = plain._solve(inner, plain._equation(inner, start), start)
        space = SampleSpace(likelihood, solution.position)
        rows = space.interest_rows(partition)
        status = first_failure(solution.status, require(space.is_sound, Status.BAD_MASS))
        return lambda p: half(p) - space.log_determinant(p.position, partition, rows), status

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        fit = super()._estimate(likelihood, start)
        if not likelihood.is_monte_carlo:
            return fit
        return fit._replace(mc_cov=self._monte_carlo_covariance(likelihood, fit.position))
