"""A user's `bounds`: limits that an estimate may reach."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.geometry.base import Geometry
from brjax.core.geometry.boundary import Bounded
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.intervals import Intervals
from brjax.numerics.status import Status, code

Pair: TypeAlias = Sequence[ArrayLike | None]
Bounds: TypeAlias = Pair | Mapping[str, Pair] | Mapping[int, Pair] | None


class Bound(NamedTuple):
    """The limits of one entry of the parameters."""

    key: str | int | None
    """None stands for all parameters."""
    lower: tuple[float, ...]
    upper: tuple[float, ...]


def read_bounds(bounds: object) -> tuple[Bound, ...]:
    if bounds is None:
        return ()
    pairs = bounds.items() if isinstance(bounds, Mapping) else [(None, bounds)]
    return tuple(_read_pair(key, pair) for key, pair in pairs)


_is_none = np.vectorize(lambda end: end is None, otypes=[bool])


def _read_pair(key: str | int | None, pair: Any) -> Bound:
    label = "`bounds`" if key is None else f"`bounds[{key!r}]`"
    try:
        given = zip(pair, (-np.inf, np.inf), strict=True)
        ends = [np.where(_is_none(end), absent, end).astype(float) for end, absent in given]
        lower, upper = (tuple(end.ravel().tolist()) for end in np.broadcast_arrays(*ends))
    except (TypeError, ValueError):
        raise ValueError(
            f"{label} must be a pair (lower, upper) of numbers, with None for no limit, "
            f"not {pair!r}."
        ) from None
    if not np.all(np.less(lower, upper)):
        raise ValueError(f"{label} must have its lower limit below its upper, not {pair!r}.")
    return Bound(key, lower, upper)


def within(bounds: tuple[Bound, ...], geometry: Geometry, start: Array) -> Geometry:
    """The geometry, whose working coordinates are the parameters, with the bounds."""
    lower, upper = np.full(geometry.size, -np.inf), np.full(geometry.size, np.inf)
    for bound in bounds:
        everything = np.ones(geometry.size, bool)
        mask = everything if bound.key is None else geometry.select((bound.key,), "bounds")
        if len(bound.lower) not in (1, mask.sum()):
            raise ValueError(
                f"`bounds` has {len(bound.lower)} limits for the {mask.sum()} of {bound.key!r}."
            )
        lower[mask] = np.maximum(lower[mask], bound.lower)
        upper[mask] = np.minimum(upper[mask], bound.upper)
    if not np.isfinite([lower, upper]).any():
        return geometry
    if not np.all(lower < upper):
        raise ValueError(f"`bounds` leaves no room for parameter {np.argmin(lower < upper)}.")
    if geometry.size > DENSE_LIMIT:
        raise ValueError(f"A model with `bounds` takes at most {DENSE_LIMIT} parameters.")
    cone, is_compact = Intervals.of(lower, upper, start), bool(np.isfinite([lower, upper]).all())
    return _Within(geometry.space, geometry.template, cone=cone, is_compact=is_compact)


@dataclass(frozen=True, kw_only=True)
class _Within(Bounded):
    is_compact: bool

    def failure(self, status: Array, maximises: bool) -> Array:
        """Without a root, steps wander beside a limit, and rounding decides how they end."""
        if maximises:
            is_false = (status == Status.DIVERGED.value) & self.is_compact
            return jnp.where(is_false, code(Status.SINGULAR), status)
        ends = np.array([Status.DIVERGED, Status.OUT_OF_RANGE, Status.SINGULAR], np.int32)
        return jnp.where(jnp.any(status == ends), code(Status.STALLED), status)
