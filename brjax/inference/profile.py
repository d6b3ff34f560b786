"""Profile-likelihood intervals."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from brjax.inference.restricted import Restricted
from brjax.inference.restrictor import Restrictor

_MAX_PROBES = 80
_CLOSE_ENOUGH = 1e-7
"""The search for an interval's end stops once its statistic is this near the critical value."""


def brentq(*arguments: Any, **options: Any) -> float:
    from scipy import optimize  # slow to import, and most fits never need it

    return optimize.brentq(*arguments, **options)


class NoFit(Exception):
    """The fit at a value failed."""


class LikelihoodRoot:
    """One parameter's likelihood root. Each fit starts from that at the nearest value tried."""

    def __init__(self, restrictor: Restrictor, index: int) -> None:
        self._restrictor, self._index = restrictor, index
        self.maximum = restrictor.full.params
        self._tried: dict[float, np.ndarray] = {}
        is_attained = restrictor.full.status == 0
        self._roots = {float(self.maximum[index]): 0.0} if is_attained else {}

    def fit(self, value: float) -> Restricted:
        nearest = min(self._tried, key=lambda tried: abs(tried - value), default=None)
        near = None if nearest is None else self._tried[nearest]
        fit = self._restrictor.fit([self._index], value, near)
        if not fit.found:
            raise NoFit
        if fit.status == 0:
            self._tried[value] = fit.params
        return fit

    def root(self, value: float) -> float:
        if value not in self._roots:  # a search asks again for the ends of its bracket
            fall = self._restrictor.full.objective - self.fit(value).objective
            self._roots[value] = float(np.sqrt(max(2 * fall, 0)))
        return self._roots[value]

    def signed(self, value: float) -> float:
        return float(np.sign(self.maximum[self._index] - value)) * self.root(value)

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


def crossing(
    function: Callable[[float], float], level: float, inside: float, stride: float
) -> float:
    """Return where a function first reaches the level, going out from a value below it.

    Each step is twice as long as the last, until one passes the level. But if the first step falls
    only a little short, the second goes just beyond where a straight line would reach the level.
    """

    @cache
    def excess(value: float) -> float:
        difference = function(value) - level
        return 0.0 if abs(difference) < _CLOSE_ENOUGH else difference  # a zero ends Brent's search

    growth = 2.0
    for probe in range(_MAX_PROBES):
        try:
            if (missing := -excess(inside + stride)) > 0:
                gain = -missing - excess(inside) if probe == 0 else 0
                inside += stride
                stride *= 1.5 * missing / gain + 1e-3 if 4 * missing < gain else growth
                continue
        except NoFit:
            if inside + stride * 2**-30 == inside:
                break
            stride, growth = stride / 2, 1.0
            continue
        return brentq(excess, inside, inside + stride, xtol=1e-9 * abs(stride))
    if growth == 1:
        raise NoFit
    return np.copysign(np.inf, stride)


def solve_decreasing(
    function: Callable[[float], float], level: float, start: float, scale: float
) -> float:
    """Where a decreasing function has the level, or NaN. It is about −1 a `scale` steep."""
    try:
        side = 1 if function(start) > level else -1
        return crossing(
            lambda at: -side * function(at),
            -side * level,
            start,
            side * scale * max(abs(level), 0.5),
        )
    except NoFit:
        return np.nan


class Edge(NamedTuple):
    """Where a coefficient's range ends, and a value just inside that."""

    limit: float
    inside: float


def profile_interval(
    restrictor: Restrictor,
    index: int,
    estimate: float,
    scale: float,
    level: float,
    least: float,
    edges: dict[int, Edge],
) -> tuple[float, float]:
    """Where the likelihood root of the parameter at a flat index has the `level`, or else NaN.

    `scale` is about a standard error. An infinite estimate is its own end of the interval, and one
    that is NaN because it can diverge either way has no finite end. `least` is a variance's lower
    bound, and `edges` has a coefficient's under −1 and 1.
    """
    if np.isnan(estimate):
        return -np.inf, np.inf
    profile = LikelihoodRoot(restrictor, index)

    def end(side: int) -> float:
        if estimate == side * np.inf:
            return estimate
        try:
            inside = float(restrictor.full.params[index])
            if np.isinf(estimate):
                candidates = np.sign(estimate) * scale * 2.0 ** np.arange(_MAX_PROBES)
                inside = next(value for value in candidates if profile.root(value) < level)
            if side < 0 and np.isfinite(least):
                # Just above the bound, where the covariances still have room.
                near = least + 1e-6 * scale
                if inside <= near:
                    return least
                return profile.descend(inside, near, level) or least
            if (edge := edges.get(side)) and (
                side * (edge.inside - inside) <= 0 or profile.root(edge.inside) < level
            ):
                return edge.limit
            return crossing(profile.root, level, inside, side * level * scale)
        except (NoFit, StopIteration):
            return np.nan

    return end(-1), end(1)
