"""The initial estimators that simulation corrects."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, resolve
from brjax.methods.replicates import Simulation
from brjax.numerics.rewriting import detached
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree


class Statistics(Method):
    """A user's function `(y, x) -> pytree`, as an estimator whose position is its flat value."""

    function: Callable[[PyTree, PyTree], PyTree]
    name: ClassVar[str] = "function"
    is_consistent: ClassVar[bool] = False
    gives_parameters: ClassVar[bool] = False

    def name_with_options(self) -> str:
        return "<function>"

    def expectation_order(self) -> int:
        return 0

    def check_size(self, likelihood: Likelihood) -> None:
        if likelihood.weights is not None:
            raise ValueError(
                "A function of (y, x) cannot see `weights`. Repeat or drop the rows instead."
            )

    def _position(self, likelihood: Likelihood, value: PyTree) -> Array:
        return jnp.concatenate([jnp.ravel(v) for v in jax.tree.leaves(value)]).astype(
            likelihood.dtype
        )

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        position = self._position(
            likelihood, detached(self.function)(likelihood.y, likelihood.given_x)
        )
        status = require(jnp.all(jnp.isfinite(position)), Status.INVALID_START)
        return Fit(position, None, status, jnp.zeros((), jnp.int32))


class Function(Statistics):
    """A user's function `(y, x) -> params`."""

    gives_parameters: ClassVar[bool] = True

    def _position(self, likelihood: Likelihood, value: PyTree) -> Array:
        template = likelihood.geometry.template
        if (
            isinstance(value, dict)
            and isinstance(template, dict)
            and value.keys() != template.keys()
        ):
            raise ValueError(f"`initial` returns {sorted(value)}, not the keys {sorted(template)}.")
        return likelihood.geometry.position(value)


def as_initial(initial: str | Method | Callable[..., PyTree]) -> Method:
    return Function(initial) if callable(initial) else resolve(initial, "initial")


def observe(
    initial: Method, likelihood: Likelihood, start: Array, replicates: int
) -> tuple[Fit, Array, Simulation]:
    """The initial estimate in two parts, and its replicates.

    Strata's own parameters are the second part. They are not corrected, and stay as estimated.
    """
    fit = initial.fit_checked(likelihood.replace(is_preliminary=True), start)
    count = likelihood.geometry.shared
    rest = fit.position[count:]
    return (
        fit._replace(position=fit.position[:count]),
        rest,
        simulation_of(initial, likelihood, replicates, rest=rest),
    )


def simulation_of(
    initial: Method,
    likelihood: Likelihood,
    replicates: int,
    drawn_from: Likelihood | None = None,
    rest: Array | None = None,
) -> Simulation:
    """Replicates of the estimator on its likelihood, drawn from that or another.

    `rest` is the end of every position, which stays as it is.
    """
    # A replicate that stalls is counted as failed; further tries are not worth compiling for it.
    inner = likelihood.replace(rescues=False, is_preliminary=True).for_batches()
    method = initial.for_replicates(inner)
    rest = jnp.zeros(0, inner.dtype) if rest is None else rest

    def refit(ys: PyTree, keys: Array, starts: Array) -> Fit:
        whole = jnp.hstack([starts, jnp.broadcast_to(rest, (len(starts), len(rest)))])
        fits = method.fit_responses(inner, ys, keys, whole)
        return fits._replace(position=fits.position[:, : starts.shape[1]])

    geometry = likelihood.geometry if initial.gives_parameters else None
    return Simulation(drawn_from or likelihood, replicates, refit, geometry, rest)
