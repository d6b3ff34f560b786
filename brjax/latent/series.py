"""A stationary AR(1) process, ψ = (ρ, its variance), by Kalman's filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.likelihood import Completion
from brjax.latent.marginal import Marginal, Normal, Structure
from brjax.numerics.types import AnyArray, PyTree

_SWEEPS = 4


class Chain(NamedTuple):
    """A normal Markov chain, with an entry for each row."""

    variances: Array
    correlations: Array
    """With the row after."""
    unexplained: Array
    """1 − correlations², without the loss of digits near a correlation of 1."""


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

    def by_level(self, values: Array) -> Array:
        if self.sets == 1:
            return values.sum(-1, keepdims=True)
        return jax.ops.segment_sum(values.T, self.codes, self.sets, indices_are_sorted=True).T

    def spread(self, values: Array) -> Array:
        if values.shape[-1] == 1:
            return jnp.broadcast_to(values, (*values.shape[:-1], len(self.codes)))
        return values[..., self.codes]

    def powers(self, rho: Array, gaps: Array) -> Array:
        """Return ρ to each gap, by squaring, which is smooth at ρ = 0. It is NaN unless |ρ| < 1."""
        powers, square = (gaps > 0) * jnp.where(abs(rho) < 1, 1, jnp.nan), rho
        for bit in range(self.bits):
            powers = powers * jnp.where((gaps >> bit) & 1, square, 1)
            square = square**2
        return powers

    def transitions(self, psi: Array) -> tuple[Array, Array]:
        """Return each row's correlation with the one before, and its variance given that one."""
        rho, variance = self.spread(psi.T)
        correlations = self.powers(rho, self.gaps[self.gap_of])
        return correlations, variance * (1 - correlations**2)

    def draw(self, key: Array, psi: Array) -> Array:
        correlations, _ = self.transitions(psi)
        shocks = jnp.sqrt(1 - correlations**2) * jax.random.normal(key, self.codes.shape, psi.dtype)
        return jnp.sqrt(jnp.maximum(psi[0, 1], 0)) * _recur(correlations, shocks)

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        return self.smooth(psi, weights, jnp.zeros_like(weights[0])).log_determinant

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        return self.smooth(psi, weights, right).mean

    def smooth(self, psi: Array, weights: Array, right: Array) -> Normal:
        """Run Kalman's filter forwards, and Rauch, Tung and Striebel's smoother back.

        Variances are in units of the process's own, and so are still defined where that is zero.
        """
        correlations, variance = self.transitions(psi)[0], self.spread(psi[:, 1])
        weights, right = variance * weights[0, 0], variance * right[0]

        def ahead(last: Array, correlation: Array) -> Array:
            return correlation**2 * last + (1 - correlation**2)

        def step(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            correlation, weight, pull = row
            predicted = ahead(last[1], correlation)
            kept = 1 / (1 + predicted * weight)
            return ((kept * (correlation * last[0] + predicted * pull), kept * predicted),) * 2

        start = (jnp.zeros((), weights.dtype),) * 2
        means, filtered = jax.lax.scan(step, start, (correlations, weights, right))[1]
        onward = jnp.roll(correlations, -1)
        predicted = ahead(filtered, onward)
        # The regression of each value on the next: its slope, and the variance that it leaves.
        slopes, left = filtered * onward / predicted, filtered * (1 - onward**2) / predicted
        means, variances = _recur((slopes, slopes**2), (means * (1 - slopes * onward), left), True)
        linked = slopes * jnp.sqrt(jnp.roll(variances, -1) / variances)
        logs = jnp.log1p(jnp.roll(predicted, 1) * weights)
        return Normal(means[None], self.total(logs), Chain(variances, linked, left / variances))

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

        both = jax.vmap(self.transitions, out_axes=1)(jnp.stack([psi, other])[:, None])
        start = jnp.zeros((2, design.shape[1]), psi.dtype), jnp.zeros((2, 2), psi.dtype)
        _, (logs, shares, errors) = jax.lax.scan(step, start, (*both, weights, design))
        return logs.sum(), (errors.T * shares) @ errors


def _recur(factors: PyTree, terms: PyTree, reverse: bool = False) -> PyTree:
    """Return xₜ = factorsₜ xₜ₋₁ + termsₜ, for each pair of leaves."""

    def step(last: PyTree, row: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return (jax.tree.map(lambda x, factor, term: factor * x + term, last, *row),) * 2

    start = jax.tree.map(lambda term: jnp.zeros((), term.dtype), terms)
    return jax.lax.scan(step, start, (factors, terms), reverse=reverse)[1]


def complete_series(series: Series, marginal_at: Callable[[Array], Marginal]) -> Completion:
    """Return single-site Metropolis steps, each proposing from the prior given both neighbours."""

    def conditional(position: Array, effects: Array) -> Array:
        marginal = marginal_at(position)
        return marginal.heights(marginal.offset + effects)

    def loglik(position: Array, effects: Array) -> Array:
        correlations, variances = series.transitions(marginal_at(position).psi)
        shocks = effects - correlations * jnp.roll(effects, 1)
        prior = -(jnp.log(variances) + shocks**2 / variances) / 2
        return jnp.sum(conditional(position, effects) + prior)

    def sampler(position: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        correlations, variances = series.transitions(marginal_at(position).psi)
        before = correlations / variances
        after = jnp.roll(before, -1)
        spread = 1 / (1 / variances + jnp.roll(correlations, -1) * after)
        parity = np.arange(len(spread)) % 2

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
            keys, shape = jax.random.split(key), (_SWEEPS, len(effects))
            normals = jax.random.normal(keys[0], shape, jnp.float32).astype(effects.dtype)
            thresholds = jax.random.exponential(keys[1], shape, jnp.float32).astype(effects.dtype)
            effects, rates = jax.lax.scan(sweep, effects, (normals, thresholds))
            return effects, rates.mean()

        return step

    return Completion(loglik, lambda position: marginal_at(position).find_mode()[0], sampler)
