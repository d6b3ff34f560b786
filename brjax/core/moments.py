"""K's derivatives for one unit, from ℓ and its first two derivatives at the points of a rule."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.rules import Points
from brjax.numerics import trees

Height = Callable[[Array, Any], Array]
"""`(η, response) -> ℓ`."""
Expansion = tuple[Array, Any, Any]
"""ℓ; its first derivatives, by index; and its second, by sorted pairs of indices."""


def expand_by_entries(function: Callable[[Array], Array], eta: Array, order: int) -> Expansion:
    """Each entry apart, so that a sum over many points is one loop without temporary arrays."""
    axes, slopes, curvatures = np.eye(len(eta), dtype=eta.dtype), {}, {}
    for a, axis in enumerate(axes):

        def first(at: Array, axis: Any = axis) -> tuple[Array, Array]:
            return jax.jvp(function, (at,), (axis,))

        if order < 3:
            value, slopes[a] = first(eta)
        for b in range(a, len(eta) if order == 3 else 0):
            (value, slopes[a]), (_, curvatures[a, b]) = jax.jvp(first, (eta,), (axes[b],))
    return value, slopes, curvatures


def expand_at_once(function: Callable[[Array], Array], eta: Array, order: int) -> Expansion:
    """For a function that is costly to trace. Derivatives have the first axes."""

    def along_axes(inner: Callable[[Array], Any], at: Array) -> tuple[Array, Any]:
        return jax.vmap(
            lambda axis: jax.jvp(inner, (at,), (axis,), has_aux=True)[1:], out_axes=(0, None)
        )(np.eye(len(at), dtype=at.dtype))

    def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, value = along_axes(lambda at: (function(at),) * 2, at)
        return slopes, (value, slopes)

    curvatures, (value, slopes) = along_axes(first, eta) if order == 3 else (None, first(eta)[1])
    return value, slopes, curvatures


class Moments(NamedTuple):
    """Weighted sums over a rule's points. Keys are sorted indices of the predictors."""

    scores: dict[tuple[int, ...], Array]
    """Of the products of up to three scores. The empty product gives the mass."""
    curvatures: dict[tuple[int, ...], Array]
    """Of ℓ_ab, and under (a, b, t) of ℓ_ab ℓ_t."""
    outermost: list[Array]
    alternating: list[Array]
    """The checks of `Points`, on each score's highest power."""

    def extended(self, further: "Moments") -> "Moments":
        return jax.tree.map(jnp.add, self, further)._replace(outermost=further.outermost)

    @property
    def error(self) -> Array:
        """For a density of mass 1, on the scale of `mass_tolerance`."""
        return jnp.maximum(abs(self.scores[()] - 1), self.error_of_terms)

    @property
    def error_of_terms(self) -> Array:
        """A hundredth of the relative error that the checks show in the highest moments."""
        mass, errors = self.scores[()], []
        for a, (ends, halved) in enumerate(zip(self.outermost, self.alternating, strict=True)):
            size = self.scores[a, a]
            if (a, a, a) in self.scores:
                size = size * jnp.sqrt(size / mass) + abs(self.scores[a, a, a])
            # Halving the spacing of the trapezoid rule squares its error.
            errors.append(jnp.where(size == 0, 0, ends / size + (halved / size) ** 2))
        return sum(errors[1:], errors[0]) / 100

    def derivatives(self) -> dict[tuple[int, int], dict[tuple[int, ...], Array]]:
        """K's at η₀ = η, by their orders in η and η₀, with the weights scaled to sum to 1.

        That makes Monte Carlo informations definite, and gives good steps far from the root.
        """
        raw, mixed = jax.tree.map(lambda total: total / self.scores[()], self[:2])
        axes, mean = range(len(self.outermost)), lambda *index: raw[tuple(sorted(index))]
        found: Any = {
            (1, 0): {(a,): mean(a) for a in axes},
            (1, 1): {(a, b): mean(a, b) - mean(a) * mean(b) for a, b in product(axes, axes)},
        }
        if not mixed:
            return found
        found[2, 1], found[1, 2], cubes = {}, {}, dict[Any, Array]()
        for a, b, c in combinations_with_replacement(axes, 3):
            lower = mean(a) * found[1, 1][b, c] + mean(b) * found[1, 1][a, c] + mean(c) * mean(a, b)
            cubes[a, b, c] = mean(a, b, c) - lower
        for (a, b), t in product(combinations_with_replacement(axes, 2), axes):
            covariance = mixed[a, b, t] - mixed[a, b] * mean(t)
            found[2, 1][a, b, t] = found[2, 1][b, a, t] = covariance
            total = covariance + cubes[tuple(sorted((a, b, t)))]
            found[1, 2][t, a, b] = found[1, 2][t, b, a] = total
        return found


def moments_over(
    points: Points, expand: Callable[[Any], Expansion], size: int, order: int, total: Callable
) -> Moments:
    """`expand(response)` is in `size` predictors, and `total` sums a list of arrays."""
    heights, slopes, curvatures = jax.vmap(expand, out_axes=-1)(points.responses)
    # Far in the tails the derivatives overflow before the mass vanishes.
    usable = _has_mass(points.log_weights + heights)
    scores: Any = {(): jnp.where(usable, jnp.exp(points.log_weights + heights), 0)}
    slopes = [jnp.where(usable, slopes[a], 0) for a in range(size)]
    for count in range(1, order + 1):
        for index in combinations_with_replacement(range(size), count):
            scores[index] = scores[index[:-1]] * slopes[index[-1]]
    mixed: Any = {}
    for pair in combinations_with_replacement(range(size), 2) if order == 3 else ():
        curvature = jnp.where(usable, curvatures[pair], 0)
        mixed[pair] = scores[()] * curvature
        mixed |= {(*pair, t): scores[t,] * curvature for t in range(size)}
    highest = [scores[(a,) * order] for a in range(size)]
    outermost, alternating = (jnp.asarray(check, heights.dtype) for check in points[2:])
    checks = [abs(term) * outermost for term in highest], [term * alternating for term in highest]
    terms, layout = jax.tree.flatten(Moments(scores, mixed, *checks))
    return jax.tree.unflatten(layout, total(terms))


def in_one_pass(terms: list[Array]) -> list[Array]:
    """Sums that XLA makes one loop, with all that leads to them. Not for differentiating."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))


def separately(terms: list[Array]) -> list[Array]:
    return [term.sum() for term in terms]


def for_differentiation(points: Points, height: Height, eta: Array) -> Points:
    """Fixed points, with those that have no mass moved to where the derivatives are not NaN."""
    terms = points.log_weights + jax.vmap(height, (None, 0))(eta, points.responses)
    usable = _has_mass(terms)
    safe = trees.take(points.responses, jnp.argmax(jnp.where(usable, terms, -jnp.inf)))
    responses = trees.select(usable, points.responses, safe)
    log_weights = jnp.where(usable, points.log_weights, -jnp.inf)
    return jax.lax.stop_gradient(points._replace(responses=responses, log_weights=log_weights))


def expected_loglik(heights: Array, true_heights: Array, log_weights: Array) -> Array:
    """K, from ℓ at η and at η₀ along the first axis."""
    return jnp.sum(jax.nn.softmax(log_weights + true_heights, 0) * heights, 0)


def _has_mass(log_mass: Array) -> Array:
    return (log_mass > np.log(jnp.finfo(log_mass.dtype).tiny) / 2) & (log_mass < jnp.inf)
