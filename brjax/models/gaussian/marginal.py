"""The likelihood of a linear mixed model, V = σ²I + ZΣZᵀ, in the dimension of its effects."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jax.scipy.linalg import block_diag

from brjax.models.gaussian.layout import Inner, Outer
from brjax.numerics.cone import Cone
from brjax.numerics.linalg import invert_positive, times
from brjax.numerics.special import HALF_LOG_2PI

_POOLED_ELEMENTS = 2**22


class CrossProducts(NamedTuple):
    """All that the likelihood needs of W = [X, y − X origin]."""

    origin: Array
    """The least-squares coefficients, taken out so that a large mean costs no digits."""
    rotated: Array
    """QᵀW for each inner level; or its products, summed over the levels of each pattern."""
    within: Array
    """WᵀW less the part along Q."""
    crossed: Array | None
    """ZᵀW less the part along Q, for the outer terms."""


class NormalRows:
    """Normal rows with the mean Xβ and a covariance V, of which only a few products are needed.

    A position holds the coefficients, each random term's packed covariance, and then the residuals'
    parameters. *Moments* are what a subclass keeps of W = [X, y − X origin].
    """

    cone: Cone
    is_wide = False
    """Whether many random effects must be factorised together."""

    @property
    def rows(self) -> Any:
        """How many there are, without any padding."""
        raise NotImplementedError

    def cross_products(self, design: Array, others: Array) -> Any:
        """Return the moments of the design beside any other columns, with an origin of zero."""
        raise NotImplementedError

    def products(self, position: Array, moments: Any) -> tuple[Array, Array]:
        """Return log det V and WᵀV⁻¹W."""
        raise NotImplementedError

    def _with_trace(
        self, position: Array, truth: Array, moments: Any
    ) -> tuple[Array, Array, Array]:
        """Return the `products`, and the trace of V⁻¹ times the true V up to a constant."""
        raise NotImplementedError

    def linearised(self, position: Array) -> "NormalRows":
        """Return the rows whose V is linear in the position, and touches this one's here."""
        raise NotImplementedError

    def residual_sizes(self, position: Array) -> Array:
        """Return the order of size of each of the residuals' parameters."""
        raise NotImplementedError

    def draw_residuals(self, key: Array, position: Array, count: int) -> Array:
        raise NotImplementedError

    def start_residual(self, moments: Any, total: Array) -> tuple[Array, Array]:
        """Return the residuals' parameters and their variance, given the rows' total variance."""
        raise NotImplementedError

    def summarise(self, design: Array, y: Array) -> Any:
        """`design` has orthogonal columns of mean square 1."""
        origin = jax.lax.stop_gradient(y @ design / len(y))
        return self.cross_products(design, (y - design @ origin)[:, None])._replace(origin=origin)

    def loglik(self, position: Array, moments: Any, _: object = None) -> Array:
        log_determinant, gram = self.products(position, moments)
        contrast = jnp.append(moments.origin - position[: self.cone.first], 1)
        return -(log_determinant + _square(gram, contrast)) / 2 - self.rows * HALF_LOG_2PI

    def expected_loglik(self, position: Array, truth: Array, moments: Any) -> Array:
        log_determinant, gram, trace = self._with_trace(position, truth, moments)
        shift = (truth - position)[: self.cone.first]
        return -(log_determinant + trace + _square(gram[:-1, :-1], shift)) / 2


@dataclass(frozen=True)
class MarginalNormal(NormalRows):
    """Its residuals are independent, and their one parameter is the variance σ²."""

    inner: Inner
    outer: Outer | None
    cone: Cone

    @property
    def rows(self) -> Any:
        return len(self.inner.codes) if self.inner.rows is None else self.inner.rows

    @property
    def pooled(self) -> bool:
        """Whether many levels share a design, so that an iteration need not visit each."""
        levels, (patterns, size, _) = len(self.inner.pattern), self.inner.factors.shape
        small = levels * (size * (self.cone.first + 1)) ** 2 <= _POOLED_ELEMENTS
        return self.outer is None and 2 * patterns * size <= levels and small

    @property
    def is_wide(self) -> bool:  # type: ignore[override]
        return self.outer is not None and self.outer.linked.is_wide

    def linearised(self, position: Array) -> "MarginalNormal":
        return self

    def residual_sizes(self, position: Array) -> Array:
        return position[-1:]

    def draw_residuals(self, key: Array, position: Array, count: int) -> Array:
        return jnp.sqrt(position[-1]) * jax.random.normal(key, (count,), position.dtype)

    def start_residual(self, moments: CrossProducts, total: Array) -> tuple[Array, Array]:
        effects = self.inner.counts.sum() * self.inner.factors.shape[1]
        within = moments.within[-1, -1] / jnp.maximum(self.rows - effects, 1)
        variance = jnp.where(within > 1e-10 * total, jnp.minimum(within, 0.9 * total), total / 2)
        return variance[None], variance

    def cross_products(self, design: Array, others: Array) -> CrossProducts:
        inner, outer, origin = self.inner, self.outer, jnp.zeros_like(design[0])

        def rotate(columns: Array) -> tuple[Array, Array]:
            products = inner.rotation[:, :, None] * columns[:, None, :]
            rotated = segment_sum(products, inner.codes, len(inner.pattern))
            return rotated, columns - jnp.sum(inner.rotation[:, :, None] * rotated[inner.codes], 1)

        # Apart, so that a batch of responses shares the work on X.
        x_rotated, x_rest = rotate(design)
        y_rotated, y_rest = rotate(others)
        rotated = jnp.concatenate([x_rotated, y_rotated], -1)
        side = (y_rest.T @ x_rest).T
        within = jnp.block(
            [[x_rest.T @ x_rest, side], [side.T, jnp.sum(y_rest[:, :, None] * y_rest[:, None], 0)]]
        )
        if self.pooled:
            products = rotated[:, :, None, :, None] * rotated[:, None, :, None, :]
            several = len(inner.counts) > 1
            rotated = (
                segment_sum(products, inner.pattern, len(inner.counts))
                if several
                else products.sum(0)[None]
            )
        if outer is None:
            return CrossProducts(origin, rotated, within, None)
        rest = jnp.hstack([x_rest, y_rest])
        return CrossProducts(origin, rotated, within, jax.vmap(outer.linked.by_column, 1, 2)(rest))

    def products(self, position: Array, moments: CrossProducts) -> tuple[Array, Array]:
        inner, residual, covariances = self.inner, position[-1], self.cone.matrices(position)
        size = inner.factors.shape[1]
        own = block_diag(*(covariances[i] for i in inner.terms))
        spread = times(times(inner.factors, own), inner.factors.transpose(0, 2, 1))
        precision, logs = jax.vmap(invert_positive)(
            spread + residual * np.eye(size, dtype=own.dtype)
        )
        log_determinant = jnp.sum(inner.counts * logs)
        log_determinant += (self.rows - inner.counts.sum() * size) * jnp.log(residual)
        if self.pooled:
            between = jnp.sum(precision[..., None, None] * moments.rotated, (0, 1, 2))
            return log_determinant, moments.within / residual + between
        precision = precision[inner.pattern]
        weighted = times(precision, moments.rotated)
        gram = moments.within / residual + jnp.einsum("mka,mkb->ab", moments.rotated, weighted)
        if (outer := self.outer) is None:
            return log_determinant, gram

        assert moments.crossed is not None
        linked, coupling = outer.linked, outer.rotated
        zz = outer.within / residual + linked.products(coupling, linked.mix(precision, coupling))
        zw = moments.crossed / residual + linked.cross(coupling, weighted)
        posterior = linked.posterior(covariances, zz)
        explained = jnp.einsum("sqa,sqb->ab", zw, posterior.solve(zw))
        return log_determinant + posterior.log_determinant.sum(), gram - (
            explained + explained.T
        ) / 2

    def _with_trace(
        self, position: Array, truth: Array, moments: Any
    ) -> tuple[Array, Array, Array]:
        # V is linear in the position, so tr(V⁻¹V₀) is the slope of log det V towards the truth.
        products, (trace, _) = jax.jvp(lambda at: self.products(at, moments), (position,), (truth,))
        return *products, trace


def _square(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector * vector[:, None])
