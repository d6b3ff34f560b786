"""Trying a user's model as a full exponential family, whose expectations are quick and exact.

A test at the start says whether that is worth a try. The general rule then checks every unit at
the estimate, and a fit that fails is made again by that rule.
"""

from dataclasses import dataclass, fields
from typing import Any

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

_TESTED_UNITS = 1024


def quickest(
    model: AbstractModel, method: Method, y: PyTree, x: PyTree, init: PyTree, weights: Any
) -> AbstractModel:
    """The model for the first try at data like these."""
    if is_tracing() or not (method.expectation_order() and model.may_be_exponential):
        return model
    if method.count_copies():  # its failures are not tried again
        return model
    y, x, weights = trees.take((y, x, weights), slice(_TESTED_UNITS))
    divided = division(model, method, 0, lambda: (y, x, init))
    passes = call_compiled(_passes, (model,), y, x, init, weights, single=True, division=divided)
    return _AsExponential(model) if passes else model


class _AsExponential(AbstractModel):
    model: AbstractModel

    @property
    def written(self) -> AbstractModel:
        return self.model

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        general = self.model.bind(y, x, init, weights, count)
        return _Exponential(**{own.name: getattr(general, own.name) for own in fields(general)})


@dataclass(frozen=True, kw_only=True)
class _Exponential(Likelihood):
    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        gap = spacing(self.density, units.data[0])
        units = self.pooled(units) if pooled else units
        return ExponentialTable(self.space, units, self.density, gap)

    def guided_by(self, position: Array) -> "_Exponential":
        return self

    @property
    def expectation_copies(self) -> int:
        return 1

    def estimate_status(self, position: Array) -> Array:
        rule: Any = self.rule
        holds = self.holds_for_all(position, lambda points: points.agrees_with(rule), rule.size)
        return require(holds, Status.BAD_MASS)

    def holds_for_all(self, position: Array, check: Any, points: int) -> Array:
        units = frozen(self.units(position))
        gap, units = spacing(self.density, units.data[0]), in_chunks(self.pooled(units), points)
        holds = self.space.each(
            lambda eta, datum: check(FewPoints(self.density, eta, *datum, gap, 2)), units
        )
        return jnp.all(holds if units.weights is None else holds | (units.weights == 0))


def _passes(model: AbstractModel, y: PyTree, x: PyTree, init: PyTree, weights: Any) -> Array:
    likelihood: Any = _AsExponential(model).bind(y, x, init, weights)
    density, is_precise = likelihood.density, likelihood.dtype == jnp.float64
    is_summed = density.support in SUPPORTS and density.expected_loglik is density.nodes is None
    if not (is_summed and is_precise and likelihood.space.predictor_count <= FEW_PREDICTORS):
        return jnp.zeros((), bool)
    start = likelihood.geometry.usable_start(likelihood.start())
    return likelihood.holds_for_all(start, FewPoints.is_affine, 1)
