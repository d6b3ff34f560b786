"""Covariances that rest on the spread of the rows' scores, and not on the model's variance."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import binding, padding
from brjax.core.compiled import call_compiled
from brjax.core.errors import FitError
from brjax.core.estimation import traits
from brjax.core.messages import check_choice, listing
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.core.spaces import Form, Space, Units
from brjax.frontend.reading.design import MAX_CELLS
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.frontend.results.result import Result

KINDS = ("model", "sandwich", "hc3", "cluster")


def check_request(kind: str, has_groups: bool, method: Method, independent: bool) -> None:
    check_choice("covariance", kind, KINDS)
    if (kind == "cluster") != has_groups:
        raise ValueError("covariance='cluster' and `groups`, the clusters' labels, go together.")
    if kind != "model" and not independent:
        raise ValueError(
            "With strata, random effects or risk sets the rows' scores are dependent, so there is "
            "no sandwich: the covariance is that of the 'model'."
        )
    if kind != "model" and (traits(method).copies or not traits(method).shares_sandwich):
        raise ValueError(
            f"method={method.name!r} has its own covariance, not the score's sandwich."
        )


def covariance(result: "Result", kind: str) -> np.ndarray:
    spec, (y, x, weights) = result._spec, result._arrays()
    clusters = spec.call.get("clusters") if kind == "cluster" else None
    check_request(kind, clusters is not None, result._method, spec.takes_weights)
    if not result.converged:
        raise FitError("Infinite estimates have no sandwich covariance. Use method='mean'.")
    codes = None if clusters is None else padding.with_zeros(clusters, len(weights))
    with float64():
        arrays = y, x, weights, result._finite_params, codes
        cov, is_alone = call_compiled(_sandwich, (result.model, kind), *arrays, single=True)
    if len(alone := spec.rows.labels[np.asarray(is_alone)[: len(spec.rows)]]):
        raise FitError(
            f"HC3 is undefined: the rows {listing(alone)} have a leverage of 1, as the only row "
            "of a level has. Merge such levels, or use covariance='sandwich'."
        )
    if clusters is None:
        return np.asarray(cov)
    groups = clusters.max() + 1
    return np.asarray(cov) * groups / (groups - 1) * (result.nobs - 1) / result.df_resid


def _sandwich(model: AbstractModel, kind: str, *arrays: Any) -> tuple[Array, Array]:
    """The covariance, and a mask of the rows that alone determine a parameter."""
    y, x, weights, params, clusters = arrays
    likelihood = binding.bind(model, y, x, params, weights)
    likelihood.require_independent_units()
    space, point = likelihood.space, Point(likelihood, likelihood.geometry.position(params))
    bread = point.covariance if likelihood.density.psi is None else point.inverse_observed
    is_alone = jnp.zeros(len(weights), bool)
    if kind == "sandwich":
        return space.report_covariance(bread @ point.score_products @ bread.T), is_alone
    if len(weights) * space.predictor_count * likelihood.size > 2 * MAX_CELLS:
        raise ValueError(
            f"covariance={kind!r} takes at most {2 * MAX_CELLS:,} rows × predictors × parameters."
        )
    designs = jax.jacfwd(space.predictors)(point.position)
    designs = jnp.moveaxis(designs.reshape(len(designs), -1, likelihood.size), 1, 0)
    scores = _in_rows(space, *point.observed.form(lambda unit, r: unit.score(r)), 1)[..., None]
    if kind == "hc3":
        # One step of the fit without the row, which for a GLM divides its score by 1 − leverage.
        leverages = _informations(point) @ designs @ bread @ designs.mT
        remaining = jnp.eye(leverages.shape[1]) - leverages
        is_alone = (jnp.linalg.det(remaining) < 1e-10) & (weights > 0)
        scores = jnp.linalg.solve(remaining, scores)
    moves = jnp.where(weights[:, None] > 0, (designs.mT @ scores)[..., 0] @ bread.T, 0)
    weighted = weights[:, None] * moves
    if kind == "cluster":
        moves = weighted = jax.ops.segment_sum(weighted, clusters, len(weights))
    return space.report_covariance(weighted.T @ moves), is_alone


def _informations(point: Point) -> Array:
    """Each row's about its predictors, of the kind that the covariance inverts."""
    likelihood = point.likelihood
    if not likelihood.density.reports_expected:
        hessian = point.observed.form(lambda unit, r, s: unit.score(r, s))
        return -_in_rows(likelihood.space, *hessian, 2)
    table = likelihood.table(point.observed.units, point.position, 2, pooled=False)
    return _in_rows(likelihood.space, *table.form({"r|s": 1}), 2)


def _in_rows(space: Space, form: Form, units: Units, order: int) -> Array:
    """A form of order 1 or 2 on the predictors' axes, for one copy of each row."""
    axes = jnp.eye(len(units.eta), dtype=units.eta.dtype)

    def of_row(eta: Array, datum: PyTree) -> Array:
        if order == 1:
            return jax.vmap(lambda r: form(eta, datum, r))(axes)
        return jax.vmap(lambda r: jax.vmap(lambda s: form(eta, datum, r, s))(axes))(axes)

    return space.each(of_row, units)
