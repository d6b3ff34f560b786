"""The mean and median corrections of a function ψ of an estimate.

With ψ's gradient g and Hessian H, the covariance V and the estimator's own first-order bias b, the
mean bias of ψ is B = gᵀb + ½ tr(H V). With m = V g, the median correction is

    −B + (½ mᵀH m − E[ℓ_m³]/3 − E[ℓ_m ℓ_mm]/2) / gᵀm,

where V is the inverse expected information, and ℓ_m and ℓ_mm are derivatives along m.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.core.likelihood import Likelihood
from brjax.core.messages import advice
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.numerics import arrow
from brjax.numerics.types import AnyArray

SKEWNESS = {"t|rs": 1 / 3, "tr|s": 1 / 6}
"""E[ℓ_m³]/3 + E[ℓ_m ℓ_mm]/2, in the derivatives of the expected log-likelihood."""
MAX_CELLS = 2**27


class Expansion(NamedTuple):
    """Some functions of the parameters that a covariance holds, with a row for each function."""

    values: Float[AnyArray, "functions"]
    gradients: Float[AnyArray, "functions p"]
    hessians: Float[AnyArray, "functions p p"]

    @classmethod
    def of(cls, function: Callable[[Array], Array], at: Array) -> "Expansion":
        values = function(at)
        check_size(len(values), len(at) ** 2)
        return cls(values, jax.jacfwd(function)(at), jax.jacfwd(jax.jacfwd(function))(at))


class Corrections(NamedTuple):
    """What to add to each function. They are NaN if the expectations fail their checks."""

    linear: Any
    """The part that a linear function with the same gradient would get."""
    total: Any
    cov: Any
    """The V that they rest on."""


def read_kind(correct: object) -> str | None:
    """From the argument `correct`."""
    if correct is None or isinstance(correct, bool) or correct in (0, 1):
        return "mean" if correct else None
    if correct not in ("mean", "median"):
        raise ValueError(f"`correct` must be 'mean', 'median' or False, not {correct!r}.")
    return str(correct)


def check_size(functions: int, cells_each: int) -> None:
    if functions * cells_each > MAX_CELLS:
        raise ValueError(
            f"Correcting {functions:,} values takes {functions * cells_each:,} numbers, and the "
            f"limit is {MAX_CELLS:,}. Correct fewer at a time."
        )


def corrections(
    kind: str, method: Method, likelihood: Likelihood, position: Array, cov: Array, of: Expansion
) -> Corrections:
    """`cov` is the estimate's, as it is reported."""
    space, size = likelihood.space, len(cov)
    with advice.on_refusal(likelihood.accepted_methods):
        linear = (
            -of.gradients
            @ space.to_reported(method.first_order_bias(likelihood, position, cov))[:size]
        )
        if kind == "mean":
            return Corrections(linear, linear - jnp.sum(of.hessians * cov, (1, 2)) / 2, cov)
        likelihood.require_sampling_distribution("The median correction")
    check_size(len(of.values), likelihood.count)
    point = Point(likelihood, position, order=3)
    inverse, pull_back = point.inverse_expected.matrix, jax.vjp(space.to_reported, position)[1]

    def direction(gradient: AnyArray) -> Array:
        return arrow.apply(inverse, *pull_back(jnp.pad(gradient, (0, likelihood.size - size))))

    cubes = point.expected.cubes(SKEWNESS, jax.vmap(direction, 0, 1)(of.gradients))
    cov = space.report_errors(inverse)[0]
    moves = of.gradients @ cov
    variances = jnp.sum(moves * of.gradients, 1)
    variances = jnp.where(variances == 0, 1, variances)
    along = jnp.einsum("ka,kab,kb->k", moves, of.hessians, moves) / variances
    linear = jnp.where(point.expectations_hold, linear - cubes / variances, jnp.nan)
    return Corrections(linear, linear + (along - jnp.sum(of.hessians * cov, (1, 2))) / 2, cov)
