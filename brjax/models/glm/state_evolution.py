"""The constants that describe `MDYPL`'s estimate when the covariates are a share κ of the trials.

From Sterzinger and Kosmidis (2024). The true predictor U is normal with mean θ₀ and variance γ².
The leave-one-out predictor is W = ι + μ (U − θ₀) + √κ s G, for a standard normal G, and has the
variance ν². Given U, Y is Bernoulli. With Y* = α Y + (1 − α)/2, P solves P + b σ(P) = W + b Y*,
and R = Y* − σ(P). The equations are

    E[U R] = 0,   E[1 / (1 + b σ′(P))] = 1 − κ,   b² E[R²] = κ² s²,   E[R] = 0.

By Stein's lemma the first is μ = (b/κ) E[σ′(U) (R₁ − R₀)], where R_y is R at Y = y. That form still
holds at γ = 0. The solution is followed from there until it has the observed ν², which rises with γ
for a small κ and falls for a large one. If the observed ν² lies beyond that of γ = 0, γ is 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from brjax.numerics.implicit import close, differentiable_root, frozen
from brjax.numerics.linalg import invert

_NODES = np.linspace(-7.5, 7.5, 61)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
"""The trapezoid rule for a standard normal, which unlike Gauss's resolves a steep logistic."""
_STRENGTHS = np.array([0, 0.7, 1.3, 2, 2.8, 4, 6, 9, 14]) ** 2
"""The values of γ² along the way."""
_MAX_STEPS, _PROXIMAL_STEPS = 30, 20


class Sample(NamedTuple):
    """What the equations take from the data."""

    kappa: Array
    alpha: Array
    nu_squared: Array
    iota: Array
    has_intercept: Array


class Constants(NamedTuple):
    """The equations' solution."""

    mu: Array
    b: Array
    s: Array
    intercept: Array


class _Gap(NamedTuple):
    residual: Array
    extras: None = None


class _Path(NamedTuple):
    place: Array
    last: Array
    unknowns: Array
    """log μ, log b, log s, θ₀ and γ², at this place and the one before."""
    at_zero: Array


def solve(sample: Sample) -> tuple[Constants, Array]:
    """The constants, and whether they were found."""
    dtype, fixed = sample.kappa.dtype, frozen(sample)
    strengths = jnp.asarray(_STRENGTHS, dtype)

    def excess(unknowns: Array) -> Array:
        return sum(_variances(unknowns, fixed.kappa)) - fixed.nu_squared

    def has_crossed(path: _Path) -> Array:
        return (path.place > 1) & (excess(path.last) * excess(path.unknowns) <= 0)

    def advance(path: _Path) -> _Path:
        strength = strengths[path.place]
        found, _ = _newton(path.unknowns.at[4].set(strength), fixed, strength, 1e-3)
        at_zero = jnp.where(path.place == 0, found, path.at_zero)
        return _Path(path.place + 1, path.unknowns, found, at_zero)

    # Near the solution without any signal, were the likelihood quadratic.
    spread = 1 / (1 - fixed.kappa)
    start = jnp.log(jnp.stack([fixed.alpha, 4 * fixed.kappa * spread, 2 * fixed.alpha * spread]))
    start = jnp.append(start, jnp.stack([fixed.iota, strengths[0]]))
    path = jax.lax.while_loop(
        lambda path: (path.place < len(strengths)) & ~has_crossed(path),
        advance,
        _Path(jnp.zeros((), jnp.int32), start, start, start),
    )
    before, after, crosses = excess(path.last), excess(path.unknowns), has_crossed(path)
    between = path.last + before / (before - after) * (path.unknowns - path.last)
    strength = jnp.where(crosses, jnp.nan, strengths[0])
    start, tolerance = (
        jnp.where(crosses, between, path.at_zero),
        1e-10 if dtype == jnp.float64 else 1e-4,
    )
    root, is_found = _newton(start, fixed, strength, tolerance)
    equation = close(lambda at, _: _Gap(_gap(at, sample, strength)), root, None)
    root, _ = differentiable_root(equation, None, root, None)
    is_found &= crosses | (abs(excess(path.at_zero)) < abs(after))
    return Constants(*jnp.exp(root[:3]), root[3]), is_found  # type: ignore[call-arg]


def _newton(start: Array, sample: Sample, strength: Array, tolerance: float) -> tuple[Array, Array]:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unknowns, _, steps = state
        slopes, gap = jax.jacfwd(lambda at: (_gap(at, sample, strength),) * 2, has_aux=True)(
            unknowns
        )
        step = -invert(slopes) @ gap
        return unknowns + step / jnp.maximum(2 * abs(step[:4]).max(), 1), abs(gap).max(), steps + 1

    state = start, jnp.ones((), start.dtype), jnp.zeros((), jnp.int32)
    root, gap, _ = jax.lax.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < _MAX_STEPS), advance, state
    )
    return root, gap <= tolerance


def _variances(unknowns: Array, kappa: Array) -> tuple[Array, Array]:
    """Those of W's signal and of its noise."""
    strength = jnp.maximum(unknowns[4], 1e-12)
    return jnp.exp(2 * unknowns[0]) * strength, kappa * jnp.exp(2 * unknowns[2])


def _gap(unknowns: Array, sample: Sample, strength: Array) -> Array:
    """The equations. The last sets γ² to `strength`, or if that is NaN matches ν²."""
    (mu, b, _), intercept, (kappa, alpha, *_) = jnp.exp(unknowns[:3]), unknowns[3], sample
    z, weights = _NODES.astype(mu.dtype), _WEIGHTS.astype(mu.dtype)
    signal, noise = _variances(unknowns, kappa)
    total = signal + noise
    # Axes: the nodes of W, and those of U given W.
    given_w = intercept + signal / jnp.sqrt(total) / mu * z[:, None]
    probabilities = sigmoid(given_w + jnp.sqrt(signal * noise / total) / mu * z)
    success, slope = probabilities @ weights, probabilities * (1 - probabilities) @ weights
    # Axes: Y, and the nodes of W.
    shrunk = jnp.stack([1 - alpha, 1 + alpha])[:, None] / 2
    fitted = sigmoid(_proximal(sample.iota + jnp.sqrt(total) * z + b * shrunk, b))
    masses, residuals = jnp.stack([1 - success, success]) * weights, shrunk - fitted
    response = (slope * (residuals[1] - residuals[0])) @ weights
    targets = [
        b / kappa * response,
        b * kappa / (1 - jnp.sum(masses / (1 + b * fitted * (1 - fitted)))),
        b / kappa * jnp.sqrt(jnp.sum(masses * residuals**2)),
    ]
    shift = jnp.where(sample.has_intercept, -jnp.sum(masses * residuals) / response, -intercept)
    last = jnp.where(
        jnp.isnan(strength), jnp.log(sample.nu_squared / total), strength - unknowns[4]
    )
    return jnp.append(jnp.log(jnp.stack(targets)) - unknowns[:3], jnp.stack([shift, last]))


def _proximal(values: Array, b: Array) -> Array:
    """The roots of P + b σ(P) = value. From the inflection at 0, Newton never overshoots."""

    def excess(root: Array) -> Array:
        return root + b * sigmoid(root) - values

    def by_newton(excess: Callable[[Array], Array], start: Array) -> Array:
        def step(_: int, root: Array) -> Array:
            return root - jnp.divide(*jax.jvp(excess, (root,), (jnp.ones_like(root),)))

        return jax.lax.fori_loop(0, _PROXIMAL_STEPS, step, start)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        return change / linear(jnp.ones_like(change))

    return jax.lax.custom_root(excess, jnp.zeros_like(values), by_newton, divide)
