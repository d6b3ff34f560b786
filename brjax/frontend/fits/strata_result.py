"""The data and the result of `brjax.glm` with `strata`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from brjax.core.method import Method
from brjax.frontend import saved
from brjax.frontend.fits.glm_data import GLMData
from brjax.frontend.messages import check_alpha, check_choice, listing
from brjax.frontend.reading.blocks import level_index
from brjax.frontend.reading.design import check_rank, repeated
from brjax.frontend.reading.formula import Formulas
from brjax.frontend.reading.rows import Rows, new_rows
from brjax.frontend.reading.table import Table
from brjax.frontend.results.standard_result import StandardResult, fit_of
from brjax.methods import ML
from brjax.models import StratifiedGLM
from brjax.numerics import trees
from brjax.numerics.settings import float64


def parse(call: dict[str, Any], names: list[str]) -> Formulas:
    return Formulas(
        {"formula": call["formula"]}, names, list(call["columns"].values()), call["strata"]
    )


class StrataData(GLMData):
    """`y` and `x` have rows repeated by their weights, and only the strata that are `kept`."""

    def __init__(
        self, call: dict[str, Any], formulas: Formulas, rows: Rows, method: Method
    ) -> None:
        super().__init__(call, formulas.first, rows)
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
        self._every_row = (self.y, self.x, self.codes, self.trials > 0 * self.y)
        if self.weights is not None:
            self._every_row = repeated(self._every_row, rows)
        self.kept, self.model, self.y, self.x = self.for_method(method)

    def for_method(self, method: Method) -> tuple[np.ndarray, StratifiedGLM, Any, Any]:
        y, x, codes, tried = self._every_row
        kept = (np.bincount(codes, tried, len(self.levels)) > 0) & (
            (self.limits == 0) | method._finite_under_separation
        )
        y, x, codes = trees.take((y, x, codes), kept[codes] & tried)
        return kept, StratifiedGLM(self.glm.family, codes, self.glm.link), y, x

    def check_variation(self) -> None:
        weights, matrix = self.frequencies * self.kept[self.codes], self.design.matrix
        sums = np.zeros((len(self.levels), matrix.shape[1]))
        np.add.at(sums, self.codes, matrix * weights[:, None])
        within = (
            matrix
            - (sums / np.maximum(np.bincount(self.codes, weights), 1e-300)[:, None])[self.codes]
        )
        constant = weights @ within**2 <= 1e-22 * (weights @ matrix**2)
        if constant.any():
            raise ValueError(
                f"The column {listing(np.array(self.design.names)[constant])} is constant within "
                f"every stratum of {listing(self.call['strata'])} that is used, so the intercepts "
                "absorb it. Remove it."
            )
        check_rank(within, self.design.names, weights)


class StrataResult(StandardResult):
    """A `Result` whose `params` leave out the strata's intercepts.

    Strata with only zeros or only successes have infinite intercepts under maximum likelihood and
    the methods built on it, and are then left out. `llf` includes the intercepts.
    """

    _kind = "strata"
    _data: StrataData

    def __init__(self, *fit: Any) -> None:
        super().__init__(*fit)
        self.weights = None  # `y` and `x` have the rows repeated

    @property
    def intercepts(self) -> pd.Series:
        """Each stratum's."""
        values = self._data.limits.copy()
        values[self._data.kept] = self.estimate.params["nuisance"]
        return pd.Series(values, self._data.levels.set_names(self._data.call["strata"]))

    def predict(self, data: Any = None, *, which: str = "mean") -> pd.Series:
        """Predictions with each row's own intercept, so only for the fitted strata."""
        check_choice("which", which, ("mean", "linear"))
        own, intercepts = self._data, self.intercepts.to_numpy()
        design, rest, index = own.design.matrix, own.offset + intercepts[own.codes], own.rows.labels
        if data is not None:
            table, names = Table(data), own.call["strata"]
            frame, keep = new_rows(table, own.rows.frame[names], set(names))
            design, rest, index = own.design.apply(table), np.full(len(keep), np.nan), table.index
            if keep.any():
                places = own.levels.get_indexer(level_index(frame, tuple(names)))
                if (places < 0).any():
                    raise ValueError(
                        f"New data have a combination of {listing(names)} that the fit has not "
                        "seen."
                    )
                rest[keep] = intercepts[places]
            rest += own.new_offset(table)
        linear = design @ self.params.to_numpy() + rest
        return pd.Series(linear if which == "linear" else own.mean(linear), index)

    def exact_study(
        self,
        truth: Any = None,
        *,
        methods: Mapping[str, str | Method] | Sequence[str] | None = None,
        alpha: float = 0.05,
        kind: str = "wald",
        extremes: bool = False,
    ) -> pd.DataFrame:
        """Exact bias, variance, coverage and interval length, given the strata's totals.

        For a logistic model with one covariate of zeros and ones. Every value of the sufficient
        statistic is fitted, so there is no Monte Carlo error. `excluded` is the probability of the
        values that are left out.

        Args:
            truth: One or more log odds ratios; by default the estimate.
            methods: As in `brjax.study`; by default this fit's.
            kind: Of the intervals: `"wald"`, or `"lr"` for the method's own likelihood ratio, which
                gives no length.
            extremes: Whether to keep the statistic's least and greatest values, where a method has
                an estimate there.
        """
        from brjax.studies.exact import exact_study
        from brjax.studies.study import label_methods

        check_alpha(alpha)
        check_choice("kind", kind, ("wald", "lr"))
        truths = np.atleast_1d(np.asarray(self.params.iloc[0] if truth is None else truth, float))
        tables = {}
        for label, method in label_methods(methods or [self._method]).items():
            with float64():
                tables[label] = exact_study(
                    *self._data.for_method(method)[1:], method, truths, alpha, kind, extremes
                )
        return pd.concat(tables, names=["method"])

    def _plain_likelihood(self) -> ML:
        if self._data.limits[self._data.kept].any():
            raise ValueError(
                f"method={self._method.name!r} has no likelihood of its own here. Use "
                "kind='wald', or refit with 'conditional', 'modified_profile' or 'jeffreys'."
            )
        return super()._plain_likelihood()

    def _flatten(self, params: Any) -> np.ndarray:
        return super()._flatten(params["interest"])

    def _study_covariates(self) -> Any:
        return self.x

    def _study_names(self) -> list[str]:
        return [
            *self._all_params.index,
            *(f"stratum[{s}]" for s in self._data.levels[self._data.kept]),
        ]

    def _describe(self) -> tuple[str, dict[str, str]]:
        data = self._data
        counts = f"{len(data.levels)}; {data.uninformative.sum()} uninformative"
        strata = f"{', '.join(data.call['strata'])} ({counts})"
        title = f"Stratified GLM, {self.model.family} family, {self.model.link} link"
        return title, {**self._facts(), **data.facts(), "Strata": strata}


def from_state(state: dict[str, Any]) -> StrataResult:
    call, rows, fit = state["call"], saved.decode_rows(state["rows"]), fit_of(state)
    return StrataResult(StrataData(call, parse(call, list(rows.columns)), rows, fit[0]), *fit)
