"""Expectations and draws of a normal vector, from its log-likelihood alone.

If ℓ is quadratic in y, with Hessian H(η) there, then y has the covariance Σ₀ = −H(η₀)⁻¹ and the
mean μ₀ = Σ₀ ∇ℓ(η₀; 0), and K(η, η₀) = ℓ(η; μ₀) + ½ tr(Σ₀ H(η)).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Density
from brjax.numerics.elimination import eliminate
from brjax.numerics.linalg import invert_positive
from brjax.numerics.types import PyTree

NOT_NORMAL = (
    "With support='real' a vector response must be normal, and `loglik` is not quadratic in `y` "
    "with a maximum. Give `simulate` or `expected_loglik` in place of `support`, or put the "
    "columns that are not random in `x`."
)


def of_normal_vector(density: Density, shape: tuple[int, ...]) -> Density:
    normal = _Normal(density, shape)
    return replace(
        density,
        support=None,
        expected_loglik=normal.expected_loglik,
        expected_terms=math.prod(shape) ** 2,
        simulate=density.simulate or normal.draw,
        has_assumed_form=normal.is_quadratic,
    )


def response_shape(loglik: Callable[[PyTree], Array], others: PyTree) -> tuple[int, ...]:
    """The one length among those of the `others` that `loglik` insists on; or a scalar's shape."""

    def takes(length: int) -> bool:
        try:
            jax.eval_shape(loglik, jnp.zeros(length))
        except ValueError:
            return False
        return True

    lengths = {length for leaf in jax.tree.leaves(others) for length in leaf.shape if length > 1}
    found = tuple(length for length in lengths if takes(length) and not takes(length + 1))
    return found if len(found) == 1 else ()


@dataclass(frozen=True)
class _Normal:
    density: Density
    shape: tuple[int, ...]

    def expected_loglik(self, eta: Array, truth: Array, x: PyTree) -> Array:
        mean, cov = self._moments(truth, x)
        return self._height(eta, mean, x) + jnp.sum(self._expansion(eta, x)[1] * cov) / 2

    def draw(self, key: Array, eta: Array, x: PyTree) -> Array:
        mean, cov = self._moments(eta, x)
        noise = jax.random.normal(key, mean.shape, mean.dtype)
        return (mean + noise @ eliminate(cov).factor).reshape(self.shape)

    def is_quadratic(self, eta: Array, y: Array, x: PyTree) -> Array:
        """Along the line from the mean through the response. True where ℓ itself is not finite."""
        gradient, hessian = self._expansion(eta, x)
        mean = invert_positive(-hessian).matrix @ gradient
        residual, shares = y.ravel() - mean, jnp.array([0, 1, -0.6, 1.7], eta.dtype)
        points = jnp.vstack([mean + shares[:, None] * residual, y.ravel()])
        heights = jax.vmap(self._height, (None, 0, None))(eta, points, x)
        falls = heights[:-1] - heights[0]
        errors = falls - shares**2 * (residual @ hessian @ residual) / 2
        tolerance = jnp.finfo(eta.dtype).eps ** 0.3 * (1 + abs(falls))
        return jnp.all(abs(errors) < tolerance) | ~jnp.isfinite(heights[-1])

    def _height(self, eta: Array, flat: Array, x: PyTree) -> Array:
        return self.density.log_density(eta, flat.reshape(self.shape), x)

    def _expansion(self, eta: Array, x: PyTree) -> tuple[Array, Array]:
        """ℓ's gradient and Hessian in y, at zero."""

        def slope(flat: Array) -> tuple[Array, Array]:
            return (jax.grad(self._height, 1)(eta, flat, x),) * 2

        origin = jnp.zeros(math.prod(self.shape), eta.dtype)
        hessian, gradient = jax.jacfwd(slope, has_aux=True)(origin)
        return gradient, hessian

    def _moments(self, eta: Array, x: PyTree) -> tuple[Array, Array]:
        gradient, hessian = self._expansion(eta, x)
        cov = invert_positive(-hessian).matrix
        return cov @ gradient, cov
