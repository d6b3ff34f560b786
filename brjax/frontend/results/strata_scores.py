"""The rows' parts of an adjusted score with many strata, for its clustered covariance.

With few rows in a stratum, the adjustment is no small correction: it grows with the number of
strata, as the score does. So a sandwich must be that of the adjusted equation itself.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.numerics import arrow
from brjax.numerics.linalg import invert
from brjax.numerics.types import PyTree


def adjustments(point: Point) -> Array:
    """Return each row's part, in its predictors, of the adjustment for its stratum's intercept.

    Without these, a cluster of many strata would have a large total even if it were like the rest.
    """
    likelihood, axes = point.likelihood, jnp.eye(len(point.observed.units.eta))
    deviations = jnp.sqrt(arrow.own_variances(point.inverse_expected.matrix))
    form, units = likelihood.table(point.observed.units, point.position, 3).form({"t|rs": 1 / 2})

    def of_row(eta: Array, datum: PyTree, move: Array) -> Array:
        return jax.vmap(lambda t: form(eta, datum, t, move, move))(axes)

    return likelihood.space.each(of_row, units, likelihood.space.predictors(deviations))


def for_adjusted_slope(method: AdjustedScore, point: Point, scores: Array) -> Array:
    """Return the rows' scores, changed so that the model's information serves as their bread.

    The true bread is the slope of the adjusted equation as the intercepts follow their own roots.
    A stratum of zeros adds next to nothing to that, although it adds to the information.
    """

    def equation(position: Array) -> Array:
        moved = method.point_at(point.likelihood, position)
        return moved.score + method.adjust_at(moved).adjustment

    size, change = scores.shape[1], jax.linearize(equation, point.position)[1]
    reduced = arrow.reduce(point.geometry.curvature(change, point.position), "general")
    paths = jax.vmap(reduced.extend)(jnp.eye(size))
    slope = -jax.vmap(change)(paths)[:, :size].T
    information = cast(Array, arrow.reduce(point.expected_information).schur)
    # What is left of the adjustment belongs to no stratum, and is shared out evenly.
    return (scores - scores.mean(0)) @ (information @ invert(slope)).T
