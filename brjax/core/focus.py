"""`brjax.focus`."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from brjax.core import inputs
from brjax.core.estimates.corrections import Expansion, corrections, read_kind
from brjax.core.estimates.delta import delta_method
from brjax.core.estimates.estimate import Estimate
from brjax.core.fit import fit
from brjax.core.keys import as_key, key_argument
from brjax.core.likelihood import Likelihood
from brjax.core.messages.mistakes import guarded
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel, as_function
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.numerics import trees
from brjax.numerics.implicit import isolate_failure
from brjax.numerics.rewriting import detached
from brjax.numerics.status import Status
from brjax.numerics.types import Key, PyTree


def focus(
    model: AbstractModel,
    y: PyTree,
    x: PyTree = None,
    *,
    interest: Callable[[PyTree], PyTree],
    init: PyTree = None,
    method: str | Method = "mean",
    correct: str | bool = "median",
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Estimate:
    """Estimate a function of the parameters, with its median or mean bias corrected.

    The correction is that of Benussi and Kosmidis's R package focuson, for any model with
    expectations. Errors come from the delta method. It works under `jit` and `vmap`. The arguments
    not listed are those of `fit`.

    Args:
        interest: A JAX function `params -> value`. Each number of an array or a pytree of them is
            corrected on its own.
        method: One whose first-order bias is known, such as `"mean"`, `"ml"` or `"median"`.
        correct: `"median"`, `"mean"` or False. A mean correction can leave the function's range.
    """
    kind, method, interest = read_kind(correct), resolve(method), as_function("interest", interest)
    found = fit(model, y, x, init=init, method=method, weights=weights, key=key)
    found._require_errors()
    y, x, weights, init = inputs.as_arrays((y, x, weights, init), "the data")
    with call_in(needs_float64((y, x), (init, weights))) as finished:
        settings = model.specialise(x), method, interest, kind
        arrays = y, x, weights, init, key_argument(key), found
        estimate = finished(call_compiled(_focus, settings, *arrays))
    for status, cause in vars(found).get("_causes", {}).items():
        estimate = estimate._with_cause(status, cause)
    return estimate


def _focus(
    model: AbstractModel,
    method: Method,
    interest: Callable[..., PyTree],
    kind: str | None,
    *arrays: PyTree,
) -> Estimate:
    y, x, weights, init, key, found = arrays
    likelihood = model.bind(y, x, init, weights, trees.length(y)).replace(key=as_key(key))
    function = detached(guarded("interest", interest, "params"))
    return isolate_failure(
        lambda: focused(kind, method, likelihood, found, function), lambda own: own.converged
    )


def focused(
    kind: str | None,
    method: Method,
    likelihood: Likelihood,
    found: Estimate,
    function: Callable[[PyTree], PyTree],
) -> Estimate:
    """The estimate of a function, given that of the parameters."""
    assert found.cov is not None
    derived = delta_method(function, found.params, found.cov, found._mc_cov, False)
    status, (values, unravel) = found.status, ravel_pytree(derived.values)
    if kind is not None:
        flat, size = likelihood.geometry.flatten(found.params), len(found.cov)

        def of_shared(shared: Array) -> Array:
            params = likelihood.geometry.unravel(flat.at[:size].set(shared))
            return ravel_pytree(function(params))[0].astype(flat.dtype)

        # A parameter that has no meaning on the boundary is NaN.
        position, cov = (
            likelihood.geometry.position(jnp.nan_to_num(flat)),
            jnp.nan_to_num(found.cov),
        )
        expansion = Expansion.of(of_shared, flat[:size])
        shifts = corrections(kind, method, likelihood, position, cov, expansion)
        has_gradient = jnp.isfinite(expansion.gradients).all(1)
        fails = found.converged & jnp.any(has_gradient & jnp.isnan(shifts.linear))
        status = jnp.where(fails, Status.BAD_MASS.value, status)
        values = jnp.where(derived.uses_strata, jnp.nan, values + shifts.total)
    estimate = replace(found, status=status)
    params, se, cov, mc_se, mc_cov = jax.tree.map(
        lambda leaf: jnp.where(estimate.converged, leaf, jnp.nan),
        (unravel(values), derived.se, derived.cov, derived.mc_se, derived.mc_cov),
    )
    return replace(estimate, params=params, se=se, cov=cov, mc_se=mc_se, _mc_cov=mc_cov)
