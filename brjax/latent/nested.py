"""Quadrature for the largest grouping, within Laplace's approximation for the other effects.

Given the linked effects v, each inner level is integrated by quadrature. That leaves a function of
v, whose gradient and curvature are posterior moments of the rows' derivatives (Louis, 1982). It is
integrated over v by Laplace's approximation, at its own mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from brjax.latent.grouped import Grouped
from brjax.latent.linked import Linked
from brjax.latent.marginal import Marginal, combinations
from brjax.numerics.implicit import frozen, with_derivatives
from brjax.numerics.modes import Newton, find_modes
from brjax.numerics.types import PyTree


class _Integrated(NamedTuple):
    """Each set's log-likelihood given its linked effects, with its derivatives in those."""

    values: Array
    gradient: Array
    information: Array


class Nested(Marginal):
    """A mode is the pair of the linked effects, and the inner effects' mode given those."""

    structure: Grouped

    @staticmethod
    def points(nodes: int, dimensions: int) -> int:
        return 4 * nodes**dimensions

    @property
    def _linked(self) -> Linked:
        assert self.structure.linked is not None
        return self.structure.linked

    def find_mode(self) -> PyTree:
        self = frozen(self)

        def newton(trial: PyTree, move: PyTree, last_decrement: Array) -> Newton:
            effects, dual = trial
            inner_mode = self._inner(effects).find_mode()
            at = self._integrated(
                effects, inner_mode, None if self.concave else last_decrement > 1e-2
            )
            step = self._solved(at.information, at.gradient, effects) - effects
            dual_step = at.gradient - jnp.sum(at.information * step[:, None], 2) - dual
            decrement, slope = (jnp.sum(a * (at.gradient - dual), 1) for a in (step, move[0]))
            return Newton((step, dual_step), decrement, slope, sets)

        zeros = jnp.zeros((self.structure.sets, self._linked.width), self.offset.dtype)
        sets = zeros[:, 0]
        (effects, _), _ = find_modes(newton, (zeros, zeros), sets)
        return effects, self._inner(effects).find_mode()

    def by_set(self, mode: PyTree) -> Array:
        effects = with_derivatives(mode[0], (self, mode[1]), _newton_step)
        at, covariances = self._integrated(effects, mode[1]), self.structure.matrices(self.psi)
        volume = self._linked.posterior(covariances, at.information).log_determinant
        return at.values - (jnp.sum(at.gradient * effects, 1) + volume) / 2

    def gain(self, nodes: int, mode: PyTree) -> Array:
        return self.structure.into_sets(self._inner(mode[0]).gain(nodes, mode[1]))

    def _inner(self, effects: Array) -> Marginal:
        """Return the integral over the inner effects, given the linked ones."""
        shift = self.structure.in_predictors(self._linked.in_rows(effects), self._linked.terms)
        structure, psi = self.structure.given_linked(self.psi)
        settings = self.nodes, self.concave, self.rule, True
        return Marginal(self.heights, self.offset + shift, structure, psi, *settings)

    def _integrated(
        self, effects: Array, inner_mode: Array, is_far: Array | None = None
    ) -> _Integrated:
        structure, linked, inner = self.structure, self._linked, self._inner(effects)
        at = inner.at_mode(inner_mode)
        z, log_weights = self.rule(self.nodes, structure.dimensions, effects.dtype)
        moves = combinations(z, inner.structure.roots(inner.psi, at.rows.weights))
        rows = jax.vmap(inner.expand)(at.effects + moves)
        heights = structure.by_level(rows.values - at.rows.height(moves)) + log_weights[:, None]
        correction = logsumexp(heights, 0)
        roots = structure.to_rows(jnp.exp((heights - correction) / 2))[:, None]
        scores = jnp.sum(roots**2 * rows.scores, 0)
        mean = at.rows._replace(weights=jnp.sum(roots[:, None] ** 2 * rows.weights, 0))
        deviations = structure.for_terms(roots * (rows.scores - scores), linked.terms, 1)
        if is_far is not None:  # where the rows are not log-concave, the step could go downhill
            mean = mean.made_concave(structure.spread(is_far))
        coupling = linked.couple(structure.codes, deviations)
        return _Integrated(
            structure.into_sets(inner.laplace(at) + correction),
            linked.by_column(structure.for_terms(scores, linked.terms)),
            structure.linked_gram(mean.weights) - linked.products(coupling, coupling),
        )

    def _solved(self, information: Array, gradient: Array, effects: Array) -> Array:
        """Return where Newton's step from these linked effects ends."""
        right = gradient + jnp.sum(information * effects[:, None], 2)
        posterior = self._linked.posterior(self.structure.matrices(self.psi), information)
        return posterior.solve(right[:, :, None])[:, :, 0]


def _newton_step(effects: Array, inputs: PyTree) -> Callable[[PyTree], Array]:
    information = inputs[0]._integrated(effects, inputs[1]).information

    def step(moved: PyTree) -> Array:
        nested, inner_mode = moved
        return nested._solved(
            information, nested._integrated(effects, inner_mode).gradient, effects
        )

    return step
