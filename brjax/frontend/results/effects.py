"""Average marginal effects."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.estimates.corrections import Expansion, check_size, read_kind
from brjax.frontend.reading.columns import Labels, Tidy
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.factors import Coded, Factors
from brjax.frontend.results.covariances import WithCovariance
from brjax.frontend.results.derived import warn_if_large
from brjax.frontend.results.predictions import Inputs, Predictor
from brjax.frontend.results.references import table_of_estimates
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree

_STEP = 1e-5
_LEVELS_TOGETHER = 32
Changes = Callable[[Factors], dict[Coded, np.ndarray]]
"""New columns for some of a design's factors."""


class Averages:
    """The mean prediction over the rows, as a function of the parameters, with its derivatives.

    An *expansion* has a row for each kind of prediction. That holds the value, the gradient and
    what a correction needs of the second derivatives, which here is the whole Hessian.
    """

    def __init__(self, result: WithCovariance, predictor: Predictor, is_corrected: bool) -> None:
        self.predictor, self._params = predictor, result._finite_params
        self._run = partial(predictor.run, settings=(is_corrected,))
        self.flat = trees.flat_on_host(self._params)
        weights = result._spec.frequencies * result._spec.trials
        self.shares = weights / weights.sum()

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expansion of the mean."""
        return self.means(inputs, np.ones((1, len(self.flat))))[0]

    def means(self, inputs: Inputs, scales: np.ndarray) -> np.ndarray:
        """Return that expansion for each row of `scales`, which multiply the parameters."""
        return self._run(_means, self._params, self.shares, inputs, scales)

    def slope(self, inputs: Inputs, moves: Inputs) -> np.ndarray:
        """Return the expansion of the mean's slope along these moves of the inputs."""
        return self._run(_slope, self._params, self.shares, inputs, moves)


def _expanded(
    is_corrected: bool, function: Callable[[PyTree], Array], params: PyTree, scales: Any = 1
) -> Array:
    flat, unravel = ravel_pytree(params)

    def of_flat(at: Array) -> Array:
        return jnp.atleast_1d(function(unravel(scales * at)))

    gradient, value = jax.jacrev(lambda at: (of_flat(at),) * 2, has_aux=True)(flat)
    hessian = jax.hessian(of_flat)(flat) if is_corrected else gradient[:, :0]
    return jnp.column_stack([value, gradient, hessian.reshape(len(value), hessian[0].size)])


def _means(is_corrected: bool, linear: Any, inverse_link: Any, *arrays: PyTree) -> Array:
    params, shares, inputs, scales = arrays

    def mean(at: PyTree) -> Array:
        return jnp.asarray(shares) @ inverse_link(linear(at, inputs))

    return map_chunks(partial(_expanded, is_corrected, mean, params), scales, _LEVELS_TOGETHER)


def _slope(is_corrected: bool, linear: Any, inverse_link: Any, *arrays: PyTree) -> Array:
    params, shares, inputs, moves = jax.tree.map(lambda a: jnp.asarray(a, float), arrays)

    def slope(at: PyTree) -> Array:
        return jax.jvp(lambda rows: shares @ inverse_link(linear(at, rows)), (inputs,), (moves,))[1]

    return _expanded(is_corrected, slope, params)


def marginal_effects(
    result: WithCovariance, predictor: Predictor, alpha: float, correct: object
) -> pd.DataFrame:
    result._require_finite("A marginal effect")
    kind, size = read_kind(correct), len(result._all_params)
    if kind is not None:
        check_size(len(result.params) * len(predictor.columns or [0]), size**2)
    with float64():
        averages = Averages(result, predictor, kind is not None)
        index, estimates, gradients, hessians = expansions(result, averages)
    cov = result._covariance(None)
    errors = np.sqrt(np.sum(gradients @ np.where(np.isfinite(cov), cov, 0) * gradients, 1))
    errors[np.any((gradients != 0) & ~np.isfinite(np.diagonal(cov)), 1)] = np.nan
    if kind is not None:
        expansion = Expansion(estimates, gradients, hessians.reshape(-1, size, size))
        warn_if_large(kind, shifts := result._corrections(kind, expansion).total, errors, index)
        estimates = estimates + shifts
    return table_of_estimates(estimates, errors, result._references(gradients), alpha, index)


def expansions(
    result: WithCovariance, averages: Averages
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """Return the effects' labels, values, gradients and second derivatives, a row for each."""
    if not (effects := dict(_Effects(result, averages))):
        raise ValueError("The formula has no variable, so there is no effect to average.")
    index = list(effects)
    if (columns := averages.predictor.columns) is not None:
        index = pd.MultiIndex.from_product([index, columns])
    rows, size = np.concatenate(list(effects.values())), len(averages.flat)
    return index, rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :]


class _Effects:
    """Yields each effect's label, and for each kind of prediction its value and its derivatives.

    A variable with levels gives changes, and any other a slope. A term that is a step function of
    such a variable counts as a variable of its own.
    """

    def __init__(self, result: WithCovariance, averages: Averages) -> None:
        self._spec, self._averages = result._spec, averages
        self._columns, self._inputs = self._spec.rows.columns, averages.predictor.read(None)[0]
        self._factors = cache(Factors)
        self._fixed = [self._factors(design) for design in self._spec.designs.values()]

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        for factors in self._fixed:
            factors.design.require_separate_rows()
        owners = {key.expression: own for own in self._fixed for key in own.coded}
        steps = {text for text, own in owners.items() if self._is_step(own, text)}
        formulas = self._spec.fixed_formulas
        for name in dict.fromkeys(column for formula in formulas for column in formula.predictors):
            terms = [text for text, own in owners.items() if name in own.variables(text)]
            if self._has_levels(name):
                yield from self._of_levels(name)
            elif set(terms) - steps:
                yield name, self._slope_in(name, steps)
            for text in (text for text in terms if text in steps):
                yield from self._of_step(owners[text], text)

    def _has_levels(self, name: str) -> bool:
        factors = (own for f in self._spec.fixed_formulas for own in f.factors.values())
        is_grouped = any(own.plain == name and own.grouped for own in factors)
        column = self._columns[name]
        if is_grouped or isinstance(column, Labels):
            return True
        return bool(np.all((column == 0) | (column == 1)))

    def _is_step(self, factors: Factors, text: str) -> bool:
        numbers = [name for name in factors.variables(text) if not self._has_levels(name)]
        if not numbers or factors.design.formula.factors[text].plain:
            return False
        fitted = factors.fitted(key := Coded(text, False))
        if np.isin(fitted, (0, 1)).all() and factors.categories(text):
            return True

        def is_flat_on_one_side(name: str) -> bool:
            values = self._columns[name].astype(float)
            sides = [
                (moved != values) & np.all(factors.columns(key, {name: moved}) == fitted, 1)
                for moved in _beside(values, _STEP * values.std())
            ]
            at_end = (values == values.min()) | (values == values.max())
            return bool(np.any(sides) and np.all(np.any(sides, 0) | at_end))

        return all(map(is_flat_on_one_side, numbers))

    # Changes from the first level

    def _of_levels(self, name: str) -> Iterator[tuple[str, np.ndarray]]:
        column = self._columns[name]
        labels = Labels.of(column)
        rows = np.unique(labels.codes, return_index=True)[1]

        def keys_in(factors: Factors) -> list[Coded]:
            return [key for key in factors.coded if name in factors.variables(key.expression)]

        def at_level(row: int, factors: Factors) -> dict[Coded, np.ndarray]:
            everywhere = np.full(len(labels.codes), row)
            held: Tidy
            if isinstance(column, Labels):  # `take` would drop the other levels
                held = column._replace(codes=column.codes[everywhere])
            else:
                held = column[everywhere]
            return {key: factors.columns(key, {name: held}) for key in keys_in(factors)}

        alone = (
            own.variables(key.expression) == [name] for own in self._fixed for key in keys_in(own)
        )
        if all(alone) and not self._beside_formulas(name):
            means = self._means_at(rows, keys_in, at_level)
        else:
            means = np.array(
                [
                    self._averages.mean(
                        self._changed(partial(at_level, row)) | self._held(name, row)
                    )
                    for row in rows
                ]
            )
        return _from_first(name, labels.levels, means)

    def _of_step(self, owner: Factors, text: str) -> Iterator[tuple[str, np.ndarray]]:
        def keys_in(factors: Factors) -> list[Coded]:
            return [key for key in factors.coded if key.expression == text]

        def at_level(row: int, factors: Factors) -> dict[Coded, np.ndarray]:
            return {key: factors.fitted(key)[[row]] for key in keys_in(factors)}

        values, rows = owner.fitted(Coded(text, False)), owner.categories(text)
        if rows is None and values.shape[1] > 1:
            raise _not_smooth(owner.variables(text)[0])
        if rows is None and np.isin(values, (0, 1)).all():
            rows = {0: values.argmin(), 1: values.argmax()}
        if rows is not None:
            means = self._means_at(np.array(list(rows.values())), keys_in, at_level)
            return _from_first(text, list(rows), means)
        moves = self._moves(lambda factors: dict.fromkeys(keys_in(factors), np.ones((1, 1))))
        return iter([(text, self._averages.slope(self._inputs, moves))])

    def _means_at(
        self,
        rows: np.ndarray,
        keys_in: Callable[[Factors], list[Coded]],
        at_level: Callable[[int, Factors], dict[Coded, np.ndarray]],
    ) -> np.ndarray:
        """With some factors set in all rows to what they are in each of the `rows`.

        That multiplies each column by a constant, which its coefficient can take. All the levels
        then share one design.
        """
        parts, touched = [self._factors(own) for own in self._spec.design.parts.values()], []

        def ones(factors: Factors) -> dict[Coded, np.ndarray]:
            touched.extend([factors] if keys_in(factors) else [])
            return {key: np.ones(factors.fitted(key).shape) for key in keys_in(factors)}

        inputs = self._changed(ones)
        if not self._averages.predictor.is_in_products or not set(touched) <= set(parts):
            return np.array(
                [self._averages.mean(self._changed(partial(at_level, row))) for row in rows]
            )
        scales, first = np.ones((len(rows), len(self._averages.flat))), 0
        for own in parts:
            if changed := {key: own.fitted(key)[rows] for key in keys_in(own)}:
                scales[:, first : first + len(own.design.names)] = own.multipliers(changed)
            first += len(own.design.names)
        return self._averages.means(inputs, scales)

    # Slopes

    def _slope_in(self, name: str, steps: set[str]) -> np.ndarray:
        def slopes(factors: Factors) -> dict[Coded, np.ndarray]:
            return {
                key: _slope_of_factor(factors, key, name)
                for key in factors.coded
                if name in factors.variables(key.expression) and key.expression not in steps
            }

        beside = dict.fromkeys(self._beside_formulas(name), np.ones(len(self._spec.rows)))
        moves = self._moves(slopes) | beside
        if not any(map(np.any, jax.tree.leaves(moves))):
            raise _not_smooth(name)
        return self._averages.slope(self._inputs, moves)

    # The inputs of the predictions

    def _changed(self, changes: Changes) -> Inputs:
        def matrix(design: Design) -> np.ndarray:
            changed = changes(factors := self._factors(design))
            return factors.matrix(changed) if changed else design.matrix

        return self._spec.with_designs(self._inputs, matrix)

    def _moves(self, slopes: Changes) -> Inputs:
        """Return the slopes of all the inputs, from those of some of the designs' factors."""

        def slope(design: Design) -> np.ndarray:
            return (factors := self._factors(design)).slope(slopes(factors))

        still = jax.tree.map(lambda values: np.zeros(np.shape(values)), self._inputs)
        return self._spec.with_designs(still, slope)

    def _beside_formulas(self, name: str) -> list[str]:
        """The inputs that are this variable too, as an offset may be."""
        return [key for key in self._inputs if self._spec.call["columns"].get(key) == name]

    def _held(self, name: str, row: int) -> Inputs:
        own = {key: self._inputs[key] for key in self._beside_formulas(name)}
        return {key: np.full_like(values, values[row]) for key, values in own.items()}


def _from_first(
    name: str, levels: list[Hashable], means: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    for level, mean in zip(levels[1:], means[1:], strict=True):
        # A level that does not enter a prediction must not get a test of its rounding error.
        change = np.where(abs(mean - means[0]) < 1e-13 * abs(mean), 0, mean - means[0])
        yield name if len(levels) == 2 and level == 1 else f"{name}[T.{level}]", change


def _slope_of_factor(factors: Factors, key: Coded, name: str) -> np.ndarray:
    """Return a factor's slope in a variable, by differences, since JAX does not see formulas."""
    if factors.is_number(key):
        return np.ones((1, 1))
    values = np.asarray(factors.design.variables[name], float)

    def by_step(step: np.ndarray | float) -> np.ndarray:
        above, below = _beside(values, step)
        change = factors.columns(key, {name: above}) - factors.columns(key, {name: below})
        return change / (above - below)[:, None]

    # The second step suits the logarithm of a variable that spans many powers of ten.
    for step in [_STEP * values.std(), *[_STEP * values] * bool(values.min() > 0)]:
        slopes = by_step(step)
        if np.all(abs(slopes - by_step(step / 2)).mean(0) <= 1e-5 * abs(slopes).mean(0)):
            return slopes
    raise _not_smooth(name)


def _beside(values: np.ndarray, step: np.ndarray | float) -> list[np.ndarray]:
    """Above and below. A spline has no values beyond the data's range."""
    return [np.clip(values + move, values.min(), values.max()) for move in (step, -step)]


def _not_smooth(name: str) -> ValueError:
    return ValueError(
        f"A term is not smooth in {name!r} at the observed values, so it has no slope. Make that "
        "term a column of the data."
    )
