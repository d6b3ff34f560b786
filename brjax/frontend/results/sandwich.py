"""Covariances that rest on the spread of the rows' scores, and not on the model's variance.

The scores have no spread along a direction in which they all vanish or all have one sign, as under
separation or for a level with one row. The model's variance is used along those directions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.messages.advice import passes
from brjax.core.messages.errors import FitError
from brjax.core.messages.phrases import check_choice, listing
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.point import Point, information_of_equations
from brjax.core.runtime.compiled import call_compiled
from brjax.core.spaces import padding
from brjax.core.spaces.base import Form, Space, Units
from brjax.frontend.reading.design import MAX_CELLS
from brjax.frontend.results import strata_scores
from brjax.frontend.results.fitted import FittedModel
from brjax.frontend.spec import Spec
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics import arrow, trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree

KINDS = Spec.covariances
_NO_SPREAD = 1e-10
"""Of the scores' variance, as a share of the model's."""


def check_request(kind: str, has_groups: bool, method: Method, valid: tuple[str, ...]) -> None:
    check_choice("covariance", kind, KINDS)
    if (kind == "cluster") != has_groups:
        raise ValueError("covariance='cluster' and `groups`, the clusters' labels, go together.")
    if kind not in valid:
        raise ValueError(
            "With strata or random effects the rows' scores are dependent, so there is no "
            f"sandwich of single rows. This model's covariances are {list(valid)}."
        )
    if kind != "model" and (method.count_copies() or not method.shares_sandwich):
        raise ValueError(
            f"method={method.name!r} has its own covariance, not the score's sandwich."
        )


def check_whole(frequencies: np.ndarray) -> None:
    if not np.allclose(frequencies, np.round(frequencies), 1e-9, 0):
        raise ValueError(
            "`weights` are frequencies, and a robust covariance needs whole ones. Give "
            "inverse-probability or survey weights as `sampling_weights`."
        )


class _Parts(NamedTuple):
    """In working coordinates."""

    scores: AnyArray
    """A row for one copy of each row of the data, times its sampling weight."""
    left_out: AnyArray
    """For HC3, the same in a fit without that copy."""
    is_alone: AnyArray
    """For HC3, a mask of the rows that alone determine a parameter."""
    bread: AnyArray
    model_meat: Any
    """The variance of the scores' sum under the model. None for estimating equations."""
    to_reported: AnyArray
    terms: AnyArray | None = None
    """The score's own terms, where they are not the rows' scores."""


def covariance(result: FittedModel, kind: str) -> np.ndarray:
    spec = result._spec
    clusters = spec.call.get("clusters") if kind == "cluster" else None
    check_request(kind, clusters is not None, result._method, spec.covariances)
    sampling = spec.call.get("sampling_weights", np.ones(len(spec.rows)))
    check_whole(frequencies := spec.rows.frequencies / sampling)
    parts = _checked_parts(result, kind, sampling)
    # A row without trials has no score.
    frequencies = frequencies * (spec.frequencies > 0)
    if parts.model_meat is None:
        root, outer = np.eye(len(parts.bread)), parts.to_reported @ parts.bread
    else:  # in these coordinates the model's covariance is the identity
        variances, axes = np.linalg.eigh(parts.bread)
        outer = parts.to_reported @ (root := axes * np.sqrt(np.maximum(variances, 0)))
    scores = parts.scores @ root * np.sqrt(frequencies)[:, None]
    terms, units = scores, [scores if parts.terms is None else parts.terms @ root]
    if kind == "hc3":
        terms = parts.left_out @ root * np.sqrt(frequencies)[:, None]
    if clusters is not None:
        terms = np.zeros((clusters.max() + 1, len(root)))
        np.add.at(terms, clusters, scores * np.sqrt(frequencies)[:, None])
        # Few clusters leave some direction without spread by chance.
        units += [terms] if len(terms) > 2 * len(root) else []
        terms = terms * np.sqrt(cluster_factor(result))
    meat = terms.T @ terms
    for own in units if parts.model_meat is not None else ():
        if (unknown := without_spread(own / np.sqrt(result._dispersion))).any():
            known, model = np.eye(len(root)) - unknown, root.T @ parts.model_meat @ root
            meat = known @ meat @ known + result._dispersion * unknown @ model @ unknown
    return outer @ meat @ outer.T


def decisive_clusters(design: np.ndarray, clusters: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the clusters that alone determine some coefficients, and a mask of those coefficients.

    Such a cluster's residuals are zero in that direction, so no spread shows the error there.
    """
    basis, factor = np.linalg.qr(design / np.linalg.norm(design, axis=0))
    decisive, is_involved = [], np.zeros(design.shape[1], bool)
    for cluster in np.flatnonzero(np.bincount(clusters, np.sum(basis**2, 1)) > 1 - 1e-8):
        rows = basis[clusters == cluster]
        leverages, directions = np.linalg.eigh(rows.T @ rows)
        if (is_own := leverages > 1 - 1e-8).any():
            decisive.append(int(cluster))
            is_involved |= np.any(abs(np.linalg.solve(factor, directions[:, is_own])) > 1e-6, 1)
    return decisive, is_involved


def cluster_factor(result: FittedModel) -> float:
    """The small-sample factor of a clustered covariance."""
    spec = result._spec
    groups = spec.cluster_count
    return groups / (groups - 1) * spec.size_correction(result.nobs - result.df_resid)


def _checked_parts(result: FittedModel, kind: str, sampling: np.ndarray) -> _Parts:
    if not result.converged:
        raise FitError("Infinite estimates have no sandwich covariance. Use method='mean'.")
    (y, x, weights), rows = result._arrays(), result._spec.rows
    with float64():
        sampling = (
            np.ones(trees.length(y))
            if weights is None
            else padding.with_zeros(sampling, len(weights))
        )
        arrays = y, x, weights, result._finite_params, sampling
        parts = call_compiled(_parts, (result.model, kind, result._adjusts_strata_by), *arrays)
    parts = jax.tree.map(np.asarray, parts)
    if kind == "hc3" and len(alone := rows.labels[parts.is_alone[: len(rows)]]):
        raise FitError(
            f"HC3 is undefined: the rows {listing(alone)} have a leverage of 1, as the only row "
            "of a level has. Merge such levels, or use covariance='sandwich'."
        )
    if not np.isfinite(parts.bread).all():
        raise FitError("The information is singular at this estimate, so there is no sandwich.")
    scores = parts.scores[: len(rows)]
    if (units := result._spec.units) is not None:  # a row that the model leaves out has no score
        (used, firsts), scores = (
            np.unique(units, return_index=True),
            np.zeros((len(rows), len(parts.bread))),
        )
        scores[used] = parts.scores[firsts]
    return parts._replace(scores=scores, left_out=parts.left_out[: len(rows)])


def without_spread(scores: np.ndarray) -> np.ndarray:
    """The projection on the directions in which the scores all vanish or all have one sign."""
    variances, axes = np.linalg.eigh(scores.T @ scores)
    white = scores @ (axes[:, variances > _NO_SPREAD] / np.sqrt(variances[variances > _NO_SPREAD]))
    # These weights make the scores sum to zero. If they are positive, no direction has one sign.
    if np.any(1 - white @ white.sum(0) < 1e-6):
        from brjax.inference.separation import separated_rows

        used = np.sum(white**2, 1) > _NO_SPREAD**2
        rest = scores[used][~separated_rows(white[used], np.ones(used.sum()))[0]]
        variances, axes = np.linalg.eigh(rest.T @ rest)
    return axes[:, variances <= _NO_SPREAD] @ axes[:, variances <= _NO_SPREAD].T


def _parts(
    model: AbstractModel, kind: str, method: AdjustedScore | None, *arrays: PyTree
) -> _Parts:
    """`method` is given if it adjusts the score of each of the model's strata."""
    y, x, weights, params, sampling = arrays
    likelihood = model.bind(y, x, params, weights)
    space, point = likelihood.space, Point(likelihood, likelihood.geometry.position(params))
    has_variance, size = likelihood.density.psi is None, likelihood.geometry.shared
    bread = point.covariance if has_variance else point.inverse_expected.matrix
    # Any strata's parameters follow the shared ones along these paths, and then drop out.
    bread, paths = arrow.corner(bread), arrow.paths(bread)
    to_reported = space.shared_basis(jnp.eye(size))
    left_out, is_alone = jnp.zeros((0, size)), jnp.zeros(len(sampling), bool)
    if kind != "hc3" and (own := likelihood.row_scores(point.position)) is not None:
        return _Parts(own.scores, left_out, is_alone, bread, own.variance, to_reported, own.terms)
    if not passes(likelihood.require_independent_units):
        raise ValueError("HC3 leaves out one independent row, and these rows are dependent.")
    weights = jnp.ones(len(sampling)) if weights is None else weights
    if len(weights) * size * (space.predictor_count if kind == "hc3" else 1) > 2 * MAX_CELLS:
        raise ValueError(
            f"covariance={kind!r} takes at most {2 * MAX_CELLS:,} rows × parameters, and for "
            "'hc3' that times the predictors of a row."
        )

    def in_parameters(scores: Array) -> Array:
        def along(axis: Array) -> Array:
            moves = jax.jvp(space.predictors, (point.position,), (axis,))[1]
            return jnp.sum(moves.reshape(len(moves), -1) * scores.T, 0)

        found = map_chunks(along, paths, max(1, 2**22 // scores.size)).T
        return jnp.where(weights[:, None] > 0, sampling[:, None] * found, 0)

    scores = _in_rows(space, *point.observed.form(lambda unit, r: unit.score(r)), 1)
    if method is not None:
        scores += strata_scores.adjustments(point)
    if kind == "hc3":
        # One step of the fit without the row, which for a GLM divides its score by 1 − leverage.
        designs = jax.jacfwd(space.predictors)(point.position)
        designs = jnp.moveaxis(designs.reshape(len(designs), -1, size), 1, 0)
        leverages = sampling[:, None, None] * _informations(point) @ designs @ bread @ designs.mT
        remaining = jnp.eye(leverages.shape[1]) - leverages
        is_alone = (jnp.linalg.det(remaining) < 1e-10) & (weights > 0)
        left_out = in_parameters(jnp.linalg.solve(remaining, scores[..., None])[..., 0])
    model_meat = None
    if has_variance:
        squared = likelihood.replace(weights=weights * sampling)
        model_meat = arrow.reduce(Point(squared, point.position).reported_information).schur
    scores = in_parameters(scores)
    if method is not None:
        scores = strata_scores.for_adjusted_slope(method, point, scores)
    return _Parts(scores, left_out, is_alone, bread, model_meat, to_reported)


def _informations(point: Point) -> Array:
    """Each row's about its predictors, of the kind that the covariance inverts."""
    likelihood = point.likelihood
    if not likelihood.density.reports_expected:
        return _in_rows(likelihood.space, *point.observed.form(information_of_equations), 2)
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
