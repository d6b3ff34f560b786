"""K's derivatives for one unit, from ℓ and its first two derivatives at the points of a rule."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from brjax.numerics import trees
from brjax.numerics.linalg import sums_in_one_loop
from brjax.numerics.partials import partials
from brjax.numerics.types import Eta, PyTree

_UNROLLED = 4
Index = tuple[int, ...]
Derivatives = dict[tuple[int, int], Array]
"""Of K, by their orders in η and η₀."""

Height = Callable[[Array, PyTree], Array]
"""`(η, response) -> ℓ`."""
Expansion = tuple[Array, Any, Any]
"""ℓ; its first derivatives, by index; and its second, by sorted pairs of indices."""


def mass_tolerance(dtype: DTypeLike) -> float:
    """In float64 it must admit JAX's beta function, whose logarithm is off by up to 1.2e-6."""
    return 2e-6 if dtype == jnp.float64 else 2e-3


def relative_tolerance(dtype: DTypeLike) -> float:
    """Of a unit's highest moments. An estimate's error is about this times its bias."""
    return 1e-4 if dtype == jnp.float64 else 1e-2


class Points(NamedTuple):
    """Responses yⱼ with weights wⱼ such that E f(y) = Σ wⱼ exp ℓ(yⱼ) f(yⱼ)."""

    responses: PyTree
    log_weights: Float[Array, "points"]
    outermost: PyTree = None
    """Weights for the last points in each tail, whose terms must be negligible."""
    waves: tuple[np.ndarray, np.ndarray] | None = None
    """A cosine and a sine along a trapezoid rule. They give the error with half the points."""


def expand_by_entries(function: Callable[[Eta], Array], eta: Array, order: int) -> Expansion:
    """For a function that takes η as a tuple."""
    found = partials(function, tuple(eta), order - 1)
    return found[()], [found[a,] for a in range(len(eta))], found


def expand_at_once(function: Callable[[Array], Array], eta: Array, order: int) -> Expansion:
    """For a function that is costly to trace. Derivatives have the first axes."""

    def along_axes(inner: Callable[[Array], PyTree], at: Array) -> tuple[Array, PyTree]:
        return jax.vmap(
            lambda axis: jax.jvp(inner, (at,), (axis,), has_aux=True)[1:], out_axes=(0, None)
        )(np.eye(len(at), dtype=at.dtype))

    def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, value = along_axes(lambda at: (function(at),) * 2, at)
        return slopes, (value, slopes)

    curvatures, (value, slopes) = along_axes(first, eta) if order == 3 else (None, first(eta)[1])
    return value, slopes, curvatures


class WeightedSums(NamedTuple):
    """Weighted sums over a rule's points. Keys are sorted indices of the predictors."""

    scores: dict[tuple[int, ...], Array]
    """Of the products of up to three scores. The empty product gives the mass."""
    curvatures: dict[tuple[int, ...], Array]
    """Of ℓ_ab, and under (a, b, t) of ℓ_ab ℓ_t."""
    outermost: PyTree
    waves: PyTree
    """The checks of `Points`, on each score's highest power."""

    def extended(self, further: "WeightedSums") -> "WeightedSums":
        return jax.tree.map(jnp.add, self, further)._replace(outermost=further.outermost)

    def interleaved(self, other: "WeightedSums") -> "WeightedSums":
        """The trapezoid rule with the points of both."""
        order = max(map(len, self.scores))
        highest = [(a,) * order for a in range(len(self.outermost))]
        halved = [(self.scores[index] - other.scores[index]) / 2 for index in highest]
        waves = [(error, jnp.zeros_like(error)) for error in halved]
        return jax.tree.map(lambda a, b: (a + b) / 2, self, other)._replace(waves=waves)

    @property
    def mass_error(self) -> Array:
        return abs(self.scores[()] - 1)

    @property
    def relative_error(self) -> Array:
        """Of the highest moments, as far as the checks show it."""
        mass, errors = self.scores[()], []
        for a, ends in enumerate(self.outermost):
            size = self.scores[a, a]
            if (a, a, a) in self.scores:
                size = size * jnp.sqrt(size / mass) + abs(self.scores[a, a, a])
            # Halving the spacing of the trapezoid rule squares its error.
            waves = self.waves[a] if self.waves else ()
            error = ends / size + sum((wave / size) ** 2 for wave in waves)
            errors.append(jnp.where(size == 0, 0, error))
        return sum(errors, jnp.zeros_like(mass))

    @property
    def need_no_refining(self) -> Array:
        dtype = self.scores[()].dtype
        precise = self.relative_error < relative_tolerance(dtype) / 10
        return precise & (self.mass_error < mass_tolerance(dtype))

    def derivatives(self) -> dict[tuple[int, int], dict[tuple[int, ...], Array]]:
        """K's at η₀ = η, by their orders in η and η₀, with the weights scaled to sum to 1.

        That makes Monte Carlo informations definite, and gives good steps far from the root.
        """
        share = 1 / self.scores[()]
        raw, mixed = jax.tree.map(lambda total: total * share, (self.scores, self.curvatures))
        axes = [index[0] for index in sorted(raw) if len(index) == 1]

        def mean(*index: int) -> Array:
            return raw[tuple(sorted(index))]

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
    points: Points, expand: Callable[[PyTree], Expansion], size: int, order: int
) -> WeightedSums:
    """`expand(response)` is in `size` predictors."""
    terms = _terms(jax.vmap(expand, out_axes=-1)(points.responses), points, size, order)
    return jax.tree.map(jnp.sum, terms)


def derivatives_over(points: Points, expansion: Expansion) -> Derivatives:
    """As `WeightedSums.derivatives`, in a few operations on arrays with the points last."""
    heights, slopes, curvatures = expansion
    total = slopes.sum(0) + (0 if curvatures is None else curvatures.sum((0, 1)))
    usable = _is_usable(log_mass := points.log_weights + heights, total)
    weights, slopes = jnp.where(usable, jnp.exp(log_mass), 0), jnp.where(usable, slopes, 0)
    mean = slopes @ (weights := weights / weights.sum())
    centred = slopes - mean[:, None]
    found = {(1, 0): mean, (1, 1): (weights * centred) @ centred.T}
    if curvatures is None:
        return found
    found[2, 1] = jnp.where(usable, curvatures, 0) @ (weights * centred).T
    cubes = (centred[:, None] * centred) @ (weights * centred).T
    return found | {(1, 2): jnp.moveaxis(found[2, 1] + cubes, -1, 0)}


def moments_in_one_loop(
    points: Points, expand: Callable[[PyTree], Expansion], size: int, order: int
) -> WeightedSums:
    """The same sums, in the form that XLA vectorises. Not for differentiating."""
    count = len(points.log_weights)
    if count <= _UNROLLED:  # the loop is then over the units
        each = [trees.take(points, j) for j in range(count)]
        return reduce(
            WeightedSums.extended, [_terms(expand(p.responses), p, size, order) for p in each]
        )
    expansion = jax.vmap(expand, out_axes=-1)(points.responses)
    found = _terms(expansion, points, size, order, trees.stored)
    terms, layout = jax.tree.flatten(found)
    return jax.tree.unflatten(layout, sums_in_one_loop(terms))


def no_moments(like: Points, size: int, order: int) -> WeightedSums:
    """Zeros, for the start of a loop over points with these checks."""
    flat: Any = tuple(np.zeros((size,) * rank, like.log_weights.dtype) for rank in range(3))
    return trees.zeros(jax.eval_shape(lambda: moments_over(like, lambda _: flat, size, order)))


def _terms(
    expansion: Expansion,
    points: Points,
    size: int,
    order: int,
    stored: Callable[[PyTree], PyTree] = lambda arrays: arrays,
) -> WeightedSums:
    heights, slopes, curvatures = expansion
    log_mass = points.log_weights + heights
    pairs = list(combinations_with_replacement(range(size), 2)) if order == 3 else []
    slopes, curvatures = stored(
        ([slopes[a] for a in range(size)], {k: curvatures[k] for k in pairs})
    )
    usable = _is_usable(log_mass, sum([*slopes[1:], *curvatures.values()], slopes[0]))
    scores: dict[Index, Array] = {(): stored(jnp.where(usable, jnp.exp(log_mass), 0))}
    usable = scores[()] > 0
    slopes = [jnp.where(usable, slope, 0) for slope in slopes]
    for count in range(1, order + 1):
        for index in combinations_with_replacement(range(size), count):
            scores[index] = scores[index[:-1]] * slopes[index[-1]]
    mixed: Any = {}
    for pair in pairs:
        curvature = jnp.where(usable, curvatures[pair], 0)
        mixed[pair] = scores[()] * curvature
        mixed |= {(*pair, t): scores[t,] * curvature for t in range(size)}
    highest = [scores[(a,) * order] for a in range(size)]

    def weighted(check: PyTree, term: Array) -> PyTree:
        return jax.tree.map(lambda weights: term * jnp.asarray(weights, term.dtype), check)

    outermost, waves = (
        [] if check is None else [weighted(check, term) for term in highest]
        for check in (points.outermost, points.waves)
    )
    return WeightedSums(scores, mixed, list(map(abs, outermost)), waves)


def for_differentiation(points: Points, height: Height, eta: PyTree) -> Points:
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


def _is_usable(log_mass: Array, derivatives: Array) -> Array:
    """Far in the tails the derivatives overflow before the mass vanishes."""
    visible = log_mass > 0.8 * np.log(jnp.finfo(log_mass.dtype).eps)
    return _has_mass(log_mass) & (visible | (abs(derivatives) < jnp.inf))


def _has_mass(log_mass: Array) -> Array:
    return (log_mass > np.log(jnp.finfo(log_mass.dtype).tiny) / 2) & (log_mass < jnp.inf)
