"""The likelihood with a user's penalty."""

from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.model import as_function
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics.rewriting import detached
from brjax.numerics.types import PyTree


class Penalised(AdjustedScore):
    """Maximise ℓ + `penalty(params)`. The estimate is differentiable in what that closes over.

    The covariance is the inverse of the information that `ML` would use, minus the penalty's
    Hessian. With strata, the penalty may not join two strata's own parameters in one term.
    Penalised likelihood is due to Good and Gaskins (1971).

    Args:
        penalty: `params -> scalar`, twice differentiable. A ridge is `-strength * beta @ beta`.
    """

    name: ClassVar[str] = "penalised"
    _depends_on_scale: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = False
    function: Callable[[PyTree], Array]

    def __init__(
        self,
        penalty: Callable[[PyTree], Array],
        *,
        tolerance: float | None = None,
        max_iterations: int = 200,
    ) -> None:
        self.function = as_function("penalty", penalty)
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def _follows_reflections(self) -> bool:
        return False

    def penalty(self, point: Point) -> Array:
        return detached(self.function)(point.params)

    def expectation_order(self) -> int:
        return 0

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_log_likelihood(self.name_in_messages)
        return likelihood

    def name_covariance(self, likelihood: Likelihood) -> str:
        return f"{likelihood.density.covariance_name}, with the penalty's curvature"

    def covariance_at(self, point: Point) -> Any:
        information = point.reported_information + self._curvature(point)
        score = point.score + self.adjust_at(point).adjustment
        return point.geometry.covariance(point.position, information, score)
