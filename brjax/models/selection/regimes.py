"""One unit of the selection model, with one regime or two."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.numerics.special import HALF_LOG_2PI, log_ndtr
from brjax.numerics.types import PyTree


def mills(index: Array, sign: Array | int) -> Array:
    """The mean of the selection error in a regime: the slope of its log probability."""
    return jax.jvp(lambda at: log_ndtr(sign * at), (index,), (jnp.ones_like(index),))[1]


@dataclass(frozen=True)
class Regimes:
    """`eta` is the selection index, and then each regime's mean, ρ and σ."""

    count: int
    nodes: int = 0

    @property
    def signs(self) -> np.ndarray:
        return np.array([-1, 1])[-self.count :]

    def parts(self, eta: Array, y: PyTree) -> tuple[Array, ...]:
        """Whether an outcome is seen; and the outcome, with its regime's mean, ρ and σ."""
        selected = y["selected"] > 0.5
        if self.count == 1:
            return selected, jnp.where(selected, y["outcome"], 0), eta[1], eta[2], eta[3]
        own = (jnp.where(selected, eta[k + 1], eta[k]) for k in (1, 3, 5))
        return jnp.ones_like(selected), y["outcome"], *own

    def loglik(self, eta: Array, y: PyTree, _: object) -> Array:
        seen, outcome, mean, rho, sigma = self.parts(eta, y)
        z, sign = (outcome - mean) / sigma, jnp.where(y["selected"] > 0.5, 1, -1)
        index = jnp.where(seen, (eta[0] + rho * z) / jnp.sqrt(1 - rho**2), eta[0])
        return log_ndtr(sign * index) - seen * (z**2 / 2 + jnp.log(sigma) + HALF_LOG_2PI)

    def two_step(self, eta: Array, y: PyTree, _: object) -> Array:
        """The probit's score, least squares with the Mills ratio, and the residuals' variance."""
        _, outcome, mean, rho, sigma = self.parts(eta, y)
        ratio = mills(eta[0], jnp.where(y["selected"] > 0.5, 1, -1))
        residual = outcome - mean - rho * sigma * ratio
        excess = residual**2 - sigma**2 * (1 - rho**2 * ratio * (ratio + eta[0]))
        regime = (y["selected"] > 0.5) == (self.signs > 0)
        return jnp.append(ratio, jnp.stack([residual, residual * ratio, excess])[:, None] * regime)

    def simulate(self, key: Array, eta: Array, _: object) -> PyTree:
        first, second = jax.random.normal(key, (2,), eta.dtype)
        y = {"selected": (eta[0] + first > 0).astype(eta.dtype), "outcome": first}
        seen, _, mean, rho, sigma = self.parts(eta, y)
        outcome = mean + sigma * (rho * first + jnp.sqrt(1 - rho**2) * second)
        return {**y, "outcome": seen * outcome}

    def rule(self, eta: Array, _: object) -> tuple[PyTree, Array]:
        """The trapezoid rule in each regime's outcome, and a point for no outcome."""
        z = np.linspace(-7, 7, self.nodes, dtype=eta.dtype)
        means, _, sigmas = eta[1:].reshape(3, -1)
        outcomes = (means[:, None] + sigmas[:, None] * z).ravel()
        selected = np.repeat(self.signs > 0, len(z))
        unseen = (0, 2 - self.count)
        points = {
            "selected": jnp.pad(selected, unseen).astype(eta.dtype),
            "outcome": jnp.pad(outcomes, unseen),
        }
        return points, jnp.pad(jnp.repeat(jnp.log(sigmas * (z[1] - z[0])), len(z)), unseen)
