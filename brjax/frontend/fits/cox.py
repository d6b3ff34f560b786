"""`brjax.cox`."""

from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.core.method import Method
from brjax.frontend import pipeline
from brjax.frontend.reading import response
from brjax.frontend.reading.blocks import level_index
from brjax.frontend.reading.design import Design, check_rank_within, strata_named
from brjax.frontend.reading.user_data import ColumnLike, TableLike
from brjax.frontend.results.predictions import Predictor
from brjax.frontend.results.result import Result
from brjax.frontend.spec import Spec
from brjax.models import Cox
from brjax.models.survival.censoring import time_ranks
from brjax.models.survival.cox import risk_groups
from brjax.numerics.settings import float64
from brjax.numerics.status import Status


def cox(
    formula: str,
    data: TableLike,
    *,
    method: str | Method = "ml",
    seed: int = 0,
    event: ColumnLike | None = None,
    ties: str = "efron",
    weights: ColumnLike | None = None,
    strata: str | Sequence[str] | None = None,
    entry: ColumnLike | None = None,
    sampling_weights: ColumnLike | None = None,
    covariance: str = "model",
    groups: ColumnLike | None = None,
) -> "CoxResult":
    """Fit Cox's proportional hazards model. The other arguments are those of `glm`.

    Args:
        formula: The time on the left.
        method: `"ml"`, or `"jeffreys"` for Firth's penalty, which keeps estimates finite.
        event: A column or vector: 1 or true for an event, and 0 or false for a censored time.
        ties: `"efron"` or `"breslow"`.
        strata: A column, or several, whose levels each get a baseline hazard of their own.
        entry: A column or vector: the time after which each row is at risk. A subject whose
            covariates change has a row for each interval.
        covariance: `"model"`, or Lin and Wei's (1989) `"sandwich"` or `"cluster"`.
    """
    extras = {"event": event, "entry": entry, "weights": weights}
    extras["sampling_weights"], options = sampling_weights, dict[str, Any](ties=ties)
    if strata is not None:
        options["strata"] = [strata] if isinstance(strata, str) else list(strata)
    arguments = ({"formula": formula}, data, method, seed, extras, covariance, groups)
    return pipeline.fit(CoxResult, *arguments, **options)


class CoxSpec(Spec):
    """The times, events, strata and design, as `cox` read them."""

    takes_weights: ClassVar[bool] = False
    fits_few_rows = True

    def build(self) -> None:
        times = response.numbers(self.formulas.first, self.rows.columns)
        self.design = Design(self.formulas.first, self.rows, intercept=False)
        self.y = {"time": times, "event": response.events(self.call, self.rows)}
        if "entry" in self.rows.extras:
            self.y["entry"] = self._read_entries(times)
        else:
            response.check_range(self.response_name, times, times >= 0, "a time cannot be negative")
        columns, self.codes = {}, None
        if "strata" in self.call:
            self.codes = level_index(self.rows.frame, tuple(self.call["strata"])).factorize()[0]
            columns["strata"] = self.codes
        if "sampling_weights" in self.rows.extras:
            columns["weights"] = self.rows.extras["sampling_weights"]
        self.x = {"design": self.design.matrix, **columns} if columns else self.design.matrix
        self.model = Cox(self.call["ties"])
        self.auxiliary_names = []
        self.title = "Cox regression"

    def _read_entries(self, times: np.ndarray) -> np.ndarray:
        entries = self.rows.extras["entry"]
        exits, starts = time_ranks(np.append(times, entries)).reshape(2, -1)
        if (late := starts >= exits).any():
            raise ValueError(
                f"The entry {self.call['columns'].get('entry', 'entry')!r} is at or after the exit "
                f"{self.response_name!r} in the row(s) {listing(self.rows.labels[late])}. Such a "
                "row is never at risk: correct or drop it."
            )
        return entries

    def size_correction(self, coefficients: float) -> float:
        """None, since a subject's time can be split into any number of rows."""
        return 1.0

    def check(self) -> None:
        if self.codes is not None:
            has_events = np.bincount(self.codes, self.responses["event"])[self.codes] > 0
            weights = self.frequencies * has_events
            check_rank_within(self.design, self.codes, weights, strata_named(self.call["strata"]))

    def check_rank(self) -> None:
        super().check_rank()
        with float64():
            groups, is_at_risk = map(np.asarray, risk_groups(self.responses, self.codes))
        where = "risk set, so the baseline hazard absorbs it"
        check_rank_within(self.design, groups, self.frequencies * is_at_risk, where)

    def facts(self) -> dict[str, str]:
        facts = {"Ties": self.model.ties, "Events": f"{self.y['event'].sum():.0f}"}
        if "entry" in self.y:
            facts["Entry"] = self.call["columns"].get("entry", "given as a vector")
        if self.codes is not None:
            facts["Strata"] = f"{', '.join(self.call['strata'])} ({self.codes.max() + 1})"
        return facts

    def explain(self, failed: Estimate) -> str:
        if failed.status != Status.DIVERGED:
            return failed.message
        cause = "The partial likelihood is monotone, as when a group has no events."
        return f"{cause} {failed.message}"


class CoxResult(Result):
    """A `Result` whose `llf` is the partial log-likelihood.

    It predicts the hazard ratio exp(xβ), or with `which="linear"` its logarithm. x is not centred,
    so marginal effects are those on the logarithm.
    """

    _kind = "cox"
    _spec_class = CoxSpec
    _which_for_effects = "linear"

    def _mean_from(self, linear: Predictor) -> Predictor:
        return linear._replace(inverse_link=jnp.exp)

    def _require_generative(self) -> NoReturn:
        raise ValueError(
            "Cox's model leaves the baseline hazard open, so it has no residuals, simulations or "
            "known bias. `aft` has them."
        )

    def _fitted_rows(self) -> NoReturn:
        self._require_generative()

    def _corrections(self, *_: object) -> NoReturn:
        self._require_generative()

    @property
    def _sample_size(self) -> float:
        return float(self.y["event"].sum())
