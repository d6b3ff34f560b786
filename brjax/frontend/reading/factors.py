"""A design as products of its factors' columns, so that one factor can be changed alone."""

import math
from collections.abc import Container, Hashable, Iterator, Mapping
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from brjax.frontend.reading.columns import Labels, Tidy, as_frame
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.expressions import Materialiser


class Coded(NamedTuple):
    """A factor, as some terms have it."""

    expression: str
    is_reduced: bool
    """Whether it leaves a column to the intercept."""


class Factors:
    """Of a design on its fitted rows."""

    def __init__(self, design: Design) -> None:
        self.design = design
        scoped = [term for own in design.model_spec.structure for term in own.scoped_terms]
        self._products = [
            (term.scale, [Coded(own.factor.expr, own.reduced) for own in term.factors])
            for term in scoped
        ]
        self.coded = list(dict.fromkeys(key for _, keys in self._products for key in keys))
        self._parsed = {own.expr: own for term in design.formula.terms for own in term.factors}
        self.fitted = cache(lambda key: self.columns(key, {}))
        """A factor's columns on the fitted rows."""

    @cached_property
    def _materialiser(self) -> Materialiser:
        return Materialiser(self.design.frame, context={})

    def variables(self, expression: str) -> list[str]:
        return list(dict.fromkeys(self.design.formula.factors[expression].columns))

    def is_number(self, key: Coded) -> bool:
        """Tell whether a factor is just a numeric column of the data."""
        factor = self.design.formula.factors[key.expression]
        is_plain = factor.plain is not None and not factor.grouped
        return is_plain and not isinstance(self.design.variables[factor.columns[0]], Labels)

    def columns(self, key: Coded, changed: Mapping[str, Tidy]) -> np.ndarray:
        """Return a factor's columns once some variables are changed, with the fit's own knots."""
        names = self.variables(key.expression)
        variables = {name: changed.get(name, self.design.variables[name]) for name in names}
        if self.is_number(key):
            return np.asarray(variables[names[0]], float)[:, None]
        frame = as_frame(variables, len(self.design.matrix))
        intercept = [Term([Factor("1", eval_method="literal")])] * key.is_reduced
        terms = SimpleFormula([*intercept, Term([self._parsed[key.expression]])])
        spec = self.design.model_spec.update(formula=terms, structure=None)
        return np.asarray(self.design.evaluate(spec, frame))[:, len(intercept) :]

    def categories(self, expression: str) -> Mapping[Hashable, np.intp] | None:
        """For each level of a categorical or boolean factor, a row that has it."""
        kind, state = self.design.model_spec.encoder_state[expression]
        if kind is Factor.Kind.CATEGORICAL:
            labels = self._materialiser.uncoded(self._parsed[expression], self.design.model_spec)
            codes = pd.Index(state["categories"]).get_indexer(pd.Series(labels).astype(object))
            seen, rows = np.unique(codes, return_index=True)
            return {state["categories"][code]: row for code, row in zip(seen, rows, strict=True)}
        if not self._is_boolean(expression):
            return None
        values = self.fitted(Coded(expression, False))
        return {0: values.argmin(), 1: values.argmax()}

    def _is_boolean(self, expression: str) -> bool:
        return self._materialiser.is_boolean(self._parsed[expression], self.design.model_spec)

    def matrix(self, changed: Mapping[Coded, np.ndarray]) -> np.ndarray:
        """Return the design with other columns for some factors. One row may stand for all."""
        matrix = self.design.matrix.copy()
        for scale, keys, place in self._products_with(changed):
            matrix[:, place] = scale * _product(
                [changed[key] if key in changed else self.fitted(key) for key in keys]
            )
        return matrix

    def slope(self, slopes: Mapping[Coded, np.ndarray]) -> np.ndarray:
        """Return the design's derivative in a variable, given those of the factors that use it."""
        matrix = np.zeros(self.design.matrix.shape)
        for scale, keys, place in self._products_with(slopes):
            for moved in (key for key in keys if key in slopes):
                matrix[:, place] += scale * _product(
                    [slopes[key] if key == moved else self.fitted(key) for key in keys]
                )
        return matrix

    def multipliers(self, changed: Mapping[Coded, np.ndarray]) -> np.ndarray:
        """Return what these factors contribute to each column, for each of their rows."""
        multipliers = np.ones((max(map(len, changed.values())), len(self.design.names)))
        for _, keys, place in self._products_with(changed):
            multipliers[:, place] = _product(
                [changed.get(key, np.ones_like(self.fitted(key)[:1])) for key in keys]
            )
        return multipliers

    def averaging(self) -> np.ndarray:
        """The matrix that gives the coefficients under which each factor's columns have mean zero.

        A term's coefficients then hold for the mean over the levels of all other factors.
        """
        identity = np.eye(len(self.design.names))
        if all(len(keys) < 2 for _, keys in self._products):
            return identity
        centred = {
            key: self.fitted(key) - self.fitted(key)[list(rows.values())].mean(0)
            for key in self.coded
            if (rows := self.categories(key.expression)) and self._can_be_centred(key)
        }
        old = self.design.matrix
        new = np.column_stack([self.matrix(centred), np.ones((len(old), self.design.skipped))])
        new_lengths, old_lengths = np.linalg.norm(new, axis=0), np.linalg.norm(old, axis=0)
        found = np.linalg.lstsq(new / new_lengths, old / old_lengths)[0]
        found[abs(found) < 1e-9] = 0
        return (found / new_lengths[:, None] * old_lengths)[: len(identity)]

    def _can_be_centred(self, key: Coded) -> bool:
        """Return whether the design has each of this factor's terms without the factor too."""
        products = [set(keys) for _, keys in self._products]
        return key.is_reduced or all(keys - {key} in products for keys in products if key in keys)

    def _products_with(
        self, wanted: Container[Coded]
    ) -> Iterator[tuple[float, list[Coded], slice]]:
        """Yield the scale, the factors and the columns of each product that has a wanted factor."""
        end = -self.design.skipped
        for scale, keys in self._products:
            start, end = end, end + math.prod(self.fitted(key).shape[1] for key in keys)
            if any(key in wanted for key in keys):
                yield scale, keys, slice(start, end)


def _product(factors: list[np.ndarray]) -> np.ndarray:
    """Return all products of a column from each factor. The first factor varies fastest."""

    def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        products = right[:, :, None] * left[:, None, :]
        return products.reshape(len(products), -1)

    return reduce(times, factors)
