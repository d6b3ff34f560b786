"""Mean-bias reduction."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.unit import Unit
from brjax.methods.ml import ML
from brjax.methods.score import Adjusted, ScoreMethod
from brjax.numerics import trees
from brjax.numerics.status import succeeded

_INFORMATIONS = ("expected", "observed", "doubly_observed", "observed_step")


class Mean(ScoreMethod):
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
    """

    _name: ClassVar[str] = "mean"
    _depends_on_scale: ClassVar[bool] = True
    information: str = eqx.field(static=True, default="expected")

    def __check_init__(self) -> None:
        if self.information not in _INFORMATIONS:
            raise ValueError(
                f"`information` must be one of {_INFORMATIONS}, not {self.information!r}."
            )

    def _uses_expectations(self) -> bool:
        return self.information != "doubly_observed"

    def _adjust(self, point: Point) -> Adjusted:
        require_full_likelihood(point.likelihood, self._name)
        if self.information == "doubly_observed":
            point.require_independent_units()
            cov = point.inverse_observed
            return Adjusted(point.observed.contract(_observed_moment, cov) / 2, cov)
        observed = self.information == "observed"
        cov = point.inverse_observed if observed else point.inverse_expected.matrix
        adjustment = mean_adjustment(point, cov)
        steering = None
        if (scale := point.likelihood.scale) is not None:
            adjustment -= point.expected_information @ scale.offset(point.position, cov, False)
            steering = scale.steering(point.position, cov, False)
        if self.information == "observed_step":
            adjustment = point.observed_information @ (cov @ adjustment)
        return Adjusted(adjustment, cov, None, steering, point.expectations_hold)

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        require_full_likelihood(likelihood, self._name)
        if self.information != "expected":
            return from_maximum(super()._estimate, likelihood, start)
        return super()._estimate(likelihood, start)


def mean_adjustment(point: Point, inverse: Array) -> Array:
    """½ Σ inverse[r, s] K_{t|rs}."""
    return point.expected.contract(lambda unit, t, r, s: unit.expected([t], [r, s]), inverse) / 2


def _observed_moment(unit: Unit, t: Array, r: Array, s: Array) -> Array:
    return unit.score(t) * (unit.score(r) * unit.score(s) + unit.score(r, s))


def near_maximum(likelihood: Likelihood, start: Array) -> Array:
    """The plain estimate if there is one: far from it, j need not be positive definite."""
    method = ML(tolerance=1e-2)
    solution = method._solve(
        likelihood.replace(fallback=False), method._equation(likelihood, start), start
    )
    return jnp.where(succeeded(solution.status), solution.position, start)


def from_maximum(
    estimate: Callable[[Likelihood, Array], Fit], likelihood: Likelihood, start: Array
) -> Fit:
    """An adjusted fit that inverts j, from the plain estimate.

    If that is on the boundary, j may be definite nowhere near it. Without a root it then stands.
    """
    if likelihood.cone is None:
        return estimate(likelihood, near_maximum(likelihood, start))
    plain = ML()._estimate(likelihood.replace(fallback=False), start)
    fit = estimate(likelihood, jnp.where(succeeded(plain.status), plain.position, start))
    stands = (
        ~succeeded(fit.status) & succeeded(plain.status) & likelihood.cone.touches(plain.position)
    )
    position, cov, status = trees.select(stands, plain[:3], fit[:3])
    diagnostics = {**(fit.diagnostics or {}), "unadjusted": stands}
    mc_cov = None if fit.mc_cov is None else jnp.where(stands, 0, fit.mc_cov)
    return Fit(position, cov, status, fit.iterations, mc_cov, diagnostics)


def require_likelihood(likelihood: Likelihood, name: str) -> None:
    if likelihood.density.psi is not None:
        raise ValueError(
            f"method={name!r} needs a log-likelihood, and estimating equations have none. "
            "Use method='irbm' or 'erbm'."
        )


def require_full_likelihood(likelihood: Likelihood, name: str) -> None:
    require_likelihood(likelihood, name)
    if likelihood.density.partial:
        raise ValueError(
            f"method={name!r} needs a full likelihood: the bias of a partial one depends on the "
            "baseline hazard and the censoring. Use method='jeffreys' for Firth's penalty."
        )
