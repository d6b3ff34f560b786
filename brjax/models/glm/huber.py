"""One observation's robust quasi-score in its linear predictor, and that score's moments."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaincc

from brjax.models.glm.families import Binomial, Columns, Family


@dataclass(frozen=True)
class HuberScore:
    """The quasi-score with its Pearson residual bounded at `huber`."""

    family: Family
    huber: float
    delta: float

    def value(self, eta: Array, y: Array, x: Columns) -> Array:
        y = y + self.delta * (x.get("trials", 1) - 2 * y)
        return (self._clipped(eta, y, x) - self._moments(eta, eta, x)[0]) * self._factor(eta, x)

    def slope(self, eta: Array, x: Columns) -> Array:
        """Minus the expected derivative of `value`."""
        return _slope(lambda eta0: self._moments(eta, eta0, x)[0], eta) * self._factor(eta, x)

    def variance(self, eta: Array, x: Columns) -> Array:
        mean, square = self._moments(eta, eta, x)
        return (square - mean**2) * self._factor(eta, x) ** 2

    def _mean_and_sd(self, eta: Array, x: Columns) -> tuple[Array, Array]:
        if not isinstance(self.family, Binomial):
            mean = jnp.exp(self.family.link.log_mean(self.family.predictor(eta, x)))
            return mean, jnp.sqrt(mean)
        success, failure = self._tails(eta, x)
        trials = x.get("trials", 1)
        # The floor keeps observations whose outcome is certain from dividing by zero.
        floor = jnp.finfo(eta.dtype).tiny ** 0.25
        return trials * success, jnp.sqrt(jnp.maximum(trials * success * failure, floor))

    def _tails(self, eta: Array, x: Columns) -> tuple[Array, Array]:
        return self.family.link.tails(self.family.predictor(eta, x))

    def _clipped(self, eta: Array, y: Array | int, x: Columns) -> Array:
        mean, sd = self._mean_and_sd(eta, x)
        residual = y - mean
        if isinstance(self.family, Binomial):
            success, failure = self._tails(eta, x)
            residual = y * failure - (x.get("trials", 1) - y) * success
        return jnp.clip(residual / sd, -self.huber, self.huber)

    def _factor(self, eta: Array, x: Columns) -> Array:
        change = _slope(lambda eta: self._mean_and_sd(eta, x)[0], eta)
        return x.get("x_weights", 1) * change / self._mean_and_sd(eta, x)[1]

    def _moments(self, eta: Array, eta0: Array, x: Columns) -> tuple[Array, Array]:
        """The means under η₀ of the residual clipped at η, and of its square if η₀ = η."""
        if isinstance(self.family, Binomial) and "trials" not in x:
            success, failure = self._tails(eta0, x)
            one, zero = self._clipped(eta, 1, x), self._clipped(eta, 0, x)
            return success * one + failure * zero, success * one**2 + failure * zero**2
        mean, sd = self._mean_and_sd(eta, x)
        ends = jax.lax.stop_gradient(jnp.floor(mean + self.huber * sd * jnp.array([-1, 1])))

        def variance(mu: Array) -> Array:
            return mu * (1 - mu / x["trials"]) if "trials" in x else mu

        # In an exponential family, E[g(Y)(Y − μ)] = V(μ) dE[g(Y)]/dμ.
        def first(mu: Array) -> Array:
            below, change = jax.jvp(lambda m: _cdf(ends, m, x), (mu,), (jnp.ones_like(mu),))
            return jnp.diff(variance(mu) * change + (mu - mean) * below)[0]

        mean0 = self._mean_and_sd(eta0, x)[0]
        lower, upper = _cdf(ends, mean0, x)
        inside, change = jax.jvp(first, (mean0,), (jnp.ones_like(mean0),))
        return (
            self.huber * (1 - upper - lower) + inside / sd,
            self.huber**2 * (1 - upper + lower) + variance(mean0) * change / sd**2,
        )


def _cdf(counts: Array, mean: Array, x: Columns) -> Array:
    """Binomial where `x` has trials, and otherwise Poisson."""
    eps = jnp.finfo(mean.dtype).eps
    if "trials" not in x:
        below = gammaincc(jnp.maximum(counts, 0) + 1, jnp.maximum(mean, eps))
        return jnp.where(counts < 0, 0, below)
    trials = jax.lax.stop_gradient(jnp.maximum(x["trials"], 1))
    inner = jnp.clip(counts, 0, trials - 1)
    below = betainc(trials - inner, inner + 1, jnp.clip(1 - mean / trials, eps, 1 - eps))
    return jnp.where(counts < 0, 0, jnp.where(counts >= trials, 1, below))


def _slope(function: Callable[[Array], Array], eta: Array) -> Array:
    return jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]
