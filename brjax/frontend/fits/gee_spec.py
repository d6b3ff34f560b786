"""The formula layer of generalised estimating equations."""

from typing import Any, ClassVar

import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.frontend import fitting
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.reading.formula import Formulas
from brjax.frontend.reading.visits import VisitColumns
from brjax.frontend.results.sandwich import decisive_clusters, without_spread
from brjax.frontend.spec import too_few_rows
from brjax.inference.between_within import within_groups
from brjax.inference.separation import Separation
from brjax.models import GEE, GLM
from brjax.models.gee.model import glm_of
from brjax.models.glm.families import QUASI_FAMILIES
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import Status

_METHODS = ("ml", "mean", "correction", "jeffreys", "irbm", "erbm")


class GEESpec(FamilySpec):
    """`y` and `x` leave out any rows without trials."""

    takes_weights: ClassVar[bool] = False
    separated_rows: np.ndarray | None = None
    """Under separation, a mask of the rows of `y` that are predicted perfectly."""

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> Formulas:
        reserved, visits = (list(call[key].values()) for key in ("columns", "visits"))
        return Formulas(call["formulas"], columns, reserved, visits)

    def _glm(self) -> GLM:
        return glm_of(self.call["family"], self.call["link"])

    def build(self) -> None:
        if self.method.is_built_in and self.method.name not in _METHODS:
            raise ValueError(
                f"method={self.method.name!r} needs the response's distribution, and a GEE gives "
                f"only its mean. Choose from {list(_METHODS)}."
            )
        self.is_quasi = self.call["family"] in QUASI_FAMILIES
        super().build()
        self.auxiliary_names = []
        self.title = f"GEE, {self.call['family']} family, {self.glm.link} link"

    def arrange(self) -> None:
        self.units = np.flatnonzero(self.frequencies > 0)
        self.y, self.x = trees.take((self.y, self.x), self.units)
        self.columns = VisitColumns(self.call, self.rows, self.units)
        self.model = self.model_with(self.call["cluster_covariance"])

    def model_with(self, covariance: str) -> GEE:
        call, arrays = self.call, (self.columns.visits.groups, self.columns.times)
        options = {"correlation": call["correlation"], "link": call["link"]}
        return GEE(call["family"], *arrays, **options, covariance=covariance)

    @property
    def fitted_design(self) -> np.ndarray:
        return self.design.matrix[self.units]

    def degrees_of_freedom(self) -> int:
        """Return the clusters less the coefficients that are constant within them."""
        design, visits = self.fitted_design, self.columns.visits
        lengths = np.linalg.norm(design, axis=0)
        within = within_groups(design / np.where(lengths > 0, lengths, 1), visits.groups)
        return visits.group_count - (design.shape[1] - within.shape[1])

    def check(self) -> None:
        if len(self.y) <= (coefficients := len(self.design.names)):
            raise too_few_rows(len(self.y), coefficients + 1)
        self.columns.check_pairs(coefficients + 1)
        self.df = self.degrees_of_freedom()
        if self.df < 1:
            self.check_rank()
            raise ValueError(
                f"Column {self.columns.group_name!r} has {self.columns.visits.group_count} groups, "
                "and the formula has as many coefficients that are constant within them. That "
                "leaves nothing to show how the groups vary. Drop some of those terms."
            )

    def check_estimate(self, estimate: Estimate) -> None:
        """A working correlation can give separated data a finite root, which is no estimate."""
        if not (estimate.converged and (separation := self._separation_at(estimate))):
            return
        if self.method.name != "jeffreys":
            self._fail_by(separation)
        self.separated_rows = separation.rows

    def _separation_at(self, estimate: Estimate) -> Separation | None:
        """The residuals at an estimate mostly show, without a search, that there is none."""
        if self.family.support != "counts":
            return None
        with float64():
            linear = self.design.matrix @ estimate.params["beta"] + self.offset
            residuals = self.responses - self.trials * np.asarray(self.family.link.mean(linear))
        scores = np.linalg.qr(self.fitted_design)[0] * residuals[self.units, None]
        return glm_separation.detect(self) if without_spread(scores).any() else None

    def _fail_by(self, separation: Separation) -> None:
        remedy = "Use method='jeffreys', which stays finite."
        self.fail(glm_separation.describe(self, separation, "plain", remedy))

    def limit(self, failed: Estimate) -> tuple[fitting.Fitted, list[str]]:
        if self.method.name != "jeffreys" and (separation := glm_separation.detect(self)):
            self._fail_by(separation)
        self.fail(self.explain(failed))

    def explain(self, failed: Estimate) -> str:
        correlation, dispersion = (failed.diagnostics[key] for key in ("correlation", "dispersion"))
        if not dispersion > 1e-22 * np.mean(self.y**2) and self.glm.family == "gaussian":
            return f"The terms fit {self.response_name!r} exactly, which leaves no dispersion."
        if self.call["cluster_covariance"] == "hc3" and (alone := self.decisive_groups()):
            return self.why_no_hc3(alone)
        if self.call["correlation"] == "independence" or failed.status == Status.INVALID_START:
            return failed.message
        simpler = "'exchangeable' or " * (self.call["correlation"] != "exchangeable")
        value = f" ({correlation:.3g})" if np.ndim(correlation) == 0 else ""
        cause = (
            "is not positive definite"
            if failed.status == Status.OUT_OF_RANGE
            else "and the coefficients do not settle together"
        )
        return (
            f"The working correlation{value} {cause}. Use a simpler one: {simpler}'independence'."
        )

    def decisive_groups(self) -> list[Any]:
        """Return the labels of the clusters without which some coefficient cannot be estimated."""
        alone, _ = decisive_clusters(self.fitted_design, self.columns.visits.groups)
        return [self.columns.group_labels[at] for at in alone]

    def why_no_hc3(self, groups: list[Any]) -> str:
        return (
            f"A coefficient rests on one group of {self.columns.group_name!r} alone "
            f"({listing(groups)}), so the groups' spread cannot show its error. Drop or merge that "
            "term, or trust the working covariance with covariance='model'."
        )

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        notes, kind = self.columns.notes(), self.call["cluster_covariance"]
        if self.separated_rows is not None and kind != "model":
            errors = {
                "hc3": "the model's variance is used",
                "sandwich": "the sandwich is too small",
            }
            notes.append(
                f"The terms predict {self.separated_rows.sum()} row(s) of {self.response_name!r} "
                f"perfectly. In the separated direction {errors[kind]}."
            )
        if kind == "sandwich" and (alone := self.decisive_groups()):
            notes.append(self.why_no_hc3(alone))
        return notes

    def facts(self) -> dict[str, str]:
        return super().facts() | self.columns.facts()

    def state(self) -> dict[str, object]:
        return {"separated_rows": self.separated_rows, "df": self.df}

    def restore(self, state: dict[str, Any]) -> None:
        self.separated_rows, self.df = state["separated_rows"], state["df"]
