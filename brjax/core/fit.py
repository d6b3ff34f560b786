"""`brjax.fit`."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core import inputs, plan
from brjax.core.estimates.estimate import Estimate
from brjax.core.keys import as_key, key_argument
from brjax.core.messages.advice import DEPENDS_ON_STRATA
from brjax.core.messages.diagnosis import with_causes
from brjax.core.messages.errors import warn
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.numerics import trees
from brjax.numerics.types import Key, PyTree


def fit(
    model: AbstractModel,
    y: PyTree,
    x: PyTree = None,
    *,
    init: PyTree = None,
    method: str | Method = "ml",
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Estimate:
    """Estimate a model's parameters.

    Works under `jit` and `vmap`, and is differentiable in `y`, `x` and `weights`. A numerical
    failure raises nothing: see `Estimate.status`. Called directly on float64 data it computes in
    float64, and unless `jax_enable_x64` is set the result then holds NumPy arrays.

    Args:
        model: A `Model`, `EstimatingEquations`, or a model from `brjax.models`.
        y: The responses: a pytree whose leaves' leading axes run over units.
        x: The covariates, likewise.
        init: Starting values, a pytree. Built-in models find their own.
        method: A method's name, an instance from `brjax.methods`, or an estimator of your own.
        weights: Frequencies, one for each unit. A weight of 2 is the same as repeating the unit.
        key: The random key or seed of methods that simulate; seed 0 by default.
    """
    inputs.check_model(model)
    y, x = inputs.as_arrays(y, "y"), inputs.as_arrays(x, "x")
    init, weights = inputs.as_arrays(init, "init"), inputs.as_arrays(weights, "weights")
    count = inputs.count_units(y, x, weights)
    method = resolve(method)
    rows = inputs.repeated_rows(weights, method.count_copies()) if method.count_copies() else None
    if rows is not None and (repeated := model._for_rows(rows)) is not None:
        model, (y, x), weights, count = repeated, trees.take((y, x), rows), None, len(rows)
    arrays = y, x, init, weights, key_argument(key)
    with call_in(needs_float64((y, x), (init, weights))) as finished:
        model = inputs.specialised(model, method, x)
        found = call_single(_fit, model, method, count, *arrays)
        estimate = with_warning(finished(found))
        return with_causes(estimate, model, method, lambda _: arrays)


def call_single(
    function: Callable[..., plan.Outcome],
    model: AbstractModel,
    method: Method,
    count: int,
    *data: PyTree,
) -> plan.Outcome:
    """Return `function(rescues, model, method, count, *data)` for one fit, by the plan."""

    def attempt(rescues: bool, model: AbstractModel, _: object) -> plan.Outcome:
        return call_compiled(function, (rescues, model, method, count), *data)

    return plan.carry_out(attempt, model, method)


def with_warning(estimate: Estimate) -> Estimate:
    depends = estimate.diagnostics.get("depends_on_strata", False)
    if not isinstance(depends, jax.core.Tracer) and np.any(depends):
        warn(f"The method {DEPENDS_ON_STRATA}.")
    return estimate


def _fit(
    rescues: bool,
    model: AbstractModel,
    method: Method,
    count: int,
    y: PyTree,
    x: PyTree,
    init: PyTree,
    weights: Array | None,
    key: Key | None,
) -> Estimate:
    likelihood = model.bind(y, x, init, weights, count)
    likelihood = likelihood.replace(key=as_key(key)).for_program(rescues)
    return method.publish_fit(likelihood, method.fit_checked(likelihood), "init")
