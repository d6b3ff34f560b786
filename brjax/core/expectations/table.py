"""The derivatives of K(η, η₀), the expected log-likelihood, from which all expectations follow.

Terms are written as in a textbook. `{"t|rs": 1}` is K differentiated along t in η, and along r and
s in η₀, at η₀ = η. Their letters fill a form's slots in the order t, r, s.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement
from brjax.core.expectations import moments
from brjax.core.expectations.moments import (
    Points,
    WeightedSums,
    mass_tolerance,
    relative_tolerance,
)
from brjax.core.expectations.rules import Rule, Summing, generic_direction
from brjax.core.spaces.base import Form, Space, Units, contraction
from brjax.core.spaces.sums import Sums, along
from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, differentiate_as, frozen
from brjax.numerics.types import PyTree
from brjax.numerics.vectorised import vectorised

Terms = dict[str, float]

FEW_PREDICTORS = 4
"""Up to so many, all of a unit's derivatives are worked out and kept."""
_POINTS_TOGETHER = 2**19


def in_chunks(units: Units, points_each: int) -> Units:
    chunk = max(1, _POINTS_TOGETHER // points_each)
    return units._replace(chunk=chunk if trees.length(units.data) > chunk else None)


def stacked(entries: dict[tuple[int, ...], Array], size: int, rank: int) -> Array:
    """The entries as one array, with their own axes last."""
    flat = jnp.stack([entries[index] for index in np.ndindex((size,) * rank)])
    return flat.reshape((size,) * rank + flat.shape[1:])


def adaptive_sums(
    rule: Rule,
    over: Callable[[Points], WeightedSums],
    size: int,
    order: int,
    place: Callable[[], tuple[PyTree, Points]],
    *unit: PyTree,
) -> WeightedSums:
    """By the rule's quick points for (η, y, x), or by its full set if those do not serve."""
    summing = Summing(over, partial(moments.no_moments, size=size, order=order))
    if (quick := rule.quick_sums(summing, *frozen(unit))) is None:
        return rule.sums(summing, place())
    poor = ~quick.need_no_refining
    return jax.lax.cond(
        any_in_batch(poor),
        lambda: trees.select(poor, rule.sums(summing, place()), quick),
        lambda: quick,
    )


class Table(Sums[Terms]):
    """Differentiates a function `K(η, η₀, datum)`."""

    def __init__(self, space: Space, units: Units, expected_loglik: Callable[..., Array]) -> None:
        self.space, self.units, self.expected_loglik = space, units, expected_loglik
        self._tensors: dict[tuple[int, int], Array | None] = {}

    @property
    def function_units(self) -> Units:
        """With the data that `expected_loglik` takes."""
        return self.units

    @property
    def is_accurate(self) -> Array:
        """Whether each unit's rule passed its checks."""
        return jnp.ones((), bool)

    def form(self, terms: Terms) -> tuple[Form, Units]:
        parts: list[Any] = [(*name.split("|"), factor) for name, factor in terms.items()]
        slots = "".join(letter for letter in "trs" if letter in next(iter(terms)))
        tensors = [self._tensor(len(first), len(second)) for first, second, _ in parts]
        if tensors[0] is not None:
            total = sum(
                factor * jnp.einsum(f"{first}{second}i->i{slots}", tensor)
                for (first, second, factor), tensor in zip(parts, tensors, strict=True)
            )
            return contraction, self.units._replace(data=total, chunk=None)

        def form(eta: Array, datum: PyTree, *directions: Array) -> Any:
            named = dict(zip(slots, directions, strict=True))
            return sum(
                factor
                * self._along(len(first), eta, datum, *map(named.__getitem__, first + second))
                for first, second, factor in parts
            )

        return form, self.function_units

    def _tensor(self, first: int, second: int) -> Array | None:
        """Each unit's derivatives of these orders, on the last axis; None if they are too many."""
        if (first, second) not in self._tensors:
            found = self.space.tensor(partial(self._along, first), self.units, first + second)
            self._tensors[first, second] = found
        return self._tensors[first, second]

    def _along(self, first: int, eta: Array, datum: PyTree, *directions: Array) -> Array:
        def in_first(truth: Array) -> Array:
            return along(lambda at: self.expected_loglik(at, truth, datum), directions[:first])(eta)

        return along(in_first, directions[first:])(eta)


class RuleTable(Table):
    """K as a sum over each unit's points, which are held fixed under differentiation.

    Units are taken a few at a time, so that the points of all are never in memory together.
    """

    def __init__(
        self, space: Space, units: Units, rule: Rule, order: int, expand: Callable[..., Any]
    ) -> None:
        """Each datum is y, x, a key and the η at which to place the points."""
        self._rule, self._order, self._expand = rule, order, expand
        self._size = len(units.eta)
        super().__init__(space, in_chunks(units, rule.size), self._sum_over_points)

    @cached_property
    def function_units(self) -> Units:
        """With their points, unless those are so many that they are placed chunk by chunk."""
        units = self.units
        if units.chunk is not None:
            return units
        return units._replace(data=self.space.each(self._place, units))

    @property
    def is_accurate(self) -> Array:
        found = self._tabulated[1] if self._size <= FEW_PREDICTORS else self._along_one_direction()
        dtype, weights = self.units.eta.dtype, self.units.weights
        passed = found.relative_error < relative_tolerance(dtype)
        if self._rule.has_unit_mass:
            passed &= found.mass_error < mass_tolerance(dtype)
        return jnp.all(passed if weights is None else passed | (weights == 0)) & self._is_regular(
            found
        )

    def _is_regular(self, found: WeightedSums) -> Array | bool:
        """Whether E ℓ″ = −E ℓ′². A kink in the parameters breaks it, as may a moving support."""
        if not found.curvatures or self._rule.density.agreement is not Agreement.CLAIMED:
            return True
        weights = 1 if self.units.weights is None else self.units.weights
        axes = [index[0] for index in found.scores if len(index) == 1]
        squares, curvatures = (
            jnp.stack(
                [jnp.where(weights == 0, 0, weights * sums[a, a] / found.scores[()]) for a in axes]
            ).sum(1)
            for sums in (found.scores, found.curvatures)
        )
        if self._rule.is_random:  # draws can show only a gross failure
            return ~jnp.any(abs(curvatures) < squares / 10)
        tolerance = 10 * relative_tolerance(squares.dtype)
        return ~jnp.any(
            abs(squares + curvatures) > tolerance * squares + jnp.finfo(squares.dtype).eps
        )

    def _tensor(self, first: int, second: int) -> Array | None:
        if self._size > FEW_PREDICTORS:
            return None
        if first + second > self._order:  # the method did not declare it
            self._order = first + second
            vars(self).pop("_tabulated", None)
        return jnp.moveaxis(self._tabulated[0][first, second], 0, -1)

    @cached_property
    def _tabulated(self) -> tuple[PyTree, WeightedSums]:
        return self.space.each(self._moments, self.units)

    def _moments(self, eta: Array, datum: PyTree) -> tuple[PyTree, WeightedSums]:
        rule, size, order, expand = self._rule, self._size, self._order, self._expand
        y, x, key, anchor = datum
        place = frozen(close(lambda: rule.locate(anchor, y, x, key)))
        response = trees.zeros(
            jax.eval_shape(lambda: trees.take(rule.points(place()).responses, 0))
        )
        height = close(lambda at, y: rule.density.of_entries(at, y, x), tuple(eta), response)

        def fast(points: Points) -> WeightedSums:
            fixed, at = frozen((height, eta))
            one = vectorised(
                lambda response: expand(lambda e: fixed(tuple(e), response), at, order)
            )
            return moments.moments_in_one_loop(points, one, size, order)

        def differentiable(height: Any, eta: Array, place: Any) -> Any:
            def one(response: PyTree) -> moments.Expansion:
                return moments.expand_at_once(lambda at: height(tuple(at), response), eta, order)

            points = moments.for_differentiation(rule.finest_points(place()), height, tuple(eta))
            return moments.derivatives_over(points, jax.vmap(one, out_axes=-1)(points.responses))

        found = adaptive_sums(rule, fast, size, order, place, eta, y, x)
        values = {key: stacked(own, size, sum(key)) for key, own in found.derivatives().items()}
        return differentiate_as(values, differentiable, height, eta, place, recomputes=True), found

    def _place(self, eta: Array, datum: PyTree) -> tuple[PyTree, Points]:
        y, x, key, anchor = frozen(datum)
        points = self._rule.points(self._rule.locate(anchor, y, x, key))
        density = self._rule.density
        _, unfrozen_x, _, _ = datum
        return unfrozen_x, moments.for_differentiation(
            points, lambda at, response: density.log_density(at, response, x), anchor
        )

    def _points(self, eta: Array, datum: PyTree) -> tuple[PyTree, Points]:
        return datum if self.units.chunk is None else self._place(eta, datum)

    def _sum_over_points(self, eta: Array, truth: Array, datum: PyTree) -> Array:
        x, points = self._points(eta, datum)
        heights = jax.vmap(self._rule.density.log_density, (None, 0, None))
        at_eta, at_truth = (heights(at, points.responses, x) for at in (eta, truth))
        return moments.expected_loglik(at_eta, at_truth, points.log_weights)

    def _along_one_direction(self) -> WeightedSums:
        """With many predictors, the checks are on the derivatives in one direction."""

        def of_unit(eta: Array, datum: PyTree) -> WeightedSums:
            (x, points), direction = self._points(eta, datum), generic_direction(eta)

            def one(response: PyTree) -> moments.Expansion:
                height = partial(self._rule.density.log_density, y=response, x=x)
                return moments.expand_by_entries(
                    lambda move: height(eta + move[0] * direction),
                    jnp.zeros_like(eta[:1]),
                    self._order,
                )

            return moments.moments_over(points, one, 1, self._order)

        units = frozen(self.function_units)
        return self.space.each(of_unit, units)
