"""The estimators' equations as the papers write them, with dense arrays and none of brjax's code.

`expected(θ, θ₀)` is the mean of the whole log-likelihood at θ, for data drawn at θ₀.
"""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import jacfwd
from scipy import stats


class Expectations:
    """i, and P[r, s, t] = E ℓ_r ℓ_s ℓ_t and Q[r, s, t] = E ℓ_rs ℓ_t, at one θ."""

    def __init__(self, information, cubes, mixed):
        self.information, self.cubes, self.mixed = map(np.asarray, (information, cubes, mixed))

    @classmethod
    def summed(cls, loglik, theta, ys, probabilities, units):
        """For units that are alike, from one unit's responses and their probabilities."""
        u, h = (
            np.asarray(jax.jit(jax.vmap(f, (None, 0)))(theta, ys))
            for f in (jacfwd(loglik), jacfwd(jacfwd(loglik)))
        )
        w = units * probabilities
        return cls(
            np.einsum("y,yr,ys->rs", w, u, u),
            np.einsum("y,yr,ys,yt->rst", w, u, u, u),
            np.einsum("y,yrs,yt->rst", w, h, u),
        )

    @staticmethod
    def function_of(expected):
        slope = jacfwd(jacfwd(expected, 0), 1)
        parts = jax.jit(lambda t: (slope(t, t), *jacfwd(slope, (0, 1))(t, t)))

        def at(theta):
            information, twice_in_first, twice_in_second = parts(theta)
            mixed = np.einsum("rts->rst", twice_in_first)
            return Expectations(information, np.einsum("trs->rst", twice_in_second) - mixed, mixed)

        return at

    @cached_property
    def inverse(self):
        scale = np.sqrt(np.diagonal(self.information))
        return np.linalg.inv(self.information / scale / scale[:, None]) / scale / scale[:, None]

    def mean(self):
        """Firth (1993)."""
        return np.einsum("rs,rst->t", self.inverse, self.cubes + self.mixed) / 2

    def median(self, chosen=True):
        """Kenne Pagui, Salvan and Sartori (2017)."""
        c = self.inverse
        shift = np.einsum("ar,as,at,rst->a", c, c, c, self.cubes / 3 + self.mixed / 2)
        return self.mean() - self.information @ (chosen * shift / np.diagonal(c))

    def log_determinant_slope(self, count=None):
        """Of i, or of its block for the first parameters."""
        slopes = self.cubes + np.einsum("rts->rst", self.mixed) + np.einsum("str->rst", self.mixed)
        block = np.linalg.inv(self.information[:count, :count])
        return np.einsum("rs,rst->t", block, slopes[:count, :count])


def empirical_penalty(units, theta):
    """Kosmidis and Lunardon (2024). `units(θ)` gives each unit's log-likelihood."""
    scores, information = jacfwd(units)(theta), -jacfwd(jacfwd(units))(theta).sum(0)
    return -jnp.trace(jnp.linalg.solve(information, scores.T @ scores)) / 2


def normal_scores(*breaks):
    """Probabilities u and their weights, by Gauss's rule on panels that end at the breaks."""
    edges = np.sort(np.append(np.linspace(-7.5, 7.5, 61), stats.norm.ppf(breaks)))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    return stats.norm.cdf(z), (halves * weights).ravel() * stats.norm.pdf(z)


def invert_plainly(matrix):
    """With the log determinant. LAPACK can hang on the batches that derivatives make."""

    def sweep(a, k):
        row = a[k] / a[k, k]
        return (a - jnp.outer(a[:, k], row)).at[k].set(row), a[k, k]

    size = len(matrix)
    swept, pivots = jax.lax.scan(sweep, jnp.hstack([matrix, jnp.eye(size)]), jnp.arange(size))
    return swept[:, size:], jnp.log(pivots).sum()
