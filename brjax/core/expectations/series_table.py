"""K's derivatives for a series, as means over simulated series.

Write u and h for the first two derivatives of one time's term of ℓ, and U for the sum of all
earlier u. Each u has mean zero given the past, so with sums over time

    K_{r|s}  = Σ E u_r u_s,
    K_{rs|t} = Σ E h_rs u_t + C_{t,rs},   where C_{t,rs} = Σ Cov(U_t, h_rs),
    K_{t|rs} = Σ E u_t (h_rs + u_r u_s) − C_{r,st} − C_{s,rt}.

Moments of the whole series' score would give the same, with an error √n times as large.
"""

from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.expectations import sampling
from brjax.core.expectations.recursion import Recursion
from brjax.core.expectations.table import Table
from brjax.core.spaces.base import Space, Units
from brjax.numerics import trees
from brjax.numerics.implicit import frozen
from brjax.numerics.types import PyTree


class _Series(NamedTuple):
    """One simulated series, so far."""

    drawn_state: PyTree
    """Its state at the anchor, where it is drawn."""
    state: PyTree
    slopes: PyTree
    curvatures: PyTree
    """Its state at η, and the derivatives of that state's real parts, on the last axes."""
    score: Array
    log_weight: Array
    """The ratio of its densities at η and at the anchor."""


class _Moments(NamedTuple):
    score: Array
    squares: Array
    curvature: Array
    cubes: Array
    same_time: Array
    """E u_t h_rs."""
    earlier: Array
    """C_{t,rs}."""
    faults: Array
    """The number of densities without mass 1."""


class SeriesTable(Table):
    """A `Table` whose expectations are over whole simulated series."""

    def __init__(
        self,
        space: Space,
        units: Units,
        recursion: Recursion,
        key: Array,
        anchor: Array,
        draws: int,
    ) -> None:
        """`anchor` is the η at which the series are drawn."""
        self.space, self.units = space, units
        self._recursion, self._key, self._draws = recursion, key, draws
        self._anchor = frozen(anchor)

    @property
    def is_accurate(self) -> Array:
        found = self._moments
        # Draws can show only a gross failure of E h = −E u², as from a kink.
        is_regular = abs(jnp.diagonal(found.curvature)) >= jnp.diagonal(found.squares) / 10
        return (found.faults == 0) & jnp.all(is_regular)

    def _tensor(self, first: int, second: int) -> Array:
        found = self._moments
        crossed = found.earlier.transpose(1, 0, 2) + found.earlier.transpose(1, 2, 0)
        tensors = {
            (1, 0): found.score,
            (1, 1): found.squares,
            (2, 1): (found.same_time + found.earlier).transpose(1, 2, 0),
            (1, 2): found.same_time + found.cubes - crossed,
        }
        return tensors[first, second][..., None]

    @cached_property
    def _moments(self) -> _Moments:
        recursion, eta = self._recursion, self.units.eta
        y, x = trees.take(self.units.data, 0)

        @jax.checkpoint
        def advance(
            carried: tuple[_Series, _Moments], now: tuple[PyTree, ...]
        ) -> tuple[tuple[_Series, _Moments], None]:
            every, total = carried
            key, like, x = now
            noise = sampling.random_inputs(recursion.step, key, self._draws, eta.dtype)
            moved, u, h, is_normalised = jax.vmap(
                lambda series, own: self._extend(series, like, x, own), (-1, 0), -1
            )(every, noise)
            found = _means(jax.nn.softmax(moved.log_weight), every.score, u, h, is_normalised)
            return (moved, jax.tree.map(jnp.add, total, found)), None

        first = self._begin(*trees.take((y, x), 0))
        every = jax.tree.map(lambda a: jnp.repeat(a[..., None], self._draws, -1), first)
        zeros = _Moments(
            *(jnp.zeros((len(eta),) * rank, eta.dtype) for rank in (1, 2, 2, 3, 3, 3, 0))
        )
        keys = jax.random.split(self._key, recursion.length)
        return jax.lax.scan(advance, (every, zeros), (keys, frozen(y), x))[0][1]

    def _begin(self, y: PyTree, x: PyTree) -> _Series:
        def state_at(eta: Array) -> PyTree:
            return self._recursion.first_state(eta, y, x)

        def real_part(eta: Array) -> PyTree:
            return self._moving(state_at(eta))

        eta = self.units.eta
        slopes = jax.jacfwd(real_part)
        expansion = state_at(eta), slopes(eta), jax.jacfwd(slopes)(eta)
        return _Series(frozen(state_at(self._anchor)), *expansion, 0 * eta, 0 * eta[0])

    def _moving(self, state: PyTree) -> PyTree:
        return eqx.filter(state, eqx.is_inexact_array)

    def _extend(self, series: _Series, like: PyTree, x: PyTree, noise: Array) -> tuple[PyTree, ...]:
        """The series with one more value; that value's u and h; and the check on its mass."""
        recursion, anchor, eta = self._recursion, self._anchor, self.units.eta
        past = frozen((series.drawn_state, x))
        y, is_normalised = frozen(
            recursion.draw_next(anchor, like, *past, noise, sampling.quick_draw)
        )

        def step(move: Array) -> tuple[Array, PyTree]:
            # The state's Taylor polynomial has the same first two derivatives as the state.
            real = jax.tree.map(
                lambda value, slope, curvature: (
                    value + jnp.sum((slope + jnp.sum(curvature * move, -1) / 2) * move, -1)
                ),
                self._moving(series.state),
                series.slopes,
                series.curvatures,
            )
            state = eqx.combine(real, series.state)
            height = recursion.step.log_density(eta + move, y, (state, x))
            return height, self._moving(recursion.next_state(eta + move, y, state, x))

        zero = jnp.zeros_like(eta)
        (u, slopes), (h, curvatures) = jax.jacfwd(step)(zero), jax.jacfwd(jax.jacfwd(step))(zero)
        ratio = recursion.step.log_density(eta, y, (series.state, x))
        ratio -= frozen(recursion.step.log_density(anchor, y, past))
        moved = _Series(
            frozen(recursion.next_state(anchor, y, *past)),
            recursion.next_state(eta, y, series.state, x),
            slopes,
            curvatures,
            series.score + u,
            series.log_weight + ratio,
        )
        return moved, u, h, is_normalised


def _means(weights: Array, earlier: Array, u: Array, h: Array, is_normalised: Array) -> _Moments:
    """One time's terms. The last axis runs over the series."""
    weighted, squares = weights * u, u[:, None] * u
    curvature = jnp.sum(weights * h, -1)
    centred = weights * (earlier - jnp.sum(weights * earlier, -1, keepdims=True))
    return _Moments(
        score=weighted.sum(-1),
        squares=jnp.sum(weights * squares, -1),
        curvature=curvature,
        cubes=jnp.einsum("ti,rsi->trs", weighted, squares),
        same_time=jnp.einsum("ti,rsi->trs", weighted, h - curvature[..., None]),
        earlier=jnp.einsum("ti,rsi->trs", centred, h),
        faults=jnp.sum(~is_normalised, dtype=weights.dtype),
    )
