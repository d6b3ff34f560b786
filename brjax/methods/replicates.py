"""Drawing data sets with common random numbers, and applying an estimator to each."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from brjax.core.checks import check_root
from brjax.core.estimates.estimate import Fit, Root
from brjax.core.geometry.base import Geometry
from brjax.core.inputs import check_draws
from brjax.core.keys import replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.numerics import fixed_point, trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import frozen
from brjax.numerics.status import Status, first_failure, require, succeeded
from brjax.numerics.types import PyTree

Refit = Callable[[PyTree, Array, Array], Fit]
"""`(ys, keys, starts) -> fits`."""


class Replicates(NamedTuple):
    """An estimator's values on the simulated data sets. Failed ones are left out of the moments."""

    fits: Fit
    mean: Float[Array, "p"]
    cov: Float[Array, "p p"]
    used: Int[Array, ""]
    discrete: Array
    status: Array
    starts: Float[Array, "replicates p"]
    """Warm starts for the next round."""

    @property
    def failed(self) -> Array:
        return len(self.starts) - self.used


class Simulation:
    """An estimator's values on data sets drawn at any position, from the same random numbers."""

    def __init__(
        self,
        likelihood: Likelihood,
        replicates: int,
        refit: Refit,
        geometry: Geometry | None = None,
        rest: Array | None = None,
    ) -> None:
        """Estimates are averaged on the scale of `geometry`. Draws append `rest` to a position."""
        check_draws(replicates, trees.size(likelihood.y))
        self.likelihood, self._refit, self._geometry = likelihood, refit, geometry
        self._rest, indices = rest, jnp.arange(replicates)
        self._draw_keys = replicate_keys(likelihood.subkey(1), indices)
        self._fit_keys = replicate_keys(likelihood.subkey(2), indices)

    def cold_starts(self, start: Array) -> Array:
        return jnp.broadcast_to(start, (len(self._draw_keys), len(start)))

    def run(self, position: Array, starts: Array) -> Replicates:
        likelihood = self.likelihood
        if self._rest is not None:
            position = jnp.append(position, self._rest)
        ys, drawn = map_chunks(
            lambda key: likelihood.draw(key, position), self._draw_keys, likelihood.draw_chunk()
        )
        fits = self._refit(ys, self._fit_keys, starts)
        good = succeeded(fits.status)[:, None]
        used = good.sum(dtype=jnp.int32)
        mean = jnp.where(good, fits.position, 0).sum(0) / used
        centred = jnp.where(good, fits.position - mean, 0)
        if self._geometry is not None:
            values = jax.vmap(self._geometry.to_scale)(fits.position)
            mean = self._geometry.from_scale(jnp.where(good, values, 0).sum(0) / used)
        status = first_failure(
            require(likelihood.is_inside(position), Status.OUT_OF_RANGE),
            drawn[0],
            require((2 * used >= len(good)) & (used > 1), Status.REPLICATES_FAILED),
        )
        cov = centred.T @ centred / (used - 1)
        warm = jnp.where(good, jax.lax.stop_gradient(fits.position), starts)
        return Replicates(fits, mean, cov, used, _is_discrete(ys), status, warm)

    def dependence_on_strata(self, position: Array) -> dict[str, Array]:
        """Whether the estimates change when the strata exchange their own parameters."""
        if self._rest is None or not len(self._rest):
            return {}
        position, rest = frozen((position, self._rest))
        strata = len(self.likelihood.geometry.template["nuisance"])

        def estimates(rest: Array) -> Array:
            other = copy(self)
            other._rest = rest
            fits = other.run(position, self.cold_starts(position)).fits
            return jnp.where(succeeded(fits.status)[:, None], fits.position, jnp.nan)

        own, exchanged = frozen(
            jax.lax.map(estimates, jnp.stack([rest, jnp.roll(rest, len(rest) // strata)]))
        )
        return {"depends_on_strata": jnp.any(abs(own - exchanged) > 0.02 * jnp.nanstd(own, 0))}

    def jacobian(self, position: Array, steps: Array, centre: Array, starts: Array) -> Array:
        """The slope of the replicates' mean, which is `centre` at the position.

        Wide differences see the jumps of discrete responses, which autodiff would miss. They are
        central, or one-sided beside an edge of the parameter space.
        """

        def moved(move: Array) -> tuple[Array, Array]:
            replicates = self.run(position + move, starts)
            inside = succeeded(replicates.status)
            return jnp.where(inside, replicates.mean, centre), inside

        means, inside = jax.lax.map(moved, jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))
        above, below = jnp.split(means, 2)
        return (above - below).T / (steps * inside.reshape(2, -1).sum(0))


def _is_discrete(ys: PyTree) -> Array:
    leaves = [leaf.astype(float) for leaf in jax.tree.leaves(trees.take(ys, slice(2)))]
    # Large floats are whole for lack of digits, not because they count anything.
    whole = [jnp.all((leaf == jnp.round(leaf)) & (leaf + 0.125 > leaf)) for leaf in leaves]
    return jnp.any(jnp.stack(whole))


def weights_status(likelihood: Likelihood) -> Array:
    """A unit is drawn once, so it cannot stand for several. `fit` repeats rows where it can."""
    weights = likelihood.weights
    if weights is None:
        return require(True, Status.INVALID_DATA)
    # A little slack lets finite differences straddle 0 and 1.
    slack = jnp.minimum(abs(weights), abs(weights - 1))
    single = (slack.max() < 0.01) & (slack.sum() < 0.01 * jnp.round(weights).sum())
    return require(single, Status.INVALID_DATA)


def simulated_root(*problem: Any, **settings: Any) -> fixed_point.Root:
    """Return the root from `find_noisy_root`, with the status that `check_root` gives it."""
    root, yes = fixed_point.find_noisy_root(*problem, **settings), jnp.ones((), bool)
    evidence = Root(
        distance=root.distance,
        tolerance=root.tolerance,
        objective=jnp.zeros(()),
        definite=yes,
        accurate=succeeded(root.round.status),
        has_settled=yes,
        at_edge=~yes,
        attracts=yes,
        account=root.status,
    )
    return root._replace(status=check_root(evidence))
