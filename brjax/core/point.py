"""The derivatives of a likelihood at one position, each worked out when first asked for."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import expectations
from brjax.core.likelihood import Likelihood
from brjax.core.spaces import Form, Units
from brjax.core.unit import Unit
from brjax.numerics import arrow, linalg
from brjax.numerics.chunks import map_chunks

_DIRECTIONS = 16

UnitForm = Callable[..., Array]
"""`form(unit, u, v, …)`, linear in each direction."""


class Sums:
    """Sums of forms over the units, in working coordinates. See `Space`."""

    def __init__(self, likelihood: Likelihood, units: Units) -> None:
        self._problem, self.units = likelihood, units

    def vector(self, form: UnitForm) -> Array:
        return self._problem.space.vector(self._lift(form), self.units)

    def matrix(self, form: UnitForm) -> Array:
        return self._problem.space.matrix(self._lift(form), self.units)

    def contract(self, form: UnitForm, matrix: Array) -> Array:
        return self._problem.space.contract(self._lift(form), self.units, matrix)

    def cubes(self, form: UnitForm, directions: Array) -> Array:
        return self._problem.space.cubes(self._lift(form), self.units, directions)

    def own_cubes(self, form: UnitForm, cov: Array) -> Array:
        return self._problem.space.own_cubes(self._lift(form), self.units, cov)

    def _lift(self, form: UnitForm) -> Form:
        density = self._problem.density
        return lambda eta, datum, *directions: form(Unit(density, eta, *datum), *directions)


class Point:
    """Monte Carlo expectations use draws made at `anchor`, which defaults to the position."""

    def __init__(
        self, likelihood: Likelihood, position: Array, anchor: Array | None = None
    ) -> None:
        self.likelihood, self.position = likelihood, position
        self._anchor = position if anchor is None else anchor

    @cached_property
    def observed(self) -> Sums:
        """For forms that use `Unit.score` alone."""
        return Sums(self.likelihood, self.likelihood.units(self.position))

    @cached_property
    def expected(self) -> Sums:
        """For forms that use `Unit.expected`."""
        return Sums(
            self.likelihood, self.likelihood.expected_units(self.observed.units, self._anchor)
        )

    def require_independent_units(self) -> None:
        if not self.likelihood.density.independent:
            raise ValueError(
                "This method sums over independent units, and this model's rows are dependent. "
                "Use method='mean', 'median', 'ib', 'ibla' or 'indirect'."
            )

    @cached_property
    def objective(self) -> Array:
        """The log-likelihood, up to a constant."""
        if self.likelihood.density.integrated:
            return self._first_order[0]
        return self._total(self.observed.units.eta)

    @cached_property
    def score(self) -> Array:
        if self.likelihood.density.integrated:
            return self._first_order[1]
        return self.observed.vector(lambda unit, r: unit.score(r))

    @cached_property
    def observed_information(self) -> Array:
        if not self.likelihood.density.integrated:
            return -self.observed.matrix(lambda unit, r, s: unit.score(r, s))
        # An integral is costly to trace and to evaluate, so one pass gives all three.
        self._first_order, change = jax.linearize(self._value_and_score, self.position)
        axes = jnp.eye(len(self.position), dtype=self.position.dtype)
        return -map_chunks(lambda axis: change(axis)[1], axes, _DIRECTIONS)

    @cached_property
    def _first_order(self) -> tuple[Array, Array]:
        return self._value_and_score(self.position)

    def _value_and_score(self, position: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda at: self._total(self.likelihood.space.predictors(at)))(
            position
        )

    def _total(self, eta: Array) -> Array:
        likelihood, units = self.likelihood, self.observed.units
        values = likelihood.space.each(
            lambda e, d: likelihood.density.objective(e, *d), eta, units.data
        )
        return units.weigh(values).sum()

    @cached_property
    def score_products(self) -> Array:
        self.require_independent_units()
        return self.observed.matrix(lambda unit, r, s: unit.score(r) * unit.score(s))

    @cached_property
    def expected_information(self) -> Array:
        return self.expected.matrix(lambda unit, r, s: unit.expected([r], [s]))

    @cached_property
    def inverse_expected(self) -> linalg.Inverse:
        return arrow.invert_positive(self.expected_information)

    @cached_property
    def inverse_observed(self) -> Array:
        if self.likelihood.density.psi is not None:
            return linalg.invert(self.observed_information)
        return arrow.invert_positive(self.observed_information).matrix

    def reserve(self, force: Array) -> Array | None:
        """What `invert_shifted` may add to an information near the boundary."""
        cone = self.likelihood.cone
        if cone is None:
            return None
        return cone.curvature(self.position, force) + jnp.diag(cone.idle_mask(self.position))

    def invert_on_face(self, information: Array, force: Array) -> Array:
        """A covariance that takes as known what a force holds on the boundary."""
        cone, reserve = self.likelihood.cone, self.reserve(force)
        if cone is not None and reserve is not None:
            information += jnp.where(cone.touches(self.position), reserve, 0)
        return arrow.invert_positive(information).matrix

    @cached_property
    def newton_metric(self) -> tuple[Array, Array]:
        """The inverse observed information, from `invert_shifted`."""
        return arrow.invert_shifted(self.observed_information, self.reserve(self.score))

    @cached_property
    def sandwich(self) -> Array:
        self.likelihood.require_no_strata("The empirical methods and the sandwich")
        return self.inverse_observed @ self.score_products @ self.inverse_observed.T

    @cached_property
    def covariance(self) -> Array:
        """That of a consistent root of the score, with the expected information if it is exact."""
        density = self.likelihood.density
        if density.psi is not None:
            return self.sandwich
        if density.costly:
            return self.invert_on_face(self.observed_information, self.score)
        exact = density.has_exact_expectations
        return self.inverse_expected.matrix if exact else self.inverse_observed

    @cached_property
    def expectations_hold(self) -> Array:
        """Whether every unit's mass is 1 and the score has mean zero under the model."""
        density, dtype = self.likelihood.density, self.position.dtype
        summed = density.expected_loglik is None and (density.support or density.rule) is not None
        if density.verified and not summed:
            return jnp.ones((), bool)
        holds, weights = jnp.ones((), bool), self.likelihood.weights
        if summed:
            errors = self.expected.units.data[2].mass_error
            errors = errors if weights is None else jnp.where(weights == 0, 0, errors)
            holds = jnp.all(errors < expectations.mass_tolerance(dtype))
            if isinstance(density.support, tuple) or density.verified:
                return holds
        total = self.likelihood.count if weights is None else weights.sum()
        limit = total * (10 * expectations.mass_tolerance(dtype)) ** 2
        if self.likelihood.is_monte_carlo:
            # The statistic is χ²ₚ over the number of draws; this is far in its tail.
            heaviest = 1 if weights is None else weights.max()
            limit = heaviest * (3 * len(self.position) + 60) / expectations.rule_size(density)
        mean = self.expected.vector(lambda unit, r: unit.expected([r], []))
        return holds & ~(mean @ (self.inverse_expected.matrix @ mean) > limit)
