"""Trying a user's model as a full exponential family, whose expectations are quick and exact.

A test at the start says whether that is worth a try. The general rule then checks every unit at
the estimate, and a fit that fails is made again by that rule. Replicates that share their
covariates share a check of every unit at the start, and each then checks its most extreme units.
"""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import SUPPORTS
from brjax.core.expectations.exponential import ExponentialTable, FewPoints, spacing
from brjax.core.expectations.table import FEW_PREDICTORS, Table, in_chunks
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.outline import division
from brjax.core.runtime.compiled import call_compiled, is_tracing
from brjax.core.spaces.base import Units
from brjax.numerics import trees
from brjax.numerics.implicit import frozen
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree


def quickest(
    model: AbstractModel, method: Method, *example: PyTree, is_shared: bool = False
) -> AbstractModel:
    """The model for the first try, given one data set's y, x, `init` and weights."""
    # The failures of a method that simulates are not tried again.
    expects = method.expectation_order() and not method.count_copies()
    is_scalar = getattr(example[0], "ndim", None) == 1
    if not (expects and is_scalar and model.may_be_exponential) or is_tracing():
        return model
    tried = _AsExponential(model, is_shared)
    divided = division(model, method, 0, lambda: example[:3])
    passes = call_compiled(_passes, (tried,), *example, single=True, division=divided)
    return tried if passes else model


class _AsExponential(AbstractModel):
    model: AbstractModel
    is_shared: bool

    @property
    def written(self) -> AbstractModel:
        return self.model

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        general = self.model.bind(y, x, init, weights, count)
        parts = {own.name: getattr(general, own.name) for own in fields(general)}
        return _Exponential(**parts, is_shared=self.is_shared)


@dataclass(frozen=True, kw_only=True)
class _Exponential(Likelihood):
    is_shared: bool

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        gap = spacing(self.density, self.y, self.weights)
        units = self.pooled(units) if pooled else units
        return ExponentialTable(self.space, units, self.density, gap)

    def guided_by(self, position: Array) -> "_Exponential":
        return self

    @property
    def expectation_copies(self) -> int:
        return 1

    @property
    def has_short_sums(self) -> bool:
        return True

    def estimate_status(self, position: Array) -> Array:
        units = self.pooled(frozen(self.units(position)))
        if self.is_shared and self.space.eta_axis is not None:
            units = _most_extreme(units)
        return require(self.holds_for(units, by_rule=True), Status.BAD_MASS)

    def holds_for(self, units: Units, by_rule: bool) -> Array:
        rule: Any = self.rule
        gap = spacing(self.density, self.y, self.weights)

        def of_unit(eta: Array, datum: PyTree) -> Array:
            points = FewPoints(self.density, eta, datum, gap, 2)
            return points.agrees_with(rule) if by_rule else points.is_affine()

        holds = self.space.each(of_unit, in_chunks(units, rule.size if by_rule else 1))
        return jnp.all(holds if units.weights is None else holds | (units.weights == 0))


def _most_extreme(units: Units) -> Units:
    """In each predictor, and in the response."""
    values = jnp.vstack([units.eta, units.data[0]])
    values = jnp.vstack([values, -values])
    rows = (
        values if units.weights is None else jnp.where(units.weights > 0, values, -jnp.inf)
    ).argmax(1)
    return Units(units.eta[:, rows], *trees.take((units.data, units.weights), rows))


def _passes(
    model: _AsExponential, y: PyTree, x: PyTree, init: PyTree, weights: Array | None
) -> Array:
    likelihood: Any = model.bind(y, x, init, weights)
    density, is_precise = likelihood.density, likelihood.dtype == jnp.float64
    is_summed = density.support in SUPPORTS and density.expected_loglik is density.nodes is None
    if not (is_summed and is_precise and likelihood.space.predictor_count <= FEW_PREDICTORS):
        return jnp.zeros((), bool)
    units = likelihood.pooled(
        likelihood.units(likelihood.geometry.usable_start(likelihood.start()))
    )
    is_affine = likelihood.holds_for(units, by_rule=False)
    if not model.is_shared:
        return is_affine
    return jax.lax.cond(is_affine, lambda: likelihood.holds_for(units, True), lambda: is_affine)
