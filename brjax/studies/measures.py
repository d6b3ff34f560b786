"""Performance measures and their Monte Carlo errors (Morris, White and Crowther, 2019)."""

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


def measure_defined(
    estimates: np.ndarray,
    errors: np.ndarray,
    truth: np.ndarray,
    alpha: float,
    null: np.ndarray | float,
) -> dict[str, Measure]:
    """`measure`, without the boundary fits in which a parameter has no meaning and is NaN."""
    null, undefined = np.broadcast_to(null, truth.shape), np.isnan(estimates)
    found = {
        k: tuple(map(np.array, v))
        for k, v in measure(estimates, errors, truth, alpha, null).items()
    }
    for column in np.flatnonzero(undefined.any(0)):
        cells = np.ix_(~undefined[:, column], [column])
        own = measure(estimates[cells], errors[cells], truth[[column]], alpha, null[[column]])
        for name, (value, mcse) in found.items():
            value[column], mcse[column] = own[name][0][0], own[name][1][0]
    return {name: (value, mcse) for name, (value, mcse) in found.items()}


def measure(
    estimates: np.ndarray, errors: np.ndarray, truth: np.ndarray, alpha: float, null: np.ndarray
) -> dict[str, Measure]:
    """Each measure of each parameter, over the rows of successful fits."""
    count = len(estimates)
    if count == 0:
        return dict.fromkeys(MEASURES, (np.full(len(truth), np.nan),) * 2)

    def mean(values: np.ndarray) -> Measure:
        centre = values.mean(0)
        return centre, np.sqrt(np.sum((values - centre) ** 2, 0) / (count - 1) / count)

    def share(events: np.ndarray, known: np.ndarray) -> Measure:
        rate = np.where(np.isnan(known), np.nan, events).mean(0)
        return rate, np.sqrt(rate * (1 - rate) / count)

    error, margin = estimates - truth, ndtri(1 - alpha / 2) * errors
    with np.errstate(invalid="ignore", divide="ignore"):
        square, square_mcse = mean(error**2)
        # The order statistics two binomial errors either side of the middle span four errors.
        low, high = np.quantile(error, np.clip(0.5 + np.array([-1, 1]) / count**0.5, 0, 1), axis=0)
        return {
            "bias": mean(error),
            "median_bias": (np.median(error, 0), (high - low) / 4),
            "variance": mean((error - error.mean(0)) ** 2 * count / np.float64(count - 1)),
            "rmse": (np.sqrt(square), square_mcse / (2 * np.sqrt(square))),
            "underestimation": share(error < 0, error),
            "mean_se": mean(errors),
            "coverage": share(abs(error) <= margin, margin),
            "interval_length": mean(2 * margin),
            "rejection": share(abs(estimates - null) > margin, margin + null),
        }


def share_known(events: np.ndarray, values: np.ndarray) -> Measure:
    """The share of events in each column, over the rows whose values are not NaN."""
    counts = np.sum(~np.isnan(values), 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = events.sum(0) / counts
        return rate, np.sqrt(rate * (1 - rate) / counts)
