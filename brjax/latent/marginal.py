"""The likelihood of rows that are independent given normal effects b on their linear predictors.

With D the covariance of b, s each row's score and W minus its slope, the mode solves b = Ds, and
Laplace's approximation is Σℓ − sᵀb/2 − log det(I + DW)/2. D is never inverted, so all of this is
smooth where a variance is zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from brjax.numerics.implicit import frozen, with_derivatives
from brjax.numerics.modes import Newton, find_modes
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.types import AnyArray, PyTree

_CELLS_TOGETHER = 2**20


class Structure(eqx.Module):
    """D(ψ). Rows are in the structure's own order, and fall into independent *sets*."""

    order: AnyArray
    """The given row that each of its rows is."""
    present: Any
    """0 for a row that is only padding, and otherwise 1."""
    sets: int = eqx.field(static=True)

    @property
    def dense_cells(self) -> int:
        """The array elements that `solve` needs beside a few for each row."""
        return 0

    @property
    def dimensions(self) -> int:
        """The number of effects over which a rule's nodes are combined."""
        return 1

    def total(self, values: Array) -> Array:
        """Sum the last axis within each set."""
        raise NotImplementedError

    def spread(self, values: Array) -> Array:
        """Give each row its set's value."""
        raise NotImplementedError

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        """D (I + WD)⁻¹ right."""
        raise NotImplementedError

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        """log det(I + DW), for each set."""
        raise NotImplementedError

    def roots(self, psi: Array, weights: Array) -> Array:
        """R, q × rows, with RᵀR = D (I + WD)⁻¹ within each set."""
        raise NotImplementedError


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, its slope in the linear predictor, and minus its curvature."""

    values: Array
    scores: Array
    weights: Array


class AtMode(NamedTuple):
    """The quadratic expansion of the rows' log-likelihoods around the mode of the effects."""

    psi: Array
    effects: Array
    eta: tuple[Array, ...]
    rows: RowDerivatives


class Marginal(eqx.Module):
    """A position holds the coefficients, then any dispersion, and from `first` on ψ."""

    kernel: Callable[[tuple[Array, ...], Array, dict[str, Array]], Array] = eqx.field(static=True)
    """`((predictor, dispersion), y, columns)`, elementwise."""
    structure: Structure
    design: Array
    columns: dict[str, Array]
    first: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    irregular: bool = eqx.field(static=True)
    """Whether the kernel can be undefined, or convex, in the predictor."""
    rule: Callable[..., tuple[np.ndarray, np.ndarray]] = eqx.field(
        static=True, default=hermite_rule
    )
    """It takes the arguments of `hermite_rule`, and gives the points and their log weights."""

    @property
    def points(self) -> int:
        """The array elements that one row takes in the integral."""
        return self.nodes**self.structure.dimensions

    def predictors(self, position: Array, effects: Array | float) -> tuple[Array, ...]:
        count = self.design.shape[1]
        return self.design @ position[:count] + effects, *position[count : self.first]

    def rows(self, eta: tuple[Array, ...], y: Array) -> Array:
        return self.kernel(eta, y, self.columns) * self.structure.present

    def slopes(self, eta: tuple[Array, ...], y: Array) -> RowDerivatives:
        ones = jnp.ones_like(eta[0])

        def first(linear: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: self.rows((at, *eta[1:]), y), (linear,), (ones,))

        (values, scores), (_, curvature) = jax.jvp(first, (eta[0],), (ones,))
        return RowDerivatives(values, scores, -curvature)

    def find_mode(self, position: Array, y: Array) -> Array:
        """b at its mode, without derivatives; NaN in a set that has none."""
        self, position, y = frozen((self, position, y))
        structure, (linear, *rest) = self.structure, self.predictors(position, 0)

        def newton(trial: Array, move: Array, last_decrement: Array) -> Newton:
            effects, dual = trial  # effects = D dual
            values, scores, weights = self.slopes((linear + effects, *rest), y)
            if self.irregular:
                # Far from the mode, rows that are not log-concave could turn the step downhill.
                weights = jnp.where(structure.spread(last_decrement < 1e-2), weights, abs(weights))
                scores += 0 * values
            step = structure.solve(position[self.first :], weights, scores + weights * effects)
            step -= effects
            decrement, slope = structure.total(jnp.stack([step, move[0]]) * (scores - dual))
            # Slopes alone judge a move, since the values' logarithms would double the work.
            return Newton((step, scores - weights * step - dual), decrement, slope, sets)

        start, sets = (jnp.zeros_like(linear),) * 2, jnp.zeros(structure.sets, linear.dtype)
        return find_modes(newton, start, sets, spread=structure.spread)[0][0]

    def follow(self, position: Array, y: Array, mode: Array) -> Array:
        """The mode that `find_mode` gave, differentiable to any order."""
        return with_derivatives(mode, (self, position, y), _newton_step)

    def by_set_at_mode(self, position: Array, y: Array) -> Array:
        return self.by_set(position, y, self.find_mode(position, y))

    def by_set(self, position: Array, y: Array, mode: Array) -> Array:
        """Each set's marginal log-likelihood, without the terms free of the parameters."""
        structure, at = self.structure, self.at_mode(position, y, mode)
        laplace = structure.total(at.rows.values - at.rows.scores * at.effects / 2)
        laplace -= structure.log_determinant(at.psi, at.rows.weights) / 2
        return laplace if self.nodes == 1 else laplace + self.correction(at, y)

    def at_mode(self, position: Array, y: Array, mode: Array) -> AtMode:
        effects = self.follow(position, y, mode)
        eta = self.predictors(position, effects)
        return AtMode(position[self.first :], effects, eta, self.slopes(eta, y))

    def beyond_quadratic(self, at: AtMode, y: Array, moves: Array) -> Array:
        """Return each row's log-likelihood less its expansion, at moves away from the mode."""
        values, scores, weights = at.rows
        moved = self.rows((at.eta[0] + moves, *at.eta[1:]), y)
        return moved - values - moves * (scores - weights * moves / 2)

    def correction(self, at: AtMode, y: Array) -> Array:
        """Return what adaptive quadrature adds to Laplace's value, for each set."""

        def log_mean(centre: Array, roots: Array) -> Array:
            if self.nodes ** len(roots) * len(y) <= _CELLS_TOGETHER or not len(roots):
                z, log_weights = self.rule(self.nodes, len(roots), centre.dtype)
                moves = sum((z[:, k, None] * root for k, root in enumerate(roots)), centre[None])
                heights = self.structure.total(self.beyond_quadratic(at, y, moves))
            else:  # the first effect takes one node at a time, which bounds the memory
                z, log_weights = self.rule(self.nodes, 1, centre.dtype)
                rest = jax.checkpoint(lambda node: log_mean(centre + node * roots[0], roots[1:]))
                heights = jax.lax.map(rest, z)
            return logsumexp(heights + log_weights[:, None], 0)

        return log_mean(jnp.zeros_like(at.effects), self.structure.roots(at.psi, at.rows.weights))


def _newton_step(mode: Array, inputs: PyTree) -> Callable[[PyTree], Array]:
    marginal, position, y = inputs
    weights = marginal.slopes(marginal.predictors(position, mode), y).weights

    def step(moved: PyTree) -> Array:
        marginal, position, y = moved
        scores = marginal.slopes(marginal.predictors(position, mode), y).scores
        return marginal.structure.solve(
            position[marginal.first :], weights, scores + weights * mode
        )

    return step


def floored_root(variance: Array, floor: Array | float) -> Array:
    """A square root for nodes that come in ± pairs, whose sums are smooth in the variance.

    Near zero the derivatives of the root itself would cancel to rounding error. Below the floor
    those at the floor stand in for them.
    """
    return jnp.sqrt(variance + jax.lax.stop_gradient(jnp.maximum(floor - variance, 0)))


def variance_floor(like: Array) -> float:
    """For `floored_root`, where the data's own variance is 1."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-3
