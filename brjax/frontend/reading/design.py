"""Design matrices, by formulaic."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm
from numpy.typing import ArrayLike

from brjax.core import limits
from brjax.core.messages.phrases import listing
from brjax.core.spaces.linear import rank_tolerance, rounding_share
from brjax.frontend.reading.columns import Tidy, as_frame, is_category
from brjax.frontend.reading.expressions import TRANSFORMS
from brjax.frontend.reading.formula import Factor, Formula
from brjax.frontend.reading.recipes import Ingredients
from brjax.frontend.reading.rows import Rows, new_rows, whole_frequencies
from brjax.frontend.reading.sizes import MAX_COLUMNS
from brjax.frontend.reading.user_data import UserData
from brjax.numerics import trees
from brjax.numerics.groups import group_means
from brjax.numerics.types import PyTree

MAX_CELLS = 2**27
MAX_REPEATS = 2**24
_COPIED_CELLS = 2**24
_SPLINE = re.compile(r"_(bs|ns|cr|cs|cc)_")


class Design:
    """The right-hand side of a formula on the fitted rows, ready to be applied to new ones."""

    def __init__(
        self,
        formula: Formula,
        rows: Rows,
        intercept: bool = True,
        row_sizes: Any = 1,
    ) -> None:
        """Without `intercept` the model has something in its place, and the column is left out.

        `row_sizes` are binomial totals, by which a spline's knots are placed.
        """
        self.formula, self._rows, self._row_sizes = formula, rows, row_sizes
        self._ingredients = ingredients = Ingredients(formula, rows.columns, len(rows))
        if known := ingredients.recall():
            self.model_spec, matrix = known
        else:
            self.model_spec, matrix = self._materialise(rows)
            ingredients.learn(self.model_spec, matrix)
        self.names: list[str] = list(self.model_spec.column_names)
        self.terms = {str(term): list(i) for term, i in self.model_spec.term_indices.items()}
        self._absorbed = not intercept
        self.skipped = int(self._absorbed and self.names[:1] == ["Intercept"])
        if self.skipped:
            self.names = self.names[1:]
            self.terms = {t: [i - 1 for i in own] for t, own in self.terms.items() if own != [0]}
        if not self.names:
            raise ValueError("The formula has no terms, so there is nothing to estimate.")
        check_size(len(rows), len(self.names), "formula")
        self.matrix = self._checked(matrix)

    @property
    def parts(self) -> dict[str, "Design"]:
        """As in `Designs`."""
        return {"": self}

    @property
    def droppable(self) -> list[str]:
        return [term for term in self.terms if term != "1"]

    @cached_property
    def variables(self) -> dict[str, Tidy]:
        """The columns of the fitted rows that the terms use."""
        return {name: self._rows.columns[name] for name in self.formula.predictors}

    @cached_property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.variables, len(self._rows))

    def _materialise(self, rows: Rows) -> tuple[ModelSpec, np.ndarray]:
        self._check_levels()
        terms, frame = self.formula.terms, self.frame
        matrix = self.evaluate(new_spec(terms), frame)
        counts = whole_frequencies(rows) if "weights" in rows.extras else None
        if np.ndim(self._row_sizes) and any(map(_SPLINE.match, matrix.model_spec.transform_state)):
            counts = self._row_sizes * (1 if counts is None else counts)
            # Fewer copies in the same proportions have the same quantiles.
            counts = np.ceil(counts * min(1, _COPIED_CELLS / counts.sum() / matrix.shape[1]))
            counts = np.maximum(counts, 1)
        if matrix.model_spec.transform_state and counts is not None:
            # Centring, polynomials and splines must see each row as often as it counts.
            check_size(int(counts.sum()), matrix.shape[1], "rows repeated by their weights")
            copies = frame.loc[frame.index.repeat(counts.astype(int))].reset_index(drop=True)
            matrix = self.evaluate(self.evaluate(new_spec(terms), copies).model_spec, frame)
        return matrix.model_spec, np.asarray(matrix)

    def evaluate(self, spec: ModelSpec, frame: pd.DataFrame) -> ModelMatrix:
        # Integer powers overflow silently, so integers stay only where they name levels.
        whole = [c for c in frame if frame[c].dtype == np.int64 and c not in self.formula.grouped]
        frame = frame.astype(dict.fromkeys(whole, float)) if whole else frame
        return evaluate(self.formula, spec, frame)

    def apply(self, table: UserData) -> np.ndarray:
        """The design of new data, with rows of NaN where values are missing."""
        check_size(len(table.index), len(self.names), "new data")
        levels = {f.plain for f in self.formula.factors.values() if f.plain and f.grouped}
        columns, keep = new_rows(table, self.variables, levels)
        matrix = np.full((len(keep), len(self.names)), np.nan)
        if keep.any():
            matrix[keep] = self._checked(self._of_columns(columns, keep.sum()))
        return matrix

    def _of_columns(self, columns: dict[str, Tidy], rows: int) -> ArrayLike:
        ingredients = Ingredients(self.formula, columns, rows)
        if ingredients.has_levels_of(self._ingredients) and (known := ingredients.recall()):
            return known[1]
        if not (frame := as_frame(columns, rows)).equals(self.frame):
            self.require_separate_rows()
        return self.evaluate(self.model_spec, frame)

    def require_separate_rows(self) -> None:
        if self._uses_other_rows:
            raise ValueError(
                f"The term {listing(self._uses_other_rows)} depends on the other rows, so it has "
                "no value for new ones. Use center(x) or scale(x), which keep the fit's own mean, "
                "or add a column to the data."
            )

    @cached_property
    def _uses_other_rows(self) -> list[str]:
        """The terms that change when a fitted row is built alone."""
        computed = [
            self.matrix[:, own[0]]
            for term in self.formula.terms
            if (own := self.terms.get(str(term))) and not all(map(self._is_plain, term.factors))
        ]
        if not computed:
            return []
        picked = [row for column in computed for row in (column.argmin(), column.argmax())]
        differs, sizes = np.zeros(len(self.names), bool), abs(self.matrix).max(0)
        for row in set(picked):
            try:
                alone = self.evaluate(
                    self.model_spec, self.frame.iloc[[row]].reset_index(drop=True)
                )
            except ValueError:
                return [str(self.model_spec.formula)]
            differs |= ~(
                abs(np.asarray(alone)[0, self.skipped :] - self.matrix[row]) <= 1e-9 * sizes
            )
        return [term for term, own in self.terms.items() if differs[own].any()]

    def check_rank(self, weights: np.ndarray) -> None:
        """Name the first column that earlier ones explain, if there is one."""
        matrix, names = self.matrix, self.names
        if self._absorbed:
            matrix, names = np.column_stack([np.ones(len(weights)), matrix]), ["Intercept", *names]
        check_rank(matrix, names, weights)

    def _is_plain(self, factor: ParsedFactor) -> bool:
        found = self.formula.factors[factor.expr]
        return found.plain is not None or not found.columns

    def _checked(self, matrix: ArrayLike) -> np.ndarray:
        values = np.ascontiguousarray(np.asarray(matrix)[:, self.skipped :], dtype=float)
        if not (is_finite := np.isfinite(values)).all():
            bad = np.sum(~is_finite, 0)
            index = np.flatnonzero(bad)[0]
            raise ValueError(
                f"The design's column {self.names[index]!r} is infinite or undefined in "
                f"{bad[index]} row(s). Check the values that go into it."
            )
        return values

    def _check_levels(self) -> None:
        """Refuse a factor that cannot vary, and a design too large, before building it."""
        levels = {name: self._count_levels(f) for name, f in self.formula.factors.items()}
        if constant := [name for name, count in levels.items() if count == 1]:
            raise ValueError(f"The factor {listing(constant)} has only one level in the rows used.")
        columns = {
            name: count - 1 if (count := levels[name]) else factor.width
            for name, factor in self.formula.factors.items()
        }
        widths = {
            str(term): math.prod(columns[factor.expr] for factor in term.factors)
            for term in self.formula.terms
        }
        if widths:
            widest = max(widths, key=widths.__getitem__)
            cause = f"term {widest!r}" if widths[widest] > 1 else f"formula's {len(widths):,} terms"
            check_size(len(self.frame), sum(widths.values()), cause)

    def _count_levels(self, factor: Factor) -> int | None:
        if factor.plain and (factor.grouped or is_category(self.frame[factor.plain])):
            return self.frame[factor.plain].nunique()
        if factor.grouping is None:
            return None
        code, names, functions = factor.grouping
        scope = TRANSFORMS | functions | {alias: self.frame[n] for alias, n in names.items()}
        try:
            return pd.Series(eval(code, scope)).nunique()
        except Exception:  # formulaic will meet the same error, and report it
            return None


class Designs:
    """Several designs as one, whose coefficients are named `label:column`."""

    def __init__(self, parts: Mapping[str, Design]) -> None:
        self.parts, self.names, self.terms = parts, list[str](), dict[str, list[int]]()
        for label, design in parts.items():
            for term, own in design.terms.items():
                self.terms[f"{label}:{term}"] = indices = [len(self.names) + i for i in own]
                self.terms[term] = self.terms.get(term, []) + indices
            self.names += [f"{label}:{name}" for name in design.names]

    @property
    def droppable(self) -> list[str]:
        """A design that serves every label loses a term for all of them at once."""
        first, *others = self.parts.values()
        if others and all(design is first for design in others):
            return first.droppable
        return [f"{label}:{term}" for label, own in self.parts.items() for term in own.droppable]

    @property
    def matrix(self) -> np.ndarray:
        return np.hstack([design.matrix for design in self.parts.values()])


def check_rank(
    matrix: np.ndarray,
    names: list[str],
    weights: np.ndarray,
    uncentred: np.ndarray | None = None,
) -> None:
    """Name the first column that the earlier ones explain, by the tests of `rank_status`.

    The tolerances are ten times as wide, so that a fit that is singular has its column named.
    """
    lengths = np.sqrt(weights @ (matrix if uncentred is None else uncentred) ** 2)
    if empty := [name for name, length in zip(names, lengths, strict=True) if length == 0]:
        raise ValueError(
            f"The design's column {listing(empty)} is all zeros, as when a combination of "
            "levels never occurs. Remove the term or merge levels."
        )
    factor: Any = np.linalg.qr(matrix * np.sqrt(weights)[:, None] / lengths, mode="r")
    is_new = abs(np.diagonal(factor)) >= 10 * rank_tolerance(np.float64)
    index = np.append(is_new, False).argmin()
    inflations = np.sqrt(np.cumsum(np.linalg.inv(factor[:index, :index]) ** 2, 1)).max(0, initial=0)
    index = np.append(inflations * 10 * rounding_share(np.float64) < 1, False).argmin()
    if index < len(names):
        loadings = np.linalg.solve(factor[:index, :index], factor[:index, index])
        sizes = np.linalg.norm(factor[:, : index + 1], axis=0)
        partners = [names[j] for j in np.flatnonzero(abs(loadings) * sizes[:-1] > 1e-7 * sizes[-1])]
        raise ValueError(
            f"The design's column {names[index]!r} is collinear with {listing(partners)}. "
            "Remove one of them or, if they are only nearly so, centre them."
        )


def check_rank_within(design: Design, codes: np.ndarray, weights: np.ndarray, where: str) -> None:
    """Check the rank for a model in which each group of rows has a baseline of its own.

    `where` names the groups in the message, as `strata_named` does.
    """
    within = design.matrix - group_means(design.matrix, codes, weights)[codes]
    least = 10 * rank_tolerance(np.float64)
    if (constant := weights @ within**2 <= least**2 * (weights @ design.matrix**2)).any():
        raise ValueError(
            f"The column {listing(np.array(design.names)[constant])} is constant within every "
            f"{where}. Remove it."
        )
    check_rank(within, design.names, weights, design.matrix)


def strata_named(strata: list[str]) -> str:
    return f"stratum of {listing(strata)} that is used, so the strata absorb it"


def new_spec(terms: Sequence[ParsedTerm]) -> ModelSpec:
    """A specification that has seen no data. Evaluating one fixes its transforms' state."""
    return formulaic.ModelSpec(terms, na_action="ignore", output="numpy")


def evaluate(formula: Formula, spec: ModelSpec, frame: pd.DataFrame) -> ModelMatrix:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return formula.materialiser(frame, context={}).get_model_matrix(spec)
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(f"Cannot evaluate '{spec.formula}': {error}") from error
        except (ValueError, IndexError) as error:  # formulaic does not check a factor's coding
            raise ValueError(
                f"Cannot code the terms of '{spec.formula}': {error}. A matrix of contrasts needs "
                "a row for each level, and a column for each contrast."
            ) from error


def repeated(x: PyTree, rows: Rows, most: int = MAX_REPEATS) -> PyTree:
    """Return arrays with each row as often as its weight says, if that adds at `most` so many."""
    counts = whole_frequencies(rows)
    if counts is None:
        raise ValueError(
            "This repeats each row as often as it counts, so `weights` must be whole numbers."
        )
    if (added := counts.sum() - len(counts)) > most and limits.are_enforced():
        raise ValueError(
            f"This repeats each row as often as its frequency in `weights` says, which would add "
            f"{added:,.0f} rows, and the limit is {most:,}."
        )
    check_size(
        int(counts.sum()),
        min(trees.size(x) // len(counts), MAX_COLUMNS),
        "rows repeated by their weights",
    )
    return trees.take(x, np.repeat(np.arange(len(counts)), counts.astype(int)))


def check_size(rows: int, columns: int, cause: str) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"With the {cause}, the design has {rows:,} rows and at least {columns:,} columns. "
            f"The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells (1 GiB of memory). "
            "Is an identifier or a number being used as a factor, or is a spline's `df` mistaken?"
        )
