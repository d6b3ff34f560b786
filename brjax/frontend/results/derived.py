"""Functions of a result's parameters, with errors and intervals by the delta method."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.estimates.corrections import Expansion
from brjax.core.estimates.delta import delta_method
from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing, unknown_name
from brjax.frontend.results.covariances import WithCovariance, finite_or_nan
from brjax.frontend.results.references import table_of_estimates, widest
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree

_PATH = np.linspace(-1, 1, 17)
"""The points at which a function is evaluated, as shares of the way to its interval's ends."""


class _Parameters(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, list(self))


def derive(
    result: WithCovariance, f: Callable[..., PyTree], kind: str | None, alpha: float
) -> pd.DataFrame:
    def of_vector(flat: Array) -> PyTree:
        found = f(_Parameters(zip(result._all_params.index, flat, strict=True)))
        # JAX would sort a plain dict's keys.
        return OrderedDict(found) if isinstance(found, Mapping) else found

    def function(flat: Array) -> Array:
        return ravel_pytree(of_vector(flat))[0].astype(float)

    estimates, cov = result._all_params.to_numpy(), finite_or_nan(result._covariance(None))
    with float64():
        found = delta_method(of_vector, estimates, cov, None, False)
        values, errors = trees.flat_on_host(found.values), trees.flat_on_host(found.se)
        labels = [name.replace("theta", "f") for name in trees.names(found.values)]
        labels = labels if isinstance(found.values, Array) else trees.names(found.values)
        offsets = np.zeros(len(values))
        if kind is not None:
            shifts = result._corrections(kind, Expansion.of(function, jnp.asarray(estimates)))
            warn_if_large(kind, shifts.total, errors, labels)
            values, offsets = values + shifts.total, shifts.linear
        least = np.append(np.full(len(result.params), -np.inf), result._spec.lower_bounds())
        references = result._references(np.asarray(found.slopes))
        reach = np.reshape(widest(references, alpha).reach(alpha), (-1, 1))
        lower, upper = _ranges(function, estimates, cov, offsets, reach, least)
    table = table_of_estimates(values, errors, references, alpha, labels)
    return table.assign(lower=lower + 0 * errors, upper=upper + 0 * errors)


def warn_if_large(
    kind: str, shifts: np.ndarray, errors: np.ndarray, labels: pd.Index | Sequence[str]
) -> None:
    if large := [label for label, own in zip(labels, abs(shifts) > errors / 2, strict=True) if own]:
        remedy = " correct='median' is usually smaller, and follows a monotone function better."
        warn(
            f"The correction of {listing(large)} is over half a standard error. It rests on an "
            f"expansion that needs a smaller one, so it may overshoot.{remedy * (kind == 'mean')}"
        )


def _ranges(
    function: Callable[[Array], Array],
    centre: np.ndarray,
    cov: np.ndarray,
    offsets: np.ndarray,
    reach: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """Each value's least and greatest over θ ± reach V g / √(gᵀV g), with θ at least `least`.

    That segment is first moved along itself, by as much as adds the value's offset to first order.
    """
    gradients = np.nan_to_num(jax.jacfwd(function)(jnp.asarray(centre)))
    moves = gradients @ np.nan_to_num(cov)
    errors = np.sqrt(np.maximum(np.sum(moves * gradients, 1, keepdims=True), 0))
    moves = reach * np.divide(moves, errors, np.zeros_like(moves), where=errors > 0)

    def along(share: AnyArray, move: AnyArray, index: AnyArray) -> tuple[Array, Array]:
        """A value, and its slope in the share."""

        def value(share: AnyArray) -> Array:
            return function(jnp.maximum(centre + share * move, least))[index]

        return jax.jvp(value, (share,), (jnp.ones_like(share),))

    def evaluate(shares: np.ndarray) -> np.ndarray:
        """With a row of shares for each value."""
        each, count = jax.vmap(jax.vmap(along, (0, None, None))), len(moves)
        parts = np.array_split(np.arange(count), 1 + count * shares.size // 2**22)
        return np.concatenate([each(shares[part], moves[part], part) for part in parts], 1)

    shares = _PATH + np.divide(offsets[:, None], reach * errors, 0 * errors, where=errors > 0)
    values, slopes = evaluate(shares)
    # Across a pole, as of a ratio, a function moves against its slopes on both sides.
    change = np.diff(values)
    has_pole = (change * slopes[:, 1:] < 0) & (change * slopes[:, :-1] < 0)
    has_pole &= abs(change) > (_PATH[1] - _PATH[0]) * np.minimum(
        abs(slopes[:, 1:]), abs(slopes[:, :-1])
    )
    # Bisect where it turns, or leaves its domain.
    ends_domain = np.isnan(values[:, 1:]) != np.isnan(values[:, :-1])
    if (ends_domain | (slopes[:, 1:] * slopes[:, :-1] < 0)).any():
        left, right, at_left = shares[:, :-1], shares[:, 1:], (values[:, :-1], slopes[:, :-1])
        for _ in range(60):
            value, slope = evaluate(middle := (left + right) / 2)
            same_domain = np.isnan(value) == np.isnan(at_left[0])
            is_left = np.where(ends_domain, same_domain, slope * at_left[1] > 0)
            left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
        values = np.hstack([values, evaluate(left)[0], evaluate(right)[0]])
    found = np.array([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
    return np.where(has_pole.any(1), [[-np.inf], [np.inf]], found)
