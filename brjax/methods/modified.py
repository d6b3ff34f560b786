"""Profile likelihoods with a modification for the nuisance parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import options
from brjax.core.density import Steering
from brjax.core.estimates.estimate import Fit
from brjax.core.expectations.sample_space import nuisance_volume
from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Likelihood
from brjax.core.method import HasObjectives, built_in
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.adjusted_score import AdjustedScore, Metric
from brjax.methods.ml import maximum, near_maximum
from brjax.methods.score import ScoreMethod
from brjax.numerics import arrow
from brjax.numerics.linalg import invert_positive
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, require, succeeded
from brjax.numerics.types import AnyArray

Modification = Callable[[Point], Array]


def as_interest(interest: Any) -> Any:
    """Keys and indices, or a boolean mask, which can change without compiling again."""
    is_mask = isinstance(interest, np.ndarray | jax.Array) and interest.dtype == bool
    return interest if is_mask else options.as_keys(interest)


def partition_of(geometry: Geometry, interest: Any) -> Partition:
    interest = geometry.default_interest() if interest is None else interest
    if isinstance(interest, tuple):
        interest = geometry.select(interest, "interest")
        if interest[geometry.shared :].any():
            raise ValueError("A stratum's own parameter cannot be the `interest`.")
    return Partition(geometry, interest)


class _AlongProfile(AdjustedScore):
    """The nuisance score, and the slope of ℓ + M as the nuisance parameters follow the interest."""

    modification: Modification
    partition: Partition
    status: Array

    _depends_on_scale: ClassVar[bool] = False

    def adjustment(self, point: Point) -> Array:
        information = point.observed_information
        slope = jax.grad(lambda at: self.modification(point.moved(at)))(point.position)
        reduced = arrow.reduce(information)
        nuisance = reduced.inverse(self.partition.within(reduced.schur).matrix)
        return slope - information @ (nuisance @ slope)

    def expectation_order(self) -> int:
        return 0

    def _metric(self, point: Point) -> Metric:
        # At the root the observed information may be singular, as in Neyman and Scott's example.
        inverse, _ = point.steering(Steering.EITHER)
        return Metric(inverse, inverse)

    def statistics_at(self, point: Point, found: Evaluation) -> tuple[Array, Array]:
        modification = jnp.where(succeeded(self.status), self.modification(point), jnp.nan)
        return found.value + modification, found.extras

    def covariance_at(self, point: Point) -> Any:
        def score(position: Array) -> Array:
            moved = Point(point.likelihood, position)
            return moved.score + self.adjustment(moved)

        reduced, partition = arrow.reduce(point.observed_information), self.partition
        paths = jax.vmap(reduced.extend)(partition.tangents(reduced.schur).T)
        changes = jax.vmap(lambda path: jax.jvp(score, (point.position,), (path,))[1])(paths)
        cov = invert_positive(partition.others - changes @ paths.T).matrix
        return partition.covariance(reduced, cov)


class ModifiedLikelihood(ScoreMethod):
    """Maximises the profile likelihood plus a modification. Its curvature gives the covariance."""

    profiles_nuisance: ClassVar[bool] = True

    def _partition(self, likelihood: Likelihood) -> Partition:
        raise NotImplementedError

    def _modification(
        self, likelihood: Likelihood, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        """M, and a status."""
        raise NotImplementedError

    def given_likelihood(self, likelihood: Likelihood, start: Array) -> _AlongProfile:
        likelihood.require_log_likelihood(self.name_in_messages)
        partition = self._partition(likelihood)
        modification, status = self._modification(likelihood, partition, start)
        solver: Any = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return _AlongProfile(modification, partition, status, **solver)

    def objective_for(self, model: HasObjectives) -> Any:
        return self

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "curvature of the modified likelihood"

    def covariance_at(self, point: Point) -> Array:
        return self.given_likelihood(point.likelihood, point.position).covariance_at(point)

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        return near_maximum(likelihood, start)

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        along = self.given_likelihood(likelihood, start)
        fit = along.fit_unchecked(likelihood, start)
        cov = along.covariance_at(Point(likelihood, fit.position))
        return fit.with_covariance(cov).unless(along.status)


@built_in
class CoxReid(ModifiedLikelihood):
    """`"cox_reid"`: the profile likelihood − ½ log det j_λλ (Cox and Reid, 1987).

    It suits nuisance parameters λ that are orthogonal to the interest, and depends on their
    parameterisation. They are reported at their maximum given the interest.

    Attributes:
        interest: Keys or flat indices. By default a `Stratified` model's interest, or a built-in
            model's parameters that are not regression coefficients.
    """

    name: ClassVar[str] = "cox_reid"
    interest: tuple[str | int, ...] | AnyArray | None = eqx.field(
        default=None, converter=as_interest
    )

    def expectation_order(self) -> int:
        return 0

    def _partition(self, likelihood: Likelihood) -> Partition:
        return partition_of(likelihood.geometry, self.interest)

    def _modification(
        self, likelihood: Likelihood, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        def modification(point: Point) -> Array:
            return -partition.log_determinant(point.observed_information) / 2

        return modification, require(True, Status.SINGULAR)


@built_in
class ModifiedProfile(CoxReid):
    """`"modified_profile"`: the profile likelihood + ½ log det j_λλ − log det ℓ_{λ;λ̂}.

    From Barndorff-Nielsen (1983), with the derivative of `brjax.derivatives.sample_space`. It needs
    no orthogonality, and does not depend on how λ is parameterised. `interest` is as in `CoxReid`.
    """

    name: ClassVar[str] = "modified_profile"

    def expectation_order(self) -> int:
        return 2

    def _modification(
        self, likelihood: Likelihood, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        volume, status = nuisance_volume(likelihood, partition, lambda: maximum(likelihood, start))

        def modification(point: Point) -> Array:
            half = partition.log_determinant(point.observed_information) / 2
            return half - volume(point.position)

        return modification, status

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        if not likelihood.is_monte_carlo:
            return fit
        return fit._replace(mc_cov=self._monte_carlo_covariance(likelihood, fit.position))
