"""Cox's proportional hazards model."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement, Density, Steering
from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Likelihood, RowScores, dependent_rows
from brjax.core.method import Method
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import padding
from brjax.core.spaces.base import Units, WorkingSpace
from brjax.core.spaces.linear import LinearSpace, centred_in_groups
from brjax.models.regression import check_response, split
from brjax.models.survival.censoring import time_ranks
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, require, succeeded
from brjax.numerics.types import AnyArray, PyTree

TIES = ("efron", "breslow")


def _log_risk(beta: Array, rows: dict[str, Array]) -> Array:
    """The sum over events of the log of their risk sets' total hazard. Rows go back in time."""
    eta, weights = rows["design"] @ beta, rows.get("weights", 1)
    if "strata" in rows:
        top = jax.ops.segment_max(jax.lax.stop_gradient(eta), rows["strata"], len(eta))
        top = top[rows["strata"]]
    else:
        top = jax.lax.stop_gradient(eta.max())
    hazards = weights * jnp.exp(eta - top)
    if "leaves" in rows:
        risks = _sums_over_spells(hazards, rows["leaves"])
    else:
        risks = _cumsum_within(hazards, rows["strata"]) if "strata" in rows else jnp.cumsum(hazards)
    risks, events = risks[rows["last"]], _weighted_events(rows)
    if "spent" in rows:
        risks -= rows["spent"] * _over_ties(hazards * rows["event"], rows)
        if "weights" in rows:  # tied events share their weights equally
            tied = jnp.maximum(_over_ties(rows["event"], rows), 1)
            events = rows["event"] * _over_ties(events, rows) / tied
    return events @ (jnp.log(jnp.where(rows["event"] > 0, risks, 1)) + top)


def _weighted_events(rows: dict[str, Array]) -> Array:
    return rows["event"] * rows.get("weights", 1) * rows.get("emphasis", 1)


def _over_ties(values: Array, rows: dict[str, Array]) -> Array:
    return jax.ops.segment_sum(values, rows["last"], len(values))[rows["last"]]


def _sums_over_spells(values: Array, leaves: Array) -> Array:
    """At each place j, the sum of the values i with i ≤ j < leaves[i].

    Each spell is split into aligned blocks of 1, 2, 4, … places. Subtracting the values that have
    left from a cumulative sum would lose a small risk set's digits.
    """
    count = len(values)

    def add_blocks(
        carried: tuple[Array, Array, Array], level: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        sums, first, end = carried
        takes_first, takes_last = (first < end) & (first % 2 == 1), (first < end) & (end % 2 == 1)
        blocks = jax.ops.segment_sum(jnp.where(takes_first, values, 0), first, count)
        blocks += jax.ops.segment_sum(jnp.where(takes_last, values, 0), end - 1, count)
        return (sums + blocks[jnp.arange(count) >> level], (first + 1) // 2, end // 2), None

    start = jnp.zeros_like(values), jnp.arange(count, dtype=leaves.dtype), leaves
    return jax.lax.scan(add_blocks, start, jnp.arange(count.bit_length()))[0][0]


def _cumsum_within(values: Array, strata: Array) -> Array:
    """By doubling, since differences of one long cumulative sum would lose the small sums."""
    places = jnp.arange(len(values))

    def double(sums: Array, distance: Array) -> tuple[Array, None]:
        is_same = (places >= distance) & (jnp.roll(strata, distance) == strata)
        return sums + jnp.where(is_same, jnp.roll(sums, distance), 0), None

    return jax.lax.scan(double, values, 2 ** jnp.arange(len(values).bit_length()))[0]


def _expected_loglik(beta: Array, truth: Array, rows: dict[str, Array]) -> Array:
    """Given the risk sets, the partial likelihood is an exponential family."""
    mean = jax.jvp(lambda at: _log_risk(at, rows), (truth,), (beta,))[1]
    return mean - _log_risk(beta, rows)


def _loglik(beta: Array, rows: dict[str, Array], _: object = None) -> Array:
    return _weighted_events(rows) @ rows["design"] @ beta - _log_risk(beta, rows)


_DENSITY = Density(
    loglik=_loglik,
    expected_loglik=_expected_loglik,
    steering=Steering.EXPECTED,
    agreement=Agreement.EXACT,
    canonical=True,
)


class _Rows(NamedTuple):
    given: dict[str, Array]
    """The whitened design, and any strata and sampling weights."""
    by_time: dict[str, Array]
    """The same from the last time to the first, with the events and ties, as one unit."""


@dataclass(frozen=True, kw_only=True)
class _PartialLikelihood(Likelihood):
    """The whole data set is one unit."""

    x: _Rows

    def units(self, position: Array) -> Units:
        return Units(position, (self.x.by_time, self.x.by_time), None)

    def replace(self, **changes: object) -> Self:
        if "y" in changes:
            changes["x"] = _arranged(self.x.given, changes["y"], self.model.ties)
        return super().replace(**changes)

    def data_status(self) -> Array:
        valid = jnp.all(
            jnp.isfinite(self.y["time"]) & (self.y["event"] * (1 - self.y["event"]) == 0)
        )
        if "entry" in self.y:
            exits, entries = _ranks(self.y)
            valid &= jnp.all(jnp.isfinite(self.y["entry"]) & (entries < exits))
        valid &= jnp.all(self.x.given.get("weights", 1) > 0)
        rows = trees.take(self.x.by_time, 0)
        groups, is_at_risk = _risk_groups(rows)
        design = _columns(self.given_x)["design"].astype(self.dtype)[rows["order"]]
        compared, _ = centred_in_groups(design, groups, self.count, is_at_risk.astype(self.dtype))
        return first_failure(
            require(valid, Status.INVALID_DATA),
            self.space.status,
            require(succeeded(compared.status), Status.SINGULAR),
        )

    def require_independent_units(self) -> None:
        raise dependent_rows()

    def row_scores(self, position: Array) -> RowScores:
        """The score's derivatives in each row's weight, and in that of its event alone."""
        rows, ones = trees.take(self.x.by_time, 0), jnp.ones(self.count, self.dtype)
        weights = rows.get("weights", ones)

        def score(scales: Array, emphasis: Array) -> Array:
            changed = {"weights": scales * weights, "emphasis": emphasis}
            return jax.grad(_loglik)(position, rows | changed)

        scores, of_events = jax.jacrev(score, (0, 1))(ones, ones)
        variance = -jax.hessian(_loglik)(position, rows | {"weights": weights**2})
        return RowScores(scores.T[jnp.argsort(rows["order"])], of_events.T, variance)

    def require_sampling_distribution(self, subject: str) -> None:
        raise ValueError(
            f"{subject} needs a full likelihood: the bias of a partial one depends on the "
            "baseline hazard and the censoring. Use method='jeffreys' for Firth's penalty."
        )

    def draw(self, key: Array, position: Array) -> tuple[PyTree, Array]:
        raise ValueError(_NO_DRAWS)


_NO_DRAWS = "Cox's model has no baseline hazard to draw from. Use method='jeffreys', or `aft`."


def _ranks(y: PyTree) -> AnyArray:
    """Of the times, and of any entries among them, in a row each."""
    times = [y[key] for key in ("time", "entry") if key in y]
    return time_ranks(times[0].__array_namespace__().concat(times)).reshape(len(times), -1)


def _arranged(x: dict[str, Array], y: PyTree, ties: str) -> _Rows:
    ranks, strata = _ranks(y), [x["strata"]] if "strata" in x else []
    order = jnp.lexsort(keys := [-ranks[0], *strata])
    event, places = y["event"][order], jnp.arange(len(order))
    ends_tie = jnp.any(jnp.stack([key[order] != jnp.roll(key[order], -1) for key in keys]), 0)
    last = jax.lax.cummin(jnp.where(ends_tie, places, places[-1]), reverse=True)
    rows = {**trees.take(x, order), "event": event, "last": last, "order": order}
    if "entry" in y:  # the first place whose time is no later than the row's entry
        is_exit = jnp.repeat(jnp.array([1, 0]), len(order))
        merged = jnp.lexsort([is_exit, -ranks.ravel(), *(jnp.tile(own, 2) for own in strata)])
        rows["leaves"] = jnp.cumsum(is_exit[merged])[jnp.argsort(merged)][len(order) :][order]
    if ties == "efron":  # the share of the tied events' hazard that is taken as gone
        tied, counted = _over_ties(event, rows), jnp.cumsum(event)
        rows["spent"] = event * (counted[rows["last"]] - counted) / jnp.maximum(tied, 1)
    return _Rows(x, trees.take(rows, None))


def _columns(x: PyTree) -> dict[str, Array]:
    return split(x, ("design",), ("strata", "weights"))


def _risk_groups(rows: dict[str, Array]) -> tuple[Array, Array]:
    """Return the result of `risk_groups` for rows that go back in time."""
    count, strata = len(rows["last"]), rows.get("strata", 0 * rows["last"])
    has_risk_set = jax.ops.segment_sum(rows["event"], rows["last"], count) > 0
    sets_before = jnp.pad(jnp.cumsum(has_risk_set), (1, 0))
    leaves = rows["leaves"] if "leaves" in rows else jnp.searchsorted(strata, strata, "right")
    first, end = sets_before[:-1], sets_before[leaves]  # of the risk sets that hold each row
    return jnp.pad(jnp.cumsum(first[1:] >= jax.lax.cummax(end)[:-1]), (1, 0)), first < end


def risk_groups(y: PyTree, strata: AnyArray | None) -> tuple[Array, Array]:
    """Return a group for each row, and whether the row is at risk at the time of any event.

    Two rows have the same group if a chain of shared risk sets links them. The partial likelihood
    compares rows only within a risk set, so it needs covariates that vary within the groups.
    """
    columns = {} if strata is None else {"strata": jnp.asarray(strata)}
    rows = trees.take(_arranged(columns, jax.tree.map(jnp.asarray, y), "breslow").by_time, 0)
    return trees.take(_risk_groups(rows), jnp.argsort(rows["order"]))


class Cox(BuiltInModel):
    """The partial likelihood of a hazard that is a baseline times exp(xβ).

    `y` is `{"time": ..., "event": ...}`, and with `"entry"` a row is at risk only after that time.
    `x` is a design without an intercept, or a dict with `"design"` and either of the vectors
    `"strata"`, whose values each have their own baseline, and `"weights"`, which multiply the rows'
    terms. `"jeffreys"` is Firth's penalty (Heinze and Schemper, 2001).

    Args:
        ties: `"efron"` or `"breslow"`.
    """

    ties: str = eqx.field(static=True)

    def __init__(self, ties: str = "efron") -> None:
        if ties not in TIES:
            raise ValueError(f"`ties` must be one of {TIES}, not {ties!r}.")
        self.ties = ties

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        """Only the times' order counts, and a row censored before all others is in no risk set."""
        size = padding.padded_rows(trees.length(x))
        ranks = dict(zip(("time", "entry"), 1.0 + _ranks(y), strict=False))
        y = jax.tree.map(lambda a: padding.with_zeros(a, size), y | ranks)
        if "entry" in y:
            y["entry"][y["time"] == 0] = -1
        return self, y, jax.tree.map(lambda a: padding.with_copies(a, size), x), weights

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if y is None or weights is not None:
            raise ValueError(
                _NO_DRAWS if y is None else "`Cox` takes no `weights`: repeat the rows."
            )
        check_response(y, ("time", "event", *["entry"] * (isinstance(y, dict) and "entry" in y)))
        dtype = working_precision(y, x, init)
        columns = _columns(x)
        y, design = jax.tree.map(lambda a: a.astype(dtype), (y, columns.pop("design")))
        if "weights" in columns:
            columns["weights"] = columns["weights"].astype(dtype)
        centre = design.mean(0)
        if "strata" in columns:
            _, codes, sizes = jnp.unique(columns["strata"], False, True, True, size=count)
            columns["strata"] = codes
            centre = jax.ops.segment_sum(design, codes, count)[codes] / sizes[codes, None]
        linear = LinearSpace([design - jax.lax.stop_gradient(centre)], None)
        template = {"beta": jnp.zeros(design.shape[1], dtype)}
        return _PartialLikelihood(
            find_start=start_from(init, template, lambda _: template["beta"]),
            model=self,
            density=_DENSITY,
            geometry=Geometry(
                WorkingSpace([linear.basis], [linear.inverse_basis], linear.status), template
            ),
            y=y,
            x=_arranged({"design": linear.designs[0], **columns}, y, self.ties),
            weights=None,
            count=count,
            given_x=x,
        )
