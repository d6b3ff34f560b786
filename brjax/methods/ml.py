"""Maximum likelihood."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.density import Convention, Steering
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore, Metric
from brjax.methods.shared_metric import LOOSEST, FirstOrderMethod
from brjax.numerics import lbfgs
from brjax.numerics.implicit import DENSE_LIMIT, close, frozen
from brjax.numerics.roots import Search
from brjax.numerics.scoring import Evaluation, Solution
from brjax.numerics.status import succeeded
from brjax.numerics.types import PyTree, Scalar


@built_in
class ML(FirstOrderMethod, AdjustedScore):
    """Maximum likelihood, `"ml"`: score = 0. For estimating equations, their plain root.

    From Fisher (1922), and for estimating equations Huber (1967).

    The estimate needs no expectation. Its covariance is the inverse expected information where the
    model gives that exactly, and the inverse observed information otherwise and where expectations
    are sums or integrals of a built-in model, or fail their check. Above 2,000 parameters the fit
    uses L-BFGS and gives no covariance.

    Attributes:
        information: `"observed"` reports the inverse observed information for any model.
    """

    name: ClassVar[str] = "ml"
    _depends_on_scale: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = False
    information: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.information not in (None, "observed"):
            raise ValueError(f"`information` must be None or 'observed', not {self.information!r}.")

    def adjustment(self, point: Point) -> Array:
        return jnp.zeros_like(point.position)

    def penalty(self, point: Point) -> Array:
        return jnp.zeros((), point.position.dtype)

    def expectation_order(self) -> int:
        return 0

    @property
    def uses_loglik_alone(self) -> bool:
        return self.is_built_in

    def check_size(self, likelihood: Likelihood) -> None:
        if likelihood.density.psi is not None or not self.is_built_in:
            super().check_size(likelihood)

    def for_replicates(self, likelihood: Likelihood) -> "ML":
        """Newton's last step squares the error, so only the covariance needs a step beyond it."""
        density = likelihood.density
        if density.steering is Steering.EXPECTED or density.psi is not None:
            return self
        if likelihood.geometry.shared > DENSE_LIMIT or likelihood.dtype != jnp.float64:
            return self
        tolerance = options.first_given(self.tolerance, LOOSEST)
        return replace(self, tolerance=tolerance, information="observed")

    def _first_order(self, point: Point) -> tuple[Array, Array]:
        return point.score, point.objective

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        if self.information is None:
            return likelihood
        return likelihood.with_density(convention=Convention.OBSERVED)

    def covariance_at(self, point: Point) -> Any:
        if self.information is None:
            return point.covariance
        return point.geometry.covariance(point.position, point.observed_information, point.score)

    def _metric(self, point: Point) -> Metric:
        inverse, definite = point.steering(Steering.EXPECTED)
        at_hand = point.likelihood.density.steps_give_covariance and not point.likelihood.is_wide
        return Metric(point.covariance if at_hand else None, inverse, definite)

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        if likelihood.geometry.shared <= DENSE_LIMIT:
            return super()._solve(likelihood, start)
        objective = close(lambda position: Point(likelihood, position).objective, start)
        near, iterations = lbfgs.approach_maximum(frozen(objective), start)
        found = self.find_root(
            likelihood.replace(rescues=False), near, lambda x, _: lbfgs.newton_cg(objective, x)
        )
        return self.fit_of(likelihood, found)._replace(iterations=iterations + found.iterations)

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        checked = fit if fit.cov is None else fit.with_covariance(fit.cov)
        return checked.unless(likelihood.maximum_status(frozen(fit.position)))

    def statistics_at(self, point: Point, found: Evaluation) -> tuple[Array, Array]:
        is_steered_so = point.likelihood.density.steps_give_covariance
        if self.information is None and is_steered_so and not point.likelihood.is_wide:
            return super().statistics_at(point, found)
        return found.value, point.score @ (self.covariance_at(point) @ point.score)


def maximum(likelihood: Likelihood, start: Array, tolerance: PyTree = None) -> Solution:
    """As one part of another method."""
    return ML(tolerance=tolerance).find_root(likelihood.replace(rescues=False), start)


def near_maximum(likelihood: Likelihood, start: Array, tolerance: Scalar | None = 1e-2) -> Fit:
    """A start for a method that inverts j, which far from the maximum may be indefinite."""
    found = maximum(likelihood, start, tolerance)
    position = jnp.where(succeeded(found.status), found.position, start)
    return Fit(position, found.evaluation.extras, found.status, found.iterations)


class FromMaximum(AdjustedScore):
    """An adjusted score that may invert the observed information, and then starts from `ML`."""

    _inverts_observed: ClassVar[bool] = True

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        if not self._inverts_observed:
            return super()._start(likelihood, start)
        return near_maximum(likelihood, start, likelihood.geometry.start_tolerance)

    def _search(self, likelihood: Likelihood, start: Array) -> Search | None:
        return None if self._inverts_observed else super()._search(likelihood, start)

    def _rescue(self, likelihood: Likelihood, first: Fit, fit: Fit) -> Fit:
        def reported(plain: Fit) -> Fit:
            cov = Point(likelihood, plain.position).covariance if plain.cov is None else plain.cov
            return ML()._report(likelihood, plain._replace(cov=cov))

        return likelihood.geometry.rescue(fit, first, reported) if self._inverts_observed else fit
