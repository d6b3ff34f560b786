"""Which maximum-likelihood estimates are infinite, by linear programming (Konis, 2007)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import linprog

from brjax.core.messages.errors import FitError

_MARGIN = 1e-6
_TIME_LIMIT = 60.0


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


def find_separation(design: np.ndarray, signs: np.ndarray) -> Separation | None:
    """The separation of a full-rank design, if there is any.

    A row's sign is +1 or −1 if its likelihood rises for ever as its predictor goes that way,
    and 0 otherwise.
    """
    white, factor = np.linalg.qr(design)
    to_coefficients = linalg.solve_triangular(factor, np.eye(len(factor)))
    rows, direction = separated_rows(white := _unit_rows(white), signs)
    if not rows.any():
        return None

    free = _null_space(white[~rows])
    direction = free @ (free.T @ direction)
    axes = to_coefficients / np.linalg.norm(to_coefficients, axis=1, keepdims=True)
    limits = _limits(_Cone(white[rows], signs[rows], free), axes, direction)
    # The pivots of the free directions are the columns that the other rows cannot identify.
    pivots = linalg.qr((axes @ free).T, pivoting=True, mode="r")[1]
    direction = np.where(limits == 0, 0, to_coefficients @ direction)
    return Separation(rows, direction, limits, np.sort(pivots[free.shape[1] :]))


def separated_rows(white: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a design with orthonormal columns: a mask of the rows, and a direction that moves them."""
    white = _unit_rows(white)
    cone = _Cone(white, signs, _null_space(white[signs == 0]))
    rows, direction = np.zeros(len(white), bool), np.zeros(white.shape[1])
    while (found := cone.extreme((signs * ~rows) @ white)) is not None:
        new = ~rows & (signs * (white @ found) > _MARGIN)
        if not new.any():
            break
        rows, direction = rows | new, direction + found
    return rows, direction


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


class _Cone:
    """The directions within a subspace along which no row's likelihood falls."""

    def __init__(self, rows: np.ndarray, signs: np.ndarray, subspace: np.ndarray) -> None:
        self.subspace = subspace
        self._constraints = -np.unique((rows * signs[:, None])[signs != 0], axis=0) @ subspace

    def extreme(self, objective: np.ndarray) -> np.ndarray | None:
        """The direction within a unit box that goes furthest along the objective."""
        if self._constraints.size == 0:
            return None
        solution = linprog(
            -objective @ self.subspace,
            A_ub=self._constraints,
            b_ub=np.zeros(len(self._constraints)),
            bounds=(-1, 1),
            options={"time_limit": _TIME_LIMIT, "primal_feasibility_tolerance": 1e-9},
        )
        if not solution.success:
            raise FitError(f"The check for separation did not finish: {solution.message}")
        return self.subspace @ solution.x


def _limits(cone: _Cone, axes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    involved = np.linalg.norm(axes @ cone.subspace, axis=1) > 1e-9
    limits = np.where(involved, np.copysign(np.inf, axes @ direction), 0)
    if cone.subspace.shape[1] == 1:
        return limits
    for index in np.flatnonzero(involved):
        if np.isinf(limits[index]):
            opposed = cone.extreme(-np.sign(limits[index]) * axes[index])
            if opposed is not None:
                limits[np.sign(limits) * (axes @ opposed) < -_MARGIN] = np.nan
    return limits


def _null_space(rows: np.ndarray) -> np.ndarray:
    if not rows.any():
        return np.eye(rows.shape[1])
    return linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=1e-8)
