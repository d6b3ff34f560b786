"""K(η, η₀), the expected log-likelihood, from which every expected quantity follows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr

from brjax.core.density import Density
from brjax.numerics import quadrature, trees

_CONTINUOUS_NODES = 160
_COUNT_NODES = 384
_QUANTILE_NODES = 256
_DRAWS = 2048
_TABULATED_PREDICTORS = 4


class Rule(NamedTuple):
    """Responses yⱼ with weights wⱼ such that E f(y) = Σ wⱼ exp ℓ(yⱼ) f(yⱼ)."""

    points: Any
    log_weights: Array
    mass_error: Array
    derivatives: dict[tuple[int, int], Array] | None = None
    """K's, by their orders in η and in η₀, if they have been tabulated."""


def is_monte_carlo(density: Density) -> bool:
    return not density.has_exact_expectations and density.simulate is not None


def rule_size(density: Density) -> int:
    """The number of points in each unit's rule."""
    if density.expected_loglik is not None or not (density.can_draw or density.rule):
        return 1
    if isinstance(density.support, tuple):
        return len(density.support)
    if density.nodes is not None:
        return density.nodes
    if density.support is not None:
        return _COUNT_NODES if density.support == "counts" else _CONTINUOUS_NODES
    return _DRAWS if density.quantile is None else _QUANTILE_NODES


def make_rule(density: Density, eta: Array, y: Any, x: Any, key: Array) -> Rule:
    """A unit's rule at η. It is held fixed under differentiation."""
    eta, y, x = jax.lax.stop_gradient((eta, y, x))
    count = rule_size(density)

    def heights(points: Any) -> Array:
        return jax.vmap(lambda point: density.log_density(eta, point, x))(points)

    if density.rule is not None:
        points, log_weights = density.rule(eta, x)
    elif isinstance(density.support, tuple):
        points, log_weights = finite_support(density, y), jnp.zeros(count, eta.dtype)
    elif density.support == "counts":
        extent = density.extent(eta, x, y)
        points, log_weights = quadrature.lattice_rule(extent.lower, extent.upper, count)
        points = points.astype(y.dtype)
    elif density.support is not None:
        z, log_weights = quadrature.real_rule(density.extent(eta, x, y), count)
        points, slopes = jax.jvp(density.from_line, (z,), (jnp.ones_like(z),))
        log_weights += jnp.log(slopes)
    elif density.quantile is not None:
        quantile = density.quantile
        scores = np.linspace(-1, 1, count) * (8 if eta.dtype == jnp.float64 else 5.2)
        points = jax.vmap(lambda u: quantile(u, eta, x))(ndtr(scores.astype(eta.dtype)))
        points, log_weights = _quantile_rule(points, scores, heights, eta.dtype)
    elif density.simulate is not None:
        simulate = density.simulate
        points = jax.vmap(lambda k: simulate(k, eta, x))(jax.random.split(key, count))
        log_weights = -heights(points)
    else:
        raise ValueError(
            "This method takes expectations under the model. "
            "Give `Model` one of `support`, `quantile`, `simulate` or `expected_loglik`."
        )

    terms = log_weights + heights(points)
    terms = jnp.where(jnp.isfinite(terms), terms, -jnp.inf)
    # Points without mass move to a safe place, or their derivatives would be NaN.
    usable = terms > terms.max() + np.log(jnp.finfo(eta.dtype).tiny) / 2
    points = trees.select(usable, points, trees.take(points, jnp.argmax(terms)))
    checked = density.support is not None or density.rule is not None
    error = jnp.abs(logsumexp(terms)) if checked else jnp.zeros((), eta.dtype)
    return jax.lax.stop_gradient(Rule(points, jnp.where(usable, log_weights, -jnp.inf), error))


def _quantile_rule(points: Array, z: np.ndarray, heights: Any, dtype: Any) -> tuple[Array, Array]:
    """The trapezoid rule in normal scores, or a sum over the lattice if responses are counts."""
    finite = jnp.isfinite(points)
    ends = [jnp.where(finite, sign * points, jnp.inf).min().astype(dtype) for sign in (1, -1)]
    lattice, lattice_weights = quadrature.lattice_rule(ends[0], -ends[1], len(z))
    whole = jnp.all(~finite | (points == jnp.round(points))) & (ends[0] + 0.5 > ends[0])
    log_weights = jnp.asarray(-(z**2) / 2, dtype) - heights(points)
    return (
        jnp.where(whole, lattice.astype(points.dtype), points),
        jnp.where(whole, lattice_weights, log_weights),
    )


def finite_support(density: Density, like: Array | None) -> Array:
    """The listed responses, in the type of an observed one if that can hold them."""
    values = np.asarray(density.support)
    holds = like is not None and (
        trees.is_float(like) or np.all(values.astype(like.dtype) == values)
    )
    return jnp.asarray(values, like.dtype if like is not None and holds else None)


def expected_loglik(density: Density, eta: Array, eta0: Array, x: Any, rule: Rule | None) -> Array:
    if rule is None:
        assert density.expected_loglik is not None
        return density.expected_loglik(eta, eta0, x)
    heights = jax.vmap(density.log_density, (None, 0, None))
    terms = rule.log_weights + heights(eta0, rule.points, x)
    # Normalising makes Monte Carlo informations definite, and steers well far from the root.
    mass = jnp.exp(terms - jax.lax.stop_gradient(terms.max()))
    return jnp.sum(mass * heights(eta, rule.points, x)) / jnp.sum(mass)


def tabulate(density: Density, eta: Array, x: Any, rule: Rule) -> Rule:
    """With few predictors, one Hessian at each point gives all of K's derivatives at η₀ = η."""
    if len(eta) > _TABULATED_PREDICTORS or len(rule.log_weights) <= 2 * len(eta):
        return rule

    def heights(at: Array) -> tuple[Array, Array]:
        return (jax.vmap(density.log_density, (None, 0, None))(at, rule.points, x),) * 2

    def along_axes(function: Callable[[Array], Any], at: Array) -> tuple[Array, Any]:
        axes = np.eye(len(at), dtype=at.dtype)
        _, slopes, lower = jax.vmap(
            lambda axis: jax.jvp(function, (at,), (axis,), has_aux=True), out_axes=(None, 0, None)
        )(axes)
        return slopes, (slopes, lower)

    hessians, (_, (scores, values)) = along_axes(partial(along_axes, heights), eta)
    mass = jax.nn.softmax(rule.log_weights + values)
    mean = jnp.sum(mass * scores, -1)
    centred = scores - mean[:, None]
    weighted = mass * centred
    mixed = jnp.sum(hessians[:, :, None] * weighted, -1)
    cubes = jnp.sum((centred[:, None] * centred)[:, :, None] * weighted, -1)
    derivatives = {
        (1, 0): mean,
        (1, 1): jnp.sum(centred[:, None] * weighted, -1),
        (2, 1): mixed,
        (1, 2): cubes + mixed.transpose(2, 0, 1),
    }
    return rule._replace(derivatives=derivatives)


def mass_tolerance(dtype: Any) -> float:
    return 1e-6 if dtype == jnp.float64 else 2e-3
