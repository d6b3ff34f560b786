"""One setting of a study: how its data sets are drawn and fitted, a block at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import inputs
from brjax.core.advice import DEPENDS_ON_STRATA
from brjax.core.keys import as_key, check_random, checked_sampler, replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.status import Status, require

_CHUNKS_IN_BLOCK = 16
CAVEATS = {
    "unadjusted": "had no root, and gave the plain estimate",
    "on_covariance_scale": "had no root on its scale, and gave that on the covariances' scale",
    "separated_replicates": "met separated replicates, so that the estimate depends on `c`",
    "clipped": "moved a moment estimate to the edge of its range",
    "depends_on_strata": DEPENDS_ON_STRATA,
}
"""The diagnostics of which a single fit warns."""


class DataSets(NamedTuple):
    y: Any
    x: Any
    """None if all share the scenario's."""
    status: Array
    signature: Array
    """A number for each data set, by which a checkpoint is recognised."""


class Outcomes(NamedTuple):
    estimates: Any
    errors: Any
    status: Any
    failed_replicates: Any
    caveats: Any
    """A bit for each of `CAVEATS`. Release 1 stored none: they are then unknown, which is −1."""


class Scenario(eqx.Module):
    model: AbstractModel
    truth: Any
    x: Any
    """Covariates, a function that draws them from a key, or None."""
    generator: Callable[..., Any] | None
    units: int = eqx.field(static=True)

    def __init__(self, model: AbstractModel, truth: Any, x: Any, n: Any, generator: Any) -> None:
        inputs.check_model(model)
        if generator is not None and not callable(generator):
            raise TypeError("`generator` must be a function (key, truth, x) -> y.")
        self.generator = generator
        self.truth = jax.tree.map(jnp.asarray, inputs.as_arrays(truth, "truth"))
        leaves = jax.tree.leaves(self.truth)
        if not leaves or not all(jnp.isfinite(leaf).all() for leaf in leaves):
            raise ValueError("`truth` must hold the parameters' finite true values.")
        self.x = x if callable(x) else inputs.as_arrays(x, "x")
        key = as_key()
        sized = jax.eval_shape(x, key) if callable(x) else self.x
        self.model = model._specialise(sized)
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

        def draw(key: Array) -> Any:
            x = self.x(key) if callable(self.x) else self.x
            return generator(key, self.truth, x)

        jax.eval_shape(checked_sampler("generator", draw), key)

    def remedies(self, method: Method) -> set[str]:
        """What may be suggested for fits that failed."""
        found: set[str] = set()
        jax.eval_shape(lambda: found.update(method._remedies(self._at_truth(self._any_x()))))
        return found

    def _any_x(self) -> Any:
        return self.x(as_key()) if callable(self.x) else self.x

    def draw(self, key: Array, indices: Array) -> DataSets:
        """The data sets with the given numbers. Each depends on its number and the key alone."""
        shared = None if callable(self.x) or self.generator else self._at_truth(self.x)

        def draw_one(key: Array) -> DataSets:
            x_key, y_key = jax.random.split(key)
            own_x = self.x(x_key) if callable(self.x) else None
            x = self.x if own_x is None else own_x
            if self.generator is None:
                likelihood = shared or self._at_truth(x)
                position = likelihood.geometry.position(self.truth)
                y, status = likelihood.draw(y_key, position)
                inside = likelihood.replace(y=y).is_inside(position)
                status = jnp.where(inside, status, Status.OUT_OF_RANGE.value)
            else:
                y = self.generator(y_key, self.truth, x)
                status = require(True, Status.BAD_MASS)
                if inputs.count_units(y, x) != self.units:
                    raise ValueError(f"`generator` must return {self.units} units.")
            return DataSets(y, own_x, status, _signature((y, own_x)))

        keys = replicate_keys(jax.random.fold_in(key, 0), indices)
        return map_chunks(draw_one, keys, max(1, 2**19 // self.units))

    def fit(
        self, fallback: bool, method: Method, key: Array, indices: Array, data: DataSets, first: Any
    ) -> Outcomes:
        """`first` is the study's first response, so that every block is set up alike."""
        keys = replicate_keys(jax.random.fold_in(key, 1), indices)
        init = None if self.model._finds_start else self.truth

        def bind(y: Any, x: Any) -> Likelihood:
            return self.model._bind(y, x, init, None, self.units).replace(fallback=fallback)

        def fit_one(item: tuple[Any, Any, Array]) -> Outcomes:
            likelihood = bind(*item[:2]).replace(key=item[2], expects_failures=True)
            return _outcomes(likelihood, method._fit(likelihood))

        if callable(self.x):
            chunk = method._chunk(bind(first, trees.take(data.x, 0)))
            return map_chunks(fit_one, (data.y, data.x, keys), chunk)
        likelihood = bind(first, self.x)
        ys = self.model._cast_response(likelihood, data.y)
        fits = method._fit_many(likelihood, ys, keys)
        return jax.vmap(lambda fit: _outcomes(likelihood, fit))(fits)

    def block_size(self, methods: list[Method], memory: float) -> tuple[int, int]:
        """Data sets in a block, enough to hide the dispatch; and how many fit in `memory`."""
        copies = max(max(method._copies(), 1) for method in methods)
        size = trees.size(self.truth)
        chunks = []

        def measure() -> Any:
            likelihood = self._at_truth(x := self._any_x())
            chunks.append(min(method._chunk(likelihood) for method in methods))
            return x if callable(self.x) else None

        own_x = trees.size(jax.eval_shape(measure))
        # Responses and their derivatives, covariates and their whitened copy, and covariances.
        needed = 8 * (copies * 4 * (self.units + size) + 3 * own_x + 4 * size**2)
        if needed > memory:
            raise ValueError(
                f"One data set with its {copies:,} replicates needs about {needed:,} bytes, "
                f"more than `memory` = {memory:,.0f}."
            )
        most = math.floor(memory / needed)
        return min(
            max(chunks[0], 8 // copies) * (_CHUNKS_IN_BLOCK if copies == 1 else 2), most
        ), most

    def _at_truth(self, x: Any) -> Likelihood:
        return self.model._bind(None, jax.tree.map(jnp.asarray, x), self.truth, None, self.units)


def _outcomes(likelihood: Likelihood, fit: Any) -> Outcomes:
    estimate = likelihood.geometry.report(fit)
    estimates = likelihood.geometry.flatten(estimate.params)
    errors = (
        jnp.full_like(estimates, jnp.nan)
        if estimate.se is None
        else likelihood.geometry.flatten(estimate.se)
    )
    failed = estimate.diagnostics.get("failed_replicates", jnp.zeros((), jnp.int32))
    flags = [estimate.diagnostics.get(name, 0) > 0 for name in CAVEATS]
    caveats = jnp.asarray(sum(flag * 2**place for place, flag in enumerate(flags)), jnp.int8)
    return Outcomes(estimates, errors, estimate.status, failed, caveats)


def _signature(data: Any) -> Array:
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(data)]
    # Irregular weights tell apart data sets with the same total.
    sums = [jnp.nan_to_num(leaf) @ (2 + jnp.sin(jnp.arange(1.0, len(leaf) + 1))) for leaf in leaves]
    return sum(sums[1:], sums[0])
