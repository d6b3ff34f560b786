"""A formula's `ar1(...)` term on the fitted rows, and on new ones."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from brjax.core.estimates.estimate import Estimate
from brjax.frontend.reading.blocks import find_levels, level_index
from brjax.frontend.reading.columns import as_numbers
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import SeriesTerm
from brjax.frontend.reading.rows import Rows, new_rows
from brjax.frontend.reading.user_data import UserData
from brjax.latent.effects import Process
from brjax.latent.series import Series
from brjax.numerics.types import PyTree


class LatentProcess:
    """It has the methods of `Blocks`. Its `effects` are each row's mode and variance, and ρ."""

    lower_bounds = np.array([-np.inf, 0])

    def __init__(self, term: SeriesTerm, rows: Rows, prefix: str) -> None:
        self.term, self.label, self._labels = term, f"{prefix}ar1", rows.labels
        self.keys, self.parameters = [term.key], [f"{self.label}:rho", f"{self.label}:var"]
        self.times = as_numbers(term.time, rows.columns[term.time])
        self.codes, self.levels = np.zeros(len(rows), int), None
        if term.groups:
            self.codes, self.levels = level_index(rows.frame, term.groups).factorize(sort=True)

    def effects(self, units: np.ndarray | slice, places: Mapping[str, int], scale: str) -> Process:
        if scale != "covariance":
            raise ValueError("With ar1(...), bias is reduced on ρ and the variance only.")
        if not isinstance(units, slice):
            raise ValueError("With ar1(...) a time has one row, so there are no `weights`.")
        labels = None if self.levels is None else np.array(list(map(str, self.levels)))[self.codes]
        try:
            return Process(Series.of(self.times, labels), (places[self.term.key],))
        except ValueError as error:
            raise ValueError(f"In ar1 over {self.term.time!r}: {error}") from None

    def among(self, before: list[Any], own: list[Any], after: list[Any]) -> list[Any]:
        """Put its parameters among the response's, whose keys sort `before` and `after` "rho"."""
        return [*before, own[0], *after, own[1]]

    def check_identified(self, designs: Mapping[str, Design]) -> None:
        """Nothing in a design takes the place of a process."""

    def facts(self, parameterisation: str) -> dict[str, str]:
        return {"Series": str(self.codes.max() + 1)}

    def findings(self, estimate: Estimate) -> list[str]:
        """Return, in words, each way in which the estimate is on the boundary."""
        rho, (of_rho, of_variance) = estimate.params["rho"], self.parameters
        if np.isnan(rho):
            return [f"{of_variance!r} is zero, so ρ has no meaning"]
        process = "is constant, like a random intercept" if rho > 0 else "only alternates in sign"
        return [f"{of_rho!r} = {rho:.0f}, so the process {process}"] * bool(
            np.isnan(estimate.se["rho"])
        )

    def frames(self, effects: PyTree) -> dict[str, pd.DataFrame]:
        table = {"effect": effects[0], "sd": np.sqrt(np.maximum(effects[1], 0))}
        return {self.label: pd.DataFrame(table, self._labels)}

    def designs(self, table: UserData | None) -> list[np.ndarray]:
        return []

    def with_matrices(self, matrix: object) -> list[np.ndarray]:
        return []

    def variances(self, params: PyTree, designs: list[Any]) -> dict[str, Any]:
        return {self.term.key: params["var"]}

    def standardised(self, estimate: Estimate, table: UserData | None) -> NoReturn:
        raise ValueError(
            "With ar1(...), an `interval` needs random=False or which='marginal'. "
            "`random_effects` has the errors of the process itself."
        )

    def in_rows(self, effects: PyTree, table: UserData | None) -> dict[str, np.ndarray]:
        """Return the process in each fitted row, or interpolated and forecast for new ones."""
        (fitted, _, rho), (name, groups, key) = effects, self.term
        if table is None:
            return {key: fitted}
        codes = np.zeros(len(table.index), int)
        if self.levels is not None:
            codes = find_levels(groups, self.levels, table)
        columns, keep = new_rows(table, {name: self.times}, set())
        values = np.full(len(keep), np.nan)
        if keep.any():
            new = pd.DataFrame({"time": np.asarray(columns[name], float), "series": codes[keep]})
            if np.any(abs((new.time - self.times[0] + 0.5) % 1 - 0.5) > 1e-9):
                raise ValueError(f"New times in {name!r} must be whole steps from the fitted ones.")
            old = pd.DataFrame({"time": self.times, "series": self.codes, "effect": fitted})
            values[keep] = _bridge(old, new, float(rho))
        return {key: np.where(codes == -2, np.nan, values)}


def _bridge(old: pd.DataFrame, new: pd.DataFrame, rho: float) -> np.ndarray:
    """The mean of a Markov process, given its nearest values before and after."""
    old, new = old.assign(at=old.time).sort_values("time"), new.sort_values("time")
    sides = []
    for direction in ("backward", "forward"):
        near = pd.merge_asof(
            new,
            old,
            on="time",
            by="series",
            direction=direction,
            allow_exact_matches=direction == "backward",
        )
        sides.append(np.nan_to_num([rho ** abs(near.time - near["at"]).round(), near.effect]))
    (a, before), (b, after) = sides
    means = (a * (1 - b**2) * before + b * (1 - a**2) * after) / (1 - (a * b) ** 2)
    return means[np.argsort(new.index)]
