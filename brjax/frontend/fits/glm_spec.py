"""The formula layer of a GLM."""

from typing import Any

import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.frontend import fitting
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.spec import too_few_rows
from brjax.inference.profile import Edge
from brjax.methods import ML
from brjax.numerics.settings import float64
from brjax.numerics.status import Status


class GLMSpec(FamilySpec):
    """The response, design and family, as `glm` read them."""

    way_to_infinity: glm_separation.Limit | None = None

    def build(self) -> None:
        if self.method.name == "flic" and "1" not in map(str, self.formulas.first.terms):
            raise ValueError("method='flic' refits the intercept, so the formula must have one.")
        super().build()
        self.title = f"GLM, {self.glm.family} family, {self.glm.link} link"

    def check(self) -> None:
        rows, columns = self.design.matrix.shape
        needed = columns + len(self.auxiliary_names)
        if (self.frequencies > 0).sum() < columns or max(rows, self.frequencies.sum()) < needed:
            raise too_few_rows(rows, needed)

    def check_estimate(self, estimate: Estimate) -> None:
        """Rounding error can pass for a dispersion, and the fit then converges."""
        if not self.family.has_dispersion:
            return
        if np.max(estimate.se["beta"]) > 1e-9 * np.max(abs(estimate.params["beta"])):
            return
        with float64(), np.errstate(all="ignore"):
            target = np.asarray(self.family.link.predictor(self.y)) - self.offset
            basis, _ = np.linalg.qr(self.design.matrix)
            left = np.linalg.norm(target - basis @ (target @ basis))
        if left <= 1e-11 * np.linalg.norm(target):
            self.check_rank()
            self.fail(f"The terms fit {self.response_name!r} exactly, which leaves no dispersion.")

    def limit(self, failed: Estimate) -> tuple[fitting.Fitted, list[str]]:
        separation = glm_separation.behind_failure(self)
        if separation is None:
            self.fail(self.explain(failed))
        note = glm_separation.describe(self, separation)
        found = isinstance(self.method, ML) and glm_separation.fit_limit(self, separation, failed)
        if not found:
            self.fail(note)
        fitted, self.way_to_infinity = found
        return fitted, [note]

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return self.cluster_notes()
        ends = "1" if self.glm.link == "log" else "0 or 1"
        return [
            f"The estimate is on the boundary: a fitted probability is {ends}. Wald's errors take "
            "it as known, so use conf_int(kind='profile') after method='ml'."
        ]

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.INVALID_START:
            return f"No start gives valid means under the {self.glm.link} link. Add an intercept."
        if failed.status == Status.STALLED and getattr(self.method, "rescale", False):
            return (
                "No strength of the signal explains the spread of the predictors. They predict the "
                "response almost perfectly, or the rows are too few, or the covariates are far "
                "from normal. Use method='mdypl' or 'mean'."
            )
        return failed.message

    def edges(self, index: int) -> dict[int, Edge]:
        if not self.family.can_reach_range:
            return {}
        from scipy.optimize import LinearConstraint, milp

        (lower, upper), used = self.family.predictor_range, self.frequencies > 0
        design, offset = self.design.matrix[used], (self.offset + 0 * self.y)[used]

        def extreme(side: int, margin: float) -> float:
            cost = -side * np.eye(design.shape[1])[index]
            rows = LinearConstraint(design, lower + margin - offset, upper - margin - offset)
            found = milp(cost, bounds=(-np.inf, np.inf), constraints=rows)
            return found.x[index] + 0.0 if found.success else np.nan

        edges = {side: Edge(extreme(side, 0), extreme(side, 1e-6)) for side in (-1, 1)}
        return {side: edge for side, edge in edges.items() if np.isfinite(edge).all()}

    def state(self) -> dict[str, object]:
        return {"limit": self.way_to_infinity and tuple(self.way_to_infinity)}

    def restore(self, state: dict[str, Any]) -> None:
        self.way_to_infinity = state["limit"] and glm_separation.Limit(*state["limit"])
