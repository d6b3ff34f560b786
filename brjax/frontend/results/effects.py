"""Average marginal effects."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from brjax.frontend.reading.columns import is_category
from brjax.frontend.results.derived import wald_frame
from brjax.frontend.results.predictions import Inputs, Predictor, check_slopes_fit
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.frontend.results.result import Result

_STEP = 1e-5


def marginal_effects(result: "Result", predictor: Predictor, alpha: float) -> pd.DataFrame:
    result._require_finite("A marginal effect")
    spec, labels, found = result._spec, [], []
    check_slopes_fit(result, len(spec.rows) * len(predictor.columns or [0]))
    for label, in_rows in _effects(result, predictor):

        def average(params: PyTree, in_rows: Callable[[Any], Array] = in_rows) -> Array:
            return jnp.average(in_rows(params), 0, spec.frequencies)

        labels.append(label)
        found.append(result._with_error(average))
    if not labels:
        raise ValueError("The formula has no variable, so there is no effect to average.")
    index = labels
    if predictor.columns is not None:
        index = pd.MultiIndex.from_product([labels, predictor.columns])
    estimates, errors = np.swapaxes(found, 0, 1).reshape(2, -1)
    return wald_frame(estimates, errors, alpha, index)


def _effects(result: "Result", predictor: Predictor) -> Iterator[tuple[str, Callable[..., Array]]]:
    """Each one's label, and its value in every row as a function of the parameters."""
    spec = result._spec
    beside = {spec.call["columns"].get(key, key): own for key, own in spec.rows.extras.items()}
    frame = pd.DataFrame(beside, spec.rows.frame.index).assign(**spec.rows.frame)
    fitted = predictor.read(frame)[0]

    def inputs_with(name: str, values: ArrayLike) -> Inputs:
        return predictor.read(frame.assign(**{name: values}))[0]

    def mean(params: PyTree, inputs: Inputs) -> Array:
        return predictor.inverse_link(predictor.linear(params, inputs))

    def change(new: Inputs, old: Inputs, params: PyTree) -> Array:
        return mean(params, new) - mean(params, old)

    def slope(moves: Inputs, params: PyTree) -> Array:
        return jax.jvp(partial(mean, params), (fitted,), (moves,))[1]

    formulas = spec.fixed_formulas
    for name in dict.fromkeys(column for formula in formulas for column in formula.predictors):
        column, grouped = frame[name], any(name in formula.grouped for formula in formulas)
        if is_category(column) or grouped or column.isin([0, 1]).all():
            base, *others = column.astype("category").cat.categories
            at_base = inputs_with(name, base)
            for level in others:
                label = name if len(others) == 1 and level == 1 else f"{name}[T.{level}]"
                yield label, partial(change, inputs_with(name, level), at_base)
        else:
            moves = _input_slopes(name, column.to_numpy(float), partial(inputs_with, name))
            yield name, partial(slope, moves)


def _input_slopes(name: str, values: np.ndarray, inputs_at: Callable[[Any], Inputs]) -> Inputs:
    """By differences, since formulas are evaluated outside JAX."""

    def by_step(step: Any) -> Inputs:
        # A spline has no values beyond the data's range.
        above, below = (np.clip(values + s, values.min(), values.max()) for s in (step, -step))
        return jax.tree.map(
            lambda a, b: (np.transpose(a - b) / (above - below)).T, *map(inputs_at, (above, below))
        )

    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        return bool(np.all(abs(a - b).mean(0) <= 1e-5 * abs(a).mean(0)))

    # The second step suits the logarithm of a variable that spans many powers of ten.
    for step in [_STEP * values.std(), *[_STEP * values] * bool(values.min() > 0)]:
        slopes = by_step(step)
        if jax.tree.all(jax.tree.map(agree, slopes, by_step(step / 2))):
            return slopes
    raise ValueError(
        f"A term is not smooth in {name!r} at the observed values, so it has no slope. Make that "
        "term a column of the data."
    )
