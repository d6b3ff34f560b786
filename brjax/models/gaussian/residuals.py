"""The covariances Σ that the residuals of a group's visits can have."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.numerics.cone import triangle
from brjax.numerics.linalg import invert_positive


class Exchangeable:
    """σ² on the diagonal, and σ²ρ elsewhere. Its `values` are σ² and ρ."""

    is_linear = False
    """Whether Σ is linear in its values, so that mean reduction is REML."""

    def __init__(self, times: int) -> None:
        self.times = times

    def template(self, dtype: DTypeLike) -> dict[str, Array]:
        """Return arrays shaped like the values, under their keys."""
        return {"residual": jnp.ones((), dtype), "rho": jnp.zeros((), dtype)}

    def start(self, variance: Array) -> Array:
        return jnp.stack([variance, jnp.full_like(variance, 0.3)])

    def sizes(self, values: Array) -> Array:
        """Return the order of size of each value."""
        return values.at[1].set(1)

    def is_valid(self, values: Array) -> Array:
        """Tell whether the values give a positive definite Σ for all the times."""
        variance, rho = values
        return (variance > 0) & (rho < 1) & (1 + (self.times - 1) * rho > 0)

    def between(self, values: Array, first: Array, second: Array) -> Array:
        """Return the covariances between these times, which broadcast together."""
        return values[0] * jnp.where(first == second, 1, values[1])


class Autoregressive(Exchangeable):
    """σ²ρᵏ between visits that are k times apart."""

    def is_valid(self, values: Array) -> Array:
        return (values[0] > 0) & (abs(values[1]) < 1)

    def between(self, values: Array, first: Array, second: Array) -> Array:
        """The powers come from squaring, which is smooth at ρ = 0."""
        lags, covariances, square = abs(first - second), *values
        for bit in range((self.times - 1).bit_length()):
            covariances, square = covariances * jnp.where((lags >> bit) & 1, square, 1), square**2
        return covariances


class Unstructured(Exchangeable):
    """Any matrix. Its `values` are its lower triangle, row by row."""

    is_linear = True

    def template(self, dtype: DTypeLike) -> dict[str, Array]:
        return {"residual": jnp.zeros(triangle(self.times), dtype)}

    def start(self, variance: Array) -> Array:
        rows, columns = np.tril_indices(self.times)
        return jnp.where(rows == columns, variance, 0)

    def sizes(self, values: Array) -> Array:
        deviations = [jnp.sqrt(self.between(values, at, at)) for at in jnp.tril_indices(self.times)]
        return deviations[0] * deviations[1]

    def is_valid(self, values: Array) -> Array:
        matrix = self.between(values, *jnp.indices((self.times, self.times)))
        return jnp.isfinite(invert_positive(matrix).matrix[0, 0])

    def between(self, values: Array, first: Array, second: Array) -> Array:
        later = jnp.maximum(first, second)
        return values[later * (later + 1) // 2 + jnp.minimum(first, second)]


RESIDUALS: dict[str, type[Exchangeable]] = {
    "ar1": Autoregressive,
    "exchangeable": Exchangeable,
    "unstructured": Unstructured,
}
