"""Means over groups of rows, in NumPy."""

import numpy as np


def group_means(matrix: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each group's weighted mean of the rows, or zeros for a group without weight."""
    totals = np.bincount(codes, weights)
    shares = (weights / np.where(totals > 0, totals, 1)[codes])[:, None]
    means = np.zeros((len(totals), matrix.shape[1]))
    for _ in range(2):  # the second pass removes the rounding error of a long sum
        np.add.at(means, codes, shares * (matrix - means[codes]))
    return means
