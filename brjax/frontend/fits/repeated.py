"""The formula layer of `lmm` with correlated residuals."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.frontend.fits.lmm_result import LMMResult, LMMSpec
from brjax.frontend.reading.mixed_formula import MixedFormulas
from brjax.frontend.reading.visits import VisitColumns
from brjax.frontend.results import residuals
from brjax.models import RepeatedMeasures
from brjax.models.gaussian.likelihood import LMMLikelihood
from brjax.models.gaussian.repeated import RepeatedRows
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class RepeatedSpec(LMMSpec):
    """Adds the groups and the times. The formula may have no random term."""

    title = "Linear model of repeated measures"

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormulas:
        reserved, visits = (list(call[key].values()) for key in ("columns", "visits"))
        formulas = MixedFormulas(call["formulas"], columns, reserved, visits)
        if formulas.series is not None:
            raise ValueError("Give correlation='ar1' in place of the term ar1(...), not beside it.")
        for term in formulas.random:
            if term.groups != (visits[0],):
                raise ValueError(
                    f"With `correlation`, random terms must have the grouping {visits[0]!r} of "
                    f"`groups`, not {':'.join(term.groups)!r}."
                )
        return formulas

    def build(self) -> None:
        super().build()
        self.columns = VisitColumns(self.call, self.rows, np.arange(len(self.rows)))
        self.auxiliary_names = ["residual", "correlation"]
        if self.columns.correlation == "unstructured":
            times = self.columns.time_labels
            self.auxiliary_names = [
                f"residual:var({times[i]})" if i == j else f"residual:cov({times[j]},{times[i]})"
                for i, j in zip(*np.tril_indices(len(times)), strict=True)
            ]
        self.parameters_after_effects = len(self.auxiliary_names)

    def _model_of(self, units: np.ndarray | slice) -> RepeatedMeasures:  # type: ignore[override]
        return RepeatedMeasures(
            self.columns.correlation,
            self.columns.visits.groups,
            self.columns.times,
            [block.matrix for block in self.random],
            self.call["parameterisation"],
            var_weights=self.rows.extras.get("var_weights"),
        )

    def check(self) -> None:
        self.columns.check_pairs(3 if self.columns.correlation == "unstructured" else 2)
        super().check()
        visits = self.columns.visits
        covered = {"exchangeable": 0 * visits.times, "unstructured": visits.times}
        if (
            kinds := covered.get(self.columns.correlation)
        ) is None or "var_weights" in self.rows.extras:
            return
        firsts = np.unique(kinds, return_index=True)[1]
        for block in self.random:
            for effect, values in zip(block.effects, block.matrix.T, strict=True):
                if np.array_equal(values, values[firsts][kinds]):
                    raise ValueError(
                        f"correlation={self.columns.correlation!r} already holds all that a random "
                        f"{effect!r} would add, so the data cannot identify both. Drop that term."
                    )

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        return [*super().notes(estimate, llf), *self.columns.notes()]

    def explain(self, failed: Estimate) -> str:
        if failed.status in (Status.INVALID_START, Status.INVALID_DATA):
            return super().explain(failed)
        simpler = "a simpler `correlation`" + ", or fewer random terms" * bool(self.random)
        return (
            f"The residuals' covariance has no estimate inside its range: the groups of "
            f"{self.columns.group_name!r} are too few for it, or a correlation runs to its limit. "
            f"Use {simpler}."
        )

    def facts(self) -> dict[str, str]:
        return (super().facts() if self.random else self.column_facts()) | self.columns.facts()


class RepeatedResult(LMMResult):
    """A fit by `lmm` with a `correlation`.

    If that is unstructured, Pearson's residuals are divided by each time's standard deviation.
    """

    _kind = "repeated"
    _spec_class = RepeatedSpec
    _spec: RepeatedSpec

    @property
    def _groupings(self) -> list[np.ndarray]:
        return [self._spec.columns.visits.groups]

    def _fitted_rows(self) -> residuals.FittedRows:
        rows, columns = super()._fitted_rows(), self._spec.columns
        if columns.correlation != "unstructured":
            return rows
        times = columns.visits.times
        variances = self.estimate.params["residual"][times * (times + 3) // 2]
        return rows._replace(variance=rows.variance * variances, deviance=rows.deviance / variances)

    def _row_informations(self) -> tuple[Any, np.ndarray]:
        from scipy import sparse

        rows, blocks = self._at_estimate(_residual_precisions)
        places = [
            np.broadcast_to(at, blocks.shape).ravel() for at in (rows[:, :, None], rows[:, None])
        ]
        weights = sparse.csr_array((blocks.ravel(), places), (len(self.y),) * 2)
        slopes = np.pad((weights @ self.x).T, ((0, len(self.auxiliary)), (0, 0)))
        return [[weights]], slopes[None]


def _residual_precisions(model: RepeatedMeasures, *data: PyTree) -> tuple[Array, Array]:
    """Return each group's rows, and the inverse of their residuals' covariance."""
    likelihood = cast(LMMLikelihood, model.bind(*data))
    marginal = cast(RepeatedRows, likelihood.marginal)
    covariances, grid = marginal.residual_covariances(likelihood.start()), marginal.grid
    roots = likelihood.roots[grid.rows] * grid.present
    precisions = jax.vmap(invert_positive)(covariances).matrix[grid.pattern_of]
    return grid.rows, precisions * roots[:, :, None] * roots[:, None]
