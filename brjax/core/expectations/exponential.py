"""Expectations in a full exponential family, from k + 1 responses for k predictors.

There each derivative f(y) of ℓ is affine in the score: f(y) = E f + Σ B_c ℓ_c(y), and its values
at any k + 1 responses give E f and B. The information is i_ab = −E ℓ_ab, the covariance of ℓ_ab
and ℓ_t is K_{ab|t} = Σ B_c i_ct, and since the score's mean is always zero,
K_{t|ab} = −E ℓ_tab − K_{ta|b} − K_{tb|a}.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Density
from brjax.core.expectations import moments
from brjax.core.expectations.moments import Points
from brjax.core.expectations.rules import Rule, generic_direction
from brjax.core.expectations.table import Table, adaptive_sums, stacked
from brjax.core.keys import as_key
from brjax.core.spaces.base import Space, Units
from brjax.numerics import trees
from brjax.numerics.partials import partials
from brjax.numerics.types import PyTree, Scalar
from brjax.numerics.vectorised import vectorised

Index = tuple[int, ...]

_OFFSETS = (1, -1, 2, -2, 3.3, -3.3, 0.4)
"""Of the other responses from the observed one, in units of `spacing`."""
_MOVE = 0.25
"""To a second value of η for the checks, in one unit's standard deviations."""


def spacing(density: Density, y: Array, weights: Array | None) -> Array | float:
    """For a continuous response, on its line. One a thousand times too long or short will do."""
    if density.support != "real":
        return 0.5
    used = None if weights is None else weights != 0
    centre = y.mean(where=used)
    spread = abs(y - centre).mean(where=used)
    return jax.lax.stop_gradient(jnp.where(spread > 0, spread, jnp.maximum(abs(centre), 1)))


class FewPoints:
    """One unit's derivatives of ℓ at its observed response and k others."""

    def __init__(
        self, density: Density, eta: Array, datum: PyTree, gap: Scalar, order: int
    ) -> None:
        self._density, self._eta, (self._y, self._x), self._gap = density, eta, datum, gap
        self._axes = range(len(eta))
        self._responses = [self._y, *map(self._other, self._axes)]
        self._at = trees.stored([self._expand(response, order) for response in self._responses])
        scores = [[own[a,] - self._at[0][a,] for a in self._axes] for own in self._at[1:]]
        self._inverse = trees.stored(_inverse(scores))
        pairs = product(self._axes, repeat=2)
        self._information = {pair: -self._mean(self._values(*pair)) for pair in pairs}
        direction = generic_direction(eta)
        moves = _MOVE * direction / np.linalg.norm(direction)
        self._moved = tuple(
            eta[a] + moves[a] * jax.lax.rsqrt(self._information[a, a]) for a in self._axes
        )

    def derivatives(self) -> dict[tuple[int, int], dict[Index, Array]]:
        """K's at η₀ = η, by their orders in η and η₀. They need an `order` of 3."""
        axes, information = self._axes, self._information
        found: Any = {(1, 0): {(a,): 0 * self._eta[a] for a in axes}, (1, 1): information}
        found[2, 1] = mixed = {}
        for a, b in combinations_with_replacement(axes, 2):
            slopes = self._slopes(self._values(a, b))
            for t in axes:
                mixed[a, b, t] = mixed[b, a, t] = sum(slopes[c] * information[c, t] for c in axes)
        found[1, 2] = {
            (t, a, b): -self._mean(self._values(t, a, b)) - mixed[t, a, b] - mixed[t, b, a]
            for t, a, b in product(axes, repeat=3)
        }
        return found

    def is_affine(self) -> Array:
        """Whether ℓ's change over a move of η is affine in the score, at a few more responses."""
        changes = list(map(self._change, self._responses))
        mean, slopes = self._mean(changes), self._slopes(changes)
        further = [self._other(len(self._eta) + j) for j in range(3)]
        passed = jnp.isfinite(mean)
        for response in further + [0 * self._y] * (self._density.support == "counts"):
            at, change = self._expand(response, 1), self._change(response)
            error = change - mean - sum(slopes[c] * at[c,] for c in self._axes)
            passed &= (abs(error) < 1e-7 * (1 + abs(change))) | (at[()] == -jnp.inf)
        return passed

    def agrees_with(self, rule: Rule) -> Array:
        """Whether the general rule finds a mass of 1, and the same change in K over a move of η."""

        def expand(response: Array) -> moments.Expansion:
            height = self._height(tuple(self._eta), response)
            return height, [self._height(self._moved, response) - height], None

        def over(points: Points) -> moments.WeightedSums:
            return moments.moments_in_one_loop(points, vectorised(expand), 1, 2)

        expected = self._mean(list(map(vectorised(self._change), self._responses)))
        place = partial(rule.locate, self._eta, self._y, self._x, as_key())
        sums = adaptive_sums(rule, over, 1, 2, place, self._eta, self._y, self._x)
        error = abs(sums.scores[0,] / sums.scores[()] - expected)
        return sums.need_no_refining & (error < 1e-4 * abs(expected) + 2e-6)

    def _other(self, j: int) -> Array:
        density, y = self._density, jax.lax.stop_gradient(self._y)
        if density.support == "counts":
            return y + (j + 1) * jnp.floor(jnp.sqrt(abs(y) + 1)).astype(y.dtype)
        shift = _OFFSETS[j] * self._gap
        if density.support == "real":
            return y + shift
        scaled = y * jnp.exp(shift)
        return scaled if density.support == "positive" else scaled / (1 - y + scaled)

    def _height(self, eta: tuple[Array, ...], response: Array) -> Array:
        return self._density.of_entries(eta, response, self._x)

    def _expand(self, response: Array, order: int) -> dict[Index, Array]:
        return partials(partial(self._height, response=response), tuple(self._eta), order)

    def _values(self, *index: int) -> list[Array]:
        return [own[tuple(sorted(index))] for own in self._at]

    def _slopes(self, values: Sequence[Array]) -> list[Any]:
        changes = [value - values[0] for value in values[1:]]
        return [sum(map(jnp.multiply, row, changes)) for row in self._inverse]

    def _mean(self, values: Sequence[Array]) -> Array:
        slopes = self._slopes(values)
        return values[0] - sum(slopes[c] * self._at[0][c,] for c in self._axes)

    def _change(self, response: Array) -> Array:
        return self._height(self._moved, response) - self._height(tuple(self._eta), response)


class ExponentialTable(Table):
    """Each datum is y and x."""

    def __init__(self, space: Space, units: Units, density: Density, gap: Scalar) -> None:
        self.space, self.units, self._density, self._gap = space, units, density, gap

    def _tensor(self, first: int, second: int) -> Array:
        return stacked(
            trees.stored(self._tabulated[first, second]), len(self.units.eta), first + second
        )

    @cached_property
    def _tabulated(self) -> Any:
        """Those that go unused are never computed."""

        def of_unit(eta: Array, datum: PyTree) -> PyTree:
            return FewPoints(self._density, eta, datum, self._gap, 3).derivatives()

        return self.space.each(vectorised(of_unit), self.units)


def _determinant(rows: list[list[Array]]) -> Any:
    if not rows:
        return 1.0
    return sum((-1) ** j * own * _determinant(_minor(rows, 0, j)) for j, own in enumerate(rows[0]))


def _minor(rows: list[list[Array]], i: int, j: int) -> list[list[Array]]:
    return [row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]]


def _inverse(rows: list[list[Array]]) -> list[list[Array]]:
    """By cofactors, which needs no pivoting and keeps each entry apart."""
    share, axes = 1 / _determinant(rows), range(len(rows))
    return [
        [(-1) ** (i + j) * share * _determinant(_minor(rows, j, i)) for j in axes] for i in axes
    ]
