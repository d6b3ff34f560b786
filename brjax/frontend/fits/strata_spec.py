"""The formula layer of `brjax.glm` with `strata`."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.core.method import Method
from brjax.frontend import fitting
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.reading.blocks import level_index
from brjax.frontend.reading.design import check_rank_within, strata_named
from brjax.inference.separation import Separation, intercept_limits
from brjax.methods import ML
from brjax.models import StratifiedGLM
from brjax.models.strata.conditional import Conditional
from brjax.models.strata.model import MAX_COEFFICIENTS, stratum_codes, stratum_count
from brjax.numerics import trees
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree


class StrataSpec(FamilySpec):
    """`y` and `x` have rows repeated by their weights, and only the strata that are `kept`."""

    takes_weights: ClassVar[bool] = False
    covariances: ClassVar[tuple[str, ...]] = ("model", "cluster")
    way_to_infinity: glm_separation.Limit | None = None
    """Under separation, for the coefficients followed by the intercepts of the kept strata."""

    def build(self) -> None:
        if "sampling_weights" in self.rows.extras:
            raise ValueError("A model with `strata` takes no `sampling_weights`.")
        if "clusters" in self.call and self.method.profiles_nuisance:
            raise ValueError(
                f"With `strata`, method={self.method.name!r} has its own covariance, not the "
                "score's sandwich. For covariance='cluster', use method='mean'."
            )
        super().build()
        call, rows = self.call, self.rows
        self.has_conditional_llf = isinstance(self.method, Conditional)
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
        if (count := len(self.design.names)) > MAX_COEFFICIENTS:
            raise ValueError(
                f"The formula has {count:,} coefficients, and the limit with `strata` is "
                f"{MAX_COEFFICIENTS}."
            )
        if "clusters" in self.call and self.cluster_count < 2:
            raise ValueError("Only one of the `groups` has strata that carry information.")
        weights = self.frequencies * self.kept[self.codes]
        check_rank_within(self.design, self.codes, weights, strata_named(self.call["strata"]))

    @property
    def cluster_count(self) -> int:
        """A cluster counts only if one of its strata carries information."""
        return len(np.unique(self.call["clusters"][~self.uninformative[self.codes]]))

    def varying_design(self) -> tuple[np.ndarray, np.ndarray]:
        used = (self.frequencies > 0) & ~self.uninformative[self.codes]
        design, codes = pd.DataFrame(self.design.matrix[used]), self.codes[used]
        return (design - design.groupby(codes).transform("mean")).to_numpy(), used

    def size_correction(self, coefficients: float) -> float:
        """Intercepts of strata that lie within the clusters cost the clusters' totals nothing."""
        cells = self.codes * (self.call["clusters"].max() + 1) + self.call["clusters"]
        are_nested = len(np.unique(cells)) == len(self.levels)
        return super().size_correction(len(self.design.names) + 1 if are_nested else coefficients)

    def informative_rows(self) -> tuple[np.ndarray, np.ndarray]:
        used = (self.frequencies > 0) & (self.limits == 0)[self.codes]
        return used, np.unique(self.codes[used], return_inverse=True)[1]

    def limit(self, failed: Estimate) -> tuple[fitting.Fitted, list[str]]:
        separation = glm_separation.behind_failure(self)
        if separation is None:
            self.fail(self.explain(failed))
        note = glm_separation.describe(self, separation)
        fitted = isinstance(self.method, ML) and self._fit_limit(separation, failed)
        if not fitted:
            self.fail(note)
        return fitted, [note, *self.notes(fitted.estimate, fitted.loglik)]

    def _fit_limit(self, separation: Separation, failed: Estimate) -> fitting.Fitted | None:
        """Return the limit of maximum likelihood, whose finite part fits the other rows."""
        (used, strata), signs = self.informative_rows(), glm_separation.row_signs(self)
        drifts, limits = intercept_limits(self.design.matrix[used], signs[used], strata, separation)
        is_separated, columns = np.zeros(len(used), bool), separation.columns
        is_separated[used] = separation.rows
        size, loglik = len(separation.limits), 0.0
        beta, cov = np.zeros(size), np.zeros((size, size))
        intercepts, errors = np.zeros((2, len(limits)))
        if (rest := ~is_separated[self.units]).any():
            estimate, loglik = self._fit_part(np.flatnonzero(rest), columns)
            if not estimate.converged:
                return None
            beta[columns] = estimate.params["interest"]["beta"][: len(columns)]
            cov[np.ix_(columns, columns)] = np.asarray(estimate.cov)[: len(columns), : len(columns)]
            fitted = np.unique(stratum_codes(self.model)[rest])
            intercepts[fitted], errors[fitted] = (
                estimate.params["nuisance"],
                estimate.se["nuisance"],
            )
        self.way_to_infinity = glm_separation.Limit(
            np.append(beta, intercepts),
            np.append(separation.direction, drifts),
            signs * is_separated,
        )
        estimate = glm_separation.infinite_estimate(separation, beta, cov, failed)
        params = {"interest": estimate.params, "nuisance": np.where(limits, limits, intercepts)}
        se = {"interest": estimate.se, "nuisance": np.where(limits, np.inf, errors)}
        return fitting.Fitted(replace(estimate, params=params, se=se), loglik)

    def _fit_part(self, units: np.ndarray, columns: np.ndarray) -> tuple[Estimate, float]:
        """Return the fit of some columns to some units by maximum likelihood, and its maximum.

        The model needs a column. Without any, each unit is taken twice, with a column that tells
        the copies apart. Its coefficient is zero, and the intercepts are the ones sought.
        """
        copies = 1 if len(columns) else 2
        units, x = (
            np.tile(units, copies),
            self.x if isinstance(self.x, dict) else {"design": self.x},
        )
        y, x, codes = trees.take((self.y, x, stratum_codes(self.model)), units)
        which_copy = np.arange(len(y))[:, None] * copies // len(y)
        x["design"] = x["design"][:, columns] if len(columns) else which_copy - 0.5
        model = StratifiedGLM(self.glm.family, codes, self.glm.link)
        estimate, loglik, _ = fitting.run(model, ML(), y, x, None, 0)
        se = estimate.se | {"nuisance": estimate.se["nuisance"] * copies**0.5}
        return replace(estimate, se=se), loglik / copies

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.DIVERGED and self.method.name == "exact_indirect":
            return "The sufficient statistic is at its extreme. Use method='adjusted_responses'."
        if failed.status == Status.INVALID_DATA and self.method.name == "exact_indirect":
            return "The covariate must hold only zeros and ones."
        return failed.message

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if not (count := int(np.sum(self.uninformative))):
            return self.cluster_notes()
        dropped = len(self.levels) - stratum_count(self.model)
        return [
            f"{count} of {len(self.levels)} strata carry no information on the coefficients: they "
            "have one row, only zeros, or only successes."
            + (f" {dropped} are left out, as their intercepts are infinite." if dropped else ""),
            *self.cluster_notes(),
        ]

    def state(self) -> dict[str, object]:
        limit = self.way_to_infinity and tuple(self.way_to_infinity)
        return {"limit": limit, "has_conditional_llf": self.has_conditional_llf}

    def restore(self, state: dict[str, Any]) -> None:
        self.way_to_infinity = state.get("limit") and glm_separation.Limit(*state["limit"])
        # Earlier releases saved the plain log-likelihood after every method.
        self.has_conditional_llf = state.get("has_conditional_llf", False)

    def facts(self) -> dict[str, str]:
        counts = f"{len(self.levels)}; {self.uninformative.sum()} uninformative"
        return super().facts() | {"Strata": f"{', '.join(self.call['strata'])} ({counts})"}
