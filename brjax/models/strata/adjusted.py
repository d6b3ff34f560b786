"""Binomial responses moved away from their ends, and exact indirect inference on that estimator."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.core.options import check_positive, number
from brjax.core.spaces.strata import StrataSpace
from brjax.methods import ML
from brjax.models.glm.model import GLM
from brjax.models.strata.conditional import seen_trials
from brjax.models.strata.model import StratifiedGLM
from brjax.numerics.chunks import map_chunks
from brjax.numerics.status import Status, first_failure, require, succeeded

_MAX_CELLS = 2**24


@built_in
class AdjustedResponses(Method):
    """`"adjusted_responses"`: maximum likelihood with δ more successes and failures in every row.

    For binomial GLMs, with or without strata (Saleh, 2020, section 5.3.3). The estimate is always
    finite. It depends on how trials are grouped into rows.
    """

    name: ClassVar[str] = "adjusted_responses"
    shares_sandwich: ClassVar[bool] = False
    is_consistent: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = True
    delta: float = number(0.5)

    def __check_init__(self) -> None:
        check_positive("delta", self.delta)

    def expectation_order(self) -> int:
        return 0

    def _adjusted(self, likelihood: Likelihood) -> Likelihood:
        if (
            not isinstance(likelihood.model, GLM | StratifiedGLM)
            or likelihood.model.family != "binomial"
        ):
            raise only_for(self.name, "the binomial GLM")
        trials = likelihood.x.get("trials", jnp.ones_like(likelihood.y)) + 2 * self.delta
        return likelihood.replace(y=likelihood.y + self.delta, x={**likelihood.x, "trials": trials})

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "expected information of the adjusted responses"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        return ML().fit_unchecked(self._adjusted(likelihood), start)


@built_in
class ExactIndirect(AdjustedResponses):
    """`"exact_indirect"`: the log odds ratio at which `AdjustedResponses` has its observed mean.

    For a stratified logistic model with one covariate of zeros and ones. The mean is exact, given
    the strata's totals (Saleh, 2020, equation 5.67). There is no solution if the successes among
    the ones are as few or as many as the totals allow. The standard error is that of `conditional`
    at the estimate, and the intercepts stay those of `AdjustedResponses`.
    """

    name: ClassVar[str] = "exact_indirect"
    is_consistent: ClassVar[bool] = True

    def expectation_order(self) -> int:
        return 2

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "information of the conditional likelihood"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        log_counts, observed, valid = statistic_distribution(likelihood, self.name)
        adjusted = self._adjusted(likelihood).replace(rescues=False)
        space = cast(Any, likelihood.space)
        own = ML().fit_unchecked(adjusted, start)
        values = jnp.arange(len(log_counts), dtype=likelihood.dtype)
        # Moving the responses this way changes the statistic by 1, and no stratum's total.
        move = space.design[:, 0] * space.basis[0, 0] / likelihood.count

        def estimate(value: Array) -> tuple[Array, Array]:
            moved = adjusted.replace(y=adjusted.y + (value - observed) * move)
            found = ML().fit_unchecked(moved, jax.lax.stop_gradient(own.position))
            return found.position[0] * space.basis[0, 0], succeeded(found.status)

        possible = jnp.isfinite(log_counts)
        estimates, solved = map_chunks(
            estimate, jnp.where(possible, values, observed), likelihood.chunk()
        )

        target = own.position[0] * space.basis[0, 0]
        ratio, variance = ratio_with_mean(log_counts, values, estimates, target)
        variance /= space.basis**2
        position = own.position.at[0].set(ratio / space.basis[0, 0])
        inside = jnp.any(possible & (values < observed - 0.5)) & jnp.any(
            possible & (values > observed + 0.5)
        )
        status = first_failure(
            require(valid, Status.INVALID_DATA),
            own.status,
            require(solved.all(), Status.REPLICATES_FAILED),
            require(inside, Status.DIVERGED),
        )
        return Fit(position, variance, status, own.iterations)


def ratio_with_mean(
    log_counts: Array, values: Array, estimates: Array, target: Array
) -> tuple[Array, Array]:
    """The log odds ratio at which the estimates' mean is `target`, and the inverse information."""

    def halve(ratio: Array, step: Array) -> tuple[Array, None]:
        mean = jax.nn.softmax(log_counts + ratio * values) @ estimates
        return ratio + jnp.where(mean > target, -40, 40) * 0.5**step, None

    ratio = jax.lax.scan(halve, jnp.zeros_like(target), jnp.arange(1, 50, dtype=target.dtype))[0]
    mass = jax.nn.softmax(log_counts + ratio * values)
    return ratio, 1 / (mass @ (values - mass @ values) ** 2)


class MatchedCounts(NamedTuple):
    """Each row's binary covariate, and each stratum's totals."""

    exposed: Array
    exposed_trials: Array
    other_trials: Array
    successes: Array


def matched_counts(likelihood: Likelihood, name: str) -> MatchedCounts:
    model = likelihood.model
    if not (
        isinstance(model, StratifiedGLM)
        and model.link == "logit"
        and likelihood.geometry.shared == 1
        and "offset" not in likelihood.x
    ):
        models = "a logistic model with strata, one covariate and no offset"
        raise only_for(name, models, "ib")
    given, total = likelihood.given_x, cast(StrataSpace, likelihood.space).by_stratum
    exposed = (given["design"] if isinstance(given, dict) else given)[:, 0].astype(likelihood.dtype)
    trials = likelihood.x.get("trials", 1)
    return MatchedCounts(
        exposed, total(trials * exposed), total(trials * (1 - exposed)), total(likelihood.y)
    )


def statistic_distribution(
    likelihood: Likelihood, name: str, most: tuple[int, int] | None = None
) -> tuple[Array, Array, Array]:
    """For T, the successes where the covariate is 1: log cₜ, T, and if the covariate is 0/1.

    Given the strata's totals, P(T = t) is proportional to cₜ exp(ψt). `most` bounds one
    stratum's share of T, and T; by default the trials do.
    """
    exposed, ones, zeros, totals = matched_counts(likelihood, name)
    largest, in_all = most or seen_trials(likelihood, name)
    if (in_all + 1) * max(likelihood.count, largest * len(totals) // 16) > _MAX_CELLS:
        raise ValueError(
            f"{name!r} takes at most {_MAX_CELLS:,} for rows × trials. Use 'conditional'."
        )
    own = jnp.arange(largest + 1)

    def log_choose(n: Array, k: Array) -> Array:
        k_safe = jnp.clip(k, 0, n)
        return jnp.where(
            k == k_safe, gammaln(n + 1) - gammaln(k_safe + 1) - gammaln(n - k_safe + 1), -jnp.inf
        )

    def convolve(so_far: Array, stratum: Array) -> tuple[Array, None]:
        before = jnp.arange(in_all + 1)[:, None] - own
        return logsumexp(jnp.where(before >= 0, so_far[before], -jnp.inf) + stratum, 1), None

    counts = own.astype(likelihood.dtype)
    strata = log_choose(ones[:, None], counts) + log_choose(
        zeros[:, None], totals[:, None] - counts
    )
    first = jnp.full(in_all + 1, -jnp.inf, likelihood.dtype).at[0].set(0)
    log_counts = jax.lax.scan(convolve, first, jax.lax.stop_gradient(strata))[0]
    return log_counts, exposed @ likelihood.y, jnp.all(exposed * (1 - exposed) == 0)
