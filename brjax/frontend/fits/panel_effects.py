"""Average marginal effects in a model with an intercept for each stratum.

Given the shared parameters ψ, the strata's intercepts λ are independent. Their errors are then
−(slopes) times that of ψ, plus a part of their own. No two strata meet in a row, so one direction
can move every intercept by its own error at once. The cost is therefore linear in the strata.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled
from brjax.core.spaces.strata import StrataSpace
from brjax.core.spaces.sums import along
from brjax.frontend.results import effects
from brjax.frontend.results.covariances import WithCovariance
from brjax.frontend.results.predictions import Inputs, Predictor, linear_predictor
from brjax.frontend.results.references import table_of_estimates
from brjax.models.glm.families import Family
from brjax.numerics import trees
from brjax.numerics.arrow import ArrowInverse, own_variances
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree


class _Errors(NamedTuple):
    """Of the reported parameters, under the model."""

    paths: AnyArray
    """How all the parameters move with each shared one, a row for each."""
    own_variances: AnyArray
    """Each parameter's variance given the shared ones."""
    bias: AnyArray


def marginal_effects(result: WithCovariance, alpha: float, is_corrected: bool) -> pd.DataFrame:
    """Return the effects, less their first-order bias gᵀb + ½ tr(V∇²f) if they are corrected."""
    result._require_finite("A marginal effect")
    method, size = result._method, len(result._all_params)
    if is_corrected and (method.count_copies() or not method.shares_sandwich):
        raise ValueError(
            f"After method={method.name!r} the bias of the strata's intercepts is not known. "
            "Refit with method='mean', or give correct=False."
        )
    with float64():
        settings = result.model, method if is_corrected else None
        arrays = result.y, result.x, result._finite_params, result._covariance("model")
        paths, own, bias = map(np.asarray, call_compiled(_errors, settings, *arrays))
    # V is the sum of the outer products of these, but for terms between strata that ∇²f lacks.
    axes = np.linalg.cholesky(result._covariance("model")).T @ paths
    axes = np.vstack([axes, np.sqrt(own)])
    with float64():
        index, values, gradients, traces = effects.expansions(result, _Averages(result, axes))
    shared = gradients @ paths.T
    variances = np.sum(shared @ result._covariance(None) * shared, 1) + gradients**2 @ own
    if is_corrected:
        values = values - gradients @ bias - traces[:, 0] / 2
    references = result._references(gradients[:, :size])
    return table_of_estimates(values, np.sqrt(variances), references, alpha, index)


class _Averages(effects.Averages):
    """Of the second derivatives, its expansions have only their sum along some `axes`.

    A stratum whose intercept is infinite has no effects, so its rows count as zeros.
    """

    def __init__(self, result: WithCovariance, axes: np.ndarray) -> None:
        spec = result._spec
        super().__init__(result, Predictor(spec.new, linear_predictor), True)
        self._family, self._rows = spec.family, np.flatnonzero(spec.kept[spec.codes])
        places = len(result._all_params) + (np.cumsum(spec.kept) - 1)[spec.codes[self._rows]]
        self._arrays = places, self.shares[self._rows], axes

    def means(self, inputs: Inputs, scales: np.ndarray) -> np.ndarray:
        still = jax.tree.map(np.zeros_like, inputs)
        return np.array([self._expansion(inputs, still, row, 1.0) for row in scales])

    def slope(self, inputs: Inputs, moves: Inputs) -> np.ndarray:
        return self._expansion(inputs, moves, 1, 0.0)

    def _expansion(self, inputs: Inputs, moves: Inputs, scales: Any, level: float) -> np.ndarray:
        rows, scales = trees.take((inputs, moves), self._rows), np.ones(len(self.flat)) * scales
        arrays = self.flat, scales, *rows, np.float64(level), *self._arrays
        return np.asarray(call_compiled(_expansion, (self._family,), *arrays))


def _expansion(family: Family, *arrays: Any) -> Array:
    """Expand `level` times the mean plus its slope along `moves`, so one program serves both."""
    flat, scales, inputs, moves, level, places, shares, axes = arrays

    def effect(at: Array) -> Array:
        def average(inputs: Inputs) -> Array:
            beta = (scales * at)[: inputs["design"].shape[1]]
            return shares @ family.link.mean(linear_predictor({"beta": beta}, inputs) + at[places])

        mean, slope = jax.jvp(average, (inputs,), (moves,))
        return level * mean + slope

    value, gradient = jax.value_and_grad(effect)(flat)
    curvatures = map_chunks(lambda axis: along(effect, [axis, axis])(flat), axes, 16)
    return jnp.hstack([value, gradient, curvatures.sum()])[None]


def _errors(model: AbstractModel, method: Method | None, *arrays: PyTree) -> _Errors:
    y, x, params, cov = arrays
    likelihood = model.bind(y, x, params)
    space, point = (
        cast(StrataSpace, likelihood.space),
        Point(likelihood, likelihood.start(), order=3),
    )
    inverse = cast(ArrowInverse, point.inverse_expected.matrix)
    slopes = (inverse.slopes + space.shift)[:, 0] @ space.inverse_basis
    paths = jnp.hstack([jnp.eye(space.shared), -slopes.T])
    bias = jnp.zeros_like(point.position)
    if method is not None and method.profiles_nuisance:
        # Each intercept has the bias of maximum likelihood, and ψ has none of that order.
        own = ArrowInverse(0 * inverse.corner, inverse.slopes, inverse.blocks)
        bias = -(own @ point.mean_adjustment_under(own))
    elif method is not None:
        bias = method.first_order_bias(likelihood, point.position, cov)
    return _Errors(paths, own_variances(inverse), space.to_reported(bias))
