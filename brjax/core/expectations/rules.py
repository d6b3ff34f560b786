"""The responses over which one unit's expectations are summed, for each way of giving them.

At predictors η₀, a rule gives points yⱼ and weights wⱼ such that Σ wⱼ g(yⱼ) f(yⱼ; η) ≈ E_η g(Y) for
all η near η₀. For a listed support or counts, w = 1. For a continuous response the weights are
those of a quadrature that is placed around the mass. For m quantiles or draws, wⱼ is their
probability over f(yⱼ; η₀), as in importance sampling. Points and weights stay fixed under
differentiation, so every derivative of an expectation is a sum over the same points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from brjax.core.density import Density
from brjax.core.expectations.moments import Moments, Points, WeightedSums
from brjax.numerics import piecewise, quadrature, quick_quadrature, trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.types import PyTree

_COUNTS_IN_BLOCK = 32
_LEAST_PANELS = 16
_SHIFTS = np.array([0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15]) / 16
"""Of a trapezoid rule's points, as shares of their spacing. Each doubling of passes halves it."""
_BETWEEN = [1, 1, 1, 2, 1, 2, 3, 4, *range(1, 9)]
"""For each pass, how many have been made since the spacing was last halved."""
_QUICK_PASSES = 2

Over = Callable[[Points], WeightedSums]
"""It sums the wanted terms over some points. Each call of it compiles the density again."""


@dataclass(frozen=True)
class Rule:
    """Points and weights that turn an expectation into a sum."""

    density: Density
    may_search: bool = True
    """If not, a continuous density that needs a search for its mass fails its checks."""

    default_size: ClassVar[int]
    has_unit_mass: ClassVar[bool] = True
    """False where the weights divide by the density, so that its constants do not matter."""
    is_random: ClassVar[bool] = False
    is_searched: ClassVar[bool] = False
    """Whether the points are placed by a search for the mass."""
    is_long: ClassVar[bool] = False
    """Whether an expectation takes many points, and is smooth enough in η to be interpolated."""

    @property
    def size(self) -> int:
        return self.density.nodes or self.default_size

    @property
    def defers_search(self) -> bool:
        """Whether sums that fail their checks here might pass them if the rule `may_search`."""
        return False

    def locate(self, eta: Float[Array, "k"], y: PyTree, x: PyTree, key: Array) -> PyTree:
        """What `points` needs. An observed `y` lends its type, and guides any search."""
        raise NotImplementedError

    def points(self, located: PyTree) -> Points:
        return located

    def finest_points(self, located: PyTree) -> Points:
        """All that `sums` may come to use."""
        return located

    def sums(self, moments: Moments, over: Over, *unit: PyTree) -> WeightedSums:
        """Return the sums for the unit that `locate` takes, over as few points as will serve."""
        return over(self.points(self.locate(*unit)))

    def _heights(self, eta: Array, responses: PyTree, x: PyTree) -> Array:
        return jax.vmap(self.density.log_density, (None, 0, None))(eta, responses, x)


def rule_of(density: Density, may_search: bool = True) -> Rule | None:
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
    return next((kind(density, may_search) for given, kind in ways if given), None)


class ModelsOwn(Rule):
    """The points and weights that the model gives."""

    is_long = True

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
    is_searched = is_long = True

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> Points:
        scores = self.density.scores_at(eta, x, lambda count: jnp.maximum(count, 0).astype(y.dtype))
        extent = self.density.extent(eta, x, y, scores)
        counts, log_weights = quadrature.lattice_rule(extent.lower, extent.upper, self.size)
        return Points(counts.astype(y.dtype), log_weights, np.zeros(self.size))

    def sums(self, moments: Moments, over: Over, *unit: PyTree) -> WeightedSums:
        """Sum in blocks from zero until the mass is complete, or else over counts with mass."""
        if self.density.nodes is not None:
            return super().sums(moments, over, *unit)
        (eta, y, _, _), blocks = unit, self.size // _COUNTS_IN_BLOCK
        offsets = np.arange(_COUNTS_IN_BLOCK)
        last = 20 * (offsets[::-1] < 2)  # the rest of a slow geometric tail is many such terms
        is_small = y < self.size - 100
        zeros = moments.zeros(Points(None, eta, last))

        def added(sums: WeightedSums, points: Points) -> WeightedSums:
            new = over(points)
            return new._replace(products=sums.products + new.products)

        # All units share these counts, and so the terms in the count alone, such as its factorial.
        def from_zero(state: _Summing) -> _Summing:
            counts = (state.passes * _COUNTS_IN_BLOCK + offsets).astype(y.dtype)
            longer = added(state.sums, Points(counts, jnp.zeros(len(last), eta.dtype), last))
            sums = trees.select(state.is_open, longer, state.sums)
            return _Summing(state.passes + 1, is_small & ~moments.need_no_refining(sums), sums)

        def around_mass() -> WeightedSums:
            counts, log_weights, *_ = self.locate(*unit)
            return jax.lax.scan(
                lambda sums, block: (added(sums, Points(*block, 0 * last)), None),
                zeros,
                (counts.reshape(blocks, -1), log_weights.reshape(blocks, -1)),
            )[0]

        sums = _until_closed(from_zero, blocks, zeros)
        is_complete = moments.need_no_refining(sums)
        return jax.lax.cond(
            any_in_batch(~is_complete),
            lambda: trees.select(is_complete, sums, around_mass()),
            lambda: sums,
        )


class Continuous(Rule):
    """Quadrature over the range that has mass."""

    default_size = 192
    is_searched = is_long = True

    @property
    def defers_search(self) -> bool:
        return self.density.nodes is None and not self.may_search

    def locate(self, eta: Array, y: PyTree, x: PyTree, key: Array) -> PyTree:
        on_line = jax.jit(self.density.on_line(eta, x))  # traced once for all its uses
        scores = self.density.scores_at(eta, x, lambda z: self.density.from_line(z)[0])
        extent = quadrature.locate(
            on_line, self.density.to_line(y.astype(eta.dtype)), False, scores
        )
        return quadrature.find_ends(on_line, extent)

    def points(self, located: PyTree) -> Points:
        return self._mapped(*quadrature.real_rule(located, self.size, 0))

    def finest_points(self, located: PyTree) -> Points:
        if self.density.nodes is not None:
            return self.points(located)
        stride = quick_quadrature.NODES * len(_SHIFTS) // self.size
        return self._mapped(*quadrature.real_rule(located, self.size, 0, 1 / stride))

    def sums(self, moments: Moments, over: Over, *unit: PyTree) -> WeightedSums:
        """Halve the spacing of a trapezoid rule until its sums pass their checks.

        The first passes are placed by the mode and the curvature there. If they do not serve, the
        later ones start afresh, and are placed by a search for the mass and the support's ends.
        """
        if self.density.nodes is not None:
            return super().sums(moments, over, *unit)
        (eta, y, x, _), stride = unit, self.size // quick_quadrature.NODES
        # On the scale of a logarithm a step of 3 is long. The real line has no such unit.
        longest = np.inf if self.density.support == "real" else 3.0
        hint = self.density.to_line(y.astype(eta.dtype))
        placement = quick_quadrature.place(self.density.on_line(eta, x), hint, longest)

        def searched(index: Array, located: PyTree) -> tuple[tuple[Array, Array], PyTree]:
            located = jax.lax.cond(index == 0, lambda: self.locate(*unit), lambda: located)
            shift = jnp.asarray(_SHIFTS, eta.dtype)[index]
            return quadrature.real_rule(located, self.size, shift, stride), located

        def quick(index: Array, located: PyTree) -> tuple[tuple[Array, Array], PyTree]:
            return placement.rule(index), located

        def advance(state: _Summing) -> _Summing:
            is_quick = state.passes < _QUICK_PASSES
            index = jnp.where(is_quick, state.passes, state.passes - _QUICK_PASSES)
            ways = [quick, searched] if self.may_search else [quick]
            rule, located = jax.lax.switch(jnp.int32(~is_quick), ways, index, state.located)
            # The passes from one power of two to the next lie between all the earlier ones.
            count = jnp.asarray(_BETWEEN, eta.dtype)[index]
            between = jax.tree.map(
                lambda mean, new: jnp.where(count > 1, mean + (new - mean) / count, new),
                state.between,
                over(self._mapped(*rule)),
            )
            finer = trees.select(index == 0, between, moments.interleaved(state.sums, between))
            sums = trees.select(state.is_open & (index & (index + 1) == 0), finer, state.sums)
            # Until it has all its points, the searched rule is too coarse at an end of the support.
            is_open = state.is_open & ~(
                moments.need_no_refining(sums) & (is_quick | (index >= stride - 1))
            )
            return _Summing(state.passes + 1, is_open, sums, located, between)

        zeros = moments.zeros(Points(None, eta, True, True))  # type: ignore[arg-type]
        located = quadrature.Extent(*[0 * hint] * 4), jnp.zeros(2, bool)
        return _until_closed(
            advance, _QUICK_PASSES + len(_SHIFTS) * self.may_search, zeros, located, zeros
        )

    def _mapped(self, z: Array, log_weights: Array) -> Points:
        responses, log_slopes = self.density.from_line(z)
        # At a frequency of exactly ½ the sine vanishes, and symmetry can cancel the cosine.
        angles = 2 * np.pi * 0.45 * np.arange(len(z))
        waves = np.column_stack([np.cos(angles), np.sin(angles)])
        points = Points(responses, log_weights + log_slopes, _ends(len(z)), waves)
        if not self.density.atoms:
            return points
        # Each atom is one more point, with weight 1 and no part in the checks.
        atoms = jnp.array(self.density.atoms, z.dtype)
        padded = jax.tree.map(
            lambda part: jnp.pad(part, [(0, len(atoms))] + [(0, 0)] * (part.ndim - 1)), points
        )
        return padded._replace(responses=jnp.append(responses, atoms))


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


class _Summing(NamedTuple):
    """The state of a loop over blocks of points. All units and fits share the count of passes."""

    passes: Array
    is_open: Array
    """Whether the sums need more points."""
    sums: WeightedSums
    located: PyTree = None
    between: WeightedSums | None = None


def _until_closed(advance: Callable[[_Summing], _Summing], most: int, *rest: Any) -> WeightedSums:
    start = _Summing(jnp.zeros((), jnp.int32), jnp.ones((), bool), *rest)
    return jax.lax.while_loop(
        lambda state: (state.passes < most) & any_in_batch(state.is_open), advance, start
    ).sums


def generic_direction(eta: Array) -> np.ndarray:
    """One that moves every predictor, and in which no two changes cancel."""
    return np.sqrt(np.arange(2, len(eta) + 2, dtype=eta.dtype))


def _ends(size: int) -> np.ndarray:
    return np.isin(np.arange(size), (0, size - 1))
