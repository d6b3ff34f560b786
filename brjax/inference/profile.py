"""Profile-likelihood intervals."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from brjax.inference.restricted import Restrictor

_MAX_PROBES = 80


class _NoFit(Exception):
    pass


class _Profile:
    """One parameter's likelihood root, warm-started from the nearest value tried."""

    def __init__(self, restrictor: Restrictor, index: int) -> None:
        self._restrictor, self._index = restrictor, index
        self._tried: dict[float, np.ndarray] = {}

    def root(self, value: float) -> float:
        nearest = min(self._tried, key=lambda tried: abs(tried - value), default=None)
        near = None if nearest is None else self._tried[nearest]
        fit = self._restrictor.fit([self._index], value, near)
        if not fit.found:
            raise _NoFit
        if fit.status == 0:
            self._tried[value] = fit.params
        return float(np.sqrt(max(2 * (self._restrictor.full.objective - fit.objective), 0)))

    def descend(self, inside: float, lowest: float, level: float) -> float | None:
        """Where the root reaches the level on the way down to `lowest`, if it does."""
        while inside > lowest:
            lower = max(inside / 4, lowest)
            if self.root(lower) >= level:
                return brentq(
                    lambda value: self.root(value) - level, lower, inside, xtol=1e-9 * inside
                )
            inside = lower
        return None

    def crossing(self, inside: float, stride: float, level: float) -> float:
        """Where the root reaches the level, going from a value below it in growing strides."""
        growth = 2.0
        for _ in range(_MAX_PROBES):
            try:
                if self.root(inside + stride) < level:
                    inside, stride = inside + stride, growth * stride
                    continue
            except _NoFit:
                stride, growth = stride / 2, 1.0
                continue
            ends = (inside, inside + stride)
            return brentq(lambda value: self.root(value) - level, *ends, xtol=1e-9 * abs(stride))
        if growth == 1:
            raise _NoFit
        return np.copysign(np.inf, stride)


def profile_interval(
    restrictor: Restrictor, index: int, estimate: float, scale: float, alpha: float, least: float
) -> tuple[float, float]:
    """The interval for the parameter at a flat index. An end that cannot be found is NaN.

    `scale` is about a standard error. An infinite estimate is its own end of the interval, and one
    that is NaN because it can diverge either way has no finite end.
    """
    if np.isnan(estimate):
        return -np.inf, np.inf
    profile, level = _Profile(restrictor, index), float(ndtri(1 - alpha / 2))

    def end(side: int) -> float:
        if estimate == side * np.inf:
            return estimate
        try:
            inside = float(restrictor.full.params[index])
            if np.isinf(estimate):
                candidates = np.sign(estimate) * scale * 2.0 ** np.arange(_MAX_PROBES)
                inside = next(value for value in candidates if profile.root(value) < level)
            if side < 0 and np.isfinite(least):
                # A hair above the bound, where the covariances still have room.
                near = least + 1e-6 * scale
                if inside <= near:
                    return least
                return profile.descend(inside, near, level) or least
            return profile.crossing(inside, side * level * scale, level)
        except (_NoFit, StopIteration):
            return np.nan

    return end(-1), end(1)
