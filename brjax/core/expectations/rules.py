"""The responses over which one unit's expectations are summed, for each way of giving them.

At predictors η₀, a rule gives points yⱼ and weights wⱼ such that Σ wⱼ g(yⱼ) f(yⱼ; η) ≈ E_η g(Y) for
all η near η₀. For a listed support or counts, w = 1. For a continuous response the weights are
those of a quadrature that is placed around the mass. For m quantiles or draws, wⱼ is their
probability over f(yⱼ; η₀), as in importance sampling. Points and weights stay fixed under
differentiation, so every derivative of an expectation is a sum over the same points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from brjax.core.density import Density
from brjax.core.expectations.moments import Points, WeightedSums
from brjax.numerics import piecewise, quadrature, quick_quadrature, trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.implicit import close, frozen
from brjax.numerics.types import PyTree
from brjax.numerics.vectorised import vectorised

T = TypeVar("T")
_QUICK_COUNTS = 32
_LEAST_PANELS = 16
_SHIFTS = (0, 0.5, 0.25, 0.75)


class Summing(NamedTuple):
    """Functions of `Points`: the `WeightedSums` that are wanted, and zeros shaped like those."""

    over: Callable[[Points], WeightedSums]
    zeros: Callable[[Points], WeightedSums]


@dataclass(frozen=True)
class Rule:
    """Points and weights that turn an expectation into a sum."""

    density: Density

    default_size: ClassVar[int]
    has_unit_mass: ClassVar[bool] = True
    """False where the weights divide by the density, so that its constants do not matter."""
    is_random: ClassVar[bool] = False
    is_searched: ClassVar[bool] = False
    """Whether the points are placed by a search for the mass."""

    @property
    def size(self) -> int:
        return self.density.nodes or self.default_size

    def locate(self, eta: Float[Array, "k"], y: PyTree, x: PyTree, key: Array) -> PyTree:
        """What `points` needs. An observed `y` lends its type, and guides any search."""
        raise NotImplementedError

    def points(self, located: PyTree) -> Points:
        return located

    def finest_points(self, located: PyTree) -> Points:
        """All that `sums` may come to use."""
        return located

    def sums(self, summing: Summing, located: PyTree) -> WeightedSums:
        return summing.over(located)

    def quick_sums(self, summing: Summing, eta: Array, y: PyTree, x: PyTree) -> WeightedSums | None:
        """The sums over far fewer points, which serve for most densities; or None."""

    def typical(self, eta: Array, y: PyTree, x: PyTree) -> PyTree:
        """A response that guides the search for the mass near η at least as well as `y`."""
        return y

    def _heights(self, eta: Array, responses: PyTree, x: PyTree) -> Array:
        return jax.vmap(self.density.log_density, (None, 0, None))(eta, responses, x)


def rule_of(density: Density) -> Rule | None:
    """None if K is given in closed form, or cannot be had."""
    if density.expected_loglik is not None:
        return None
    ways = [
        (density.rule, ModelsOwn),
        (isinstance(density.support, tuple), Listed),
        (density.support == "counts", Counts),
        (density.support, Continuous),
        (density.quantile, Quantiles),
        (density.simulate, Draws),
    ]
    return next((kind(density) for given, kind in ways if given), None)


class ModelsOwn(Rule):
    """The points and weights that the model gives."""

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        assert self.density.rule is not None
        return Points(*self.density.rule(eta, x))


class Listed(Rule):
    """Every value of a finite support."""

    @property
    def size(self) -> int:
        return len(self.density.support or ())

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        return Points(self.density.listed_responses(y), jnp.zeros(self.size, eta.dtype))


class Counts(Rule):
    """The counts that have mass."""

    default_size = 384
    is_searched = True

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        scores = self.density.scores_at(eta, x, lambda count: jnp.maximum(count, 0).astype(y.dtype))
        extent = self.density.extent(eta, x, y, scores)
        counts, log_weights = quadrature.lattice_rule(extent.lower, extent.upper, self.size)
        return Points(counts.astype(y.dtype), log_weights, np.zeros(self.size))

    def quick_sums(self, summing: Summing, eta: Array, y: PyTree, x: PyTree) -> WeightedSums | None:
        """From zero upwards, until the mass is complete. All units then share their log y!."""
        if self.density.nodes is not None:
            return None
        offsets = np.arange(_QUICK_COUNTS)
        last = 20 * (offsets[::-1] < 2)  # the rest of a slow geometric tail is many such terms

        def block(first: Array | int) -> Points:
            weights = jnp.zeros(_QUICK_COUNTS, eta.dtype)
            return Points((first + offsets).astype(y.dtype), weights, last)

        def is_incomplete(first: Array, sums: WeightedSums) -> Array:
            small = (first < self.size) & (y < self.size - 100)
            return (first == 0) | (small & ~sums.need_no_refining)

        def extend(state: tuple[Array, WeightedSums]) -> tuple[Array, WeightedSums]:
            first, sums = state
            longer = sums.extended(summing.over(block(first)))
            return first + _QUICK_COUNTS, trees.select(is_incomplete(*state), longer, sums)

        return _while_any(is_incomplete, extend, summing.zeros(block(0)))


class Continuous(Rule):
    """Quadrature over the range that has mass."""

    default_size = 160
    is_searched = True

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> PyTree:
        on_line = jax.jit(vectorised(self.density.on_line(eta, x)))  # traced once for all its uses
        scores = self.density.scores_at(eta, x, lambda z: self.density.from_line(z)[0])
        extent = quadrature.locate(
            on_line, self.density.to_line(y.astype(eta.dtype)), False, scores
        )
        return quadrature.find_ends(on_line, extent)

    def points(self, located: PyTree, interleaving: Array | int = 0) -> Points:
        extent, ends = located
        shift = jnp.asarray(_SHIFTS, extent.mode.dtype)[interleaving]
        return self._mapped(*quadrature.real_rule(extent, ends, self.size, shift))

    def finest_points(self, located: PyTree) -> Points:
        every = jax.vmap(lambda j: self.points(located, j))(np.arange(self._passes))
        return Points(every.responses.ravel(), every.log_weights.ravel() - math.log(self._passes))

    def sums(self, summing: Summing, located: PyTree) -> WeightedSums:
        return _refined(summing, partial(self.points, located), self._passes)

    @property
    def _passes(self) -> int:
        return len(_SHIFTS) if self.density.nodes is None else 1

    def quick_sums(self, summing: Summing, eta: Array, y: PyTree, x: PyTree) -> WeightedSums | None:
        if self.density.nodes is not None:
            return None
        placement = quick_quadrature.place(*self._search(eta, y, x))
        return _refined(summing, lambda j: self._mapped(*placement.rule(j)), 2)

    def typical(self, eta: Array, y: PyTree, x: PyTree) -> PyTree:
        if self.density.nodes is not None:
            return y
        log_density, hint, longest = self._search(eta, y, x)
        on_line, _ = quick_quadrature.find_mode(frozen(close(log_density, hint)), hint, longest)
        mode = self.density.from_line(on_line)[0]
        return jnp.where(jnp.isfinite(mode), mode, y)

    def _search(
        self, eta: Array, y: Array, x: PyTree
    ) -> tuple[Callable[[Array], Array], Array, float]:
        # On the scale of a logarithm a step of 3 is long. The real line has no such unit.
        longest = np.inf if self.density.support == "real" else 3.0
        return self.density.on_line(eta, x), self.density.to_line(y.astype(eta.dtype)), longest

    def _mapped(self, z: Array, log_weights: Array) -> Points:
        responses, log_slopes = self.density.from_line(z)
        # At a frequency of exactly ½ the sine vanishes, and symmetry can cancel the cosine.
        angles = 2 * np.pi * 0.45 * np.arange(len(z))
        waves = np.cos(angles), np.sin(angles)
        return Points(responses, log_weights + log_slopes, _ends(len(z)), waves)


class Quantiles(Rule):
    """The trapezoid rule in normal scores, or a sum over the integers if responses are counts.

    If there are atoms or kinks, Gauss's rule on panels that end at them.
    """

    default_size = 256
    has_unit_mass = False

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        reach = 8 if eta.dtype == jnp.float64 else 5.2
        z: Any = np.linspace(-reach, reach, self.size, dtype=eta.dtype)
        values = jax.vmap(partial(self._response, eta, x))(z)
        finite = jnp.isfinite(values)
        ends = [jnp.where(finite, sign * values, jnp.inf).min().astype(z.dtype) for sign in (1, -1)]
        lattice, lattice_weights = quadrature.lattice_rule(ends[0], -ends[1], self.size)
        whole = jnp.all(~finite | (values == jnp.round(values))) & (ends[0] + 0.5 > ends[0])
        log_weights = -(z**2) / 2
        if (panels := self.size // piecewise.PANEL_NODES) >= _LEAST_PANELS:
            even = jnp.linspace(-reach, reach, panels - panels // 4 + 1, dtype=eta.dtype)
            integrand = partial(self._integrand, eta, x)
            edges, is_rough = piecewise.split_panels(integrand, even, panels // 4, ~whole)
            z, widths = trees.select(is_rough, piecewise.gauss_rule(edges), (z, 0 * z))
            values, log_weights = jax.vmap(partial(self._response, eta, x))(z), widths - z**2 / 2
        return Points(
            jnp.where(whole, lattice.astype(values.dtype), values),
            jnp.where(whole, lattice_weights, log_weights - self._heights(eta, values, x)),
            _ends(self.size) & ~whole,
        )

    def _response(self, eta: Array, x: PyTree, normal_score: Array) -> Array:
        assert self.density.quantile is not None
        return self.density.quantile(ndtr(normal_score), eta, x)

    def _integrand(self, eta: Array, x: PyTree, normal_score: Array) -> Array:
        """ℓ and its slope in one direction, which show the jumps and kinks of all derivatives."""
        y, direction = self._response(eta, x, normal_score), generic_direction(eta)
        terms = jax.jvp(lambda at: self.density.log_density(at, y, x), (eta,), (direction,))
        return jnp.stack(terms) * jnp.exp(-(normal_score**2) / 2)


class Draws(Rule):
    """Monte Carlo draws."""

    default_size = 2048
    has_unit_mass = False
    is_random = True

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        assert self.density.simulate is not None
        keys = jax.random.split(key, self.size)
        draws = jax.vmap(self.density.simulate, (0, None, None))(keys, eta, x)
        return Points(draws, -self._heights(eta, draws, x))


def _refined(summing: Summing, points: Callable[[Array | int], Points], most: int) -> WeightedSums:
    """Halve the trapezoid rule's spacing until its sums pass. `points(j)` has the j-th shift."""

    def is_coarse(passes: Array, state: PyTree) -> Array:
        sums, _ = state
        return (passes == 0) | ((passes < most) & ~sums.need_no_refining)

    def refine(loop: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        passes, (sums, previous) = loop
        new = between = summing.over(points(passes))
        if most > 2:  # the second halving takes two passes
            between = trees.select(passes == 3, previous.interleaved(new), new)
        finer = trees.select(passes == 0, new, sums.interleaved(between))
        sums = trees.select(is_coarse(*loop) & (passes != 2), finer, sums)
        return passes + 1, (sums, new if most > 2 else None)

    zeros = summing.zeros(points(0))
    return _while_any(is_coarse, refine, (zeros, zeros if most > 2 else None))[0]


def _while_any(
    condition: Callable[..., Array], advance: Callable[..., tuple[Array, T]], sums: T
) -> T:
    """The sums after a loop over (counter, sums), whose counter all units and replicates share."""
    start = jnp.zeros((), jnp.int32), sums
    return jax.lax.while_loop(lambda state: any_in_batch(condition(*state)), advance, start)[1]


def generic_direction(eta: Array) -> np.ndarray:
    """One that moves every predictor, and in which no two changes cancel."""
    return np.sqrt(np.arange(2, len(eta) + 2, dtype=eta.dtype))


def _ends(size: int) -> np.ndarray:
    return np.isin(np.arange(size), (0, size - 1))
