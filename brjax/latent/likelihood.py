"""What all likelihoods with random effects share: the expectations, listed or drawn.

The noise of a drawn expectation falls with the number of independent sets drawn in all, so large
data need only a few draws of each. Draws come in *rounds*, whose number is known only when the
program runs. A fit can therefore take more of them without compiling again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.density import Agreement
from brjax.core.expectations import moments
from brjax.core.expectations.table import Table
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import Refusal
from brjax.core.spaces.base import Units
from brjax.core.spaces.sums import Observed, ObservedInOnePass
from brjax.latent.expansion import Expansion, MomentTable, Sums, expand
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size, map_chunks
from brjax.numerics.implicit import close, differentiate_as, frozen, result_shapes
from brjax.numerics.types import PyTree

MAX_PARAMETERS = 256
"""For expectations, whose sums have an entry for every three parameters."""
ROUNDS = 16
"""A fit starts with so many, and takes whole multiples of them."""
_EFFORT_OUTSIDE_FITS = 4
_SMALL_SETS, _LARGE_SETS = 4096, 256
"""How many sets to draw at first, in all."""
_MOST_EFFORT = 64
_ROUND_CELLS = 2**18
_BATCH_ENTRIES = 2**23
_DIFFERENCE = 1e-5
"""Between the two Hessians that give third derivatives, as a share of a parameter's size."""
_CELLS_OF_DIRECTIONS = 2**22
"""To bound memory, the rows times the information's columns found together are at most this."""


class Listing(NamedTuple):
    """Every response of each set."""

    responses: PyTree
    is_listed: Array
    """Responses × sets: whether the set has this response."""
    has_unit_mass: bool
    """Whether their probabilities must sum to 1. An approximation's are scaled to do so."""


class Source(NamedTuple):
    """The independent sets over whose responses expectations run."""

    counts: Array
    """How many times each set counts."""
    by_set: Callable[[Array, PyTree], Callable[[Array], Array]]
    """`(position, y)` gives the sets' log-likelihoods, as a function of a nearby position each."""
    cells: int
    """The array elements that one response takes in its integrals."""
    listing: Listing | None = None
    draw: Callable[[Array, Array], tuple[PyTree, Array, Array]] | None = None
    """`(key, position)` gives a response, each set's log weight, and whether it could be drawn."""
    sizes: Callable[[Array], Array] | None = None
    """For large sets, whose third derivatives serve as a control: each parameter's typical size."""


class Draws(NamedTuple):
    """How many responses to draw."""

    each_round: int
    most_effort: int
    batches: int

    @classmethod
    def of(cls, fixed: int | None, sets: int, cells: int, size: int, are_large: bool) -> "Draws":
        """`fixed` is a number that the user gave, and `size` is the number of parameters."""
        batches = min(ROUNDS, max(2, 2 ** int(np.log2(_BATCH_ENTRIES / size**3 + 1))))
        if fixed is not None:
            return cls(-(-fixed // ROUNDS), 1, batches)
        wanted = -(-(_LARGE_SETS if are_large else _SMALL_SETS) // (ROUNDS * sets))
        each = max(1, min(wanted, _ROUND_CELLS // max(cells, sets * size**2 // 16)))
        return cls(each, _MOST_EFFORT * wanted // each, batches)


@dataclass(frozen=True, kw_only=True)
class MarginalLikelihood(Likelihood):
    """Its log-likelihood approximates an integral over random effects."""

    draws: Draws | None = None
    """None if expectations are not means over a `Source`'s draws."""
    rounds: Array | int = ROUNDS
    batch_weights: Array | None = None

    start_distance = 1.0
    _expand = staticmethod(moments.expand_at_once)

    def source(self) -> Source | None:
        """Return the sets behind expectations, or None to take those of independent units."""
        raise NotImplementedError

    def drawing(self, draws: Draws) -> Any:
        """Return the likelihood whose expectations are means over these draws."""
        rounds = ROUNDS * min(draws.most_effort, _EFFORT_OUTSIDE_FITS)
        counts: Any = {"batches": draws.batches, "most_effort": draws.most_effort}
        return self.replace(draws=draws, rounds=rounds, **counts)

    def with_draws(self, effort: Array | None, batch_weights: Array) -> Likelihood:
        rounds = self.rounds if effort is None else ROUNDS * effort
        return self.replace(rounds=rounds, batch_weights=batch_weights)

    def with_fewer_draws(self) -> tuple[Likelihood, float]:
        if self.draws is None or not isinstance(self.rounds, int):
            return self, 1.0
        return self.replace(rounds=self.rounds // 4), 0.25

    def observed(self, position: Array) -> Observed:
        observed = ObservedInOnePass(self.density, self.space, self.units(position), position)
        room = 1 if self.is_wide else _CELLS_OF_DIRECTIONS // (1 + trees.size(self.y))
        observed.directions = min(max(room, 1), observed.directions)
        return observed

    @property
    def is_consistent_for_draws(self) -> bool:
        return False

    @property
    def has_cheap_expectations(self) -> bool:
        return False

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        if (source := self.source()) is None:
            return super().table(units, anchor, order, pooled)
        if self.size > MAX_PARAMETERS:
            reason = f"A mixed model's expectations take at most {MAX_PARAMETERS} parameters."
            raise Refusal(reason, "irbm", "ib")
        if source.listing is not None:
            sums, holds = _listed_sums(source, units.eta)
            derivatives = sums.exact_derivatives()
        else:
            assert self.draws is not None
            sums = self._drawn_sums(source, units.eta, frozen(self.space.predictors(anchor)))
            regresses = source.sizes is not None and self.draws.each_round * 2 >= self.size
            derivatives = sums.drawn_derivatives(source.counts.sum(), regresses)
            holds = jnp.asarray(sums.faults == 0)
        if self.density.agreement is Agreement.CLAIMED:
            holds &= sums.is_regular
        return MomentTable(self.space, units.eta, derivatives, holds & self._draws_agree(anchor))

    def _draws_agree(self, position: Array) -> Array | bool:
        """Check what the sums cannot show: that the draws are those of the log-likelihood."""
        return True

    def _drawn_sums(self, source: Source, eta: Array, anchor: Array) -> Sums:
        """Return the sums over all rounds. Their derivatives are those of the first rounds'."""
        assert self.draws is not None
        batches, count, first = self.draws.batches, self.draws.each_round, jnp.zeros((), jnp.int32)
        unravel = []

        def flat_round(number: Array) -> Array:
            key = jax.random.fold_in(self.subkey(0), number)
            flat, layout = ravel_pytree(_round_sums(source, eta, anchor, key, count))
            unravel.append(layout)
            return flat

        one_round = close(flat_round, first)
        fixed = frozen(one_round)
        zeros = jnp.zeros((batches, *result_shapes(one_round, first).shape), eta.dtype)

        def add_round(number: Array, sums: Array) -> Array:
            total = sums[number % batches] + fixed(number)
            return jax.lax.dynamic_update_index_in_dim(sums, total, number % batches, 0)

        def first_rounds(one_round: Callable[[Array], Array]) -> Array:
            numbers = jnp.arange(ROUNDS, dtype=jnp.int32)
            sums = jax.lax.map(jax.checkpoint(lambda number: one_round(number)), numbers)
            return sums.reshape(-1, *zeros.shape).sum(0) / ROUNDS

        rounds = jnp.asarray(self.rounds, jnp.int32)
        sums = jax.lax.fori_loop(first, rounds, add_round, zeros) / rounds
        sums = differentiate_as(sums, first_rounds, one_round)
        weights = self.batch_weights
        return unravel[0](sums.sum(0) if weights is None else weights @ sums)

    def skovgaard(self, estimate: Array) -> Callable[[Array], Array] | None:
        if (source := self.source()) is None:
            return None
        eta = self.space.predictors

        def heights(position: Array) -> Array:
            def at_response(y: PyTree) -> Array:
                return source.by_set(eta(position), y)(jnp.tile(eta(position), (sets, 1)))

            return map_chunks(at_response, ys, chunk_size(source.cells * self.size // 8))

        sets = len(source.counts)
        if source.listing is not None:
            ys, log_weights = source.listing.responses, jnp.log(1.0 * source.listing.is_listed)
        else:
            assert self.draws is not None
            count = self.draws.each_round * int(self.rounds)
            ys, log_weights, _ = _draw(source, self.subkey(0), eta(estimate), count)
            log_weights -= frozen(heights(estimate))
        slopes = jax.jacfwd(lambda at: jax.nn.softmax(log_weights + heights(at), 0))(estimate)
        return lambda position: jnp.tensordot(heights(position) * source.counts, slopes, 2)


def _expansions(source: Source, positions: Array, ys: PyTree) -> Expansion:
    """Return the expansion for each response, at its own position or at one for all."""
    size = positions.shape[-1]
    together = chunk_size(source.cells // (16 if source.sizes is None else 64))

    def one(item: tuple[Array | None, PyTree]) -> Expansion:
        position = positions if item[0] is None else item[0]
        by_set = source.by_set(position, item[1])
        return expand(by_set, position, len(source.counts), 16 * together)

    return map_chunks(
        one, (positions if positions.ndim == 2 else None, ys), max(1, together // size)
    )


def _listed_sums(source: Source, eta: Array) -> tuple[Sums, Array]:
    """Return the sums over all responses, and whether their mass is as it should be."""
    assert source.listing is not None
    responses, is_listed, has_unit_mass = source.listing
    at = _expansions(source, eta, responses)
    # A response without mass may have any derivatives, but no others may be missing.
    is_usable = is_listed & ~((at.values == -jnp.inf) | (has_unit_mass & jnp.isnan(at.values)))
    heights = jnp.where(is_usable, at.values, -jnp.inf)
    log_masses, weights = jax.nn.logsumexp(heights, 0), jax.nn.softmax(heights, 0)
    scores = jnp.where(weights[..., None] == 0, 0, at.scores)
    centred = scores - jnp.sum(weights[..., None] * scores, 0)
    is_whole = (abs(log_masses) < moments.mass_tolerance(eta.dtype)) | (source.counts == 0)
    sums = Sums.of(weights * source.counts, at._replace(scores=centred))
    return sums, is_whole.all() | (not has_unit_mass)


def _draw(source: Source, key: Array, anchor: Array, count: int) -> tuple[PyTree, Array, Array]:
    draw, keys, anchor = source.draw, jax.random.split(key, count), frozen(anchor)
    assert draw is not None
    return frozen(map_chunks(lambda key: draw(key, anchor), keys, chunk_size(source.cells // 16)))


def _round_sums(source: Source, eta: Array, anchor: Array, key: Array, count: int) -> Sums:
    """Return the sums at η over responses drawn at the anchor, which are reweighted to η."""
    ys, log_weights, is_drawn = _draw(source, key, anchor, count)
    size, thirds = len(eta), None
    if source.sizes is None:
        at = _expansions(source, eta, ys)
    else:
        # Third derivatives vary little, so a few responses are expanded again along each axis.
        few, steps = -(-count // max(size, 8)), frozen(_DIFFERENCE * source.sizes(eta))
        axes = np.repeat(np.eye(size + 1, size, -1, eta.dtype), [count, *[few] * size], 0)
        repeated = trees.take(ys, np.append(np.arange(count), np.tile(np.arange(few), size)))
        every = _expansions(source, eta + axes * steps, repeated)
        at, moved = trees.take(every, slice(count)), every.hessians[count:]
        thirds = moved.reshape(size, few, *moved.shape[1:]) - at.hessians[:few]
        thirds /= steps[:, None, None, None, None]
    weights = source.counts * jnp.exp(log_weights + jnp.minimum(at.rise(eta - anchor), 5))
    sums = Sums.of(weights, at)._replace(faults=jnp.sum(~is_drawn, dtype=eta.dtype))
    if thirds is None:
        return sums
    return sums._replace(thirds=jnp.einsum("jc,tjcrs->trs", weights[:few], thirds) * (count / few))
