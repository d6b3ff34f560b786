"""Mean-bias reduction."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from brjax.core.density import OBSERVED_INFORMATION
from brjax.core.likelihood import Likelihood
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.core.spaces.sums import Unit
from brjax.methods.adjusted_score import Metric
from brjax.methods.median import MeanOrMedian
from brjax.methods.ml import FromMaximum

_INFORMATIONS = ("expected", "observed", "doubly_observed", "observed_step")


@built_in
class Mean(FromMaximum):
    """Mean-bias reduction, `"mean"`: score + A = 0 (Firth, 1993).

    With i and j the expected and observed informations, and M_t the sum over units of
    ℓ_t (ℓ_r ℓ_s + ℓ_rs):

    | `information` | A_t | source |
    |---|---|---|
    | `"expected"` | ½ tr(i⁻¹ E[M_t]) | Firth (1993) |
    | `"observed"` | ½ tr(j⁻¹ E[M_t]) | Claassen (2014) |
    | `"doubly_observed"` | ½ tr(j⁻¹ M_t), which needs no expectations | Claassen (2014) |
    | `"observed_step"` | j i⁻¹ times the expected A | Firth (1993) |

    The covariance is j⁻¹ for the two variants that invert j, and i⁻¹ otherwise.

    `EstimatingEquations` that give the response's `mean` have the adjustment of Touloumis (2026),
    which does not rest on the response's variance.
    """

    name: ClassVar[str] = "mean"
    _removes_mean_bias: ClassVar[bool] = True
    information: str = eqx.field(static=True, default="expected")

    def __check_init__(self) -> None:
        if self.information not in _INFORMATIONS:
            raise ValueError(
                f"`information` must be one of {_INFORMATIONS}, not {self.information!r}."
            )

    def adjustment(self, point: Point) -> Array:
        if self.information == "expected":
            return point.mean_adjustment
        if self.information == "observed":
            return point.mean_adjustment_under(point.inverse_observed)
        if self.information == "observed_step":
            step = point.inverse_expected.matrix @ point.mean_adjustment
            return point.observed_information @ step
        point.likelihood.require_independent_units()
        return point.observed.contract(_observed_moment, point.inverse_observed) / 2

    def expectation_order(self) -> int:
        return 0 if self.information == "doubly_observed" else 3

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        return self.information == "doubly_observed" or super()._is_empirical(likelihood)

    def name_covariance(self, likelihood: Likelihood) -> str:
        if self.information in ("observed", "doubly_observed"):
            return OBSERVED_INFORMATION
        return likelihood.density.adjusted_covariance_name

    @property
    def _inverts_observed(self) -> bool:  # type: ignore[override]
        return self.information != "expected"

    @property
    def _variant(self) -> str:
        return self.name if self.information == "expected" else self.information

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_mean_adjustment(self.name_in_messages)
        if self.information != "expected":
            likelihood.require_log_likelihood(f"information={self.information!r}")
        return likelihood

    def shared_form(self) -> MeanOrMedian | None:
        is_plain = self.is_built_in and self.information == "expected"
        return MeanOrMedian.like(self, False) if is_plain else None

    def _metric(self, point: Point) -> Metric:
        if self.information == "doubly_observed":
            return Metric(point.inverse_observed, point.inverse_observed)
        if self.information == "observed":
            cov = point.inverse_observed
            return Metric(cov, *point.geometry.steering(point.position, cov, False))
        return super()._metric(point)


def _observed_moment(unit: Unit, t: Array, r: Array, s: Array) -> Array:
    return unit.score(t) * (unit.score(r) * unit.score(s) + unit.score(r, s))
