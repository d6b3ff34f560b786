"""`Sequential`: a user's model of a series, by each value's density given the past."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Convention, Density, Steering
from brjax.core.expectations.recursion import Recursion
from brjax.core.expectations.series_table import SeriesTable
from brjax.core.expectations.table import Table
from brjax.core.geometry.bounds import Bounds
from brjax.core.likelihood import Likelihood, like_observed
from brjax.core.messages.mistakes import guarded, returning_number
from brjax.core.model import Model, Support, as_function
from brjax.core.options import check_count
from brjax.core.spaces.base import Form, Units
from brjax.core.spaces.sums import Observed, ObservedInOnePass, Unit
from brjax.numerics import trees
from brjax.numerics.rewriting import as_written, detached
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree


class Sequential(Model):
    """A model of a series: the leading axis of `y` and of `x` is time.

    A *state* holds what the next value needs of the past. Expectations are means over simulated
    series, so `mean`, `median` and `correction` have a Monte Carlo error, `estimate.mc_se`. Time
    grows in proportion to the length. There are no `weights`.

    Args:
        loglik: `(theta, y, state, x) -> scalar`, the log density of one value given the past.
        state: The first state, a pytree, or a function of `theta` that gives it.
        update: `(theta, y, state, x) -> state`, the next state. By default it is `y`.
        support: As in `Model`, for one value. It serves for draws, if nothing faster is given.
        quantile: `(u, theta, state, x) -> y`.
        simulate: `(key, theta, state, x) -> y`.
        bounds: As in `Model`.
        draws: How many series give the expectations, at most 2²⁰.
    """

    state: PyTree
    update: Callable[..., PyTree] | None
    draws: int = eqx.field(static=True)

    _first_draws: ClassVar[int | None] = None
    _takes_normal_vectors: ClassVar[bool] = False

    def __init__(
        self,
        loglik: Callable[..., Array],
        *,
        state: PyTree,
        update: Callable[..., PyTree] | None = None,
        support: Support = None,
        quantile: Callable[..., Array] | None = None,
        simulate: Callable[..., PyTree] | None = None,
        bounds: Bounds = None,
        draws: int = 1024,
    ) -> None:
        check_count("draws", draws, 64, 2**20)
        as_function("loglik", loglik)
        super().__init__(
            loglik, support=support, quantile=quantile, simulate=simulate, bounds=bounds
        )
        self.state, self.draws = state, int(draws)
        self.update = update and as_function("update", update)

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def _in_predictors(self, likelihood: Likelihood) -> Likelihood:
        """The state hides them."""
        return likelihood

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        """Of one value, with the state and the covariates as its `x`."""
        loglik = returning_number("loglik", self.loglik, "theta", "y", "state", "x")  # type: ignore[arg-type]

        def unpacked(function: Any) -> Any:
            return function and (lambda first, second, given: function(first, second, *given))

        step = Model(
            unpacked(loglik),
            support=self.support,
            quantile=unpacked(self.quantile),
            simulate=unpacked(self.simulate),
        )
        return replace(step.density_in(unravel), noise_limit=None)

    def bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if weights is not None:
            raise ValueError("A series takes no `weights`: its values are not interchangeable.")
        steps = super().bind_plainly(y, x, init, weights, count)
        unravel = steps.geometry.unravel
        first = detached(guarded("state", self.state, "theta")) if callable(self.state) else None
        update = self.update and as_written(
            guarded("update", self.update, "theta", "y", "state", "x"), (0,)
        )
        recursion = Recursion(
            steps.density,
            lambda eta: first(unravel(eta)) if first else self.state,
            update and (lambda eta, *rest: update(unravel(eta), *rest)),
            steps.count,
        )
        whole = Density(
            loglik=lambda eta, y, x: recursion.logliks(eta, y, x).sum(),
            simulate=(lambda key, eta, x: recursion.draw(key, eta, steps.y, x)[0])
            if steps.density.can_draw
            else None,
            nodes=self.draws,
            in_range=steps.density.admits,
            convention=Convention.OBSERVED_FOR_ML,
            steering=Steering.OBSERVED,
        )
        parts: dict[str, Any] = vars(steps) | {"density": whole}
        return _SeriesLikelihood(**parts, recursion=recursion)


@dataclass(frozen=True, kw_only=True)
class _SeriesLikelihood(Likelihood):
    """`y` and `x` run over time, but `density` and `units` take the whole series as one unit."""

    recursion: Recursion

    start_distance = 0.1

    def units(self, position: Array) -> Units:
        return Units(self.space.predictors(position), trees.take((self.y, self.x), None), None)

    def observed(self, position: Array) -> Observed:
        by_time = replace(self.density, loglik=self.recursion.logliks)
        return _ObservedSeries(by_time, self.space, self.units(position), position)

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        if not pooled or self.rule is None:
            return super().table(units, anchor, order, pooled)
        drawn_at = self.space.predictors(anchor)
        return SeriesTable(
            self.space, units, self.recursion, self.subkey(0), drawn_at, self.rule.size
        )

    @property
    def has_long_sums(self) -> bool:
        return self.rule is not None

    def with_fewer_draws(self) -> tuple[Likelihood, float]:
        assert self.rule is not None
        fewer = max(self.rule.size // 8, 64)
        return self.with_density(nodes=fewer), fewer / self.rule.size

    @property
    def independent_units(self) -> int:
        return 1

    def replication_status(self, subject: str) -> Array:
        raise ValueError(
            f"{subject} would take each time as an independent unit, and so leave most of a "
            "series' bias. Use method='mean', which needs `support`, `quantile` or `simulate`."
        )

    def draw(self, key: Array, position: Array) -> tuple[PyTree, Array]:
        y, normalised = self.recursion.draw(key, self.space.predictors(position), self.y, self.x)
        y = y if self.y is None else like_observed(y, self.y)
        return y, require(jnp.all(normalised), Status.BAD_MASS)

    def masses(self, position: Array) -> Array | None:
        if self.recursion.step.support is None:
            return None
        return self.recursion.masses(self.space.predictors(position), self.y, self.x)

    def logliks(self, position: Array) -> Array:
        return self.recursion.logliks(self.space.predictors(position), self.y, self.x)

    @property
    def is_consistent_for_draws(self) -> bool:
        return self.recursion.step.simulate is None and self.recursion.step.quantile is None


class _ObservedSeries(ObservedInOnePass):
    """The density gives every time's term, so products of derivatives are taken time by time."""

    def form(self, terms: Callable[..., Array]) -> tuple[Form, Units]:
        def total(eta: Array, datum: PyTree, *axes: Array) -> Array:
            return terms(Unit(self.density, eta, *datum), *axes).sum()

        return total, self.units
