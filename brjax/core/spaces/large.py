"""`LinearSpace` for designs so large that a second copy of one costs more than an iteration."""

from collections.abc import Sequence
from copy import copy
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.core.spaces.linear import TABLE_ELEMENTS, LinearSpace
from brjax.numerics import linalg, trees
from brjax.numerics.chunks import map_row_blocks, sum_row_blocks
from brjax.numerics.implicit import frozen

_LARGE_ELEMENTS = 2**17
_COARSE_COLUMNS = 32
_TOLERANCE = 1e-5


def linear_space(designs: Sequence[Array], weights: Array | None) -> LinearSpace:
    elements, size = trees.size(designs), sum(design.shape[1] for design in designs)
    large = elements >= _LARGE_ELEMENTS and elements * size > TABLE_ELEMENTS
    return (LargeSpace if large else LinearSpace)(designs, weights)


class LargeSpace(LinearSpace):
    """Keeps the designs as given, and whitens blocks of rows as it goes, if they need it."""

    _singles: list[Array] | None = None

    def _whiten(self, design: Float[Array, "units columns"]) -> linalg.Whitening:
        """Float32 can show that a design is well conditioned, and it is then left as it is."""
        exact = partial(super()._whiten, design)
        if not _has_coarse_copy(design):
            return exact()
        single = _in_float32(design)
        rough = linalg.whiten_gram(_rough_product(single, frozen(self.shares), single))
        return jax.lax.cond(_is_well_conditioned(rough), lambda: rough, exact)

    def _store_designs(
        self, designs: Sequence[Array], whitenings: list[linalg.Whitening]
    ) -> list[linalg.Whitening]:
        self.designs = list(designs)
        self.tolerance = _TOLERANCE if designs[0].dtype == jnp.float64 else None
        self._well_conditioned = [_is_well_conditioned(whitening) for whitening in whitenings]
        chosen, self._remaining = [], []
        for well_conditioned, whitening in zip(self._well_conditioned, whitenings, strict=True):
            identity = jnp.eye(len(whitening.basis), dtype=whitening.basis.dtype)
            plain = whitening._replace(basis=identity, inverse=identity)
            chosen.append(trees.select(well_conditioned, plain, whitening))
            self._remaining.append(jnp.where(well_conditioned, whitening.basis, identity))
        self._bases = [whitening.basis for whitening in chosen]
        return chosen

    def coarse(self) -> "LargeSpace | None":
        """Informations and leverages in float32, where matrix products are most of the work."""
        design = self.designs[0]
        if not _has_coarse_copy(design):
            return None
        space = copy(self)
        space._singles = [self._coarse_design(a) for a in range(len(self.designs))]
        # Each step is some 3n/p times shorter than the last, so the next is within the tolerance.
        space.tolerance = min(2.5 * _TOLERANCE * len(design) / design.shape[1], 0.05)
        return space

    def whitened_designs(self) -> list[Array]:
        return [(x @ basis).T for x, basis in zip(self.designs, self._bases, strict=True)]

    def project(self, targets: Array) -> Array:
        moments = super().project(targets)
        parts = zip(self._remaining, self.blocks, strict=True)
        return jnp.concatenate([basis @ (moments[block] @ basis) for basis, block in parts])

    def _coarse_design(self, a: int) -> Array:
        single = _in_float32(self.designs[a])
        return jax.lax.cond(
            self._well_conditioned[a],
            lambda: single,
            lambda: (self.designs[a] @ self._bases[a]).astype(jnp.float32),
        )

    def _times(self, a: int, coefficients: Array) -> Array:
        raw = coefficients @ self._bases[a].T
        return self.designs[a] @ raw if raw.ndim == 1 else raw @ self.designs[a].T

    def _pull_back(self, values: Array) -> Array:
        parts = enumerate(zip(self.designs, self._bases, strict=True))
        return jnp.concatenate([(values[a] @ design) @ basis for a, (design, basis) in parts])

    def _gram(self, a: int, b: int, weights: Array) -> Array:
        if self._singles is not None:
            return _rough_product(self._singles[a], weights, self._singles[b])

        def whitened(left: Array, w: Array, right: Array) -> Array:
            return linalg.weighted_product(left @ self._bases[a], w, right @ self._bases[b])

        arrays = (self.designs[a], weights, self.designs[b])
        return jax.lax.cond(
            self._well_conditioned[a] & self._well_conditioned[b],
            lambda: sum_row_blocks(linalg.weighted_product, *arrays),
            lambda: sum_row_blocks(whitened, *arrays),
        )

    def _leverages(self, a: int, b: int, matrix: Array) -> Array:
        def plain(left: Array, right: Array) -> Array:
            return jnp.sum((left @ matrix.astype(left.dtype)) * right, 1)

        if self._singles is not None:
            return map_row_blocks(plain, self._singles[a], self._singles[b]).astype(matrix.dtype)

        def whitened(left: Array, right: Array) -> Array:
            return plain(left @ self._bases[a], right @ self._bases[b])

        arrays = (self.designs[a], self.designs[b])
        return jax.lax.cond(
            self._well_conditioned[a] & self._well_conditioned[b],
            lambda: map_row_blocks(plain, *arrays),
            lambda: map_row_blocks(whitened, *arrays),
        )


def _in_float32(design: Float[Array, "units columns"]) -> Float[Array, "units columns"]:
    return frozen(design).astype(jnp.float32)


def _rough_product(left: Array, weights: Array, right: Array) -> Array:
    product = sum_row_blocks(linalg.weighted_product, left, weights.astype(left.dtype), right)
    return product.astype(weights.dtype)


def _has_coarse_copy(design: Float[Array, "units columns"]) -> bool:
    return design.dtype == jnp.float64 and design.shape[1] >= _COARSE_COLUMNS


def _is_well_conditioned(whitening: linalg.Whitening) -> Array:
    """No variance inflation factor above 100, and no column beyond the range of float32."""
    squares = jnp.sum(whitening.inverse**2, 0)
    inflation = jnp.sum(whitening.basis**2, 1) * squares
    return jnp.all((inflation < 100) & (squares > 1e-12) & (squares < 1e12))
