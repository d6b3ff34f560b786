"""A linear mixed model bound to data. Its rows are dependent, so the whole data set is one unit."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum
from jax.scipy.linalg import block_diag

from brjax.core.expectations.table import Table, Terms
from brjax.core.likelihood import Likelihood, dependent_rows
from brjax.core.point import Point
from brjax.core.spaces.base import Units
from brjax.latent.terms import Term, draw_normals
from brjax.models.gaussian.marginal import NormalRows
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size
from brjax.numerics.cone import pack
from brjax.numerics.implicit import frozen
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import Status, first_failure, require


@dataclass(frozen=True, kw_only=True)
class LMMLikelihood(Likelihood):
    """`x` is the whitened design. Its rows, and those of the terms, are multiplied by `roots`."""

    marginal: NormalRows
    terms: tuple[Term, ...]
    roots: Array
    moments: Any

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
        noise = self.marginal.draw_residuals(keys[0], position, self.count)
        y = self.x @ position[: cone.first] + noise
        normals = draw_normals(keys[1], self.terms, self.dtype)
        y += sum(map(Term.in_rows, self.terms, normals, cone.matrices(position)))
        return y / self.roots, require(True, Status.BAD_MASS)

    def random_effects(self, position: Array) -> list[Array]:
        """Their conditional means ΣZᵀV⁻¹(y − Xβ), a row for each level."""
        scores, covariances = self.scores(position), self.marginal.cone.matrices(position)
        return [term.modes(scores, cov) for term, cov in zip(self.terms, covariances, strict=True)]

    def scores(self, position: Array) -> Array:
        """Return V⁻¹(y − Xβ)."""
        return -jax.grad(lambda y: self.replace(y=y).loglik(position))(self.y) / self.roots

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        return _NormalTable(self, units)


class _NormalTable(Table):
    """The information of V's parameters is minus half the Hessian of log det V, if V is linearised.

    The general way gives the same, at several times the cost.
    """

    def __init__(self, likelihood: LMMLikelihood, units: Units) -> None:
        marginal = self._marginal = likelihood.marginal
        super().__init__(
            likelihood.space,
            units,
            lambda at, truth, data: marginal.expected_loglik(at, truth, data[1]),
        )

    def matrix(self, terms: Terms) -> Array:
        if terms != {"r|s": 1}:
            return super().matrix(terms)
        beta, psi = jnp.split(self.units.eta, [self._marginal.cone.first])
        moments, linear = (
            trees.take(self.units.data[1], 0),
            self._marginal.linearised(self.units.eta),
        )

        def products(psi: Array) -> tuple[Array, Array]:
            return linear.products(jnp.append(beta, psi), moments)

        curvature, gram = jax.jacfwd(jax.grad(products, has_aux=True), has_aux=True)(psi)
        return block_diag(gram[:-1, :-1], -(curvature + curvature.T) / 4)


def average_information(likelihood: LMMLikelihood, position: Array) -> Array:
    """Return the mean of the observed and expected informations (Gilmour and others, 1995).

    For the variances it is ½ aᵀV⁻¹a, where a is the slope of V times V⁻¹(y − Xβ). That needs no
    product of two large matrices.
    """
    position, marginal = frozen(position), likelihood.marginal
    scores, first = frozen(likelihood.scores(position)), marginal.cone.first

    def times_covariance(at: Array) -> Array:
        total = at[-1] * scores
        for term, cov in zip(likelihood.terms, marginal.cone.matrices(at), strict=True):
            sums = segment_sum(term.design * scores[:, None], term.codes, term.levels)
            total += jnp.sum(term.design * (sums @ cov)[term.codes], 1)
        return total

    slopes = jax.jacfwd(lambda psi: times_covariance(position.at[first:].set(psi)))(
        position[first:]
    )
    _, gram = marginal.products(position, marginal.cross_products(likelihood.x, slopes))
    return block_diag(gram[:first, :first], gram[first:, first:] / 2)


def restriction(point: Point) -> tuple[Array, Array]:
    """log det XᵀV⁻¹X and its gradient, without the third derivatives of K."""
    likelihood = cast(LMMLikelihood, point.likelihood)
    marginal, moments = likelihood.marginal, likelihood.moments

    def log_determinant(position: Array) -> Array:
        return invert_positive(marginal.products(position, moments)[1][:-1, :-1]).log_determinant

    return jax.value_and_grad(log_determinant)(point.position)


def precisions(likelihood: LMMLikelihood, position: Array) -> list[Array]:
    return [
        term.precisions(1 / likelihood.marginal.cone.unit(position)) for term in likelihood.terms
    ]


def find_start(likelihood: Likelihood) -> Array:
    """Least squares, with its residual variance shared out."""
    assert isinstance(likelihood, LMMLikelihood)
    moments, marginal, terms = likelihood.moments, likelihood.marginal, likelihood.terms
    residuals = likelihood.y * likelihood.roots - likelihood.x @ moments.origin
    total = jnp.sum(residuals**2) / marginal.rows
    of_residuals, variance = marginal.start_residual(moments, total)
    left = (total - variance) * marginal.rows
    covariances = [
        pack(jnp.eye(term.size, dtype=total.dtype)) * (left / len(terms)) / term.effects
        for term in terms
    ]
    return jnp.concatenate([moments.origin, *covariances, of_residuals])
