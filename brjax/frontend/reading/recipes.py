"""Building a plain design again without formulaic, which takes longer than a small fit does.

formulaic decides every design once. If its columns are products of numbers and of levels'
indicators, that recipe is kept for later data with the same levels.
"""

import re
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from formulaic import ModelSpec

from brjax.frontend.reading.columns import Labels, Tidy
from brjax.frontend.reading.formula import Formula

_KEPT = 128
_MAX_CELLS = 2**22
"""Beyond this, formulaic's fixed cost no longer matters."""


class _Recipe(NamedTuple):
    spec: ModelSpec
    columns: list[list[tuple[str, int | None]]]
    """For each column, the factors that it multiplies, each with its level or None."""


_recipes: OrderedDict[Hashable, _Recipe] = OrderedDict()


class Ingredients:
    """A formula's factors on some rows, as numbers or as codes."""

    def __init__(self, formula: Formula, columns: Mapping[str, Tidy], rows: int) -> None:
        self._rows = rows
        self._values: dict[str, np.ndarray] = {}
        self._levels: dict[str, list[Hashable]] = {}
        self._key: Hashable = None
        for expression, factor in formula.factors.items():
            if expression == "1" and not factor.columns:
                continue
            default_coding = not factor.grouped or re.fullmatch(r"C\([^,]*\)", expression)
            if factor.plain is None or not default_coding:
                return
            values = columns[factor.plain]
            if isinstance(values, Labels) or factor.grouped:
                values, self._levels[expression], _ = Labels.of(values)
            self._values[expression] = values
        # As text, because 1 and True are equal but name columns differently.
        self._key = formula.key, repr(self._levels)

    def recall(self) -> tuple[ModelSpec, np.ndarray] | None:
        """formulaic's specification and the matrix, if there is a recipe."""
        recipe = _recipes.get(self._key)
        if recipe is None or self._rows * len(recipe.columns) > _MAX_CELLS:
            return None
        return recipe.spec, self._follow(recipe)

    def has_levels_of(self, other: "Ingredients") -> bool:
        return self._key == other._key

    def learn(self, spec: ModelSpec, matrix: np.ndarray) -> None:
        """Keep the recipe, if it gives the matrix that formulaic gave."""
        if self._key is None or matrix.size > _MAX_CELLS:
            return
        columns = []
        for term in (scoped for own in spec.structure for scoped in own.scoped_terms):
            # The first factor varies fastest.
            choices = [self._choices(f.factor.expr, f.reduced) for f in reversed(term.factors)]
            columns += [list(reversed(chosen)) for chosen in product(*choices)]
        recipe = _Recipe(spec, columns)
        if np.array_equal(self._follow(recipe), matrix):
            _recipes[self._key] = recipe
            with suppress(KeyError):  # another thread was first
                if len(_recipes) > _KEPT:
                    _recipes.popitem(last=False)

    def _choices(self, factor: str, reduced: bool) -> list[tuple[str, int | None]]:
        if factor not in self._levels:
            return [(factor, None)]
        return [(factor, level) for level in range(int(reduced), len(self._levels[factor]))]

    def _follow(self, recipe: _Recipe) -> np.ndarray:
        matrix = np.ones((len(recipe.columns), self._rows))
        with np.errstate(all="ignore"):
            for column, factors in zip(matrix, recipe.columns, strict=True):
                for factor, level in factors:
                    values = self._values[factor]
                    column *= values if level is None else values == level
        return matrix.T
