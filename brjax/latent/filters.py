"""The likelihood of a series with a latent AR(1) process, by filtering on a grid of its values.

A filter holds the probability of each value of the process, given the rows so far. At each row it
moves those probabilities one step on, multiplies them by the row's likelihood, and scales them to
sum to 1. The product of the scales is the likelihood of the series.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.latent.marginal import AtMode, Marginal, floored_root, variance_floor
from brjax.latent.series import Series
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.types import PyTree


class FixedGrid(Marginal):
    """A filter on `nodes` equally spaced values that span the process's own distribution.

    Rows at the same distance share one matrix of transitions, which makes each node cheap. But
    large counts, or a correlation near 1, need many hundreds of them.
    """

    structure: Series

    @staticmethod
    def points(nodes: int, dimensions: int) -> int:
        return nodes

    def by_set(self, mode: Array) -> Array:
        series, (rho, variance) = self.structure, self.psi[0]
        # A finer grid also reaches further, so that doubling it checks both.
        z = (np.linspace(-7, 7, self.nodes) * (self.nodes / 64) ** 0.2).astype(rho.dtype)
        correlations = series.powers(rho, series.gaps)[:, None, None]
        moves = jax.nn.softmax(
            -((z - correlations * z[:, None]) ** 2) / (2 * (1 - correlations**2))
        )
        scale = _root(variance, self.expand(jnp.zeros_like(self.offset)).weights)
        heights = jax.vmap(self.heights)(self.offset + scale * z[:, None, None])

        def advance(mass: Array, gap: Array) -> Array:
            if len(series.gaps) > 2:
                return mass @ moves[gap]
            # Without gaps there is one matrix, and its derivative is summed without a scatter.
            return jnp.where(gap == 0, moves[0, 0], mass @ moves[1])

        return series.total(_filter(advance, series.gap_of, heights))


class AdaptiveGrid(Marginal):
    """A filter whose `nodes` values at each time are centred on the mode of the process there.

    Laplace's approximation takes the process, given the data, for a normal Markov chain. The exact
    likelihood is Laplace's times the mean, over that chain, of what each row's likelihood has
    beyond its quadratic expansion. This filter finds that mean, as adaptive quadrature does for a
    cluster, and a few dozen nodes serve for counts of any size. One node gives Laplace's value.
    """

    structure: Series

    @staticmethod
    def points(nodes: int, dimensions: int) -> int:
        """Each row has its own matrix of transitions."""
        return nodes**2

    def correction(self, at: AtMode) -> Array:
        z = (np.linspace(-9, 9, self.nodes) * (self.nodes / 64) ** 0.4).astype(self.psi.dtype)

        @jax.checkpoint  # otherwise a gradient would keep every row's matrix
        def advance(mass: Array, link: tuple[Array, Array]) -> Array:
            correlation, unexplained = link
            densities = jnp.exp(-((z - correlation * z[:, None]) ** 2) / (2 * unexplained))
            return mass / densities.sum(1) @ densities

        links = at.normal.chain.correlations, at.normal.chain.unexplained
        return self.structure.total(_filter(advance, links, self._beyond(at, z), True))

    def _beyond(self, at: AtMode, z: np.ndarray) -> Array:
        """Return `beyond_quadratic` at these multiples of each row's standard deviation."""
        scale = self.structure.spread(_root(self.psi[:, 1], at.rows.weights))
        return self.beyond_quadratic(
            at, scale * jnp.sqrt(at.normal.chain.variances) * z[:, None, None]
        )


class HermiteFilter(AdaptiveGrid):
    """The same mean over the chain, by a few Gauss-Hermite nodes. It serves drawn responses.

    A step of the chain multiplies the coefficient of Hermite's kth polynomial by the kth power of
    the correlation (Mehler, 1866). So all rows share their matrices, and a step costs far less than
    on a grid. With many nodes the polynomials would swing, so this is never a fit's own integral.
    """

    @staticmethod
    def points(nodes: int, dimensions: int) -> int:
        return nodes

    def correction(self, at: AtMode) -> Array:
        z, log_weights = hermite_rule(self.nodes, 1, np.float64)
        values = np.polynomial.hermite_e.hermevander(z[:, 0], self.nodes - 1)
        back = (values * np.exp(log_weights)[:, None]).T / np.cumprod([1.0, *range(1, self.nodes)])[
            :, None
        ]
        values, back = values.astype(self.psi.dtype), back.astype(self.psi.dtype)
        correlations = at.normal.chain.correlations
        powers = jnp.stack([correlations**k for k in range(self.nodes)], 1)

        def advance(mass: Array, powers: Array) -> Array:
            return (mass @ values * powers) @ back

        heights = self._beyond(at, z[:, 0].astype(self.psi.dtype))
        return self.structure.total(_filter(advance, powers, heights, True))


def _root(variance: Array, weights: Array) -> Array:
    """Return the process's standard deviation, with a floor that suits rows of these precisions."""
    precision = jax.lax.stop_gradient(jnp.mean(abs(weights)))
    return floored_root(variance, variance_floor(variance) / 100 / (precision + 1e-30))


def _filter(
    advance: Callable[[Array, PyTree], Array], links: PyTree, heights: Array, reverse: bool = False
) -> Array:
    """Return each row's log-likelihood given the rows before it, or in `reverse` after it.

    `heights` holds the log-likelihoods, nodes × rows, and `advance(mass, link)` moves the
    probabilities on by one row.
    """
    peaks = jax.lax.stop_gradient(heights.max(0))

    def step(mass: Array, row: tuple[PyTree, Array]) -> tuple[Array, Array]:
        link, likelihood = row
        mass = advance(mass, link) * likelihood
        return mass / mass.sum(), mass.sum()

    # The first row of a series has no correlation with the one before, so any start will do.
    start = jnp.full(len(heights), 1 / len(heights), heights.dtype)
    return (
        jnp.log(jax.lax.scan(step, start, (links, jnp.exp(heights - peaks).T), reverse=reverse)[1])
        + peaks
    )
