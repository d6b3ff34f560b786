"""K's derivatives for a marginal likelihood, from its score s and Hessian H at many responses.

Each independent set of rows has its own s and H, and the responses are either listed or drawn. Then

    K_{r|s} = Σ E s_r s_s,    K_{rs|t} = Σ E H_rs s_t,    K_{t|rs} = Σ E s_t (H_rs + s_r s_s).

Bartlett's identities say that some sums of such means are zero, so their Monte Carlo estimates are
control variates. One puts −E H in place of E ssᵀ. Another gives Cox and Snell's form of the
adjustment in place of Firth's, and needs the mean of ℓ's third derivatives. That form is far less
noisy where a set is large, as a long series or a crossed design is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.core.expectations.moments import Derivatives
from brjax.core.expectations.table import Table
from brjax.core.spaces.base import Space, Units
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import frozen
from brjax.numerics.linalg import diagonal_of, invert_positive


class Expansion(NamedTuple):
    """Each set's log-likelihood with its first two derivatives, after any axis over responses."""

    values: Float[Array, "sets"]
    scores: Float[Array, "sets p"]
    hessians: Float[Array, "sets p p"]

    def rise(self, move: Array) -> Array:
        """Return how much higher the log-likelihoods are here than before this move."""
        return jnp.sum((self.scores - jnp.sum(self.hessians * move, -1) / 2) * move, -1)


def expand(by_set: Callable[[Array], Array], position: Array, sets: int, chunk: int) -> Expansion:
    """Differentiate `by_set`, which takes a position for each set, in `chunk` directions at a time.

    Since each set has its own copy of the position, one pass in reverse gives all their scores.
    """

    def first_order(positions: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(by_set, positions)
        return pull(jnp.ones_like(values))[0], values

    shape = sets, len(position)
    scores, change, values = jax.linearize(
        first_order, jnp.broadcast_to(position, shape), has_aux=True
    )
    axes = jnp.eye(len(position), dtype=position.dtype)
    columns = map_chunks(lambda axis: change(jnp.broadcast_to(axis, shape)), axes, chunk)
    # Otherwise XLA would find the columns in the transposed order, which does not vectorise.
    return Expansion(values, scores, jnp.moveaxis(trees.stored(columns), 0, -1))


class Sums(NamedTuple):
    """Weighted sums over sets and responses."""

    mass: Float[Array, ""]
    scores: Float[Array, "p"]
    squares: Float[Array, "p p"]
    hessians: Float[Array, "p p"]
    cubes: Float[Array, "p p p"]
    mixed: Float[Array, "t r s"]
    """Of s_t H_rs."""
    squared_squares: Float[Array, "p p"]
    squared_hessians: Float[Array, "p p"]
    """Of the squared entries of ssᵀ and of H, which show which of the two varies less."""
    thirds: Float[Array, "p p p"] | None = None
    """The mean third derivatives times the mass, if they serve as a control."""
    faults: Array | None = None
    """The number of drawn data sets whose densities did not have mass 1."""

    @classmethod
    def of(cls, weights: Float[Array, "responses sets"], at: Expansion) -> "Sums":
        size, weights = at.scores.shape[-1], weights.ravel()
        scores, hessians = (
            jnp.where(weights[:, None] == 0, 0, values.reshape(len(weights), -1))
            for values in (at.scores, at.hessians)
        )
        squares = (scores[:, :, None] * scores[:, None]).reshape(hessians.shape)
        ones = jnp.ones_like(scores[:, :1])
        left = jnp.hstack([ones, scores]).T * weights
        plain, mixed = (left @ jnp.stack([squares, hessians])).reshape(2, size + 1, size, size)
        fourths = frozen(weights @ jnp.stack([squares, hessians]) ** 2).reshape(2, size, size)
        firsts = left.sum(1)
        return cls(firsts[0], firsts[1:], plain[0], mixed[0], plain[1:], mixed[1:], *fourths)

    def exact_derivatives(self) -> Derivatives:
        """Return K's derivatives, if the weights are probabilities and the scores are centred."""
        return _derivatives(self.scores, self.squares, self.mixed, self.cubes + self.mixed)

    def drawn_derivatives(self, sets: Array, regresses: bool) -> Derivatives:
        """Return K's derivatives for so many sets, with the control variates.

        If it `regresses`, E Hs is the regression of H on s times the information. That removes the
        part of the error that comes from the draws' own ssᵀ, and needs many draws.
        """
        means = jax.tree.map(lambda total: total / self.mass, self)
        mean, hessian = means.scores, means.hessians
        squares = means.squares - mean[:, None] * mean
        mixed = means.mixed - mean[:, None, None] * hessian
        cubes = means.cubes - _three_ways(mean[:, None, None] * squares)
        cubes -= mean[:, None, None] * mean[:, None] * mean
        share = frozen(means._share_of_hessian())
        information = squares - share * (squares + hessian)
        if regresses:
            slopes = information @ invert_positive(squares).matrix
            mixed = jnp.where(jnp.isnan(slopes[0, 0]), mixed, jnp.tensordot(slopes, mixed, 1))
        firth = cubes + mixed
        if means.thirds is not None:
            thirds = _three_ways(means.thirds) / 3
            is_known = jnp.all(jnp.isfinite(thirds))
            firth -= is_known * share * (jnp.nan_to_num(thirds) + _three_ways(mixed) + cubes)
        return jax.tree.map(lambda a: sets * a, _derivatives(mean, information, mixed, firth))

    def _share_of_hessian(self) -> Array:
        """Weight −H against ssᵀ by their precisions. Near a variance of zero, H varies the more."""
        scale = 1 / diagonal_of(self.squares)
        of_hessian = jnp.sum((self.squared_hessians - self.hessians**2) * scale, 1)
        of_squares = jnp.sum(self.squared_squares * scale, 1)
        return jnp.nan_to_num(jnp.min(1 / (1 + jnp.maximum(of_hessian, 0) / of_squares)))

    @property
    def is_regular(self) -> Array:
        """Whether E H is not far below −E ssᵀ, as it is if the log-likelihood has a kink."""
        return ~jnp.any(abs(diagonal_of(self.hessians)) < diagonal_of(self.squares) / 10)


def _three_ways(tensor: Array) -> Array:
    """Sum a tensor that is symmetric in its last two axes over the three places of its first."""
    return tensor + tensor.transpose(1, 0, 2) + tensor.transpose(1, 2, 0)


def _derivatives(mean: Array, information: Array, mixed: Array, firth: Array) -> Derivatives:
    return {(1, 0): mean, (1, 1): information, (2, 1): jnp.moveaxis(mixed, 0, -1), (1, 2): firth}


class MomentTable(Table):
    """A `Table` whose derivatives have already been summed over all the data."""

    def __init__(self, space: Space, eta: Array, derivatives: Derivatives, holds: Array) -> None:
        self.space, self.units = space, Units(eta, None, None)
        self._derivatives, self._holds = derivatives, holds

    @property
    def is_accurate(self) -> Array:
        return self._holds

    def _tensor(self, first: int, second: int) -> Array:
        return self._derivatives[first, second][..., None]
