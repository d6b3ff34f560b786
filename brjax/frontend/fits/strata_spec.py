"""The formula layer of `brjax.glm` with `strata`."""

from typing import ClassVar

import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.core.method import Method
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.reading.blocks import level_index
from brjax.frontend.reading.design import check_rank_within, strata_named
from brjax.models import StratifiedGLM
from brjax.models.strata.model import stratum_count
from brjax.numerics import trees
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class StrataSpec(FamilySpec):
    """`y` and `x` have rows repeated by their weights, and only the strata that are `kept`."""

    takes_weights: ClassVar[bool] = False
    has_sandwich: ClassVar[bool] = False

    def build(self) -> None:
        super().build()
        call, rows = self.call, self.rows
        self.title = f"Stratified GLM, {self.glm.family} family, {self.glm.link} link"
        self.codes, self.levels = level_index(rows.frame, tuple(call["strata"])).factorize(
            sort=True
        )
        used, counted = self.frequencies, self.glm.family in ("binomial", "poisson")
        none, every = (
            np.bincount(self.codes, used * a) == 0 for a in (self.y, self.trials - self.y)
        )
        self.limits = np.where(
            counted & none, -np.inf, np.where((self.glm.family == "binomial") & every, np.inf, 0)
        )
        self.uninformative = (self.limits != 0) | (np.bincount(self.codes, used > 0) < 2)
        if self.uninformative.all():
            raise ValueError(
                f"No stratum of {listing(call['strata'])} carries information: each has one row, "
                "only zeros, or only successes."
            )

    def arrange(self) -> None:
        super().arrange()
        units = np.arange(len(self.rows)) if self.units is None else self.units
        self._every_unit = (self.y, self.x, units)
        self.kept, self.model, self.y, self.x = self.for_method(self.method)
        self.units = units[self.kept[self.codes[units]] & (self.frequencies[units] > 0)]

    def for_method(self, method: Method) -> tuple[np.ndarray, StratifiedGLM, PyTree, PyTree]:
        y, x, units = self._every_unit
        codes, tried = self.codes[units], self.frequencies[units] > 0
        kept = (np.bincount(codes, tried, len(self.levels)) > 0) & (
            (self.limits == 0) | method.is_finite_under_separation
        )
        y, x, codes = trees.take((y, x, codes), kept[codes] & tried)
        return kept, StratifiedGLM(self.glm.family, codes, self.glm.link), y, x

    def check(self) -> None:
        weights = self.frequencies * self.kept[self.codes]
        check_rank_within(self.design, self.codes, weights, strata_named(self.call["strata"]))

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.DIVERGED and self.method.name == "exact_indirect":
            return "The sufficient statistic is at its extreme. Use method='adjusted_responses'."
        if failed.status == Status.INVALID_DATA and self.method.name == "exact_indirect":
            return "The covariate must hold only zeros and ones."
        return failed.message

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if not (count := int(np.sum(self.uninformative))):
            return []
        dropped = len(self.levels) - stratum_count(self.model)
        return [
            f"{count} of {len(self.levels)} strata carry no information on the coefficients: they "
            "have one row, only zeros, or only successes."
            + (f" {dropped} are left out, as their intercepts are infinite." if dropped else "")
        ]

    def facts(self) -> dict[str, str]:
        counts = f"{len(self.levels)}; {self.uninformative.sum()} uninformative"
        return super().facts() | {"Strata": f"{', '.join(self.call['strata'])} ({counts})"}
