"""The distribution of censoring times, which expectations and draws need."""

from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from brjax.numerics.types import AnyArray

_ATOMS = 32
_TIED = 1.5e-8


class Censoring(eqx.Module):
    """A discrete distribution. An infinite time stands for no censoring."""

    times: AnyArray
    cumulative: AnyArray
    atoms: Any
    masses: AnyArray
    """For expectations: the times themselves, or if there are over 32, the means of 32 bins."""

    @classmethod
    def of(cls, times: ArrayLike, probabilities: ArrayLike) -> "Censoring":
        times, masses = np.asarray(times, float), np.asarray(probabilities, float)
        if times.ndim != 1 or times.shape != masses.shape or np.isnan(times).any():
            raise ValueError("`censoring` must be two vectors: the times and their probabilities.")
        if not (np.all(masses >= 0) and abs(masses.sum() - 1) < 1e-6):
            raise ValueError("The probabilities in `censoring` must be at least 0, and sum to 1.")
        times, places = np.unique(times[masses > 0], return_inverse=True)
        masses = np.bincount(places, masses[masses > 0]) / masses.sum()
        atoms, weights = times, masses
        if len(times) > _ATOMS:
            # Bins are narrow in both tails. Each infinite time has a bin of its own.
            angle = np.arccos(1 - 2 * np.clip(np.cumsum(masses) - masses / 2, 0, 1)) / np.pi
            bins = np.where(np.isfinite(times), np.floor(angle * (_ATOMS - 2)), times)
            bins = np.unique(bins, return_inverse=True)[1]
            weights = np.bincount(bins, masses)
            atoms = np.bincount(bins, masses * times) / weights
        # A few sizes, so that similar data share a compiled program.
        padded = [
            (np.pad(t, (0, extra), "edge"), np.pad(m, (0, extra)))
            for t, m in ((times, masses), (atoms, weights))
            for extra in [2 ** (len(t) - 1).bit_length() - len(t)]
        ]
        return cls(padded[0][0], np.cumsum(padded[0][1]), *padded[1])


def time_ranks(times: AnyArray) -> AnyArray:
    """From 0, and equal for times that differ only by rounding, as exit − entry can."""
    xp = times.__array_namespace__()
    order = xp.argsort(times)
    ordered = times[order]
    # Dates are large beside their differences, so a time's size is at most the times' range.
    sizes = xp.minimum(abs(ordered[1:]), ordered[-1] - ordered[0])
    slack = _TIED * sizes + 4 * xp.finfo(times.dtype).eps * abs(ordered[len(times) // 2])
    ranks = xp.cumulative_sum(ordered[1:] - ordered[:-1] > slack, include_initial=True)
    return ranks[xp.argsort(order)]


def kaplan_meier(
    times: np.ndarray, events: np.ndarray, weights: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """The censoring times' distribution. `sign` is 1 for right censoring, and −1 for left."""
    _, firsts, places = np.unique(time_ranks(sign * times), return_index=True, return_inverse=True)
    distinct = sign * times[firsts]
    total = np.bincount(places, weights)
    censored = np.bincount(places, weights * (1 - events))
    # An event at a censoring time comes first, and so is no longer at risk of being censored.
    at_risk = np.cumsum(total[::-1])[::-1] - (total - censored)
    left = np.cumprod(1 - censored / np.maximum(at_risk, 1e-300))
    return sign * np.append(distinct, np.inf), np.maximum(-np.diff(left, prepend=1, append=0), 0)
