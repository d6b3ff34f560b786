"""Cox's proportional hazards model."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import padding
from brjax.core.density import Agreement, Density, Steering
from brjax.core.geometry import Geometry
from brjax.core.likelihood import Likelihood, dependent_rows
from brjax.core.linear_space import LinearSpace
from brjax.core.method import Method
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import Units, WorkingSpace
from brjax.models.regression import check_response, split
from brjax.models.survival.censoring import time_ranks
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import PyTree

TIES = ("efron", "breslow")


def _log_risk(beta: Array, rows: dict[str, Array]) -> Array:
    """The sum over events of the log of their risk sets' total hazard. Rows go back in time."""
    eta = rows["design"] @ beta
    if "strata" in rows:
        top = jax.ops.segment_max(jax.lax.stop_gradient(eta), rows["strata"], len(eta))
        hazards = jnp.exp(eta - (top := top[rows["strata"]]))
        risks = _cumsum_within(hazards, rows["strata"])[rows["last"]]
    else:
        hazards = jnp.exp(eta - (top := jax.lax.stop_gradient(eta.max())))
        risks = jnp.cumsum(hazards)[rows["last"]]
    if "spent" in rows:
        tied = jax.ops.segment_sum(hazards * rows["event"], rows["last"], len(eta))
        risks -= rows["spent"] * tied[rows["last"]]
    return rows["event"] @ (jnp.log(jnp.where(rows["event"] > 0, risks, 1)) + top)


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


_DENSITY = Density(
    loglik=lambda beta, rows, _: rows["event"] @ rows["design"] @ beta - _log_risk(beta, rows),
    expected_loglik=_expected_loglik,
    steering=Steering.EXPECTED,
    agreement=Agreement.EXACT,
    canonical=True,
)


class _Rows(NamedTuple):
    given: dict[str, Array]
    """The whitened design and any strata."""
    by_time: dict[str, Array]
    """The same from the last time to the first, with the events and ties, as one unit."""


@dataclass(frozen=True, kw_only=True)
class _PartialLikelihood(Likelihood):
    """The whole data set is one unit."""

    x: _Rows

    def units(self, position: Array) -> Units:
        return Units(position, (self.x.by_time, self.x.by_time), None)

    def replace(self, **changes: Any) -> Self:
        if "y" in changes:
            changes["x"] = _arranged(self.x.given, changes["y"], self.model.ties)
        return super().replace(**changes)

    def data_status(self) -> Array:
        valid = jnp.all(
            jnp.isfinite(self.y["time"]) & (self.y["event"] * (1 - self.y["event"]) == 0)
        )
        return first_failure(require(valid, Status.INVALID_DATA), self.space.status)

    def require_independent_units(self) -> None:
        raise dependent_rows()

    def require_sampling_distribution(self, subject: str) -> None:
        raise ValueError(
            f"{subject} needs a full likelihood: the bias of a partial one depends on the "
            "baseline hazard and the censoring. Use method='jeffreys' for Firth's penalty."
        )

    def draw(self, key: Array, position: Array) -> tuple[Any, Array]:
        raise ValueError(_NO_DRAWS)


_NO_DRAWS = "Cox's model has no baseline hazard to draw from. Use method='jeffreys', or `aft`."


def _arranged(x: dict[str, Array], y: PyTree, ties: str) -> _Rows:
    keys = [-time_ranks(y["time"]), *([x["strata"]] if "strata" in x else [])]
    order = jnp.lexsort(keys)
    event, places = y["event"][order], jnp.arange(len(order))
    ends_tie = jnp.any(jnp.stack([key[order] != jnp.roll(key[order], -1) for key in keys]), 0)
    last = jax.lax.cummin(jnp.where(ends_tie, places, places[-1]), reverse=True)
    rows = {**trees.take(x, order), "event": event, "last": last}
    if ties == "efron":  # the share of the tied events' hazard that is taken as gone
        tied = jax.ops.segment_sum(event, rows["last"], len(event))[rows["last"]]
        counted = jnp.cumsum(event)
        rows["spent"] = event * (counted[rows["last"]] - counted) / jnp.maximum(tied, 1)
    return _Rows(x, trees.take(rows, None))


class Cox(BuiltInModel):
    """The partial likelihood of a hazard that is a baseline times exp(xβ).

    `y` is `{"time": ..., "event": ...}`, and `x` a design without an intercept. If `x` is a dict
    with `"design"` and the numbers `"strata"`, each of those has its own baseline. `"jeffreys"` is
    Firth's penalty (Heinze and Schemper, 2001).

    Args:
        ties: `"efron"` or `"breslow"`.
    """

    ties: str = eqx.field(static=True)

    def __init__(self, ties: str = "efron") -> None:
        if ties not in TIES:
            raise ValueError(f"`ties` must be one of {TIES}, not {ties!r}.")
        self.ties = ties

    def _padded(
        self, method: Method, y: PyTree, x: PyTree, weights: Array | None
    ) -> tuple[Any, ...]:
        """Only the times' order counts, and a row censored before all others is in no risk set."""
        size = padding.padded_rows(trees.length(x))
        ranks = time_ranks(y["time"])
        y = jax.tree.map(lambda a: padding.with_zeros(a, size), {**y, "time": 1.0 + ranks})
        return self, y, jax.tree.map(lambda a: padding.with_copies(a, size), x), weights

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if y is None or weights is not None:
            raise ValueError(
                _NO_DRAWS if y is None else "`Cox` takes no `weights`: repeat the rows."
            )
        check_response(y, ("time", "event"))
        dtype = working_precision(y, x, init)
        columns = split(x, ("design",), ("strata",))
        y, design = jax.tree.map(lambda a: a.astype(dtype), (y, columns.pop("design")))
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
