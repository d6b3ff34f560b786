"""The derivatives from which the estimators are built, for those who build their own.

Each function takes `(model, theta, y, x=None)`, with `weights` and `key` as in `brjax.fit`, and
sums over the units. Vectors are pytrees shaped like `theta`, and matrices are in `ravel_pytree`
order. An expectation that fails the mass check is NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from brjax.core import inputs
from brjax.core.expectations.sample_space import SampleSpace
from brjax.core.fit import fit
from brjax.core.keys import as_key, key_argument
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics.linalg import invert
from brjax.numerics.types import Key, PyTree

__all__ = ["adjustment", "expected_information", "observed_information", "sample_space", "score"]


def score(
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree = None,
    *,
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> PyTree:
    """The gradient of the log-likelihood, or the sum of the estimating functions."""
    return _derive(_score, None, model, theta, y, x, weights, key)


def observed_information(
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree = None,
    *,
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Array:
    """Minus the Jacobian of the score."""
    return _derive(_observed_information, None, model, theta, y, x, weights, key)


def expected_information(
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree = None,
    *,
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Array:
    """The covariance of the score under the model."""
    return _derive(_expected_information, None, model, theta, y, x, weights, key)


def adjustment(
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree = None,
    *,
    method: str | Method = "mean",
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> PyTree:
    """The vector A such that the method's estimate solves score + A = 0."""
    method = resolve(method)
    if not isinstance(method, AdjustedScore):
        raise ValueError(
            f"method={method.name!r} is not an adjusted score. "
            "Use 'mean', 'median', 'mixed', 'jeffreys' or 'irbm'."
        )
    return _derive(_adjustment, method, model, theta, y, x, weights, key)


def sample_space(
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree = None,
    *,
    estimate: PyTree = None,
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Array:
    """The matrix ℓ_{θ;θ̂}: in row r and column s, ∂²ℓ/∂θ_r∂θ̂_s at a fixed ancillary.

    It comes from tangent directions if the model has a `quantile` and a continuous response, and
    otherwise from Skovgaard's approximation. `estimate` is θ̂, the maximum-likelihood estimate,
    which by default is fitted from `theta`. At θ̂ the matrix is the observed information.
    """
    if estimate is None:
        estimate = fit(model, y, x, init=theta, weights=weights, key=key).params
    return _derive(
        _sample_space,
        None,
        model,
        theta,
        y,
        x,
        weights,
        key,
        inputs.as_arrays(estimate, "estimate"),
    )


def _derive(
    quantity: Callable[..., PyTree],
    method: AdjustedScore | None,
    model: AbstractModel,
    theta: PyTree,
    y: PyTree,
    x: PyTree,
    weights: ArrayLike | None,
    key: Key | None,
    *more: PyTree,
) -> PyTree:
    inputs.check_model(model)
    theta, y = inputs.as_arrays(theta, "theta"), inputs.as_arrays(y, "y")
    x, weights = inputs.as_arrays(x, "x"), inputs.as_arrays(weights, "weights")
    settings = (quantity, method, model.specialise(x), inputs.count_units(y, x, weights))
    arrays = theta, y, x, weights, key_argument(key), *more
    with call_in(needs_float64((y, x), (theta, weights))) as finished:
        return finished(call_compiled(_evaluate, settings, *arrays))


def _evaluate(
    quantity: Callable[..., PyTree],
    method: AdjustedScore | None,
    model: AbstractModel,
    count: int,
    *arrays: PyTree,
) -> PyTree:
    theta, y, x, weights, key, *more = arrays
    # With nothing to invert, whitening gains nothing, and a singular design does no harm.
    bind = model.bind_plainly if method is None else model.bind
    likelihood = bind(y, x, theta, weights, count).replace(key=as_key(key))
    if likelihood.geometry.shared < likelihood.size and quantity not in (_score, _adjustment):
        raise ValueError("A stratified model's matrices are never formed. Use `fit`, or `Profile`.")
    if method is not None:
        method.check_size(likelihood := method.prepare_likelihood(likelihood))
    point = Point(likelihood, likelihood.geometry.position(theta), order=2 if method is None else 3)
    return quantity(point, *more) if method is None else quantity(point, method)


def _reported(point: Point, derivative: Array) -> Array:
    """A gradient or an information, from working coordinates to the parameters."""
    space = point.likelihood.space
    if derivative.ndim == 1:
        return jax.vjp(space.to_working, derivative)[1](derivative)[0]
    inverse = space.inverse_basis
    return derivative if inverse is None else inverse.T @ derivative @ inverse


def _score(point: Point) -> PyTree:
    return point.likelihood.geometry.unravel(_reported(point, point.score))


def _observed_information(point: Point) -> Array:
    return _reported(point, point.observed_information)


def _expected_information(point: Point) -> Array:
    information = _reported(point, point.expected_information)
    return jnp.where(point.expectations_hold, information, jnp.nan)


def _sample_space(point: Point, estimate: PyTree) -> Array:
    space = SampleSpace(point.likelihood, point.likelihood.geometry.position(estimate))
    matrix = (
        space.slope(point.position) @ invert(space.at_estimate) @ space.point.observed_information
    )
    return jnp.where(space.is_accurate, _reported(point, matrix), jnp.nan)


def _adjustment(point: Point, method: AdjustedScore) -> PyTree:
    vector = _reported(point, method.adjust_at(point).adjustment)
    return point.likelihood.geometry.unravel(jnp.where(point.expectations_hold, vector, jnp.nan))
