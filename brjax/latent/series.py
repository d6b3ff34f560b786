"""A stationary AR(1) process, ψ = (ρ, its variance), by Kalman's filter or on a grid."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.likelihood import Completion
from brjax.latent.marginal import Marginal, Structure, floored_root, variance_floor
from brjax.numerics.types import AnyArray, PyTree

_SWEEPS = 4


class Series(Structure):
    """The series lie end to end in order of time, with no correlation across the joins."""

    codes: AnyArray
    gaps: Any
    """The distinct times since the row before, with 0 for the start of a series."""
    gap_of: Any
    bits: int = eqx.field(static=True)

    @classmethod
    def of(cls, times: ArrayLike, series: ArrayLike | None) -> "Series":
        times = np.asarray(times)
        series = np.zeros(times.shape, int) if series is None else np.asarray(series)
        if times.ndim != 1 or series.shape != times.shape or times.dtype.kind not in "iuf":
            raise ValueError("`times` must be a vector of numbers, and `series` as long.")
        if np.any(series != series) or not np.all(np.isfinite(times)):
            raise ValueError("`times` and `series` must have no missing or infinite values.")
        labels, codes = np.unique(series, return_inverse=True)
        order = np.lexsort((times, codes))
        joins = np.diff(codes[order], prepend=-1) > 0
        steps = np.where(joins, 0, np.append(0, np.diff(times[order])))
        if np.any(abs(steps - np.round(steps)) > 1e-9):
            raise ValueError("Times must be whole numbers of steps apart. Divide them by the step.")
        steps = np.round(steps).astype(np.int64)
        for row in order[~joins & (steps == 0)][:1]:
            where = f" in series {labels[codes[row]].item()!r}" if len(labels) > 1 else ""
            raise ValueError(
                f"The time {times[row]:g} is duplicated{where}. A series has one row for each time."
            )
        if not steps.any() or steps.max() >= 2**31:
            raise ValueError("A series needs several rows, less than 2³¹ steps of time apart.")
        if (common := np.gcd.reduce(steps)) > 1:
            raise ValueError(
                f"All times are multiples of {common} apart, but ρ is the correlation at a "
                f"distance of 1. Divide the times by {common}."
            )
        gaps, gap_of = np.unique(steps, return_inverse=True)
        bits = int(gaps[-1]).bit_length()
        return cls(
            order=order.astype(np.int32),
            present=np.ones(len(order)),
            sets=len(labels),
            codes=codes[order].astype(np.int32),
            gaps=gaps.astype(np.int32),
            gap_of=gap_of.astype(np.int32),
            bits=bits,
        )

    def total(self, values: Array) -> Array:
        if self.sets == 1:
            return values.sum(-1, keepdims=True)
        return jax.ops.segment_sum(values.T, self.codes, self.sets, indices_are_sorted=True).T

    def spread(self, values: Array) -> Array:
        return jnp.broadcast_to(values, self.codes.shape) if self.sets == 1 else values[self.codes]

    def powers(self, rho: Array) -> Array:
        """ρ to each gap, by squaring, which is smooth at ρ = 0. NaN unless |ρ| < 1."""
        powers, square = (self.gaps > 0) * jnp.where(abs(rho) < 1, 1, jnp.nan), rho
        for bit in range(self.bits):
            powers = powers * jnp.where((self.gaps >> bit) & 1, square, 1)
            square = square**2
        return powers

    def transitions(self, psi: Array) -> tuple[Array, Array]:
        """Each row's correlation with the one before, and its variance given that one."""
        correlations = self.powers(psi[0])[self.gap_of]
        return correlations, psi[1] * (1 - correlations**2)

    def draw(self, key: Array, psi: Array) -> Array:
        correlations, _ = self.transitions(psi)
        shocks = jnp.sqrt(1 - correlations**2) * jax.random.normal(key, self.codes.shape, psi.dtype)
        return jnp.sqrt(jnp.maximum(psi[1], 0)) * _recur(correlations, shocks)

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        return self.total(jnp.log1p(self._predicted(psi, weights) * weights))

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        correlations = self.transitions(psi)[0]
        predicted = self._predicted(psi, weights)
        kept = 1 / (1 + predicted * weights)
        filtered = _recur(correlations * kept, predicted * kept * right)
        means = correlations * jnp.roll(filtered, 1)
        later = _recur(jnp.roll(correlations, -1) * kept, kept * (right - weights * means), True)
        return means + predicted * later

    def mixed_products(
        self, psi: Array, other: Array, weights: Array, design: Array
    ) -> tuple[Array, Array]:
        """log det(I + DW) and Xᵀ(W⁻¹ + D)⁻¹X for D = D(ψ) + D(other), by a two-state filter."""

        def step(
            state: tuple[Array, Array], row: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], PyTree]:
            (last_means, last_cov), (correlations, variances, weight, x) = state, row
            means = correlations[:, None] * last_means
            cov = correlations[:, None] * correlations * last_cov + jnp.diag(variances)
            growth, gain, error = 1 + weight * cov.sum(), cov.sum(1), x - means.sum(0)
            weight /= growth
            state = means + weight * gain[:, None] * error, cov - weight * gain[:, None] * gain
            return state, (jnp.log(growth), weight, error)

        both = jax.vmap(self.transitions, out_axes=1)(jnp.stack([psi, other]))
        start = jnp.zeros((2, design.shape[1]), psi.dtype), jnp.zeros((2, 2), psi.dtype)
        _, (logs, shares, errors) = jax.lax.scan(step, start, (*both, weights, design))
        return logs.sum(), (errors.T * shares) @ errors

    def _predicted(self, psi: Array, weights: Array) -> Array:
        """Each effect's variance given the rows before it."""

        def step(filtered: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            squared_correlation, innovation_variance, weight = row
            predicted = squared_correlation * filtered + innovation_variance
            return predicted / (1 + predicted * weight), predicted

        correlations, variances = self.transitions(psi)
        rows = correlations**2, variances, weights
        return jax.lax.scan(step, jnp.zeros((), psi.dtype), rows)[1]


def _recur(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """xₜ = factorsₜ xₜ₋₁ + termsₜ."""

    def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * last + row[1],) * 2

    return jax.lax.scan(step, jnp.zeros((), terms.dtype), (factors, terms), reverse=reverse)[1]


class GridMarginal(Marginal):
    """The likelihood of a series, by filtering on `nodes` equally spaced values of the process."""

    structure: Series

    def by_set(self, position: Array, y: Array, mode: Array) -> Array:
        series, (rho, variance) = self.structure, position[self.first :]
        # A finer grid also reaches further, so that doubling it checks both.
        z = (np.linspace(-7, 7, self.nodes) * (self.nodes / 64) ** 0.2).astype(position.dtype)
        correlations = series.powers(rho)[:, None, None]
        moves = jax.nn.softmax(
            -((z - correlations * z[:, None]) ** 2) / (2 * (1 - correlations**2))
        )
        effects = floored_root(variance, variance_floor(position) / 100) * z[:, None]
        heights = self.rows(self.predictors(position, effects), y).T
        peaks = jax.lax.stop_gradient(heights.max(1))
        joined = len(series.gaps) == 2

        def step(mass: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, likelihood = row
            # Without gaps there is one matrix, and its derivative is summed without a scatter.
            ahead = (
                jnp.where(gap == 0, moves[0, 0], mass @ moves[1]) if joined else mass @ moves[gap]
            )
            mass = ahead * likelihood
            return mass / mass.sum(), mass.sum()

        rows = (series.gap_of, jnp.exp(heights - peaks[:, None]))
        return series.total(jnp.log(jax.lax.scan(step, moves[0, 0], rows)[1]) + peaks)


def complete_series(marginal: Marginal, y: Array) -> Completion:
    """Single-site Metropolis steps, each proposing from the prior given both neighbours."""
    series = marginal.structure
    assert isinstance(series, Series)

    def conditional(position: Array, effects: Array) -> Array:
        return marginal.rows(marginal.predictors(position, effects), y)

    def loglik(position: Array, effects: Array) -> Array:
        correlations, variances = series.transitions(position[marginal.first :])
        shocks = effects - correlations * jnp.roll(effects, 1)
        prior = -(jnp.log(variances) + shocks**2 / variances) / 2
        return jnp.sum(conditional(position, effects) + prior)

    def sampler(position: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        correlations, variances = series.transitions(position[marginal.first :])
        before = correlations / variances
        after = jnp.roll(before, -1)
        spread = 1 / (1 / variances + jnp.roll(correlations, -1) * after)
        parity = np.arange(len(y)) % 2

        # Sites of one parity are independent given the others.
        def sweep(effects: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
            here, taken = conditional(position, effects), jnp.zeros((), effects.dtype)
            for side in (0, 1):
                centre = spread * (before * jnp.roll(effects, 1) + after * jnp.roll(effects, -1))
                proposed = centre + jnp.sqrt(spread) * noise[0]
                accepted = (parity == side) & (conditional(position, proposed) - here > -noise[1])
                effects = jnp.where(accepted, proposed, effects)
                taken += accepted.mean(dtype=effects.dtype)
            return effects, taken

        def step(key: Array, effects: Array) -> tuple[Array, Array]:
            keys, shape = jax.random.split(key), (_SWEEPS, len(y))
            normals = jax.random.normal(keys[0], shape, jnp.float32).astype(y.dtype)
            thresholds = jax.random.exponential(keys[1], shape, jnp.float32).astype(y.dtype)
            effects, rates = jax.lax.scan(sweep, effects, (normals, thresholds))
            return effects, rates.mean()

        return step

    return Completion(loglik, lambda position: marginal.find_mode(position, y), sampler)
