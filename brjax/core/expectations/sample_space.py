"""Derivatives of the log-likelihood in the data, at a fixed ancillary.

φ(θ) is the gradient of ℓ(θ) in θ̂, up to a linear map. It is the derivative along the directions in
which θ̂ moves the responses' quantiles (Fraser and Reid, 1995), or failing that the derivative of
K(θ, θ₀) in θ₀ at θ̂ (Skovgaard, 1996).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from brjax.core.density import CONTINUOUS, Density
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.spaces.base import Units
from brjax.core.spaces.partition import Partition
from brjax.numerics import arrow
from brjax.numerics.arrow import Matrix
from brjax.numerics.implicit import frozen
from brjax.numerics.linalg import invert_general
from brjax.numerics.scoring import Solution
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import PyTree


class SampleSpace:
    """The sample-space derivatives, or their approximations, at a maximum-likelihood estimate."""

    def __init__(self, likelihood: Likelihood, estimate: Array) -> None:
        density, space = likelihood.density, likelihood.space
        self.likelihood, self.point = likelihood, Point(likelihood, estimate)
        self._tangent = density.quantile is not None and density.support in (None, *CONTINUOUS)
        self._whole = likelihood.skovgaard(estimate)
        if self._whole is not None:
            return
        if self._tangent:
            units = self.point.observed.units
            own = space.each(lambda eta, d: _direction(density, eta, *d), units)
        else:
            self._table = likelihood.table(self.point.observed.units, estimate, 2, pooled=False)
            units = self._table.function_units
            own = space.each(lambda eta, _: eta, units)
        self._units = units._replace(data=(own, units.data))

    @property
    def is_accurate(self) -> Array | bool:
        if self._tangent or self._whole is not None:
            return True
        return self.point.check_expectations()

    def phi(self, position: Array) -> Array:
        if self._whole is not None:
            return self._whole(position)
        return self.likelihood.space.vector(self._form, self._at(position))

    def slope(self, position: Array) -> Any:
        """∂φ_s/∂θ_r in row r."""
        if self._whole is not None:
            return jax.jacfwd(self._whole)(position).T

        def form(eta: Array, datum: PyTree, r: Array, s: Array) -> Array:
            return jax.jvp(lambda at: self._form(at, datum, s), (eta,), (r,))[1]

        return self.likelihood.space.general_matrix(form, self._at(position))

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

    def log_departure(
        self, position: Array, partition: Partition, curvature: Matrix | None = None
    ) -> Array:
        """log |u| in r* = r + log(u/r)/r, at the constrained maximum for one interest parameter.

        `curvature` is what a nonlinear constraint adds to the information there.
        """
        change = self.phi(self.point.position) - self.phi(position)
        rows = partition.mask[:, None] * change / jnp.linalg.norm(partition.reach)
        whole = arrow.reduce(self.at_estimate, "general")
        ratio = self.log_determinant(position, partition, rows) - whole.log_determinant
        ratio -= invert_general(whole.schur)[0].log_determinant
        full = arrow.invert_positive(self.point.observed_information).log_determinant
        information = Point(self.likelihood, position).observed_information
        nuisance = partition.log_determinant(
            information if curvature is None else information + curvature
        )
        return ratio + (full - nuisance) / 2

    def _at(self, position: Array) -> Units:
        return self._units._replace(eta=self.likelihood.units(position).eta)

    def _form(self, eta: Array, datum: PyTree, s: Array) -> Array:
        own, unit = datum
        if self._tangent:
            objective, (y, x) = self.likelihood.density.objective, unit
            return jax.jvp(lambda at: objective(eta, at, x), (y,), (own @ s,))[1]
        return jax.jvp(lambda truth: self._table.expected_loglik(eta, truth, unit), (own,), (s,))[1]


def nuisance_volume(
    likelihood: Likelihood, partition: Partition, find_maximum: Callable[[], Solution]
) -> tuple[Callable[[Array], Array | float], Array]:
    """log det ℓ_{λ;λ̂} as a function of the position, up to a constant; and a status."""
    if likelihood.density.canonical:  # it is constant, even where the estimate is infinite
        return lambda _: 0.0, require(True, Status.SINGULAR)
    maximum = find_maximum()
    space = SampleSpace(likelihood, maximum.position)
    rows = space.interest_rows(partition)
    status = first_failure(maximum.status, require(space.is_accurate, Status.BAD_MASS))
    return lambda position: space.log_determinant(position, partition, rows), status


def _direction(density: Density, eta: Array, y: Array, x: PyTree) -> Array:
    """∂y/∂η, at the observed response's own probability."""
    quantile = density.quantile
    assert quantile is not None
    if not jnp.issubdtype(y.dtype, jnp.floating):
        raise ValueError(
            "Tangent directions need a continuous response. For counts give `support`."
        )
    (fixed_eta, fixed_y, fixed_x), zero = frozen((eta, y, x)), jnp.zeros((), eta.dtype)

    def halve(step: Array, z: Array) -> Array:
        above = quantile(ndtr(z), fixed_eta, fixed_x) > fixed_y
        return z + jnp.where(above, -8, 8) * 0.5 ** (step + 1).astype(z.dtype)

    z = jax.lax.stop_gradient(jax.lax.fori_loop(jnp.int32(0), jnp.int32(30), halve, zero))
    for _ in range(2):  # these also carry the derivatives
        value, slope = jax.value_and_grad(lambda at: quantile(ndtr(at), eta, x))(z)
        z = jnp.clip(z + (y - value) / slope, -8, 8)
    return jax.grad(lambda at: quantile(ndtr(z), at, x))(eta)
