"""The derivatives of K(η, η₀), the expected log-likelihood, from which all expectations follow.

Terms are written as in a textbook. `{"t|rs": 1}` is K differentiated along t in η, and along r and
s in η₀, at η₀ = η. Their letters fill a form's slots in the order t, r, s.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Agreement, Density
from brjax.core.expectations import moments
from brjax.core.expectations.moments import (
    Derivatives,
    Moments,
    Points,
    WeightedSums,
    relative_tolerance,
)
from brjax.core.expectations.rules import Rule, generic_direction
from brjax.core.expectations.tabulation import (
    Tabulated,
    interpolated,
    tabulate,
    unit_by_unit,
    units_last,
)
from brjax.core.spaces.base import FEW_PREDICTORS, Form, Space, Units, contraction, each_unit
from brjax.core.spaces.sums import Sums, along
from brjax.numerics import trees
from brjax.numerics.implicit import close, differentiate_as, frozen
from brjax.numerics.types import PyTree

Terms = dict[str, float]

_POINTS_TOGETHER = 2**19


def in_chunks(units: Units, points_each: int) -> Units:
    chunk = max(1, _POINTS_TOGETHER // points_each)
    return units._replace(chunk=chunk if trees.length(units.data) > chunk else None)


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


class InterpolatedTable(Table):
    """K in a closed form that is a long sum, where units differ through one predictor alone."""

    def __init__(
        self,
        space: Space,
        units: Units,
        expected_loglik: Callable[..., Array],
        density: Density,
        order: int,
    ) -> None:
        super().__init__(space, units, expected_loglik)
        self._density, self._orders = density, [(1, 1), (1, 2), (2, 1)][: 3 if order > 2 else 1]

    def _tensor(self, first: int, second: int) -> Array | None:
        if (first, second) in self._orders:
            return self._interpolated[first, second]
        return super()._tensor(first, second)

    @cached_property
    def _interpolated(self) -> Derivatives:
        def at_unit(eta: Array, datum: PyTree) -> Tabulated:
            derivatives = {}
            for first, second in self._orders:
                function = self.expected_loglik
                for argument in [0] * first + [1] * second:
                    function = jax.jacfwd(function, argument)
                derivatives[first, second] = function(eta, eta, datum)
            return Tabulated(derivatives, jnp.ones((), bool))

        def at_each(eta: Array, data: PyTree) -> Derivatives:
            units = Units(eta, data, None, self.units.chunk)
            return unit_by_unit(at_unit, self.space, units).derivatives

        found = interpolated(at_unit, frozen(self.units), self._density).derivatives
        return differentiate_as(found, at_each, self.units.eta, self.units.data, recomputes=True)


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
        tabulated = self._tabulated if self._size <= FEW_PREDICTORS else self._along_one_direction()
        return tabulated.passed & self._is_regular(tabulated.derivatives)

    def _is_regular(self, derivatives: Derivatives) -> Array | bool:
        """Whether E ℓ″ = −E ℓ′². A kink in the parameters breaks it, as may a moving support."""
        if (2, 0) not in derivatives or self._rule.density.agreement is not Agreement.CLAIMED:
            return True
        weights = 1 if self.units.weights is None else self.units.weights
        squares = jnp.diagonal(derivatives[1, 1]).T + derivatives[1, 0] ** 2
        squares, curvatures = (
            jnp.where(weights == 0, 0, weights * means).sum(1)
            for means in (squares, derivatives[2, 0])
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
        return self._tabulated.derivatives[first, second]

    @cached_property
    def _tabulated(self) -> Tabulated:
        """Find the sums. Their derivatives come from a plain rule whose points are held fixed."""
        rule, space, units, order, expand = (
            self._rule,
            self.space,
            self.units,
            self._order,
            self._expand,
        )
        eta = units.eta if space.eta_axis is None else units.eta[:, 0]
        y, x, key, anchor = trees.take(units.data, 0)
        if rule.is_searched:  # these rules need only the density, and give responses like `y`
            place, response = None, y
        else:
            place = frozen(close(rule.locate, anchor, y, x, key))
            response = trees.zeros(
                jax.eval_shape(lambda: trees.take(place(anchor, y, x, key)[0], 0))
            )
        height = close(rule.density.of_entries, tuple(eta), response, x)
        wanted = Moments(self._size, order)

        def at_unit(eta: Array, datum: PyTree) -> Tabulated:
            (y, x, key, anchor), fixed = datum, frozen(height)

            def over(points: Points) -> WeightedSums:
                return wanted.over(
                    points, lambda y: expand(lambda e: fixed(tuple(e), y, x), eta, order)
                )

            if place is None:
                sums = _with_density(rule, fixed).sums(wanted, over, eta, y, x, key)
            else:
                sums = over(place(anchor if rule.is_random else eta, y, x, key))
            # Sums that a search would have gone on to refine are left to the rescue, which has one.
            passed = (
                wanted.need_no_refining(sums)
                if rule.defers_search
                else wanted.pass_checks(sums, rule.has_unit_mass)
            )
            return Tabulated(wanted.derivatives(sums), passed)

        chunk, each = units.chunk, partial(each_unit, space.eta_axis)

        def differentiable(height: Any, place: Any, eta: Array, data: PyTree) -> Derivatives:
            def at_unit(eta: Array, datum: PyTree) -> Derivatives:
                y, x, key, anchor = datum
                located = (place or _with_density(rule, frozen(height)).locate)(
                    *frozen((anchor, y, x, key))
                )
                points = moments.for_differentiation(
                    rule.finest_points(located), lambda at, y: height(at, y, x), tuple(eta)
                )
                expansion = jax.vmap(
                    lambda y: moments.expand_at_once(
                        lambda at: height(tuple(at), y, x), eta, order
                    ),
                    out_axes=-1,
                )(points.responses)
                return moments.derivatives_over(points, expansion)

            return units_last(each(at_unit, Units(eta, data, None, chunk)))

        found = tabulate(at_unit, space, frozen(units), _with_density(rule, frozen(height)))
        smooth = {orders: value for orders, value in found.derivatives.items() if orders != (2, 0)}
        smooth = differentiate_as(
            smooth, differentiable, height, place, units.eta, units.data, recomputes=True
        )
        return found._replace(derivatives=found.derivatives | smooth)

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

    def _along_one_direction(self) -> Tabulated:
        """With many predictors, the checks are on the derivatives in one direction."""
        wanted = Moments(1, self._order)

        def at_unit(eta: Array, datum: PyTree) -> Tabulated:
            (x, points), direction = self._points(eta, datum), generic_direction(eta)

            def expand(response: PyTree) -> moments.Expansion:
                height = partial(self._rule.density.log_density, y=response, x=x)
                return moments.expand_by_entries(
                    lambda move: height(eta + move[0] * direction),
                    jnp.zeros_like(eta[:1]),
                    self._order,
                )

            sums = wanted.over(points, expand)
            return Tabulated(
                wanted.derivatives(sums), wanted.pass_checks(sums, self._rule.has_unit_mass)
            )

        return unit_by_unit(at_unit, self.space, frozen(self.function_units))


def _with_density(rule: Rule, height: Callable[..., Array]) -> Rule:
    """Return the rule for a density from `close`, which holds no array of the caller's trace."""

    def loglik(eta: Array, y: PyTree, x: PyTree) -> Array:
        return height(tuple(eta), y, x)

    return replace(rule, density=replace(rule.density, loglik=loglik))
