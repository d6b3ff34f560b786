"""The hypothesis of a test: linear combinations of the parameters, and their values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from brjax.core.messages.phrases import unknown_name
from brjax.frontend.reading.design import Design


class Hypothesis(NamedTuple):
    """matrix @ parameters = values."""

    labels: list[str]
    matrix: np.ndarray
    """A row for each combination, and a column for every parameter."""
    values: np.ndarray
    indices: list[int] | None
    """The parameters, if each combination is just one."""

    @property
    def involved(self) -> np.ndarray:
        return self.matrix.any(0)

    def held(self) -> dict[str, Any]:
        """As the arguments of `Restrictor.fit`."""
        if self.indices is not None:
            return {"indices": self.indices, "values": self.values}
        square = np.vstack([self.matrix, null_space(self.matrix).T])
        return {
            "indices": list(range(len(self.matrix))),
            "values": self.values,
            "combinations": square,
        }


def read_hypothesis(names: Any, value: ArrayLike, known: list[str], design: Design) -> Hypothesis:
    """`names` are parameters, terms of the design, or a matrix of contrasts."""
    given = [names] if isinstance(names, str) else names
    given = given if isinstance(given, pd.DataFrame | pd.Series) else list(given)
    indices = None
    if not isinstance(given, pd.DataFrame) and all(isinstance(name, str) for name in given):
        indices = _indices(list(given), known, design.terms)
        labels, matrix = [known[index] for index in indices], np.eye(len(known))[indices]
    else:
        matrix = _contrasts(given, known, len(design.names))
        labels = [_label(row, known) for row in matrix]
    values = np.asarray(value, float)
    if values.shape not in ((), (len(matrix),)) or not np.all(np.isfinite(values)):
        raise ValueError(f"`value` must be one finite number, or {len(matrix)} of them.")
    return Hypothesis(labels, matrix, np.broadcast_to(values, len(matrix)), indices)


def _indices(names: list[str], known: list[str], terms: dict[str, list[int]]) -> list[int]:
    indices: list[int] = []
    for name in names:
        if name not in known and name not in terms:
            raise unknown_name("parameter or term", name, [*known, *terms])
        indices += [known.index(name)] if name in known else terms[name]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"`names` must give each parameter to test once, not {names!r}.")
    return indices


def _contrasts(given: ArrayLike, known: list[str], coefficients: int) -> np.ndarray:
    table = given.to_frame().T if isinstance(given, pd.Series) else given
    if isinstance(table, pd.DataFrame) and not isinstance(table.columns, pd.RangeIndex):
        for name in table.columns.difference(known):
            raise unknown_name("parameter", name, known)
        table = table.reindex(columns=known, fill_value=0)
    matrix = np.atleast_2d(np.asarray(table, float))
    if matrix.ndim > 2 or matrix.shape[1] not in (coefficients, len(known)):
        raise ValueError(
            f"A matrix of contrasts needs a column for each of the {coefficients} coefficients, "
            f"or for all {len(known)} parameters; this one has the shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError("The contrasts must be finite, and none may follow from the others.")
    return np.pad(matrix, ((0, 0), (0, len(known) - matrix.shape[1])))


def _label(row: np.ndarray, known: list[str]) -> str:
    terms = [f"{weight:+g} {name}" for weight, name in zip(row, known, strict=True) if weight]
    return " ".join(terms).removeprefix("+")
