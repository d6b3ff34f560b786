"""The predicted random effects of a fit, and their errors."""

from collections.abc import Callable
from itertools import product
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading.user_data import UserData
from brjax.latent.marginal import Marginal
from brjax.latent.mixed import Mixed
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.numerics.types import PyTree

_MAX_SOLVED_CELLS = 2**31
_CELLS_TOGETHER = 2**22


def _at_estimate(
    model: Mixed, y: PyTree, x: PyTree, params: PyTree
) -> tuple[MixedLikelihood, Array, Marginal]:
    likelihood = cast(MixedLikelihood, model.bind(y, x, params))
    return likelihood, likelihood.start(), likelihood.marginal(likelihood.start()).as_laplace()


def modes(model: Mixed, *data: PyTree) -> PyTree:
    """Return the effects' conditional modes, in the form that their kind has."""
    likelihood, _, marginal = _at_estimate(model, *data)
    return likelihood.effects.predicted(marginal, likelihood.in_given_order)


def informations(model: Mixed, *data: PyTree) -> tuple[Array, Array]:
    """Return minus the slopes of the rows' scores at the mode, in effects and in parameters."""
    likelihood, position, marginal = _at_estimate(model, *data)
    averaged = likelihood.averaged(position, mode := marginal.find_mode())

    def scores(params: Array) -> Array:
        return averaged(likelihood.space.to_working(params)).expand(mode).scores

    slopes = jax.jacfwd(scores)(likelihood.space.to_reported(position)).transpose(0, 2, 1)
    weights = averaged(position).expand(mode).weights
    return likelihood.in_given_order(weights), likelihood.in_given_order(-slopes)


def of_independent_rows(
    spec: MixedSpec, weights: np.ndarray, slopes: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Return informations as `errors` takes them, if the rows are independent given the effects."""
    from scipy import sparse

    frequencies = spec.rows.frequencies
    return [
        list(map(sparse.diags_array, row)) for row in weights * frequencies
    ], slopes * frequencies


def errors(
    spec: MixedSpec, estimate: Estimate, informations: Callable[[], Any], table: UserData | None
) -> tuple[dict[str, np.ndarray], dict[tuple[str, str], np.ndarray]]:
    """Return how the rows' effects move with the parameters, and their covariances given the data.

    Both are by the keys of the predictors that have effects.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    random, keys = spec.random, spec.random.keys
    fitted, new = (random.standardised(estimate, rows) for rows in (None, table))
    count, effects = new[0].shape
    if count * effects > _MAX_SOLVED_CELLS:
        raise ValueError(
            f"Intervals take at most {_MAX_SOLVED_CELLS:,} rows × random effects. Predict for "
            "fewer rows at a time, or with random=False."
        )
    (weights, slopes), pairs = informations(), list(product(range(len(keys)), repeat=2))
    gram = sum(fitted[a].T @ weights[a][b] @ fitted[b] for a, b in pairs)
    solve = splu(sparse.csc_array(gram + sparse.eye_array(effects))).solve
    moves = solve(sum(z.T @ slope.T for z, slope in zip(fitted, slopes, strict=True)))
    prior = random.variances(estimate.params, random.designs(table))
    covariances = {(keys[a], keys[b]): (a == b) * prior[keys[a]] for a, b in pairs}
    for part in np.array_split(np.arange(count), 1 + count * effects // _CELLS_TOGETHER):
        dense = [design[part].toarray().T for design in new]
        explained = [columns - solve(columns) for columns in dense]
        for a, b in pairs:
            covariances[keys[a], keys[b]][part] -= np.sum(dense[a] * explained[b], 0)
    return {key: -(design @ moves) for key, design in zip(keys, new, strict=True)}, covariances
