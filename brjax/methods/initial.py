"""The initial estimators that simulation corrects."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, resolve
from brjax.methods.replicates import Simulation
from brjax.numerics.status import Status, require


class Statistics(Method):
    """A user's function `(y, x) -> pytree`, as an estimator whose position is its flat value."""

    function: Callable[[Any, Any], Any]
    _consistent: ClassVar[bool] = False

    def _describe(self) -> str:
        return "<function>"

    def _uses_expectations(self) -> bool:
        return False

    def _check_size(self, likelihood: Likelihood) -> None:
        if likelihood.weights is not None:
            raise ValueError(
                "A function of (y, x) cannot see `weights`. Repeat or drop the rows instead."
            )

    def _position(self, likelihood: Likelihood, value: Any) -> Array:
        return jnp.concatenate([jnp.ravel(v) for v in jax.tree.leaves(value)]).astype(
            likelihood.dtype
        )

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        position = self._position(likelihood, self.function(likelihood.y, likelihood.given_x))
        status = require(jnp.all(jnp.isfinite(position)), Status.INVALID_START)
        return Fit(position, None, status, jnp.zeros((), jnp.int32))


class Function(Statistics):
    """A user's function `(y, x) -> params`."""

    def _position(self, likelihood: Likelihood, value: Any) -> Array:
        template = likelihood.template
        if (
            isinstance(value, dict)
            and isinstance(template, dict)
            and value.keys() != template.keys()
        ):
            raise ValueError(f"`initial` returns {sorted(value)}, not the keys {sorted(template)}.")
        return likelihood.position(value)


def as_initial(initial: Any) -> Method:
    return Function(initial) if callable(initial) else resolve(initial, "initial")


def observe(
    initial: Method, likelihood: Likelihood, start: Array, replicates: int
) -> tuple[Fit, Array, Simulation]:
    """The initial estimate in two parts, and its replicates.

    Strata's own parameters are the second part. They are not corrected, and stay as estimated.
    """
    fit, count = initial._fit(likelihood, start), likelihood.leading
    rest, inner = fit.position[count:], likelihood.replace(fallback=False).for_batches()
    if likelihood.space.leading is None:
        return fit, rest, simulation_of(initial, likelihood, replicates)

    def refit(ys: Any, keys: Array, starts: Array) -> Fit:
        starts = jnp.hstack([starts, jnp.broadcast_to(rest, (len(starts), len(rest)))])
        fits = initial._fit_many(inner, ys, keys, starts)
        return Fit(fits.position[:, :count], None, fits.status, fits.iterations)

    simulation = Simulation(likelihood, replicates, refit, None, rest)
    return fit._replace(position=fit.position[:count]), rest, simulation


def simulation_of(
    initial: Method, likelihood: Likelihood, replicates: int, drawn_from: Likelihood | None = None
) -> Simulation:
    """Replicates of the estimator on its likelihood, drawn from that likelihood or another."""
    # A replicate that stalls is counted as failed; Broyden's method is not worth compiling for it.
    inner = likelihood.replace(fallback=False).for_batches()
    are_parameters = type(initial) is not Statistics
    return Simulation(
        drawn_from or likelihood,
        replicates,
        partial(initial._for_replicates(inner)._fit_many, inner),
        likelihood.scale if are_parameters else None,
    )
