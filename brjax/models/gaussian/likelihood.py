"""A linear mixed model bound to data. Its rows are dependent, so the whole data set is one unit."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood, dependent_rows
from brjax.core.point import Point
from brjax.core.spaces.base import Units
from brjax.latent.layout import Term, conditional_effects, draw_effects
from brjax.models.gaussian.marginal import CrossProducts, MarginalNormal
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size
from brjax.numerics.cone import pack
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status, first_failure, require


@dataclass(frozen=True, kw_only=True)
class LMMLikelihood(Likelihood):
    """`x` is the whitened design. Its rows, and those of the terms, are multiplied by `roots`."""

    marginal: MarginalNormal
    terms: tuple[Term, ...]
    roots: Array
    moments: CrossProducts

    def replace(self, **changes: Any) -> Self:
        if "y" in changes:
            changes["moments"] = self.marginal.summarise(self.x, changes["y"] * self.roots)
        return replace(self, **changes)

    def chunk(self, copies: int = 1) -> int:
        return chunk_size(copies * max(self.count, trees.size(self.moments) * self.size // 4))

    def data_status(self) -> Array:
        finite = require(jnp.all(jnp.isfinite(self.y)), Status.INVALID_DATA)
        return first_failure(finite, self.space.status)

    def units(self, position: Array) -> Units:
        moments = trees.take(self.moments, None)
        return Units(position, (moments, moments), None)

    def require_independent_units(self) -> None:
        raise dependent_rows()

    @property
    def can_draw(self) -> bool:
        return True

    def draw(self, key: Array, position: Array) -> tuple[Array, Array]:
        keys, cone = jax.random.split(key), self.marginal.cone
        noise = jnp.sqrt(position[-1]) * jax.random.normal(keys[0], (self.count,), self.dtype)
        y = self.x @ position[: cone.first] + noise
        y += draw_effects(keys[1], self.terms, cone.matrices(position))
        return y / self.roots, require(True, Status.BAD_MASS)

    def random_effects(self, position: Array) -> list[Array]:
        """Their conditional means ΣZᵀV⁻¹(y − Xβ), a row for each level."""
        weighted = -jax.grad(lambda y: self.replace(y=y).loglik(position))(self.y) / self.roots
        return conditional_effects(weighted, self.terms, self.marginal.cone.matrices(position))


def restriction(point: Point) -> tuple[Array, Array]:
    """log det XᵀV⁻¹X and its gradient, without the third derivatives of K."""
    likelihood = cast(LMMLikelihood, point.likelihood)
    marginal, moments = likelihood.marginal, likelihood.moments

    def log_determinant(position: Array) -> Array:
        return invert_positive(marginal.products(position, moments)[1][:-1, :-1]).log_determinant

    return jax.value_and_grad(log_determinant)(point.position)


def precisions(likelihood: LMMLikelihood, position: Array) -> list[Array]:
    return [term.precisions(1 / position[-1]) for term in likelihood.terms]


def find_start(likelihood: Likelihood) -> Array:
    """Least squares, with its residual variance shared out."""
    assert isinstance(likelihood, LMMLikelihood)
    moments, inner, rows = likelihood.moments, likelihood.marginal.inner, likelihood.marginal.rows
    total = jnp.sum((likelihood.y * likelihood.roots - likelihood.x @ moments.origin) ** 2) / rows
    within = moments.within[-1, -1] / jnp.maximum(
        rows - inner.counts.sum() * inner.factors.shape[1], 1
    )
    residual = jnp.where(within > 1e-10 * total, jnp.minimum(within, 0.9 * total), total / 2)
    share = (total - residual) * rows / len(likelihood.terms)
    covariances = [
        pack(jnp.eye(term.size, dtype=total.dtype)) * share / term.effects
        for term in likelihood.terms
    ]
    return jnp.concatenate([moments.origin, *covariances, residual[None]])
