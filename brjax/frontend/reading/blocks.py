"""A formula's random-effects terms on the fitted rows, and on new ones."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from brjax.core import limits
from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing
from brjax.frontend.reading import columns
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormulas
from brjax.frontend.reading.rows import Rows
from brjax.frontend.reading.user_data import UserData
from brjax.latent.effects import Groups
from brjax.latent.terms import check_effects, make_terms
from brjax.numerics.types import PyTree


class Block(NamedTuple):
    """Random effects that vary together: one term of the array layer's model."""

    groups: tuple[str, ...]
    levels: pd.Index
    codes: np.ndarray
    design: Design
    columns: list[int]
    key: str
    """That of the design to whose predictor they add."""
    label: str

    @property
    def effects(self) -> list[str]:
        return [self.design.names[column] for column in self.columns]

    @property
    def matrix(self) -> np.ndarray:
        return self.design.matrix[:, self.columns]

    @property
    def parameters(self) -> list[str]:
        names = self.effects
        pairs = zip(*np.tril_indices(len(self.columns)), strict=True)
        entries = [
            f"var({names[i]})" if i == j else f"cov({names[j]},{names[i]})" for i, j in pairs
        ]
        return [f"{self.label}:{entry}" for entry in entries]


class Blocks(list[Block]):
    """`effects` stands for each block's predicted effects, a row for each level."""

    def __init__(
        self, formula: MixedFormulas, rows: Rows, residual: bool, prefix_of: Callable[[str], str]
    ) -> None:
        """With a `residual` variance, a grouping cannot have a level for every row."""
        sizes: dict[str, list[int]] = {}
        for term in formula.random:
            codes, levels = level_index(rows.frame, term.groups).factorize(sort=True)
            design = Design(term.effects, rows)
            every = list(range(len(design.names)))
            sets = [every] if term.correlated else [[column] for column in every]
            label = prefix_of(term.key) + ":".join(term.groups)
            self += [Block(term.groups, levels, codes, design, at, term.key, label) for at in sets]
            if len(levels) < 2:
                raise ValueError(f"The grouping factor {self[-1].label!r} has only one level.")
            if residual and len(levels) == rows.frequencies.sum():
                raise ValueError(
                    f"The grouping factor {self[-1].label!r} has a level for every row, so the "
                    "data cannot identify its variance."
                )
            sizes.setdefault(repr(self[-1].label), []).extend(map(len, sets))
            check_effects(sizes)
            if limits.are_enforced():
                design.check_rank(np.ones(len(codes)))
        self.keys = list(dict.fromkeys(block.key for block in self))
        """Those of the predictors with effects, in the order of the formulas."""
        self.parameters = [name for block in self for name in block.parameters]
        if twice := {name for name in self.parameters if self.parameters.count(name) > 1}:
            raise ValueError(
                f"The formula has {listing(sorted(twice))} twice, and the data cannot tell the two "
                "apart. Write (0 + x | g) for a slope without an intercept."
            )

    def pairs(self, units: np.ndarray | slice) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each block's groups and design in these rows, as the array layer takes them."""
        return [(block.codes[units], block.matrix[units]) for block in self]

    def effects(self, units: np.ndarray | slice, places: Mapping[str, int], scale: str) -> Groups:
        """Return the array layer's effects, given the place of each key's predictor."""
        return Groups.of(
            make_terms(self.pairs(units)), [places[block.key] for block in self], scale
        )

    def among(self, before: list[Any], own: list[Any], after: list[Any]) -> list[Any]:
        """Put its parameters between the response's that sort `before` and `after` "random"."""
        return [*before, *own, *after]

    def facts(self, parameterisation: str) -> dict[str, str]:
        counts = {":".join(block.groups): len(block.levels) for block in self}
        groups = ", ".join(f"{label} ({count})" for label, count in counts.items())
        return {"Parameterisation": parameterisation, "Groups": groups}

    @property
    def lower_bounds(self) -> np.ndarray:
        pairs = [
            pair for block in self for pair in np.transpose(np.tril_indices(len(block.columns)))
        ]
        return np.array([0 if i == j else -np.inf for i, j in pairs])

    def check_identified(self, designs: Mapping[str, Design]) -> None:
        """Refuse what the fixed effects leave no room for, where ML would quietly give zero."""
        for block in self:
            design = designs[block.key]
            if len(block.levels) > (width := len(design.names) + design.skipped):
                continue
            design.check_rank(ones := np.ones(len(block.codes)))
            basis = np.linalg.qr(np.column_stack([*[ones] * design.skipped, design.matrix]))[0]
            for effect, values in zip(block.effects, block.matrix.T, strict=True):
                along = np.zeros((len(block.levels), width))
                np.add.at(along, block.codes, basis * values[:, None])
                if np.sum(along**2) > (1 - 1e-10) * np.sum(values**2):
                    raise ValueError(
                        f"The fixed effects already give each level of {block.label!r} its own "
                        f"{effect!r}, so the data cannot identify that effect's variance."
                    )

    def frames(self, effects: list[np.ndarray]) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for block, values in zip(self, effects, strict=True):
            frame = pd.DataFrame(values, block.levels.set_names(block.groups), block.effects)
            parts.setdefault(block.label, []).append(frame)
        return {label: pd.concat(frames, axis=1) for label, frames in parts.items()}

    def in_rows(self, effects: list[np.ndarray], table: UserData | None) -> dict[str, np.ndarray]:
        """Return the effects' sum for each predictor, in the fitted rows or in new data."""
        return self._by_key(
            np.sum(design * (own[block.codes] if table is None else _look_up(block, own, table)), 1)
            for block, own, design in zip(self, effects, self.designs(table), strict=True)
        )

    def variances(self, params: PyTree, designs: list[Any]) -> dict[str, Any]:
        """Return the variance of each of those sums over the groups, zᵀΣz."""

        def of_block(design: Any, entries: Any) -> Any:
            i, j = np.tril_indices(design.shape[1])
            return (design[:, i] * design[:, j]) @ (entries * np.where(i == j, 1, 2))

        return self._by_key(map(of_block, designs, params["random"]))

    def _by_key(self, of_blocks: Iterable[Any]) -> dict[str, Any]:
        totals: dict[str, Any] = dict.fromkeys(self.keys, 0)
        for block, values in zip(self, of_blocks, strict=True):
            totals[block.key] = totals[block.key] + values
        return totals

    def standardised(self, estimate: Estimate, table: UserData | None) -> list[Any]:
        """Return each predictor's sparse design of standard effects. A new level's row is zero."""
        from scipy import sparse

        parts = []
        for block, design, cov in zip(
            self, self.designs(table), self._matrices(estimate), strict=True
        ):
            codes = block.codes if table is None else find_levels(block.groups, block.levels, table)
            variances, axes = np.linalg.eigh(cov)
            values = design @ (axes * np.sqrt(np.maximum(variances, 0))) * (codes >= 0)[:, None]
            rows, columns = np.indices(values.shape)
            places = rows.ravel(), (np.maximum(codes, 0)[:, None] * len(cov) + columns).ravel()
            shape = len(codes), len(block.levels) * len(cov)
            parts.append((block.key, sparse.coo_array((values.ravel(), places), shape)))
        return [sparse.hstack([z * (own == key) for own, z in parts], "csr") for key in self.keys]

    def findings(self, estimate: Estimate) -> list[str]:
        """Return, in words, each way in which the estimate is on the boundary."""
        findings = []
        for block, matrix in zip(self, self._matrices(estimate), strict=True):
            deviations = np.sqrt(abs(np.diagonal(matrix)))
            if not deviations.all():
                zeros = [
                    name for name, sd in zip(block.effects, deviations, strict=True) if sd == 0
                ]
                findings.append(f"the variance of {listing(zeros)} over {block.label!r} is zero")
            elif np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < 1e-5:
                findings.append(f"the effects over {block.label!r} are perfectly correlated")
        return findings

    def designs(self, table: UserData | None) -> list[np.ndarray]:
        return self.with_matrices(lambda d: d.matrix if table is None else d.apply(table))

    def with_matrices(self, matrix: Callable[[Design], np.ndarray]) -> list[np.ndarray]:
        """Return each block's columns of the matrix that stands for its design."""
        return [matrix(block.design)[:, block.columns] for block in self]

    def _matrices(self, estimate: Estimate) -> list[np.ndarray]:
        matrices = [np.zeros((len(block.columns),) * 2) for block in self]
        for matrix, entries in zip(matrices, estimate.params["random"], strict=True):
            lower = np.tril_indices(len(matrix))
            matrix[lower] = matrix[lower[::-1]] = entries
        return matrices


def find_levels(groups: tuple[str, ...], fitted: pd.Index, table: UserData) -> np.ndarray:
    """Each new row's place among the fitted levels: −1 for a new level, −2 for a missing one."""
    label, raw = ":".join(groups), {name: table.column(name) for name in groups}
    known = ~columns.any_missing(raw.values(), len(table.index))
    places = np.full(len(known), -2)
    if not known.all():
        warn(f"{(~known).sum()} row(s) have no {label!r}; their predictions are NaN.")
    if known.any():
        tidy = {name: raw[name].tidy(known, fitted.unique(k)) for k, name in enumerate(groups)}
        frame = columns.as_frame(tidy, known.sum())
        levels = level_index(frame, groups)
        places[known] = fitted.get_indexer(levels)
        if len(new := levels[places[known] < 0].unique()):
            warn(f"The levels {listing(new)} of {label!r} are new; their effects are zero.")
    return places


def _look_up(block: Block, effects: np.ndarray, table: UserData) -> np.ndarray:
    others = np.array([[np.nan], [0]]) * np.ones(effects.shape[1])
    return np.vstack([effects, others])[find_levels(block.groups, block.levels, table)]


def level_index(frame: pd.DataFrame, groups: tuple[str, ...]) -> pd.Index:
    columns = [np.asarray(frame[name]) for name in groups]
    return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])
