"""Parameters of interest, and the nuisance parameters that are all the others."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from brjax.core.geometry.base import Geometry
from brjax.numerics import arrow, linalg
from brjax.numerics.arrow import Matrix
from brjax.numerics.types import AnyArray


class Partition:
    """`mask` marks the interest among the shared parameters. Its values need not be known.

    With `combinations`, a square matrix, it marks their rows' products with the parameters.
    """

    def __init__(
        self, geometry: Geometry, mask: AnyArray, combinations: Array | None = None
    ) -> None:
        self.mask, self._size = jnp.asarray(mask)[: geometry.shared], geometry.size
        identity = jnp.eye(geometry.shared, dtype=geometry.dtype)
        basis = geometry.space.shared_basis(identity)
        self.rows = self.mask[:, None] * (basis if combinations is None else combinations @ basis)
        self.others = identity * ~self.mask
        self.reach = (
            self.rows.T @ linalg.invert_positive(self.rows @ self.rows.T + self.others).matrix
        )
        """The shortest moves that change each parameter of interest by 1."""
        self.held = self.reach @ self.rows
        self.allowed = identity - self.held

    def gap(self, position: Array, values: Array) -> Array:
        """How far the interest is below `values`."""
        count = len(self.mask)
        return jnp.where(self.mask, values[:count] - self.rows @ position[:count], 0)

    def pad(self, head: Array) -> Array:
        return jnp.pad(head, (0, self._size - len(head)))

    def free(self, vector: Array) -> Array:
        """Without its part along the interest."""
        return vector - self.pad(self.held @ vector[: len(self.mask)])

    def within(self, schur: Array) -> linalg.Inverse:
        """The inverse among the nuisance parameters, and their log determinant."""
        inverse, log_determinant = linalg.invert_positive(
            self.allowed @ schur @ self.allowed + self.held
        )
        return linalg.Inverse(self.allowed @ inverse @ self.allowed, log_determinant)

    def log_determinant(self, information: Matrix) -> Array:
        reduced = arrow.reduce(information)
        return reduced.log_determinant + self.within(reduced.schur).log_determinant

    def tangents(self, schur: Array) -> Array:
        """How the shared parameters move with each of interest, as the others follow it."""
        return self.reach - self.within(schur).matrix @ schur @ self.reach

    def covariance(self, reduced: arrow.Reduced, of_interest: Array) -> Any:
        """Of all parameters, from the information and the interest's own covariance."""
        tangents = self.tangents(reduced.schur)
        return reduced.inverse(
            self.within(reduced.schur).matrix + tangents @ of_interest @ tangents.T
        )
