"""K's derivatives for a marginal likelihood, from one Hessian at each of a rule's points."""

from functools import cached_property, partial
from typing import Any

import jax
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
        errors, weights = abs(self._dense[1] - 1), self.units.weights
        passed = (errors < moments.mass_tolerance(errors.dtype)) | self._rule.is_random
        return jnp.all(passed if weights is None else passed | (weights == 0))

    def _tensor(self, first: int, second: int) -> Array:
        return jnp.moveaxis(self._dense[0][first, second], 0, -1)

    @cached_property
    def _dense(self) -> tuple[dict[Any, Array], Array]:
        """With each unit's mass."""
        chunk = max(1, self._together // self._rule.size)
        return self.space.each(self._of_unit, self.units._replace(chunk=chunk))

    def _of_unit(self, eta: Array, datum: PyTree) -> tuple[dict[Any, Array], Array]:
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
        mass = jnp.nansum(jnp.exp(points.log_weights + heights))
        return moments.derivatives_over(
            points, (heights, slopes, curvatures)
        ), jax.lax.stop_gradient(mass)
