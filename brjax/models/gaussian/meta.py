"""Random-effects meta-regression, and its moment estimator."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from brjax.core.density import Agreement, Density, Steering
from brjax.core.estimates.estimate import Fit
from brjax.core.geometry.boundary import Bounded
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.core.model import Model, start_from, working_precision
from brjax.core.point import Point
from brjax.core.spaces.linear import LinearSpace
from brjax.methods.reml import REML, coefficients_log_determinant
from brjax.numerics.cone import Cone
from brjax.numerics.special import HALF_LOG_2PI
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree

# For one study, `eta` is its mean and τ², and `v` its own variance.


def _loglik(eta: Array, y: Array, v: Array) -> Array:
    return -(jnp.log(v + eta[1]) + (y - eta[0]) ** 2 / (v + eta[1])) / 2 - HALF_LOG_2PI


def _expected_loglik(eta: Array, eta0: Array, v: Array) -> Array:
    return _loglik(eta, eta0[0], v) - (v + eta0[1]) / (v + eta[1]) / 2


_DENSITY = Density(
    loglik=_loglik,
    expected_loglik=_expected_loglik,
    quantile=lambda u, eta, v: eta[0] + jnp.sqrt(v + eta[1]) * ndtri(u),
    in_range=lambda y, v: (v > 0) & jnp.isfinite(y + v),
    steering=Steering.EXPECTED,
    agreement=Agreement.EXACT,
)


def _predictors(theta: PyTree, x: PyTree) -> Array:
    return jnp.stack([x["design"] @ theta["beta"], theta["tau2"]])


def _study_loglik(theta: PyTree, y: Array, x: PyTree) -> Array:
    return _loglik(_predictors(theta, x), y, x["variances"])


def _study_expected_loglik(theta: PyTree, theta0: PyTree, x: PyTree) -> Array:
    return _expected_loglik(_predictors(theta, x), _predictors(theta0, x), x["variances"])


class Meta(Model):
    """Random-effects meta-regression: study i is normal with mean xᵢβ and variance vᵢ + τ².

    `x` is `{"design": matrix, "variances": v}`, and the parameters are `"beta"` and `"tau2"`. An
    estimate of τ² = 0 has the status `BOUNDARY`.
    """

    finds_start: ClassVar[bool] = True
    f_kinds: ClassVar[tuple[str, ...]] = ("knapp_hartung",)

    def __init__(self) -> None:
        super().__init__(_study_loglik, expected_loglik=_study_expected_loglik)

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        shapes = {key: jnp.ndim(value) for key, value in x.items()} if isinstance(x, dict) else None
        if shapes != {"design": 2, "variances": 1} or not (
            y is None or (eqx.is_array(y) and y.ndim == 1)
        ):
            raise ValueError(
                "Meta takes a vector `y` and x={'design': matrix, 'variances': vector}."
            )
        dtype = working_precision(y, x, init)
        y, cast, weights = jax.tree.map(lambda leaf: leaf.astype(dtype), (y, x, weights))
        columns = cast["design"].shape[1]
        template = {"beta": jnp.zeros(columns, dtype), "tau2": jnp.zeros((), dtype)}
        least = jnp.where(
            True if weights is None else weights > 0, cast["variances"], jnp.inf
        ).min()
        space = LinearSpace([cast["design"], jnp.ones((count, 1), dtype)], weights)
        cone = Cone(columns, (1,), lambda _: jax.lax.stop_gradient(least))
        return Likelihood(
            find_start=start_from(init, template, _moment_estimate),
            model=self,
            density=_DENSITY,
            geometry=Bounded(space, template, columns, cone=cone),
            y=y,
            x=cast["variances"],
            weights=weights,
            count=count,
            given_x=x,
            restriction=coefficients_log_determinant,
            precisions=_precisions,
        )

    def objectives(self) -> dict[str, Method]:
        return {"mean": REML(), "median": MedianPenalised(), "mixed": MedianPenalised()}


@built_in
class DerSimonianLaird(Method):
    """`"dl"`: the τ² at which Cochran's Q equals its mean, or else 0 (DerSimonian and Laird, 1986).

    The coefficients are the weighted least squares at that τ². The covariance is the inverse
    information, which for τ² itself is a lower bound.
    """

    name: ClassVar[str] = "dl"
    shares_sandwich: ClassVar[bool] = False

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        if not isinstance(likelihood.model, Meta):
            raise only_for(self.name, "meta-regression", "ml")
        position = _least_squares(likelihood, _moment_estimate(likelihood))
        cov = Point(likelihood, position).inverse_expected.matrix
        status = require(jnp.all(jnp.isfinite(cov + position)), Status.SINGULAR)
        return Fit(position, cov, status, jnp.ones((), jnp.int32))


class MedianPenalised(REML):
    """The likelihood that median reduction maximises here (Kyriakou, Kosmidis and Sartori, 2019).

    Its penalty is REML's and −(1/6) log i_ττ.
    """

    def penalty(self, point: Point) -> Array:
        return super().penalty(point) - jnp.log(point.expected_information[-1, -1]) / 6

    def adjustment(self, point: Point) -> Array:
        information = point.expected_information
        corner = jnp.zeros_like(information).at[-1, -1].set(1 / information[-1, -1])
        return super().adjustment(point) - point.log_determinant_slope(corner) / 6


def _precisions(likelihood: Likelihood, _: Array) -> list[Array]:
    used = True if likelihood.weights is None else likelihood.weights > 0
    return [jnp.where(used, 1 / likelihood.x, 0)]


def _least_squares(likelihood: Likelihood, position: Array) -> Array:
    """The best coefficients at the position's τ². One scoring step is exact for them."""
    point = Point(likelihood, position)
    return position.at[:-1].add(point.inverse_expected.matrix[:-1, :-1] @ point.score[:-1])


def _moment_estimate(likelihood: Likelihood) -> Array:
    """τ², beside the coefficients of the model without it."""
    origin = jnp.zeros(likelihood.size, likelihood.dtype)
    position, point = _least_squares(likelihood, origin), Point(likelihood, origin)
    units = likelihood.units(position)
    eta, (y, v) = units.eta, units.data
    squares = point.observed.matrix(lambda unit, r, s: r[0] * s[0] / unit.x**2)
    slope = units.weigh(1 / v).sum() - jnp.sum(point.inverse_expected.matrix * squares)
    excess = units.weigh((y - eta[0]) ** 2 / v - 1).sum() + (likelihood.size - 1)
    return position.at[-1].set(jnp.maximum(excess / slope, 0))
