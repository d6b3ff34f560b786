"""The formula layer of `lmm` with correlated residuals."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.frontend.fits.lmm_result import LMMResult, LMMSpec
from brjax.frontend.reading.mixed_formula import MixedFormulas
from brjax.frontend.reading.visits import VisitColumns
from brjax.frontend.results import residuals
from brjax.frontend.results.fitted import FittedModel
from brjax.methods import ML, REML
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
        columns = self.columns
        columns.check_pairs(3 if columns.correlation == "unstructured" else 2)
        for block in self.random:
            if not is_same_grouping(block.codes, columns.visits.groups):
                raise ValueError(
                    f"With `correlation`, random terms must have the grouping "
                    f"{columns.group_name!r} of `groups`, not {block.label!r}."
                )
        super().check()
        if columns.correlation == "unstructured" and (constant := self._constant_visits()):
            raise ValueError(constant)
        if (classes := self._covered_classes()) is None or "var_weights" in self.rows.extras:
            return
        for block in self.random:
            for effect, values in zip(block.effects, block.matrix.T, strict=True):
                if is_function_of(values, classes):
                    raise ValueError(
                        f"With these visits, correlation={columns.correlation!r} already holds all "
                        f"that a random {effect!r} would add, so the data cannot identify both. "
                        "Drop that term."
                    )

    def _covered_classes(self) -> np.ndarray | None:
        """Return classes of rows: the residuals hold any effect that is constant in each."""
        correlation, visits = self.columns.correlation, self.columns.visits
        if correlation == "unstructured":
            return visits.times
        return 0 * visits.times if correlation == "exchangeable" or visits.time_count < 3 else None

    def _constant_visits(self) -> str | None:
        """Name any time at which every group has the same response."""
        columns = self.columns
        times = columns.visits.times
        one_response = np.zeros(times.max() + 1)
        one_response[times] = self.y
        varies = np.bincount(times, self.y != one_response[times]) > 0
        constant = np.flatnonzero(~varies & (np.bincount(times) > 2))
        if columns.time_name is None or not len(constant):
            return None
        return (
            f"{self.response_name!r} does not vary where {columns.time_name!r} is "
            f"{listing([columns.time_labels[time] for time in constant])}. If it is a change from "
            "baseline, leave out the baseline's rows."
        )

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        constant = filter(None, [self._constant_visits()])
        return [*super().notes(estimate, llf), *self.columns.notes(), *constant]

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

    def _ratio_against(self, smaller: FittedModel) -> float | None:
        """An unstructured covariance holds every other that depends only on the same times."""
        spec, other, visits = self._spec, smaller._spec, self._spec.columns.visits
        if spec.columns.correlation != "unstructured" or not isinstance(other, LMMSpec):
            return None
        groupings = [block.codes for block in other.random]
        covariates = [column for block in other.random for column in block.matrix.T]
        if isinstance(other, RepeatedSpec):
            groupings.append(other.columns.visits.groups)
            covariates += [other.columns.visits.times] * (
                other.columns.correlation != "exchangeable"
            )
        is_held = all(is_same_grouping(codes, visits.groups) for codes in groupings)
        is_held &= all(is_function_of(values, visits.times) for values in covariates)
        ours, theirs = (own.rows.extras.get("var_weights", 1) for own in (spec, other))
        is_held &= np.array_equal(ours, theirs)
        if not is_held or len(smaller.auxiliary) == len(self.auxiliary):
            return None
        if isinstance(self._method, ML | REML) and np.array_equal(self.x, smaller.x):
            larger_llf, smaller_llf = (
                own.restricted_llf or own.llf for own in (self, cast(LMMResult, smaller))
            )
            return 2 * (larger_llf - smaller_llf)
        raise ValueError(
            "To compare two covariances, give both fits the same fixed effects, and method='reml' "
            "or 'ml'."
        )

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


def is_function_of(values: np.ndarray, classes: np.ndarray) -> bool:
    """Tell whether the rows of each class, which are counted from zero, have one value."""
    return np.array_equal(values, values[np.unique(classes, return_index=True)[1]][classes])


def is_same_grouping(first: np.ndarray, second: np.ndarray) -> bool:
    return is_function_of(first, second) and is_function_of(second, first)


def _residual_precisions(model: RepeatedMeasures, *data: PyTree) -> tuple[Array, Array]:
    """Return each group's rows, and the inverse of their residuals' covariance."""
    likelihood = cast(LMMLikelihood, model.bind(*data))
    marginal = cast(RepeatedRows, likelihood.marginal)
    covariances, grid = marginal.residual_covariances(likelihood.start()), marginal.grid
    roots = likelihood.roots[grid.rows] * grid.present
    precisions = jax.vmap(invert_positive)(covariances).matrix[grid.pattern_of]
    return grid.rows, precisions * roots[:, :, None] * roots[:, None]
