"""The two-step estimator of the selection model."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.methods import ERBM, IRBM, ML
from brjax.models.glm.model import GLM
from brjax.models.regression import space_of
from brjax.models.selection.model import Selection
from brjax.models.selection.regimes import Regimes
from brjax.models.selection.steps import second_step
from brjax.numerics import trees
from brjax.numerics.status import Status, require


@built_in
class TwoStep(Method):
    """`"two_step"`: a probit, then least squares with the inverse Mills ratio (Heckman, 1979).

    The covariance of all parameters is the sandwich of both steps' stacked equations. ρ can lie
    beyond ±1; it is then returned as it is, with the status `BOUNDARY`.

    Attributes:
        reduction: `"irbm"` or `"erbm"` reduces the bias of the stacked equations.
    """

    name: ClassVar[str] = "two_step"
    shares_sandwich: ClassVar[bool] = False
    reduction: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.reduction not in (None, "irbm", "erbm"):
            raise ValueError(f"`reduction` must be None, 'irbm' or 'erbm', not {self.reduction!r}.")

    def expectation_order(self) -> int:
        return 0

    def _stacked(self, likelihood: Likelihood) -> Likelihood:
        if not isinstance(likelihood.model, Selection):
            raise only_for(self.name, "the selection model", "ml")
        unit = Regimes(len(likelihood.geometry.template["rho"]))
        free = Geometry(likelihood.space, likelihood.geometry.template)
        return likelihood.with_density(psi=unit.two_step).replace(geometry=free)

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "sandwich of both steps"

    def covariance_at(self, point: Point) -> Array:
        return Point(self._stacked(point.likelihood), point.position).sandwich

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        stacked, fit = self._stacked(likelihood), _two_steps(likelihood)
        if self.reduction is not None:
            reduced = (IRBM if self.reduction == "irbm" else ERBM)().fit_unchecked(
                stacked, fit.position
            )
            return reduced.unless(fit.status)
        cov = Point(stacked, fit.position).sandwich
        return fit._replace(cov=cov, status=require(trees.all_finite(cov), Status.SINGULAR)).unless(
            fit.status
        )


def _two_steps(likelihood: Likelihood) -> Fit:
    selected, design = likelihood.y["selected"], space_of(likelihood).designs[0]
    probit = GLM("binomial", "probit").bind(selected, design, None, likelihood.weights)
    first = ML().fit_checked(probit)
    position = second_step(likelihood, probit.space.to_reported(first.position))
    return Fit(position, None, first.status, first.iterations)
