"""K's derivatives for a marginal likelihood, from one Hessian at each of a rule's points."""

from functools import cached_property, partial

import jax.numpy as jnp
from jax import Array

from brjax.core.expectations import moments
from brjax.core.expectations.rules import Rule
from brjax.core.expectations.table import RuleTable
from brjax.core.spaces.base import Space, Units
from brjax.latent.expansion import in_reverse_mode
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size, map_chunks
from brjax.numerics.implicit import frozen
from brjax.numerics.types import PyTree

MOST_ENTRIES = 2**24
"""Of all units' third derivatives."""


class MarginalTable(RuleTable):
    """Each response's integral is so costly that it is worked out once, and a few at a time."""

    def __init__(self, space: Space, units: Units, rule: Rule, nodes: int) -> None:
        super().__init__(space, units, rule, 3, moments.expand_at_once)
        values = trees.size(units.data[0]) // trees.length(units.data)
        self._together = chunk_size(len(units.eta) * nodes * values // 8)

    @property
    def is_accurate(self) -> Array:
        (found, mass, curvatures), weights = self._dense, self.units.weights
        weights = jnp.ones_like(mass) if weights is None else weights
        has_mass = (abs(mass - 1) < moments.mass_tolerance(mass.dtype)) | self._rule.is_random
        # E ℓ″ = −E ℓ′², up to the error of the draws and of each integral. A kink breaks it.
        squares = jnp.diagonal(found[1, 1], axis1=1, axis2=2)
        squares, curvatures = (weights @ jnp.nan_to_num(own) for own in (squares, curvatures))
        is_regular = ~jnp.any(abs(curvatures) < squares / 10)
        return jnp.all(has_mass | (weights == 0)) & is_regular

    def _tensor(self, first: int, second: int) -> Array:
        return jnp.moveaxis(self._dense[0][first, second], 0, -1)

    @cached_property
    def _dense(self) -> tuple[moments.Derivatives, Array, Array]:
        """With each unit's mass, and the mean of its Hessian's diagonal."""
        chunk = max(1, self._together // self._rule.size)
        return self.space.each(self._of_unit, self.units._replace(chunk=chunk))

    def _of_unit(self, eta: Array, datum: PyTree) -> tuple[moments.Derivatives, Array, Array]:
        (y, x, key, anchor), rule = datum, self._rule
        # Draws have mass, but a listed response may have none.
        if rule.is_random:
            points = rule.locate(*frozen((anchor, y, x, key)))
        else:
            _, points = self._place(eta, datum)

        def expand(response: PyTree) -> list[Array]:
            return in_reverse_mode(partial(rule.density.log_density, y=response, x=x), eta)

        found = map_chunks(expand, points.responses, self._together)
        heights, slopes, curvatures = (jnp.moveaxis(own, 0, -1) for own in found)
        masses = jnp.nan_to_num(jnp.exp(points.log_weights + heights))
        diagonal = masses @ jnp.nan_to_num(jnp.diagonal(curvatures)) / masses.sum()
        derivatives = moments.derivatives_over(points, (heights, slopes, curvatures))
        return derivatives, *frozen((masses.sum(), diagonal))
