"""A formula's random-effects terms on the fitted rows, and on new ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from brjax.core import limits
from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing
from brjax.frontend.reading import columns
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import Rows
from brjax.frontend.reading.user_data import UserData
from brjax.latent.layout import check_effects
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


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
        names = self.effects
        pairs = zip(*np.tril_indices(len(self.columns)), strict=True)
        entries = [
            f"var({names[i]})" if i == j else f"cov({names[j]},{names[i]})" for i, j in pairs
        ]
        return [f"{self.label}:{entry}" for entry in entries]


class Blocks(list[Block]):
    """`effects` stands for each block's predicted effects, a row for each level."""

    def __init__(self, formula: MixedFormula, rows: Rows, residual: bool) -> None:
        """With a `residual` variance, a grouping cannot have a level for every row."""
        sizes: dict[str, list[int]] = {}
        for term in formula.random:
            codes, levels = level_index(rows.frame, term.groups).factorize(sort=True)
            design = Design(term.effects, rows)
            every = list(range(len(design.names)))
            sets = [every] if term.correlated else [[column] for column in every]
            self += [Block(term.groups, levels, codes, design, own) for own in sets]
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
        self.parameters = [name for block in self for name in block.parameters]
        if twice := {name for name in self.parameters if self.parameters.count(name) > 1}:
            raise ValueError(
                f"The formula has {listing(sorted(twice))} twice, and the data cannot tell the two "
                "apart. Write (0 + x | g) for a slope without an intercept."
            )

    def random(self, units: np.ndarray | slice) -> list[tuple[np.ndarray, np.ndarray]]:
        """As the array layer takes them, for these rows."""
        return [(block.codes[units], block.matrix[units]) for block in self]

    @property
    def groups(self) -> str:
        counts = {block.label: len(block.levels) for block in self}
        return ", ".join(f"{label} ({count})" for label, count in counts.items())

    @property
    def lower_bounds(self) -> np.ndarray:
        pairs = [np.tril_indices(len(block.columns)) for block in self]
        return np.concatenate([np.where(i == j, 0, -np.inf) for i, j in pairs])

    def check_identified(self, design: Design, others: int, count: float) -> None:
        """Refuse what the fixed effects leave no room for, where ML would quietly give zero."""
        rows, width = design.matrix.shape
        if count < (needed := width + len(self.parameters) + others):
            raise ValueError(f"{count:g} rows cannot identify the model's {needed} parameters.")
        for block in (block for block in self if len(block.levels) <= width):
            design.check_rank(np.ones(rows))
            basis = np.linalg.qr(design.matrix)[0]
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

    def in_rows(self, effects: list[np.ndarray], table: UserData | None) -> np.ndarray:
        """The effects' sum in each fitted row, or in each row of new data."""
        parts = [
            design * (own[block.codes] if table is None else _look_up(block, own, table))
            for block, own, design in zip(self, effects, self.designs(table), strict=True)
        ]
        return np.hstack(parts).sum(1)

    def variances(self, params: PyTree, table: UserData | None) -> np.ndarray:
        """The variance of that sum over groups."""
        return variances_in(self.designs(table), params["random"])

    def standardised(self, estimate: Estimate, table: UserData | None) -> PyTree:
        """The sparse design of independent standard effects. A new level's row is zero."""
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
            parts.append(sparse.coo_array((values.ravel(), places), shape))
        return sparse.hstack(parts, "csr")

    def boundary_notes(self, estimate: Estimate, parameterisation: str) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return []
        is_poisson = estimate.params.get("dispersion") == 0
        findings = ["the dispersion is zero, as in a Poisson model"] if is_poisson else []
        for block, matrix in zip(self, self._matrices(estimate), strict=True):
            deviations = np.sqrt(abs(np.diagonal(matrix)))
            if not deviations.all():
                zeros = [
                    name for name, sd in zip(block.effects, deviations, strict=True) if sd == 0
                ]
                findings.append(f"the variance of {listing(zeros)} over {block.label!r} is zero")
            elif np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < 1e-5:
                findings.append(f"the effects over {block.label!r} are perfectly correlated")
        found = "; ".join(findings) or "a covariance matrix is singular"
        substituted = estimate.diagnostics.get("on_covariance_scale", False)
        notes = (
            [f"The estimate is on the boundary: {found}."] if findings or not substituted else []
        )
        if substituted:
            notes.append(
                f"No root was found on the {parameterisation} scale, so this is the "
                "estimate of parameterisation='covariance'."
            )
        return notes

    def designs(self, table: UserData | None) -> list[np.ndarray]:
        return [b.matrix if table is None else b.design.apply(table)[:, b.columns] for b in self]

    def _matrices(self, estimate: Estimate) -> list[np.ndarray]:
        matrices = [np.zeros((len(block.columns),) * 2) for block in self]
        for matrix, entries in zip(matrices, estimate.params["random"], strict=True):
            lower = np.tril_indices(len(matrix))
            matrix[lower] = matrix[lower[::-1]] = entries
        return matrices


def variances_in(designs: list[Any], triangles: list[Any]) -> Any:
    """zᵀΣz in each row, summed over the blocks, from the lower triangles of Σ."""
    total = 0
    for design, entries in zip(designs, triangles, strict=True):
        i, j = np.tril_indices(design.shape[1])
        total += (design[:, i] * design[:, j]) @ (entries * np.where(i == j, 1, 2))
    return total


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
