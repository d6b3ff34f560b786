"""Derivatives of the log-likelihood in the data, at a fixed ancillary.

φ(θ) is the gradient of ℓ(θ) in θ̂, up to a linear map. It is the derivative along the directions in
which θ̂ moves the responses' quantiles (Fraser and Reid, 1995), or failing that the derivative of
K(θ, θ₀) in θ₀ at θ̂ (Skovgaard, 1996).
"""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from brjax.core import expectations
from brjax.core.density import CONTINUOUS, Density
from brjax.core.likelihood import Likelihood
from brjax.core.partition import Partition
from brjax.core.point import Point
from brjax.core.spaces import Units
from brjax.numerics import arrow
from brjax.numerics.implicit import frozen
from brjax.numerics.linalg import invert_general


class SampleSpace:
    def __init__(self, likelihood: Likelihood, estimate: Array) -> None:
        density, space = likelihood.density, likelihood.space
        self.likelihood, self.point = likelihood, Point(likelihood, estimate)
        self._tangent = density.quantile is not None and density.support in (None, *CONTINUOUS)
        self._whole = likelihood.skovgaard(estimate)
        if self._whole is not None:
            return
        units = (self.point.observed if self._tangent else self.point.expected).units
        own = space.each(
            lambda eta, d: _direction(density, eta, *d) if self._tangent else eta, *units[:2]
        )
        self._data = (own, units.data)

    @property
    def is_sound(self) -> Array | bool:
        return self._tangent or self.point.expectations_hold

    def phi(self, position: Array) -> Array:
        if self._whole is not None:
            return self._whole(position)
        return self.likelihood.space.vector(self._form, self._units(position))

    def slope(self, position: Array) -> Any:
        """∂φ_s/∂θ_r in row r."""
        if self._whole is not None:
            return jax.jacfwd(self._whole)(position).T

        def form(eta: Array, datum: Any, r: Array, s: Array) -> Array:
            return jax.jvp(lambda at: self._form(at, datum, s), (eta,), (r,))[1]

        return self.likelihood.space.general_matrix(form, self._units(position))

    @cached_property
    def at_estimate(self) -> Any:
        return self.slope(self.point.position)

    def log_determinant(self, position: Array, partition: Partition, rows: Array) -> Array:
        """Of `slope`, with the given full rows in place of those of the interest."""
        reduced = arrow.reduce(self.slope(position), "general")
        matrix = partition.allowed @ reduced.schur + partition.reach @ jax.vmap(reduced.pull)(rows)
        return reduced.log_determinant + invert_general(matrix)[0].log_determinant

    def interest_rows(self, partition: Partition) -> Array:
        """With these, `log_determinant` is that of ℓ_{λ;λ̂}, up to a constant."""
        inverse, slope = self.point.inverse_observed, self.at_estimate.T
        return jax.vmap(lambda row: slope @ (inverse @ partition.pad(row)))(partition.rows)

    def log_departure(self, position: Array, partition: Partition) -> Array:
        """log |u| in r* = r + log(u/r)/r, at the constrained maximum for one interest parameter."""
        change = self.phi(self.point.position) - self.phi(position)
        rows = partition.mask[:, None] * change / jnp.linalg.norm(partition.reach)
        whole = arrow.reduce(self.at_estimate, "general")
        ratio = self.log_determinant(position, partition, rows) - whole.log_determinant
        ratio -= invert_general(whole.schur)[0].log_determinant
        full = arrow.invert_positive(self.point.observed_information).log_determinant
        nuisance = partition.log_determinant(Point(self.likelihood, position).observed_information)
        return ratio + (full - nuisance) / 2

    def _units(self, position: Array) -> Units:
        return self.likelihood.units(position)._replace(data=self._data)

    def _form(self, eta: Array, datum: Any, s: Array) -> Array:
        density, (own, (y, x, *rule)) = self.likelihood.density, datum
        if self._tangent:
            return jax.jvp(lambda at: density.objective(eta, at, x), (y,), (own @ s,))[1]

        def expected(truth: Array) -> Array:
            return expectations.expected_loglik(density, eta, truth, x, rule[0] if rule else None)

        return jax.jvp(expected, (own,), (s,))[1]


def _direction(density: Density, eta: Array, y: Array, x: Any) -> Array:
    """∂y/∂η, at the observed response's own probability."""
    quantile = density.quantile
    assert quantile is not None
    if not jnp.issubdtype(y.dtype, jnp.floating):
        raise ValueError(
            "Tangent directions need a continuous response. For counts give `support`."
        )
    fixed, zero = frozen((eta, y, x)), jnp.zeros((), eta.dtype)

    def halve(step: Array, z: Array) -> Array:
        above = quantile(ndtr(z), fixed[0], fixed[2]) > fixed[1]
        return z + jnp.where(above, -8, 8) * 0.5 ** (step + 1).astype(z.dtype)

    z = jax.lax.stop_gradient(jax.lax.fori_loop(jnp.int32(0), jnp.int32(30), halve, zero))
    for _ in range(2):  # these also carry the derivatives
        value, slope = jax.value_and_grad(lambda at: quantile(ndtr(at), eta, x))(z)
        z = jnp.clip(z + (y - value) / slope, -8, 8)
    return jax.grad(lambda at: quantile(ndtr(z), at, x))(eta)
