"""Degrees of freedom for the coefficients of a model with nested groupings."""

from itertools import pairwise

import numpy as np
from scipy.linalg import orth


def degrees_of_freedom(
    design: np.ndarray, groupings: list[np.ndarray], rows: float, contrasts: np.ndarray
) -> float:
    """Those of the finest stratum in which all the contrasts can be estimated.

    A stratum has as many as its levels, less those above it and the coefficients that it estimates.
    """
    groupings = sorted(groupings, key=lambda codes: codes.max())
    if not all(_is_nested(*pair) for pair in pairwise(groupings)):
        raise ValueError("kind='between_within' needs nested groupings. Use kind='bootstrap'.")
    lengths = np.linalg.norm(design, axis=0)
    tested = orth((contrasts / lengths).T)
    spans = [np.eye(len(lengths)), *(within_groups(design / lengths, codes) for codes in groupings)]
    ranks = [*(span.shape[1] for span in spans), 0]
    levels = [0, *(codes.max() + 1 for codes in groupings), rows]
    finest = max(k for k, span in enumerate(spans) if np.allclose(span @ span.T @ tested, tested))
    return float(levels[finest + 1] - levels[finest] - (ranks[finest] - ranks[finest + 1]))


def slope_degrees_of_freedom(
    design: np.ndarray, codes: np.ndarray, variable: np.ndarray, contrasts: np.ndarray
) -> float:
    """A coefficient whose variable has a random slope is estimated between the groups.

    It has as many as they are, less the coefficients of that kind. Any other has no such limit.
    """
    lengths = np.linalg.norm(design, axis=0)
    design, tested = design / lengths, orth((contrasts / lengths).T)
    slopes, squares = np.zeros((codes.max() + 1, len(lengths))), np.bincount(codes, variable**2)
    np.add.at(slopes, codes, design * variable[:, None])
    slopes /= np.where(squares > 0, squares, 1)[:, None]
    span = _row_space(design - slopes[codes] * variable[:, None])
    if np.allclose(span @ span.T @ tested, tested):
        return np.inf
    return float(np.count_nonzero(squares) - (len(lengths) - span.shape[1]))


def _is_nested(coarse: np.ndarray, fine: np.ndarray) -> bool:
    return len(np.unique(fine * (coarse.max() + 1) + coarse)) == fine.max() + 1


def within_groups(design: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A basis of the combinations of coefficients that differences within groups can estimate."""
    firsts = np.unique(codes, return_index=True)[1]
    return _row_space(design - design[firsts[codes]])


def _row_space(rows: np.ndarray) -> np.ndarray:
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > 1e-9].T
