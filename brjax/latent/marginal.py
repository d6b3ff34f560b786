"""The integral over random effects, by Laplace's approximation and adaptive quadrature.

Rows are independent given effects b on some of their linear predictors. With D the covariance of
b, s each row's score and W minus its slope, the mode solves b = Ds, and Laplace's approximation is
Σℓ − sᵀb/2 − log det(I + DW)/2. D is never inverted, so all of this is smooth where a variance is
zero. Quadrature adds the mean, over the normal approximation, of what the rows' log-likelihoods
have beyond their quadratic expansions.

Effects and scores have a row for each predictor that has effects, and a column for each row of the
data. The structure's parameters ψ have one row, or one for each independent set of rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from brjax.numerics.implicit import frozen, with_derivatives
from brjax.numerics.modes import Newton, find_modes
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.types import AnyArray, PyTree

CELLS_TOGETHER = 2**20

Rule = Callable[..., tuple[np.ndarray, np.ndarray]]
"""It takes the arguments of `hermite_rule`, and gives the points and their log weights."""


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, its slopes in the effects, and minus its curvatures."""

    values: Float[Array, "rows"]
    scores: Float[Array, "predictors rows"]
    weights: Float[Array, "predictors predictors rows"]

    def times(self, moves: Array) -> Array:
        """Return W times the moves, which may have further leading axes."""
        terms = [self.weights[:, a] * moves[..., a, None, :] for a in range(len(self.weights))]
        return sum(terms[1:], terms[0])

    def height(self, moves: Array) -> Array:
        """Return each row's quadratic expansion, after these moves."""
        return self.values + jnp.sum(moves * (self.scores - self.times(moves) / 2), -2)

    def made_concave(self, where: Array) -> "RowDerivatives":
        """Return the expansion with semidefinite weights in these rows, by Gershgorin's bound."""
        identity = np.eye(len(self.weights), dtype=bool)[:, :, None]
        shortfall = jnp.where(identity, -self.weights, abs(self.weights)).sum(1)
        return self._replace(
            weights=self.weights + identity * where * 2 * jnp.maximum(shortfall, 0)
        )


class Normal(NamedTuple):
    """The effects' normal approximation, given the rows' weights W and a vector on the right."""

    mean: Array
    """D (I + WD)⁻¹ right."""
    log_determinant: Array
    """Of I + DW, for each set."""
    chain: Any = None
    """The variances and correlations of a process."""


class Structure(eqx.Module):
    """The effects' covariance D(ψ). Rows are in its own order, and fall into independent *sets*."""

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
        return self.into_sets(self.by_level(values))

    def by_level(self, values: Array) -> Array:
        """Sum the last axis over the rows that quadrature integrates together."""
        raise NotImplementedError

    def into_sets(self, values: Array) -> Array:
        """Sum the last axis, which runs over those levels, within each set."""
        return values

    def spread(self, values: Array) -> Array:
        """Give each row its set's entry of the last axis."""
        raise NotImplementedError

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        """Return D (I + WD)⁻¹ right."""
        raise NotImplementedError

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        """Return log det(I + DW), for each set."""
        raise NotImplementedError

    def smooth(self, psi: Array, weights: Array, right: Array) -> Normal:
        """Return `solve` and `log_determinant`, which some structures find together."""
        return Normal(self.solve(psi, weights, right), self.log_determinant(psi, weights))

    def roots(self, psi: Array, weights: Array) -> Array:
        """Return the effects along each axis of a level's normal approximation, one unit long."""
        raise NotImplementedError

    def newton_step(
        self, psi: Array, rows: RowDerivatives, effects: Array, dual: Array, is_far: Array | None
    ) -> tuple[Array, Array]:
        """Return the steps towards the mode in the effects, and in their `dual` D⁻¹b.

        Far from the mode, rows that are not log-concave could turn the step downhill. `is_far`
        says which sets those are, and is None if no row can be so.
        """
        rows = rows if is_far is None else rows.made_concave(self.spread(is_far))
        step = self.solve(psi, rows.weights, rows.scores + rows.times(effects)) - effects
        return step, rows.scores - rows.times(step) - dual


class AtMode(NamedTuple):
    """The effects at their mode, and the rows' quadratic expansions there."""

    effects: Array
    rows: RowDerivatives
    normal: Normal


class Marginal(eqx.Module):
    """The integral for one data set, at one value of the parameters."""

    heights: Callable[[Array], Array]
    """From the predictors that have effects to each row's log-likelihood. It is a pytree."""
    offset: Float[Array, "predictors rows"]
    """Those predictors without their effects."""
    structure: Structure
    psi: Array
    nodes: int = eqx.field(static=True, default=1)
    """In each dimension. One gives Laplace's approximation."""
    concave: bool = eqx.field(static=True, default=False)
    """Whether the rows' log-likelihoods are finite and concave for all effects."""
    rule: Rule = eqx.field(static=True, default=hermite_rule)
    holds_expansion: bool = eqx.field(static=True, default=False)
    """Whether the rows' expansions, which only place the nodes, are constant under derivatives.

    With enough nodes that changes nothing (Louis, 1982), and it needs no derivative of the mode.
    """

    @staticmethod
    def points(nodes: int, dimensions: int) -> int:
        """Return the array elements that one row takes in the integral."""
        return nodes**dimensions

    def expand(self, effects: Array) -> RowDerivatives:
        at = self.offset + effects
        if len(at) == 1:
            ones = jnp.ones_like(at)
            (values, scores), (_, curvature) = jax.jvp(
                lambda at: jax.jvp(self.heights, (at,), (ones,)), (at,), (ones,)
            )
            return RowDerivatives(values, scores[None], -curvature[None, None])

        def with_scores(at: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(self.heights, at)
            return pull(jnp.ones_like(values))[0], values

        def along(axis: Array) -> tuple[Array, ...]:
            return jax.jvp(with_scores, (at,), (axis[:, None] + 0 * frozen(at),), has_aux=True)

        axes = jnp.eye(len(at), dtype=at.dtype)
        scores, curvatures, values = jax.vmap(along, out_axes=(None, 0, None))(axes)
        return RowDerivatives(values, scores, -curvatures)

    def find_mode(self) -> PyTree:
        """Return the effects at their mode, without derivatives; NaN in a set that has none."""
        self = frozen(self)
        structure = self.structure

        def newton(trial: PyTree, move: PyTree, last_decrement: Array) -> Newton:
            (effects, dual), is_far = trial, None if self.concave else last_decrement > 1e-2
            rows = self.expand(effects)
            steps = structure.newton_step(self.psi, rows, effects, dual, is_far)
            terms = [jnp.sum(step * (rows.scores - dual), 0) for step in (steps[0], move[0])]
            if self.concave:  # slopes alone then judge a move, which spares the logarithms
                decrement, slope = map(structure.total, terms)
                return Newton(steps, decrement, slope, sets)
            terms.append(rows.values - jnp.sum(effects * dual, 0) / 2)
            return Newton(steps, *map(structure.total, terms))

        zeros, sets = jnp.zeros_like(self.offset), jnp.zeros(structure.sets, self.offset.dtype)
        return find_modes(newton, (zeros, zeros), sets, spread=lambda a: structure.spread(a)[None])[
            0
        ][0]

    def at_mode(self, mode: Array) -> AtMode:
        """Return the expansion at the result of `find_mode`, differentiable to any order."""
        if not self.holds_expansion:
            effects = with_derivatives(mode, self, _newton_step)
            rows = self.expand(effects)
            return AtMode(
                effects, rows, self.structure.smooth(self.psi, rows.weights, frozen(mode))
            )
        rows = frozen(self).expand(mode)
        held = mode + (frozen(self.offset) - self.offset)
        normal = self.structure.smooth(self.psi, rows.weights, rows.scores + rows.times(held))
        move = normal.mean - held
        moved = RowDerivatives(rows.height(move), rows.scores - rows.times(move), rows.weights)
        return AtMode(normal.mean, moved, normal)

    def by_set(self, mode: PyTree) -> Array:
        """Return each set's marginal log-likelihood, given the result of `find_mode`."""
        at = self.at_mode(mode)
        return self.laplace(at) if self.nodes == 1 else self.laplace(at) + self.correction(at)

    def laplace(self, at: AtMode) -> Array:
        joint = self.structure.total(at.rows.values - jnp.sum(at.rows.scores * at.effects, 0) / 2)
        return joint - at.normal.log_determinant / 2

    def beyond_quadratic(self, at: AtMode, moves: Array) -> Array:
        """Return each row's log-likelihood less its expansion, for several moves from the mode."""
        return jax.vmap(self.heights)(self.offset + at.effects + moves) - at.rows.height(moves)

    def correction(self, at: AtMode) -> Array:
        """Return what adaptive quadrature adds to Laplace's value, for each set."""

        def log_mean(centre: Array, roots: Array) -> Array:
            if self.nodes ** len(roots) * centre.shape[1] <= CELLS_TOGETHER or not len(roots):
                z, log_weights = self.rule(self.nodes, len(roots), centre.dtype)
                moves = centre + combinations(z, roots)
                heights = self.structure.by_level(self.beyond_quadratic(at, moves))
            else:  # the first effect takes one node at a time, which bounds the memory
                z, log_weights = self.rule(self.nodes, 1, centre.dtype)
                rest = jax.checkpoint(lambda node: log_mean(centre + node * roots[0], roots[1:]))
                heights = jax.lax.map(rest, z)
            return logsumexp(heights + log_weights[:, None], 0)

        roots = self.structure.roots(self.psi, at.rows.weights)
        return self.structure.into_sets(log_mean(jnp.zeros_like(at.effects), roots))

    def correction_along(
        self, at: AtMode, roots: Array, by_level: Callable[[Array], Array], nodes: int
    ) -> Array:
        """Return what quadrature adds for each level, if each axis is integrated on its own."""
        z, log_weights = hermite_rule(nodes, 1, roots.dtype)

        def along(root: Array) -> Array:
            heights = by_level(self.beyond_quadratic(at, z[:, :, None] * root))
            return logsumexp(heights + log_weights[:, None], 0)

        return jax.lax.map(along, roots).sum(0)

    def gain(self, nodes: int, mode: PyTree) -> Array:
        """Return what a rule of so many `nodes` would add to each set's log-likelihood."""
        at = self.at_mode(mode)
        finer = replace(self, nodes=nodes).correction(at)
        return finer if self.nodes == 1 else finer - self.correction(at)

    def as_laplace(self) -> "Marginal":
        return Marginal(self.heights, self.offset, self.structure, self.psi, concave=self.concave)


def combinations(z: np.ndarray, roots: Array) -> Any:
    """Return the move to each of a rule's points, whose coordinates are the rows of `z`."""
    terms = [z[:, axis, None, None] * root for axis, root in enumerate(roots)]
    return sum(terms[1:], terms[0]) if terms else np.zeros((1, 1, 1), z.dtype)


def _newton_step(mode: Array, marginal: Marginal) -> Callable[[Marginal], Array]:
    rows = marginal.expand(mode)

    def step(moved: Marginal) -> Array:
        right = moved.expand(mode).scores + rows.times(mode)
        return moved.structure.solve(moved.psi, rows.weights, right)

    return step


def floored_root(variance: Array, floor: Array | float) -> Array:
    """Return a square root for nodes that come in ± pairs, whose sums are smooth in the variance.

    Near zero the derivatives of the root itself would cancel to rounding error. Below the floor
    those at the floor stand in for them.
    """
    return jnp.sqrt(variance + jax.lax.stop_gradient(jnp.maximum(floor - variance, 0)))


def variance_floor(like: Array) -> float:
    """Return the floor for `floored_root`, where the data's own variance is 1."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-3
