"""Residuals from a response's mean and variance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

RESIDUALS = ("response", "pearson", "deviance", "quantile")


class FittedRows(NamedTuple):
    """For each row. Neither the variance nor the deviance has a GLM's dispersion in it."""

    response: np.ndarray
    mean: np.ndarray
    variance: np.ndarray | float | None = None
    deviance: np.ndarray | None = None

    def residuals(self, kind: str) -> Any:
        """None if the model has none of that kind."""
        difference = self.response - self.mean
        if kind == "pearson":
            # Under separation both are zero.
            return None if self.variance is None else difference / np.sqrt(self.variance + 1e-300)
        if kind == "deviance":
            deviance = self.deviance
            return None if deviance is None else np.sign(difference) * np.sqrt(abs(deviance))
        return difference


def in_family(family: str, y: np.ndarray, mean: np.ndarray, weights: ArrayLike = 1.0) -> FittedRows:
    """`y` is on the scale of the mean, and `weights` are the trials or the precisions."""
    if family == "binomial":
        variance, deviance = mean * (1 - mean), 2 * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))
    elif family == "poisson":
        variance, deviance = mean, 2 * (rel_entr(y, mean) - y + mean)
    elif family == "gamma":
        variance, deviance = mean**2, 2 * (y / mean - 1 - np.log(y / mean))
    else:
        power = {"gaussian": 0, "inverse_gaussian": 1}[family]
        variance, deviance = mean ** (3 * power), (y - mean) ** 2 / (y * mean**2) ** power
    with np.errstate(divide="ignore", invalid="ignore"):
        return FittedRows(y, mean, variance / weights, deviance * weights)


def negative_binomial(y: np.ndarray, mean: np.ndarray, dispersion: float) -> FittedRows:
    variance = mean + dispersion * mean**2
    excess = y - mean
    if dispersion > 0:
        excess = (y + 1 / dispersion) * np.log1p(dispersion * excess / (1 + dispersion * mean))
    return FittedRows(y, mean, variance, 2 * (rel_entr(y, mean) - excess))
