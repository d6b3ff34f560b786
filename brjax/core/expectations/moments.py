"""K's derivatives for one unit, from ℓ and its first two derivatives at the points of a rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from brjax.numerics import trees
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
    waves: Float[np.ndarray, "points 2"] | None = None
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
    """Weighted sums over a rule's points."""

    products: Any
    """Indexed by [row, column]. A row has 1 or a score, and a column one of `Moments.factors`."""
    outermost: Float[Array, "k"] | None
    waves: Float[Array, "k 2"] | None
    """The checks of `Points`, on each score's highest power."""


@dataclass(frozen=True)
class Moments:
    """The sums that give K's derivatives up to an `order`, for a unit with `size` predictors."""

    size: int
    order: int

    @cached_property
    def factors(self) -> list[tuple[str, Index]]:
        """The products of up to two scores, and then the second derivatives."""
        axes = range(self.size)
        scores = [
            index for n in range(self.order) for index in combinations_with_replacement(axes, n)
        ]
        return [("scores", i) for i in scores] + [("curvature", i) for i in scores if len(i) == 2]

    def over(self, points: Points, expand: Callable[[PyTree], Expansion]) -> WeightedSums:
        """Return the sums. `expand(response)` gives ℓ and its derivatives at one point."""
        if (count := len(points.log_weights)) <= _UNROLLED and points.outermost is None:
            return self._unrolled([trees.take(points, j) for j in range(count)], expand)
        expansion = jax.vmap(expand, out_axes=-1)(points.responses)
        rows, columns = self._terms(expansion, points.log_weights, trees.stored)
        highest = [
            rows[1 + a] * columns[self._column(*[a] * (self.order - 1))] for a in range(self.size)
        ]
        left, right, tops = map(jnp.stack, (rows, columns, highest))
        outermost, waves = jax.tree.map(
            lambda check: jnp.asarray(check, left.dtype), (points.outermost, points.waves)
        )
        return WeightedSums(
            left @ right.T,
            None if outermost is None else abs(tops) @ outermost,
            None if waves is None else tops @ waves,
        )

    def zeros(self, like: Points) -> WeightedSums:
        """Return the start of a loop over points that have the same checks as these."""
        shapes = (self.size + 1, len(self.factors)), (self.size,), (self.size, 2)
        return WeightedSums(
            *(
                None if check is None else jnp.zeros(shape, like.log_weights.dtype)
                for shape, check in zip(shapes, (True, like.outermost, like.waves), strict=True)
            )
        )

    def interleaved(self, first: WeightedSums, second: WeightedSums) -> WeightedSums:
        """Return the trapezoid rule with the points of both, whose difference shows its error."""
        halved = (self._powers(first, self.order) - self._powers(second, self.order)) / 2
        mean = jax.tree.map(lambda a, b: (a + b) / 2, first, second)
        return mean._replace(waves=jnp.pad(halved[:, None], ((0, 0), (0, 1))))

    def pass_checks(self, sums: WeightedSums, has_unit_mass: bool, slack: float = 1.0) -> Array:
        """Tell whether the mass is 1 and the highest moments pass their checks of accuracy."""
        mass = sums.products[0, 0]
        passed = abs(mass - 1) < mass_tolerance(mass.dtype) if has_unit_mass else jnp.ones((), bool)
        if sums.outermost is None:
            return passed
        size = self._powers(sums, 2)
        if self.order == 3:
            size = size * jnp.sqrt(size / mass) + abs(self._powers(sums, 3))
        errors = sums.outermost / size
        if sums.waves is not None:  # halving the spacing of the trapezoid rule squares its error
            errors += jnp.sum(sums.waves**2, 1) / size**2
        return passed & (
            jnp.where(size == 0, 0, errors).sum() < slack * relative_tolerance(mass.dtype)
        )

    def need_no_refining(self, sums: WeightedSums) -> Array:
        return self.pass_checks(sums, True, 0.1)

    def derivatives(self, sums: WeightedSums) -> Derivatives:
        """Return K's at η₀ = η, with the weights scaled to sum to 1.

        That makes Monte Carlo informations definite, and gives good steps far from the root. Under
        (2, 0) is only the diagonal.
        """
        axes, share = range(self.size), 1 / sums.products[0, 0]

        def means(rank: int, cell: Callable[..., tuple[int, int]]) -> Array:
            cells = [cell(*index) for index in product(axes, repeat=rank)]
            return share * _entries(sums.products, cells).reshape((self.size,) * rank)

        mean, squares = means(1, self._cell), means(2, self._cell)
        information = squares - mean[:, None] * mean
        if self.order < 3:
            return {(1, 0): mean, (1, 1): information}
        curvature = means(2, lambda a, b: (0, self._column(a, b, kind="curvature")))
        mixed = means(3, lambda a, b, t: (1 + t, self._column(a, b, kind="curvature")))
        mixed -= curvature[..., None] * mean
        cubes = means(3, self._cell) - squares[..., None] * mean
        cubes -= mean[:, None, None] * information + mean[:, None] * information[:, None]
        return {
            (1, 0): mean,
            (1, 1): information,
            (1, 2): jnp.moveaxis(mixed + cubes, -1, 0),
            (2, 0): means(1, lambda a: (0, self._column(a, a, kind="curvature"))),
            (2, 1): mixed,
        }

    def _column(self, *index: int, kind: str = "scores") -> int:
        return self.factors.index((kind, tuple(sorted(index))))

    def _cell(self, first: int, *others: int) -> tuple[int, int]:
        """Return where the sum of the product of these scores is."""
        return 1 + first, self._column(*others)

    def _powers(self, sums: WeightedSums, power: int) -> Array:
        return _entries(sums.products, [self._cell(*[a] * power) for a in range(self.size)])

    def _terms(
        self,
        expansion: Expansion,
        log_weights: Array,
        stored: Callable[[Any], Any] = lambda arrays: arrays,
    ) -> tuple[list[Array], list[Array]]:
        """Return the weighted rows, and the columns, at each point."""
        heights, slopes, curvatures = expansion
        parts: dict[tuple[int, ...], Array] = {(a,): slopes[a] for a in range(self.size)}
        parts |= {index: curvatures[index] for kind, index in self.factors if kind == "curvature"}
        log_mass = log_weights + heights
        usable = _is_usable(log_mass, reduce(jnp.add, parts.values()))
        mass = jnp.where(usable, jnp.exp(log_mass), 0)
        mass, parts = stored((mass, parts))
        parts = {index: jnp.where(mass > 0, part, 0) for index, part in parts.items()}
        columns = [
            parts[index]
            if kind == "curvature"
            else reduce(jnp.multiply, (parts[a,] for a in index))
            for kind, index in self.factors[1:]
        ]
        return [mass, *(mass * parts[a,] for a in range(self.size))], [
            jnp.ones_like(mass),
            *columns,
        ]

    def _unrolled(
        self, points: list[Points], expand: Callable[[PyTree], Expansion]
    ) -> WeightedSums:
        """Return each sum as an array of its own. With few points, XLA's loop is over the units."""
        terms = [self._terms(expand(point.responses), point.log_weights) for point in points]
        products = {
            (row, column): reduce(jnp.add, (rows[row] * columns[column] for rows, columns in terms))
            for row, column in product(range(self.size + 1), range(len(self.factors)))
        }
        return WeightedSums(products, None, None)


def _entries(products: Any, cells: list[tuple[int, int]]) -> Array:
    if isinstance(products, dict):
        return jnp.stack([products[cell] for cell in cells])
    places = np.ravel_multi_index(tuple(np.transpose(cells)), products.shape)
    return products.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def derivatives_over(points: Points, expansion: Expansion) -> Derivatives:
    """Return K's derivatives as `Moments` does, in a few operations with the points last."""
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
