"""The fit under a hypothesis, on which likelihood-ratio and score inference rest.

A result's tests and intervals, the bootstrap and a study's tests all use `solve_restricted`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.held import first_guess, solve_held
from brjax.methods.score import ScoreMethod
from brjax.numerics.status import Status, code, first_failure, require, succeeded
from brjax.numerics.types import AnyArray

_MAX_STAGES, _MAX_FAILURES = 40, 14
_LEAST_SHARE = 2.0**-30


@dataclass(frozen=True)
class Restriction:
    """The parameters that `mask` marks are held at their `goals`.

    With `combinations`, a square matrix, it marks their rows' products with the parameters. All
    three have a row for each parameter that is not some stratum's own.
    """

    mask: AnyArray
    goals: Array
    combinations: Array | None = None

    def values(self, params: Array) -> Array:
        """Return the quantities that may be held, at these flat parameters."""
        shared = params[: len(self.mask)]
        return shared if self.combinations is None else self.combinations @ shared

    def gap(self, params: Array) -> Array:
        return jnp.where(self.mask, self.goals - self.values(params), 0)

    def tangent(self, params: Array) -> "Restriction":
        """Return the linear restriction that is nearest to this one at these parameters."""
        return self

    def safe_share(self, params: Array, move: Array, share: Array) -> Array:
        """Return the share of a move, or a smaller one, that does not overshoot the goals."""
        return share

    def is_met(self, params: Array) -> Array | bool:
        """Tell whether a fit that meets the tangent meets the restriction."""
        return True


@dataclass(frozen=True, kw_only=True)
class CurvedRestriction(Restriction):
    """A smooth function of the parameters is held at a value, the first entry of `goals`."""

    function: Callable[[Array], Array]
    tolerance: Array

    def values(self, params: Array) -> Array:
        return jnp.full(len(self.mask), self.function(params))

    def tangent(self, params: Array) -> Restriction:
        slope = jax.grad(self.function)(params)[: len(self.mask)]
        plane = Restriction(self.mask, self.goals, jnp.where(self.mask[:, None], slope, 0))
        return Restriction(self.mask, plane.values(params) + self.gap(params), plane.combinations)

    def safe_share(self, params: Array, move: Array, share: Array) -> Array:
        def overshoots(share: Array) -> Array:
            before, after = (abs(self.gap(at)[0]) for at in (params, params + share * move))
            return ~(after <= before + self.tolerance) & (share > _LEAST_SHARE)

        return jax.lax.while_loop(overshoots, lambda share: share / 2, share)

    def is_met(self, params: Array) -> Array:
        return abs(self.gap(params)[0]) <= self.tolerance


class Restricted(NamedTuple):
    """A fit under a hypothesis, with what its tests need."""

    params: Any
    """Flat."""
    objective: AnyArray
    """The log-likelihood with the method's penalty, up to a constant."""
    score_statistic: AnyArray
    status: Any

    @property
    def found(self) -> Any:
        """Where free parameters run to infinity, the objective has reached its supremum."""
        return succeeded(self.status) | (self.status == Status.DIVERGED.value)


class _Search(NamedTuple):
    fit: Restricted
    position: Array
    """The estimate from the last stage that converged."""
    share: Array
    """The next stage tries to cover this share of the remaining distance to the goals."""
    stages: Array
    failures: Array
    has_arrived: Array
    has_ended: Array


def solve_restricted(
    method: ScoreMethod,
    likelihood: Likelihood,
    restriction: Restriction,
    near: Array,
    is_decisive: Callable[[Restricted], Array | bool] = lambda _: False,
) -> Restricted:
    """Solve the method's equation under the restriction, with the full model's adjustment.

    The search begins at the position `near`. Where going straight to the goals fails, as by leaving
    the parameter space, it approaches them in stages. It stops early at a stage that `is_decisive`.
    """
    geometry, space = likelihood.geometry, likelihood.space

    def advance(state: _Search) -> _Search:
        position, params = state.position, space.to_reported(state.position)
        plane = restriction.tangent(params)
        partition, gap = Partition(geometry, plane.mask, plane.combinations), plane.gap(params)
        move = first_guess(likelihood, partition, plane.goals, position) - position
        share = restriction.safe_share(
            params, space.to_reported(position + move) - params, state.share
        )
        values = jnp.where(share == 1, plane.goals, plane.goals - (1 - share) * gap)
        solution = solve_held(method, likelihood, partition, values, position + share * move)
        point = Point(likelihood, solution.position)
        objective, statistic = method.statistics_at(point, solution.evaluation)
        status = first_failure(solution.status, require(jnp.isfinite(objective), Status.SINGULAR))
        fit = Restricted(space.to_reported(solution.position), objective, statistic, status)

        has_arrived = fit.found & (
            ((share == 1) & restriction.is_met(fit.params)) | is_decisive(fit)
        )
        stages, failures = state.stages + 1, state.failures + ~fit.found
        has_no_way = ~(abs(gap).max() > 0) & ~fit.found
        return _Search(
            fit,
            jnp.where(succeeded(status), solution.position, position),
            jnp.where(fit.found, jnp.minimum(2 * share, 1), share / 2),
            stages,
            failures,
            has_arrived,
            has_arrived | has_no_way | (stages >= _MAX_STAGES) | (failures >= _MAX_FAILURES),
        )

    one, count, no = jnp.ones((), near.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    blank = Restricted(near, one, one, code(Status.INVALID_START))
    first = _Search(blank, near, one, count, count, no, jnp.isnan(near).any())
    end = jax.lax.while_loop(lambda state: ~state.has_ended, advance, first)
    is_short = end.fit.found & ~end.has_arrived
    return end.fit._replace(status=jnp.where(is_short, code(Status.OUT_OF_RANGE), end.fit.status))
