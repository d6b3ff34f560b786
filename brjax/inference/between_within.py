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
    spans = [np.eye(len(lengths)), *(_within(design / lengths, codes) for codes in groupings)]
    ranks = [*(span.shape[1] for span in spans), 0]
    levels = [0, *(codes.max() + 1 for codes in groupings), rows]
    finest = max(k for k, span in enumerate(spans) if np.allclose(span @ span.T @ tested, tested))
    return float(levels[finest + 1] - levels[finest] - (ranks[finest] - ranks[finest + 1]))


def _is_nested(coarse: np.ndarray, fine: np.ndarray) -> bool:
    return len(np.unique(fine * (coarse.max() + 1) + coarse)) == fine.max() + 1


def _within(design: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A basis of the combinations of coefficients that differences within groups can estimate."""
    firsts = np.unique(codes, return_index=True)[1]
    _, sizes, directions = np.linalg.svd(design - design[firsts[codes]], full_matrices=False)
    return directions[sizes > 1e-9].T
