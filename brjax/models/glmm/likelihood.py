"""A GLMM bound to data. The whole data set is one unit, whose log-likelihood has an entry a set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import NOISE_LIMIT, Agreement, Convention, Density, Steering
from brjax.core.expectations.table import Table
from brjax.core.geometry.boundary import Bounded
from brjax.core.likelihood import IntegratedLikelihood, Likelihood, dependent_rows
from brjax.core.messages.advice import Refusal
from brjax.core.spaces.base import Units
from brjax.latent import accuracy, expansion
from brjax.latent.grouped import Grouped
from brjax.latent.marginal import Marginal, Structure
from brjax.latent.outcomes import Outcomes
from brjax.models.glm.families import Family
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size, map_chunks
from brjax.numerics.cone import Cone
from brjax.numerics.implicit import frozen
from brjax.numerics.status import Status, require
from brjax.numerics.types import PyTree

MAX_EXPECTATION_CELLS = 2**21
LEAST_DRAWS, FIRST_DRAWS, REFINED_DRAWS = 64, 512, 4096


class _Observed(NamedTuple):
    y: Array
    mode: Array


@dataclass(frozen=True, kw_only=True)
class GLMMLikelihood(IntegratedLikelihood):
    """`y` is in the given order of rows, and `x` is the whitened design."""

    family: Family
    plain: Likelihood
    """The GLM without the effects. Its working coordinates are the leading ones here."""
    marginal: Marginal
    outcomes: Outcomes | None
    draw_effects: Callable[[Array, Array], Array]
    """`(key, ψ) -> effects`, in the given order of rows."""
    draws: int
    """For the expectations, if there are no `outcomes` and the memory allows so many."""
    ladder: accuracy.Ladder | None
    """The numbers of nodes among which brjax chooses, unless the user chose the approximation."""
    check_integral: accuracy.Check | None
    """None where Laplace's approximation is exact."""
    softening: Array | None = None

    def with_marginal_density(self, chooses_draws: bool) -> Self:
        marginal = self.marginal

        def kernel(position: Array, data: _Observed, _: object) -> Array:
            return marginal.by_set(position, *data)

        def loglik(position: Array, data: _Observed, _: object) -> Array:
            return kernel(position, data, None) + self._constants(marginal, data.y)

        def error(position: Array, data: _Observed, _: object) -> Array:
            return accuracy.gain(marginal, accuracy.finer_nodes(marginal.nodes), position, *data)

        density = Density(
            loglik=loglik,
            kernel=kernel,
            expected_loglik=expansion.expected_loglik,
            opposite=self.plain.density.opposite,
            agreement=Agreement.APPROXIMATE,
            convention=Convention.OBSERVED_FOR_ML,
            steering=Steering.OBSERVED,
            noise_limit=self._noise_limit if chooses_draws else None,
            error=None if self.ladder is None else error,
            error_limit=accuracy.MOST_MOVE,
        )
        return replace(self, density=density)

    @property
    def _noise_limit(self) -> float | None:
        """None where the memory allows no more draws than the first."""
        if self._most_draws <= FIRST_DRAWS:
            return None
        return NOISE_LIMIT if self.draws == FIRST_DRAWS else 2 * NOISE_LIMIT

    @property
    def cone(self) -> Cone:
        return cast(Bounded, self.geometry).cone

    def require_independent_units(self) -> None:
        if self.marginal.structure.sets == 1:
            raise dependent_rows()

    @property
    def independent_units(self) -> int:
        return self.marginal.structure.sets

    @property
    def has_expectations(self) -> bool:
        return self._points >= LEAST_DRAWS or self.outcomes is not None

    @property
    def glm(self) -> Likelihood:
        return self.plain.replace(y=self.y)

    @property
    def arranged(self) -> Array:
        """The responses in the structure's order."""
        y, opposite = self.y, self.density.opposite
        if self.softening is not None and opposite is not None:
            y = y + self.softening * (opposite(y, self.plain.x) - y)
        return y[self.marginal.structure.order]

    def for_batches(self) -> Self:
        return replace(self, plain=self.plain.for_batches())

    def softened(self, share: Any) -> Self:
        return replace(self, softening=share)

    def units(self, position: Array) -> Units:
        y = self.arranged
        data = _Observed(y, self.marginal.find_mode(position, y))
        return Units(position, (trees.take(data, None), None), None)

    def data_status(self) -> Array:
        return self.glm.data_status()

    def is_inside(self, position: Array) -> Array:
        return self.glm.is_inside(position[: self.marginal.first]) & self.cone.contains(position)

    def maximum_status(self, position: Array) -> Array:
        """If no cluster has both outcomes, a random intercept's variance is infinite."""
        structure, opposite = self.marginal.structure, self.density.opposite
        if opposite is None or self.softening is not None or not isinstance(structure, Grouped):
            return super().maximum_status(position)
        y, z = self.arranged, structure.design[0]
        counts = jnp.stack([y, opposite(y, self.marginal.columns)]) * structure.present
        successes, failures = structure.by_level(counts)
        unmixed = jnp.all(jnp.minimum(successes, failures) < 0.5) & jnp.any(
            successes + failures > 1.5
        )
        return require(~(unmixed & (jnp.ptp(z) < 1e-6 * abs(z[0]))), Status.DIVERGED)

    def estimate_status(self, position: Array) -> Array:
        if self.is_preliminary or self.check_integral is None:
            return super().estimate_status(position)
        marginal, position, y = frozen((self.marginal, position, self.arranged))
        holds = self.check_integral(marginal, position, y, marginal.find_mode(position, y))
        return require(holds, Status.COARSE_GRID)

    @property
    def can_draw(self) -> bool:
        return True

    def draw(self, key: Array, position: Array) -> tuple[Array, Array]:
        keys, first = jax.random.split(key), self.marginal.first
        offset = self.plain.x.get("offset", 0) + self.draw_effects(keys[0], position[first:])
        shifted = self.plain.replace(x={**self.plain.x, "offset": offset}, y=None)
        return shifted.draw(keys[1], position[:first])

    def draw_chunk(self) -> int:
        return chunk_size(self.count // 4)

    def chunk(self, copies: int = 1) -> int:
        # Small, since a chunk waits for its slowest fit at each mode, and again at each maximum.
        return chunk_size(copies * self._cells(self.marginal) * 128)

    @property
    def expectation_copies(self) -> int:
        return max(1, self._points * self._cells(self._listed) // self._cells(self.marginal))

    @property
    def is_monte_carlo(self) -> bool:
        return self.outcomes is None

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        is_single = self.is_monte_carlo and self.marginal.structure.sets == 1
        controlled = (
            is_single and self.dtype == jnp.float64 and self._points >= 8 * max(self.size, 16)
        )
        found = expansion.expand(
            self._listed, units.eta, *self._responses(anchor), self._responses_in_chunk, controlled
        )
        units = units._replace(data=trees.take(found, None))
        return Table(self.space, units, expansion.expected_loglik)

    def skovgaard(self, estimate: Array) -> Callable[[Array], Array]:
        listed, (ys, log_weights, counts) = self._listed, self._responses(estimate)

        def heights(position: Array) -> Array:
            return map_chunks(
                partial(listed.by_set_at_mode, position), ys, self._responses_in_chunk
            )

        slopes = jax.jacfwd(lambda at: jax.nn.softmax(log_weights + heights(at), 0))(estimate)
        return lambda position: jnp.tensordot(heights(position) * counts, slopes, 2)

    def _responses(self, anchor: Array) -> tuple[Array, Array, Array]:
        """Those over which expectations run, their log weights, and how often each set counts."""
        listed = self._listed
        if self.outcomes is not None:
            ys, first_listing = self.outcomes.responses(self.dtype)
            log_weights = jnp.where(first_listing, self._constants(listed, ys), -jnp.inf)
            return ys, log_weights, self.outcomes.counts
        if self._points < LEAST_DRAWS:
            raise Refusal(
                f"This model is too large for {LEAST_DRAWS} draws of its expectations: the limit "
                f"is {MAX_EXPECTATION_CELLS:,} for draws × rows × any nodes that you fix, and 16 "
                "times that for draws × clusters × parameters².",
                "irbm",
                "ib",
            )
        keys = jax.random.split(self.subkey(0), self._points)
        anchor, listed = frozen((anchor, listed))
        ys = frozen(jax.vmap(lambda key: self.draw(key, anchor)[0])(keys))
        ys = ys[:, listed.structure.order]
        together = max(1, MAX_EXPECTATION_CELLS // self._cells(listed))
        log_weights = -map_chunks(partial(listed.by_set_at_mode, anchor), ys, together)
        return ys, log_weights, jnp.ones(listed.structure.sets, self.dtype)

    @property
    def _responses_in_chunk(self) -> int:
        """How many of those responses to differentiate at a time."""
        listed = self._listed
        # A single set is differentiated in reverse mode, with a direction for each parameter.
        directions = 12 * self.size if listed.structure.sets == 1 else self.size**2
        return chunk_size(self._cells(listed) * directions // 8)

    def weights_at(self, eta: tuple[Array, ...]) -> Array:
        """Each row's expected information about its predictor."""
        marginal = self.marginal
        expected = replace(
            marginal, kernel=lambda at, _, x: self.family.expected_loglik(at, eta, x)
        )
        return expected.slopes(eta, eta[0]).weights

    def in_given_order(self, values: Array) -> Array:
        structure = self.marginal.structure
        return jnp.zeros(self.count, self.dtype).at[structure.order].add(values * structure.present)

    @property
    def _listed(self) -> Marginal:
        """The likelihood of the responses over which expectations run."""
        listed, count = self.marginal, min(self._points, FIRST_DRAWS)
        if self.outcomes is not None:
            listed = replace(listed, **arrange(self.outcomes.structure, self.x, self.plain.x))
            count = self.outcomes.most
        if self.ladder is None:
            return listed
        rows = count * len(listed.design)
        return replace(listed, nodes=self.ladder.for_expectations(listed.nodes, rows))

    @property
    def _points(self) -> int:
        if self.outcomes is not None:
            return self.outcomes.most
        return min(self.draws, self._most_draws)

    @property
    def _most_draws(self) -> int:
        # The nodes that brjax chooses make way for the draws: see `_listed`.
        marginal = self.marginal if self.ladder is None else replace(self.marginal, nodes=1)
        cells = max(self._cells(marginal), marginal.structure.sets * self.size**2 // 16)
        return MAX_EXPECTATION_CELLS // cells

    def with_fewer_draws(self) -> tuple[Likelihood, float]:
        fewer = max(min(self._points, FIRST_DRAWS // 2), self._points // 8, 8 * self.size)
        fewer = min(fewer, self._points)
        return replace(self, draws=fewer), fewer / self._points

    def _cells(self, marginal: Marginal) -> int:
        return len(marginal.design) * marginal.points + marginal.structure.dense_cells

    def _constants(self, marginal: Marginal, y: Array) -> Array:
        structure = marginal.structure
        return structure.total(self.family.constant(y, marginal.columns) * structure.present)


def arrange(structure: Structure, design: Array, columns: dict[str, Array]) -> dict[str, PyTree]:
    """The fields of `Marginal` that hold rows."""
    rows = structure.order
    design, columns = jax.tree.map(jnp.asarray, (design, columns))
    return {"structure": structure, "design": design[rows], "columns": trees.take(columns, rows)}
