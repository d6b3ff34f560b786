"""The likelihood given each stratum's total."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.modified import Modification, ModifiedLikelihood, partition_of
from brjax.models.strata.model import StratifiedGLM
from brjax.numerics.rowwise import Rowwise
from brjax.numerics.special import logistic_tails
from brjax.numerics.status import Status, require

_MAX_CELLS = 2**24


def seen_trials(likelihood: Likelihood, name: str) -> tuple[int, int]:
    if likelihood.model._trials is None or likelihood.weights is not None:
        raise ValueError(
            f"method={name!r} takes no `weights`, and needs `trials` that are not traced."
        )
    return likelihood.model._trials


@built_in
class Conditional(ModifiedLikelihood):
    """`"conditional"`: the exact likelihood given each stratum's total, free of its intercept.

    For the logit link, and for Poisson counts under the log link, where it differs from the profile
    likelihood by a constant. It is the profile likelihood minus the log probability of the totals,
    which inverting their characteristic function gives to rounding error. From Andersen (1970).
    """

    name: ClassVar[str] = "conditional"

    def _partition(self, likelihood: Likelihood) -> Partition:
        if not (isinstance(likelihood.model, StratifiedGLM) and likelihood.density.canonical):
            models = "a GLM with strata, under the logit or the Poisson log link"
            raise only_for(self.name, models)
        return partition_of(likelihood.geometry, None)

    def _loglik(self, likelihood: Likelihood, position: Array) -> Array:
        modification, _ = self._modification(likelihood, self._partition(likelihood), position)
        return likelihood.loglik(position) + modification(Point(likelihood, position))

    def _modification(
        self, likelihood: Any, partition: Partition, start: Array
    ) -> tuple[Modification, Array]:
        if likelihood.model.family == "poisson":
            # At the intercepts' maximum, each stratum's expected total is the observed one.
            weights = likelihood.space.weights
            totals = likelihood.space.by_stratum(jnp.where(weights > 0, likelihood.y, 0) * weights)
            constant = (totals + gammaln(totals + 1) - xlogy(totals, totals)).sum()
            return lambda point: 0 * point.position[0] + constant, require(True, Status.SINGULAR)
        # A total's distribution is negligible beyond 4.5√trials + 12 of its mean.
        largest = seen_trials(likelihood, self.name)[0]
        half = int(min(largest, 4.5 * largest**0.5 + 12)) // 2 + 1
        if half * likelihood.count > _MAX_CELLS:
            raise ValueError(
                f"The exact conditional likelihood takes {half * likelihood.count:,} numbers, and "
                f"the limit is {_MAX_CELLS:,}. For large strata, 'modified_profile' is all but "
                "the same."
            )
        angles = (2 * np.pi * np.arange(1, half + 1) / (2 * half + 1)).astype(likelihood.dtype)
        space = likelihood.space
        trials = likelihood.x.get("trials", jnp.ones_like(likelihood.y))[:, None]
        parts = [Rowwise.of(part, (angles[0],), angles[0]) for part in (_log_modulus, _phase)]

        def modification(point: Point) -> Array:
            eta = space.predictors(point.position)[0] + likelihood.x.get("offset", 0)
            cells = (jnp.repeat(eta, half),), jnp.tile(angles, len(eta))
            moduli, phases = (trials * part(*cells).reshape(-1, half) for part in parts)
            phases -= likelihood.y[:, None] * angles
            terms = jnp.exp(space.by_stratum(moduli)) * jnp.cos(space.by_stratum(phases))
            return -jnp.log((1 + 2 * terms.sum(1)) / (2 * half + 1)).sum()

        return modification, require(True, Status.SINGULAR)


def _log_modulus(eta: tuple[Array], angle: Array) -> Array:
    """Return the log modulus of one trial's characteristic function, q + p exp(i angle)."""
    success, failure = logistic_tails(*eta)
    return jnp.log1p(-4 * success * failure * jnp.sin(angle / 2) ** 2) / 2


def _phase(eta: tuple[Array], angle: Array) -> Array:
    """Return the argument of that characteristic function."""
    success, failure = logistic_tails(*eta)
    return jnp.arctan2(success * jnp.sin(angle), failure + success * jnp.cos(angle))
