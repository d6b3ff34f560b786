"""A mixed model's formula and rows, as the array layer's model and arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from brjax.frontend.columns import as_numbers
from brjax.frontend.design import Design
from brjax.frontend.messages import listing
from brjax.frontend.mixed_formula import MixedFormula
from brjax.frontend.response import read_response
from brjax.frontend.rows import Rows
from brjax.models import LMM


class Block(NamedTuple):
    """Random effects that vary together: one term of the array layer's model."""

    groups: tuple[str, ...]
    levels: pd.Index
    codes: np.ndarray
    design: Design
    columns: list[int]

    @property
    def label(self) -> str:
        return ":".join(self.groups)

    @property
    def effects(self) -> list[str]:
        return [self.design.names[column] for column in self.columns]

    @property
    def matrix(self) -> np.ndarray:
        return self.design.matrix[:, self.columns]

    @property
    def parameters(self) -> list[str]:
        names, pairs = self.effects, zip(*np.tril_indices(len(self.columns)), strict=True)
        entries = [
            f"var({names[i]})" if i == j else f"cov({names[j]},{names[i]})" for i, j in pairs
        ]
        return [f"{self.label}:{entry}" for entry in entries]


class LMMData:
    def __init__(self, call: dict[str, Any], formula: MixedFormula, rows: Rows) -> None:
        self.call, self.rows, self.response_name = call, rows, formula.fixed.response_name
        self.y = as_numbers(self.response_name, read_response(formula.fixed, rows.frame))
        self.design = Design(formula.fixed, rows)
        self.x, self.weights = self.design.matrix, None
        self.blocks: list[Block] = []
        for term in formula.random:
            codes, levels = level_index(rows.frame, term.groups).factorize(sort=True)
            design = Design(term.effects, rows)
            every = list(range(len(design.names)))
            sets = [every] if term.correlated else [[column] for column in every]
            self.blocks += [Block(term.groups, levels, codes, design, own) for own in sets]
            self._check_levels(self.blocks[-1])
            design.check_rank(np.ones(len(codes)))
        self.auxiliary_names = [*(n for block in self.blocks for n in block.parameters), "residual"]
        if twice := {name for name in self.auxiliary_names if self.auxiliary_names.count(name) > 1}:
            raise ValueError(
                f"The formula has {listing(sorted(twice))} twice, and the data cannot tell the two "
                "apart. Write (0 + x | g) for a slope without an intercept."
            )
        self.model = LMM([(b.codes, b.matrix) for b in self.blocks], call["parameterisation"])

    def check_identified(self) -> None:
        """Refuse what the fixed effects leave no room for, where ML would quietly give zero."""
        (rows, columns), variances = self.x.shape, len(self.auxiliary_names)
        if rows < columns + variances:
            raise ValueError(
                f"{rows} rows cannot identify the model's {columns + variances} parameters."
            )
        for block in (block for block in self.blocks if len(block.levels) <= columns):
            self.design.check_rank(np.ones(rows))
            basis = np.linalg.qr(self.x)[0]
            for effect, values in zip(block.effects, block.matrix.T, strict=True):
                along = np.zeros((len(block.levels), columns))
                np.add.at(along, block.codes, basis * values[:, None])
                if np.sum(along**2) > (1 - 1e-10) * np.sum(values**2):
                    raise ValueError(
                        f"The fixed effects already give each level of {block.label!r} its own "
                        f"{effect!r}, so the data cannot identify that random effect's variance."
                    )

    def _check_levels(self, block: Block) -> None:
        if len(block.levels) < 2:
            raise ValueError(f"The grouping factor {block.label!r} has only one level.")
        if len(block.levels) == len(block.codes):
            raise ValueError(
                f"The grouping factor {block.label!r} has a level for every row, so the data cannot "
                "identify its variance apart from the residual variance."
            )


def level_index(frame: pd.DataFrame, groups: tuple[str, ...]) -> pd.Index:
    columns = [np.asarray(frame[name]) for name in groups]
    return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])
