"""One setting of a study: its model, its truth, and how its data sets are drawn."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core import inputs
from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.keys import as_key, check_random, checked_sampler, replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.core.spaces.padding import with_copies, with_zeros
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.rewriting import detached
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree
from brjax.studies.estimands import Estimands
from brjax.studies.outcomes import FitOutcomes, outcomes_of

T = TypeVar("T")


class DataSets(NamedTuple):
    """Drawn data sets, along a leading axis."""

    y: PyTree
    x: PyTree
    """None if all share the scenario's."""
    status: Array
    signature: Array
    """A number for each data set, by which a checkpoint is recognised."""


class Scenario(eqx.Module):
    """A model with true parameters and covariates, from which data sets are drawn."""

    model: AbstractModel
    truth: PyTree
    x: PyTree
    """Covariates, a function that draws them from a key, or None."""
    generator: Callable[..., PyTree] | None
    estimands: Estimands
    units: int = eqx.field(static=True)
    weights: Any
    """In a scenario that is `padded`, zero for the units that were added."""

    def __init__(
        self,
        model: AbstractModel,
        truth: PyTree,
        x: PyTree,
        n: Any,
        generator: Callable[..., PyTree] | None,
        estimands: Estimands,
    ) -> None:
        inputs.check_model(model)
        if generator is not None and not callable(generator):
            raise TypeError("`generator` must be a function (key, truth, x) -> y.")
        self.generator, self.estimands, self.weights = generator, estimands, None
        self.truth = jax.tree.map(jnp.asarray, inputs.as_arrays(truth, "truth"))
        leaves = jax.tree.leaves(self.truth)
        if not leaves or not all(jnp.isfinite(leaf).all() for leaf in leaves):
            raise ValueError("`truth` must hold the parameters' finite true values.")
        self.x = x if callable(x) else inputs.as_arrays(x, "x")
        key = as_key()
        sized = jax.eval_shape(detached(x), key) if callable(x) else self.x
        self.model = model.specialise(sized)
        if sized is None and n is None and generator is not None:
            sized = jax.eval_shape(lambda: generator(key, self.truth, None))
        if sized is None and (not isinstance(n, int) or n < 1):
            raise ValueError(f"Without `x`, `n` must give the number of units, not {n!r}.")
        self.units = n if sized is None else inputs.count_units(sized, sized)
        if n is not None and n != self.units:
            raise ValueError(f"`n` is {n}, but `x` has {self.units} units.")
        self._check_randomness(key)

    def _check_randomness(self, key: Array) -> None:
        if callable(self.x):
            check_random("x", self.x, key)
        if (generator := self.generator) is None:
            return

        def draw(key: Array) -> PyTree:
            x = self.x(key) if callable(self.x) else self.x
            return generator(key, self.truth, x)

        jax.eval_shape(checked_sampler("generator", draw), key)

    def _any_x(self) -> PyTree:
        return detached(self.x)(as_key()) if callable(self.x) else self.x

    def draw(self, key: Array, indices: Array) -> DataSets:
        """The data sets with the given numbers. Each depends on its number and the key alone."""
        shared = None if callable(self.x) or self.generator else self._at_truth(self.x)

        def draw_one(key: Array) -> DataSets:
            x_key, y_key = jax.random.split(key)
            own_x = detached(self.x)(x_key) if callable(self.x) else None
            x = self.x if own_x is None else own_x
            if self.generator is None:
                likelihood = shared or self._at_truth(x)
                position = likelihood.geometry.position(self.truth)
                y, status = likelihood.draw(y_key, position)
                inside = likelihood.replace(y=y).is_inside(position)
                status = jnp.where(inside, status, Status.OUT_OF_RANGE.value)
            else:
                y = detached(self.generator)(y_key, self.truth, x)
                status = require(True, Status.BAD_MASS)
                if inputs.count_units(y, x) != self.units:
                    raise ValueError(f"`generator` must return {self.units} units.")
            return DataSets(y, own_x, status, _signature((y, own_x)))

        keys = replicate_keys(jax.random.fold_in(key, 0), indices)
        return map_chunks(draw_one, keys, max(1, 2**19 // self.units))

    def own_x(self, data: DataSets) -> PyTree:
        """The covariates of one data set."""
        return self.x if data.x is None else data.x

    def bind(self, y: PyTree, x: PyTree) -> Likelihood:
        init = None if self.model.finds_start else self.truth
        likelihood = self.model.bind(y, x, init, self.weights, self.units)
        return likelihood.replace(weightless_are_finite=True)

    def padded(self, units: int) -> "Scenario":
        """Return a scenario that fits this one's data sets, once they have so many units.

        The added units repeat the first, with weight zero. The result cannot draw data.
        """
        x = None if callable(self.x) else jax.tree.map(lambda a: with_copies(a, units), self.x)
        weights = with_zeros(np.ones(self.units, bool), units)
        return self.with_fields(x=x, generator=None, units=units, weights=weights)

    def with_fields(self, **changes: Any) -> "Scenario":
        return trees.with_fields(self, **changes)

    def quantities(self, params: Array) -> Array:
        """The flat parameters, followed by the estimands."""
        return self.estimands.appended(self.truth, params)

    def outcomes(self, estimate: Estimate) -> FitOutcomes:
        params = ravel_pytree(estimate.params)[0]
        errors = params * jnp.nan if estimate.se is None else ravel_pytree(estimate.se)[0]
        found = self.estimands.with_errors(self.truth, params, errors, estimate.cov)
        return outcomes_of(*found, estimate.status, estimate.diagnostics)

    def outcomes_by(self, method: Method, likelihood: Likelihood, fit: Fit) -> FitOutcomes:
        """With the estimands corrected, if they are to be."""
        outcomes = self.outcomes(estimate := likelihood.geometry.report(fit))
        if self.estimands.correct is None:
            return outcomes
        values = self.estimands.corrected(self.truth, method, likelihood, estimate).params
        return outcomes._replace(estimates=outcomes.estimates.at[likelihood.size :].set(values))

    def inspect(self, read: Callable[[Likelihood], T]) -> T:
        """Something that depends on the likelihood's shapes alone. Nothing is computed."""
        found = []
        jax.eval_shape(lambda: found.append(read(self._at_truth(self._any_x()))))
        return found[0]

    def measure(self, read: Callable[..., float], *settings: Hashable) -> float:
        """Return `read(likelihood, *settings)` for a drawn data set, from its shapes alone.

        It is a program, so that the model is traced for it only once.
        """
        return float(call_compiled(_measured, (self, read, *settings)))

    def tile(self, methods: Iterable[Method | None]) -> int:
        """Return how many data sets every method can fit at once. A user's function is None."""
        return int(self.measure(_least_tile, *methods))

    @property
    def x_shapes(self) -> PyTree:
        return jax.eval_shape(self._any_x)

    @property
    def drawn_covariates(self) -> int:
        """How many numbers each data set has in covariates of its own."""
        return trees.size(self.x_shapes) if callable(self.x) else 0

    def _at_truth(self, x: PyTree) -> Likelihood:
        return self.model.bind(None, jax.tree.map(jnp.asarray, x), self.truth, None, self.units)


def _measured(scenario: Scenario, read: Callable[..., float], *settings: Hashable) -> float:
    data = trees.take(scenario.draw(as_key(), jnp.zeros(1, jnp.int32)), 0)
    return read(scenario.bind(data.y, scenario.own_x(data)), *settings)


def _least_tile(likelihood: Likelihood, *methods: Method | None) -> int:
    return min(own.fits_together(likelihood) if own else likelihood.chunk() for own in methods)


def _signature(data: PyTree) -> Array:
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(data)]
    # Irregular weights tell apart data sets with the same total.
    sums = [jnp.nan_to_num(leaf) @ (2 + jnp.sin(jnp.arange(1.0, len(leaf) + 1))) for leaf in leaves]
    return sum(sums[1:], sums[0])
