"""Performance measures and their Monte Carlo errors (Morris, White and Crowther, 2019).

Arrays have a row for each data set and a column for each parameter. NaN marks what is missing, and
each measure is taken over the data sets that have what it needs.
"""

import numpy as np
from scipy.special import ndtri

MEASURES = (
    "bias",
    "median_bias",
    "variance",
    "rmse",
    "underestimation",
    "mean_se",
    "coverage",
    "interval_length",
    "rejection",
)

Measure = tuple[np.ndarray, np.ndarray]


def usable(
    estimates: np.ndarray, errors: np.ndarray, succeeded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates and standard errors that can be measured, with NaN for the others.

    An estimate must be finite and come from a fit that succeeded. A standard error must belong to
    such an estimate, and be finite and not negative.
    """
    is_estimate = succeeded[:, None] & np.isfinite(estimates)
    is_error = is_estimate & np.isfinite(errors) & (errors >= 0)
    return np.where(is_estimate, estimates, np.nan), np.where(is_error, errors, np.nan)


def measure(
    estimates: np.ndarray, errors: np.ndarray, truth: np.ndarray, alpha: float, null: np.ndarray
) -> dict[str, Measure]:
    """Return each measure of each parameter, from estimates and errors that are `usable`."""
    error, margin = estimates - truth, ndtri(1 - alpha / 2) * errors
    with np.errstate(invalid="ignore", divide="ignore"):
        counts, bias, (square, square_mcse) = _count(error), _mean(error), _mean(error**2)
        rmse = np.sqrt(square)
        return {
            "bias": bias,
            "median_bias": _median(error),
            "variance": _mean((error - bias[0]) ** 2 * counts / (counts - 1)),
            "rmse": (rmse, square_mcse / np.where(rmse > 0, 2 * rmse, 1)),
            "underestimation": share_known(error < 0, error),
            "mean_se": _mean(errors),
            "coverage": share_known(abs(error) <= margin, margin),
            "interval_length": _mean(2 * margin),
            "rejection": share_known(abs(estimates - null) > margin, margin + null),
        }


def share_known(events: np.ndarray, values: np.ndarray) -> Measure:
    """Return the share of events in each column, over the rows whose values are not NaN."""
    counts = _count(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = events.sum(0) / counts
        return rate, np.where(counts > 1, np.sqrt(rate * (1 - rate) / counts), np.nan)


def _count(values: np.ndarray) -> np.ndarray:
    return np.sum(~np.isnan(values), 0)


def _mean(values: np.ndarray) -> Measure:
    counts = _count(values)
    centre = np.nansum(values, 0) / counts
    return centre, np.sqrt(np.nansum((values - centre) ** 2, 0) / (counts - 1) / counts)


def _median(values: np.ndarray) -> Measure:
    """The order statistics two binomial errors either side of the middle span four errors."""
    counts = _count(values)
    low, middle, high = np.full((3, len(counts)), np.nan)
    ordered = np.sort(values, 0)  # NaN comes last
    for count in np.unique(counts[counts > 0]):
        levels = np.clip(0.5 + np.array([-1, 0, 1]) / count**0.5, 0, 1)
        alike = counts == count
        low[alike], middle[alike], high[alike] = np.quantile(ordered[:count, alike], levels, 0)
    return middle, np.where(counts > 1, (high - low) / 4, np.nan)
