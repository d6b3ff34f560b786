"""Which maximum-likelihood estimates are infinite, by linear programming (Konis, 2007)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog

from brjax.core.messages.errors import FitError
from brjax.numerics.groups import group_means

_MARGIN = 1e-6
_ROUNDING = 1e-9
_TIME_LIMIT = 60.0
_LEAST_SAMPLED, _SAMPLED_FOR_COLUMN = 1000, 20


class Separation(NamedTuple):
    """How the likelihood reaches its supremum."""

    rows: np.ndarray
    """The observations that are fitted perfectly in the limit."""
    direction: np.ndarray
    """Along these coefficients the likelihood rises to its supremum."""
    limits: np.ndarray
    """For each coefficient: ±inf, NaN if it may go either way, or 0 if it is finite."""
    columns: np.ndarray
    """Indices of a full-rank design for the other rows, with every finite coefficient."""
    free: np.ndarray
    """Its columns span the changes of the coefficients that the other rows do not notice."""


def find_separation(
    design: np.ndarray, signs: np.ndarray, strata: np.ndarray | None = None
) -> Separation | None:
    """The separation of a full-rank design, if there is any.

    A row's sign is +1 or −1 if its likelihood rises for ever as its predictor goes that way,
    and 0 otherwise. `strata` numbers the rows' strata, each of which has an intercept of its own.
    No stratum's rows may all have the sign +1, or all −1.
    """
    if strata is not None:
        design = design - group_means(design, strata, np.ones(len(design)))[strata]
    white, factor = np.linalg.qr(design)
    to_coefficients = linalg.solve_triangular(factor, np.eye(len(factor)))
    if strata is None and _overlap_in_a_sample(white, signs):
        return None
    rows, direction = separated_rows(white, signs, strata)
    if not rows.any():
        return None

    cone = _Cone(white, signs * rows, strata)
    free = cone.free
    direction = free @ (free.T @ direction)
    axes = to_coefficients / np.linalg.norm(to_coefficients, axis=1, keepdims=True)
    limits = _limits(cone, axes, direction)
    # The pivots of the free directions are the columns that the other rows cannot identify.
    pivots = linalg.qr((axes @ free).T, pivoting=True, mode="r")[1]
    direction = np.where(limits == 0, 0, to_coefficients @ direction)
    return Separation(
        rows, direction, limits, np.sort(pivots[free.shape[1] :]), to_coefficients @ free
    )


def _overlap_in_a_sample(white: np.ndarray, signs: np.ndarray) -> bool:
    """Tell whether an evenly spaced sample of a long design has full rank and is not separated.

    If so, the whole design is not separated either, since more rows can only add constraints.
    """
    stride = len(white) // (_SAMPLED_FOR_COLUMN * white.shape[1] + _LEAST_SAMPLED)
    if stride < 2:
        return False
    sample, factor = np.linalg.qr(white[::stride])
    return np.linalg.cond(factor) < 100 and not separated_rows(sample, signs[::stride])[0].any()


def intercept_limits(
    design: np.ndarray, signs: np.ndarray, strata: np.ndarray, separation: Separation
) -> tuple[np.ndarray, np.ndarray]:
    """Return how each stratum's intercept moves along the separation's direction, and its limit.

    The limits are as those of the coefficients. But where these can run to infinity in several
    directions, an intercept that is not finite is NaN, since its sign may depend on the direction.
    """

    def moves(directions: np.ndarray) -> np.ndarray:
        changes = -design @ directions
        return changes * (abs(changes) > _ROUNDING * abs(changes).max(0))

    count, signs, offsets = strata.max() + 1, signs * separation.rows, moves(separation.direction)
    lowest, highest = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(lowest, strata[signs >= 0], offsets[signs >= 0])
    np.minimum.at(highest, strata[signs <= 0], offsets[signs <= 0])
    is_held = (signs == 0) & ~moves(separation.free).any(1)
    is_signed = separation.free.shape[1] == 1
    cases = np.bincount(strata, is_held) > 0, is_signed & (lowest >= 0), is_signed & (highest <= 0)
    return (lowest + highest) / 2, np.select(cases, [0, np.inf, -np.inf], np.nan)


def separated_rows(
    white: np.ndarray, signs: np.ndarray, strata: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Of a design with orthonormal columns: a mask of the rows, and a direction that moves them."""
    cone = _Cone(white, signs, strata)
    rows, direction = np.zeros(len(white), bool), np.zeros(white.shape[1])
    while (point := cone.extreme(~rows @ cone.gains)) is not None:
        new = ~rows & (cone.gains @ point > _MARGIN)
        if not new.any():
            break
        rows, direction = rows | new, direction + cone.direction_at(point)
    return rows, direction


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


class _Cone:
    """The directions that move no row of sign 0, and along which no other's likelihood falls.

    A point holds a direction's coordinates in the columns of `free`. They are followed by the
    intercept of each stratum that has no row of sign 0. Any other intercept is tied to such rows.
    """

    def __init__(self, white: np.ndarray, signs: np.ndarray, strata: np.ndarray | None) -> None:
        is_held = signs == 0
        rows, intercepts = (
            (_unit_rows(white), None) if strata is None else _within(white, is_held, strata)
        )
        self.free = _null_space(rows[is_held])
        self.gains: Any = (rows * signs[:, None]) @ self.free
        """How far each row moves its own way, for each coordinate of a point."""
        if intercepts is None:
            self._constraints = -np.unique(self.gains[~is_held], axis=0)
        else:
            parts = sparse.csr_array(self.gains), intercepts.multiply(signs[:, None])
            self.gains = sparse.hstack(parts, "csr")
            self._constraints = -self.gains[np.flatnonzero(~is_held)]

    def direction_at(self, point: np.ndarray) -> np.ndarray:
        return self.free @ point[: self.free.shape[1]]

    def extreme(self, objective: np.ndarray) -> np.ndarray | None:
        """Return the point within a unit box that goes furthest along the objective."""
        count, size = self._constraints.shape
        if count == 0 or self.free.size == 0:
            return None
        solution = linprog(
            -np.pad(objective, (0, size - len(objective))),
            A_ub=self._constraints,
            b_ub=np.zeros(count),
            bounds=(-1, 1),
            options={"time_limit": _TIME_LIMIT, "primal_feasibility_tolerance": 1e-9},
        )
        if not solution.success:
            raise FitError(f"The check for separation did not finish: {solution.message}")
        return solution.x


def _within(
    white: np.ndarray, is_held: np.ndarray, strata: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the rows less their stratum's held rows, and indicators of the strata without any."""
    rows = (white - group_means(white, strata, 1.0 * is_held)[strata]) * len(white) ** 0.5
    rows[np.linalg.norm(rows, axis=1) < _ROUNDING] = 0
    has_held = np.bincount(strata, is_held) > 0
    indicators = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), strata)))
    rows = np.where(has_held[strata, None], _unit_rows(rows), rows)
    return rows, indicators[:, np.flatnonzero(~has_held)]


def _limits(cone: _Cone, axes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    involved = np.linalg.norm(axes @ cone.free, axis=1) > 1e-9
    limits = np.where(involved, np.copysign(np.inf, axes @ direction), 0)
    if cone.free.shape[1] == 1:
        return limits
    for index in np.flatnonzero(involved):
        if np.isinf(limits[index]):
            opposed = cone.extreme(-np.sign(limits[index]) * axes[index] @ cone.free)
            if opposed is not None:
                limits[np.sign(limits) * (axes @ cone.direction_at(opposed)) < -_MARGIN] = np.nan
    return limits


def _null_space(rows: np.ndarray) -> np.ndarray:
    if not rows.any():
        return np.eye(rows.shape[1])
    return linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=1e-8)
