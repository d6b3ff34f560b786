"""Predictions, and their intervals by the delta method."""

from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from brjax.core.estimates.corrections import Expansion, read_kind
from brjax.core.estimates.delta import delta_method
from brjax.core.messages.errors import warn
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.reading.design import MAX_CELLS
from brjax.frontend.reading.user_data import TableLike
from brjax.frontend.results.covariances import WithCovariance, finite_or_nan
from brjax.frontend.results.derived import warn_if_large
from brjax.frontend.results.references import columns_of_estimates
from brjax.numerics.settings import float64
from brjax.numerics.types import AnyArray, PyTree

Inputs = dict[str, Any]
"""Designs and other arrays, each with a row for every row of the data."""


# The inputs that random effects add. The spaces keep them apart from any parameter's name.
RANDOM_EFFECTS = "random effects"
"""By the keys of the designs, what the effects add to each predictor."""
RANDOM_DESIGNS = "random designs"
SLOPES_OF_EFFECTS = "slopes of the effects"
"""How the predicted effects move with the parameters."""
ERRORS_OF_EFFECTS = "errors of the effects"
"""The variance of a prediction that does not come from the parameters."""


def _unchanged(values: AnyArray) -> AnyArray:
    return values


class Predictor(NamedTuple):
    """One kind of prediction, as a function that JAX can differentiate."""

    read: Callable[[Any], tuple[Inputs, pd.Index]]
    """From new data, or from None for the fitted rows."""
    linear: Callable[[PyTree, Inputs], AnyArray]
    """`(params, inputs)`: the prediction on the scale on which its interval is symmetric."""
    inverse_link: Callable[[Any], Any] = _unchanged
    columns: Sequence[Hashable] | None = None
    """If a row has several predictions."""
    edges: tuple[float, ...] = ()
    """The values of `linear` that no interval crosses, as `inverse_link` ends there."""
    is_in_products: bool = True
    """Whether the coefficients and their designs enter only through their products."""
    link: Callable[[Any], Any] = _unchanged

    def run(
        self, function: Callable[..., PyTree], *arrays: PyTree, settings: tuple[Hashable, ...] = ()
    ) -> PyTree:
        """Return `function(*settings, linear, inverse_link, *arrays)` in NumPy arrays.

        It is compiled if other results can share the program, which they cannot with a closure.
        """
        parts = self.linear, self.inverse_link
        with float64():
            if all(map(_is_top_level, parts)):
                values = call_compiled(function, (*settings, *map(_as_tree, parts)), *arrays)
            else:
                values = function(*settings, *parts, *arrays)
            return jax.tree.map(np.asarray, values)

    def on_scale(self, link: Any) -> "Predictor":
        """Return the predictor of a mean that has this link."""
        return self._replace(inverse_link=link.mean, link=link.predictor)


def _is_top_level(function: Any) -> bool:
    function = function.func if isinstance(function, Partial) else function
    name = getattr(function, "__qualname__", "<unnamed>")
    return name.isidentifier() and function.__module__.startswith("brjax.")


def _as_tree(function: Any) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


def effects_on(key: str, inputs: Inputs) -> AnyArray | float:
    """Return what random effects add to the predictor whose design has this key."""
    return inputs.get(RANDOM_EFFECTS, {}).get(key, 0.0)


def linear_predictor(params: PyTree, inputs: Inputs) -> AnyArray:
    return (
        inputs["design"] @ params["beta"] + inputs.get("offset", 0) + effects_on("design", inputs)
    )


def predictions(
    result: WithCovariance,
    predictor: Predictor,
    data: TableLike | None,
    interval: float | None,
    correct: object,
) -> pd.Series | pd.DataFrame:
    kind, (inputs, index) = read_kind(correct), predictor.read(data)
    shifts, offsets = (
        (0, 0) if kind is None else _corrections(result, predictor, inputs, kind, index)
    )
    if interval is not None:
        table = _with_intervals(result, predictor, inputs, index, interval, offsets)
        return table.assign(estimate=table.estimate.to_numpy() + np.ravel(shifts))
    with float64():
        linear = predictor.linear(result.estimate.params, inputs)
        values = _checked(predictor.inverse_link(linear), linear)
    if predictor.columns is None:
        return pd.Series(values + shifts, index)
    return pd.DataFrame(values + shifts, index, predictor.columns)


def _corrections(
    result: WithCovariance, predictor: Predictor, inputs: Inputs, kind: str, index: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Of the predictions; and the linear part of that of `linear`, which moves their intervals."""
    result._require_finite("A correction")
    with float64():
        flat, unravel = ravel_pytree(result._finite_params)
        # The predicted effects are taken as known.
        inputs = inputs | {
            SLOPES_OF_EFFECTS: jax.tree.map(np.zeros_like, inputs.get(SLOPES_OF_EFFECTS))
        }

        def both(at: Array) -> Array:
            linear = jnp.asarray(predictor.linear(unravel(at), inputs))
            return jnp.stack([predictor.inverse_link(linear), linear]).ravel()

        found = result._corrections(kind, expansion := Expansion.of(both, flat))
    shape = (2, len(index), *[-1] * (predictor.columns is not None))
    gradients = np.asarray(expansion.gradients)[: len(found.total) // 2]
    errors = np.sqrt(np.sum(gradients @ found.cov * gradients, 1))
    labels = index.repeat(len(predictor.columns or [0]))
    warn_if_large(kind, found.total[: len(errors)], errors, labels)
    return found.total.reshape(shape)[0], found.linear.reshape(shape)[1]


def check_slopes_fit(result: WithCovariance, predictions: int) -> None:
    if predictions * len(result._all_params) > MAX_CELLS:
        raise ValueError(
            f"Errors for {predictions:,} predictions from {len(result._all_params):,} parameters "
            f"pass the limit of {MAX_CELLS:,} cells. Predict for fewer rows at a time."
        )


def _with_intervals(
    result: WithCovariance,
    predictor: Predictor,
    inputs: Inputs,
    index: pd.Index,
    level: object,
    offsets: np.ndarray | float,
) -> pd.DataFrame:
    """Any errors of predicted effects are taken as known, so the intervals are then Wald's."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`interval` is a level between 0 and 1, such as 0.95, not {level!r}.")
    result._require_finite("An interval")
    check_slopes_fit(result, len(index) * len(predictor.columns or [0]))
    linear, errors, gradients = predictor.run(
        _with_errors, result._finite_params, inputs, finite_or_nan(result._covariance(None))
    )
    alpha, references = 1 - float(level), [result._wald_reference]
    if ERRORS_OF_EFFECTS in inputs:
        errors = np.sqrt(errors**2 + inputs[ERRORS_OF_EFFECTS])
    else:
        references = result._references(gradients)
    if predictor.columns is not None:
        index = pd.MultiIndex.from_product([index.to_flat_index(), predictor.columns])
    table = columns_of_estimates(np.ravel(linear + offsets), errors.ravel(), references, alpha)
    errors = table["se"].reshape(errors.shape)
    ends = np.reshape([table["lower"], table["upper"]], (2, *linear.shape))
    for edge in predictor.edges:
        above, below = np.maximum(ends, edge + 1e-100), np.minimum(ends, edge - 1e-100)
        ends = np.where(linear > edge, above, below)
    values, slopes, ends = predictor.run(_transformed, linear, errors, ends)
    (lower, upper), values = np.sort(ends, 0), _checked(values, linear)
    found = {"estimate": values, "se": abs(slopes), "lower": lower, "upper": upper}
    return pd.DataFrame(table | {key: column.ravel() for key, column in found.items()}, index)


def _with_errors(
    linear: Callable[..., AnyArray], _: object, params: PyTree, inputs: Inputs, cov: Array
) -> tuple[Array, ...]:
    """Return the predictions on the link's scale, their errors and their gradients."""
    derived = delta_method(lambda at: linear(at, inputs), params, cov, None, False)
    return derived.values, derived.se, derived.slopes


def _transformed(
    _: object, inverse_link: Callable[[Any], Array], *arrays: AnyArray
) -> tuple[Array, ...]:
    """Return predictions, their errors and their intervals' ends on the response's scale."""
    linear, errors, ends = map(jnp.asarray, arrays)
    return *jax.jvp(inverse_link, (linear,), (errors,)), jnp.stack(
        [inverse_link(end) for end in ends]
    )


def _checked(values: AnyArray, linear: AnyArray) -> np.ndarray:
    if count := np.sum(np.isnan(values) & ~np.isnan(linear)):
        warn(f"{count} prediction(s) are outside the response's range: NaN.")
    return np.array(values)
