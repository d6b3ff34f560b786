"""Many roots with many parameters, without an information for each.

Replicates drawn at one value have nearly the same information. One inverse steers them all, so an
iteration of the whole batch is two matrix products. The few fits that do not converge in that
way start again, in the same loop, with their own information.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.density import Steering
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.methods.score import ScoreMethod, evaluation
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks, only_where
from brjax.numerics.implicit import DENSE_LIMIT, close, frozen, isolate_failure
from brjax.numerics.scoring import Evaluation, Stage
from brjax.numerics.status import succeeded
from brjax.numerics.types import PyTree

_LEAST_PARAMETERS = 40
_LEAST_REPLICATES = 8
_CPU_CHUNK_ELEMENTS = 2**18
LOOSEST = 1e-5  # above this, an infinite estimate could pass for a root


class FirstOrderMethod(ScoreMethod):
    """An estimator whose equation does not involve the information."""

    def _first_order(self, point: Point) -> tuple[Array, Array | None]:
        """The equation's value, and the objective whose gradient it is, if there is one."""
        raise NotImplementedError

    def _shares_metric(self, likelihood: Likelihood) -> bool:
        steers = self.is_built_in and likelihood.density.steers_by_expectation(Steering.EXPECTED)
        return steers and likelihood.geometry.is_unconstrained and likelihood.dtype == jnp.float64

    def fit_responses(
        self, likelihood: Likelihood, ys: PyTree, keys: Array, starts: Array | None = None
    ) -> Fit:
        large = _LEAST_PARAMETERS <= likelihood.size <= DENSE_LIMIT
        if not (
            large and trees.length(ys) >= _LEAST_REPLICATES and self._shares_metric(likelihood)
        ):
            return super().fit_responses(likelihood, ys, keys, starts)
        fits = self._find_roots(likelihood, ys, starts)

        def checked(item: tuple[PyTree, Fit]) -> Fit:
            replicate, fit = likelihood.replace(y=item[0]), item[1]
            cov = isolate_failure(
                lambda: self.covariance_at(Point(replicate, fit.position)),
                lambda _: succeeded(fit.status),
            )
            # Where only the estimates are used, the covariance is then compiled away.
            fit = fit if likelihood.is_preliminary else fit._replace(cov=cov)
            return self.checked(replicate, fit).unless(replicate.data_status())._replace(cov=cov)

        return jax.lax.map(checked, (ys, fits))

    def _find_roots(self, likelihood: Likelihood, ys: PyTree, starts: Array | None) -> Fit:
        chunk = max(likelihood.chunk(), _CPU_CHUNK_ELEMENTS // likelihood.count, _LEAST_REPLICATES)
        if starts is None:
            starts = map_chunks(lambda y: likelihood.replace(y=y).start(), ys, chunk)
        starts = frozen(starts)
        typical = Point(likelihood.replace(y=trees.take(ys, 0)), jnp.nanmean(starts, 0))
        inverse = frozen(self._steering_inverse(typical))
        tolerance = options.first_given(self.tolerance, likelihood.space.tolerance)
        limits: dict[str, Any] = {"approach_to": 0.0, "approach_suffices": True}
        if tolerance is not None:
            limits["tolerance"] = jnp.minimum(tolerance, LOOSEST)

        def find(y: PyTree, start: Array) -> Fit:
            replicate = likelihood.replace(y=y, is_in_batch=True)
            equation = partial(self._evaluate_by_either_metric, replicate, inverse)
            return self.fit_of(replicate, self.find_root(replicate, start, equation, **limits))

        return map_chunks(
            lambda item: isolate_failure(lambda: find(*item), lambda fit: succeeded(fit.status)),
            (ys, starts),
            chunk,
        )

    def _evaluate_by_either_metric(
        self, likelihood: Likelihood, shared: Array, position: Array, stage: Stage
    ) -> Evaluation:
        """Return the equation. Its step is by the `shared` inverse until the approach ends."""

        def steering(at: Evaluation) -> tuple[Array, ...]:
            return at.step, at.size, at.variance, at.definite, at.accurate

        common = self._steer(Point(likelihood, position), shared)
        exact = close(lambda: steering(self.evaluate_at(Point(likelihood, position))[0]))
        step, size, variance, definite, accurate = only_where(
            stage.is_running & ~stage.is_approach, *frozen((exact, steering(common)))
        )
        return common._replace(
            step=step, size=size, variance=variance, definite=definite, accurate=accurate
        )

    def _steering_inverse(self, point: Point) -> Array:
        return point.inverse_expected.matrix

    def _steer(self, point: Point, inverse: Array) -> Evaluation:
        """The step under a given metric."""
        score, objective = self._first_order(point)
        return evaluation(score, score @ inverse, jnp.diagonal(inverse), objective)
