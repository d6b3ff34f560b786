"""Cox's proportional hazards model."""

from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import padding
from brjax.core.density import Agreement, Density, Steering
from brjax.core.geometry import Geometry
from brjax.core.likelihood import Likelihood, dependent_rows
from brjax.core.linear_space import LinearSpace
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import Units, WorkingSpace
from brjax.models.regression import check_response, split
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, require

TIES = ("efron", "breslow")


def _log_risk(beta: Array, rows: dict[str, Array]) -> Array:
    """The sum over events of the log of their risk sets' total hazard. Rows go back in time."""
    eta = rows["design"] @ beta
    top = jax.lax.stop_gradient(eta.max())
    hazards = jnp.exp(eta - top)
    risks = jnp.cumsum(hazards)[rows["last"]]
    if "spent" in rows:
        tied = jax.ops.segment_sum(hazards * rows["event"], rows["last"], len(eta))
        risks -= rows["spent"] * tied[rows["last"]]
    return rows["event"] @ (jnp.log(jnp.where(rows["event"] > 0, risks, 1)) + top)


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


@dataclass(frozen=True, kw_only=True)
class _PartialLikelihood(Likelihood):
    """`x` is the centred and whitened design, and the whole data set is one unit."""

    def units(self, position: Array) -> Units:
        return Units(position, (self.x[1], self.x[1]), None)

    def replace(self, **changes: Any) -> Self:
        if "y" in changes:
            changes["x"] = _arranged(self.x[0], changes["y"], self.model.ties)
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


def _arranged(design: Array, y: Any, ties: str) -> tuple[Array, dict[str, Array]]:
    order = jnp.argsort(-y["time"])
    times, event = -y["time"][order], y["event"][order]
    rows = {
        "design": design[order],
        "event": event,
        "last": jnp.searchsorted(times, times, "right") - 1,
    }
    if ties == "efron":  # the share of the tied events' hazard that is taken as gone
        tied = jax.ops.segment_sum(event, rows["last"], len(event))[rows["last"]]
        counted = jnp.cumsum(event)
        rows["spent"] = event * (counted[rows["last"]] - counted) / jnp.maximum(tied, 1)
    return design, trees.take(rows, None)


class Cox(BuiltInModel):
    """The partial likelihood of a hazard that is a baseline times exp(xβ).

    `y` is `{"time": ..., "event": ...}`, and `x` a design without an intercept. `"jeffreys"` is
    Firth's penalty (Heinze and Schemper, 2001).

    Args:
        ties: `"efron"` or `"breslow"`.
    """

    ties: str = eqx.field(static=True)

    def __init__(self, ties: str = "efron") -> None:
        if ties not in TIES:
            raise ValueError(f"`ties` must be one of {TIES}, not {ties!r}.")
        self.ties = ties

    def _padded(self, method: Any, y: Any, x: Any, weights: Any) -> tuple[Any, ...]:
        """Only the times' order counts, and a row censored before all others is in no risk set."""
        size, ranks = padding.padded_rows(len(x)), np.unique(y["time"], return_inverse=True)[1]
        y = jax.tree.map(lambda a: padding.with_zeros(a, size), {**y, "time": 1.0 + ranks})
        return self, y, padding.with_copies(x, size), weights

    def _bind(self, y: Any, x: Any, init: Any, weights: Array | None, count: int) -> Likelihood:
        if y is None or weights is not None:
            raise ValueError(
                _NO_DRAWS if y is None else "`Cox` takes no `weights`: repeat the rows."
            )
        check_response(y, ("time", "event"))
        dtype = working_precision(y, x, init)
        y, design = jax.tree.map(lambda a: a.astype(dtype), (y, split(x, ("design",))["design"]))
        linear = LinearSpace([design - jax.lax.stop_gradient(design.mean(0))], None)
        template = {"beta": jnp.zeros(design.shape[1], dtype)}
        return _PartialLikelihood(
            find_start=start_from(init, template, lambda _: template["beta"]),
            model=self,
            density=_DENSITY,
            geometry=Geometry(
                WorkingSpace([linear.basis], [linear.inverse_basis], linear.status), template
            ),
            y=y,
            x=_arranged(linear.designs[0], y, self.ties),
            weights=None,
            count=count,
            given_x=x,
        )
