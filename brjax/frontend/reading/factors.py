"""A design as products of its factors' columns, so that one factor can be changed alone."""

from collections.abc import Hashable, Mapping
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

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
        self._materialiser = Materialiser(design.frame, context={})
        self.fitted = cache(lambda key: self.columns(key, design.frame))
        """A factor's columns on the fitted rows."""

    def variables(self, expression: str) -> list[str]:
        return list(dict.fromkeys(self.design.formula.factors[expression].columns))

    def columns(self, key: Coded, frame: pd.DataFrame) -> np.ndarray:
        """A factor's columns on other values, with the fit's own levels and knots."""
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
        """The design, with other columns for some factors. One row may stand for all."""
        return self._multiplied({key: self.fitted(key) for key in self.coded} | dict(changed))

    def multipliers(self, changed: Mapping[Coded, np.ndarray]) -> np.ndarray:
        """What these factors contribute to each column of the design, for each of their rows."""
        ones = {key: np.ones_like(self.fitted(key)[:1]) for key in self.coded}
        return self._multiplied(ones | dict(changed), is_scaled=False)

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

    def _multiplied(self, columns: dict[Coded, np.ndarray], is_scaled: bool = True) -> np.ndarray:
        count = max(map(len, columns.values()), default=len(self.design.matrix))

        def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (right[:, :, None] * left[:, None, :]).reshape(count, -1)

        parts = [
            reduce(
                product,
                [columns[key] for key in keys],
                np.full((count, 1), scale if is_scaled else 1.0, float),
            )
            for scale, keys in self._products
        ]
        return np.hstack(parts[self.design.skipped :])
