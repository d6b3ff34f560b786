"""A mixed model bound to data. All its rows are one unit, with a log-likelihood for each set."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from brjax.core.density import NOISE_LIMIT, Agreement, Convention, Density, Steering
from brjax.core.expectations import sampling
from brjax.core.geometry.base import Geometry
from brjax.core.geometry.boundary import Bounded
from brjax.core.likelihood import Completion, Likelihood, dependent_rows
from brjax.core.model import start_from, working_precision
from brjax.core.point import Point
from brjax.core.spaces.base import Units, WorkingSpace
from brjax.latent import accuracy
from brjax.latent.accuracy import Approximation
from brjax.latent.effects import Effects, Room
from brjax.latent.grouped import Grouped
from brjax.latent.likelihood import MAX_PARAMETERS, Draws, Listing, MarginalLikelihood, Source
from brjax.latent.linked import WIDE_TOLERANCE
from brjax.latent.marginal import Marginal, RowDerivatives
from brjax.latent.outcomes import Outcomes
from brjax.latent.rows import Heights, Kernel, Rows
from brjax.methods.ml import near_maximum
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size
from brjax.numerics.cone import Cone
from brjax.numerics.implicit import frozen
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.rowwise import Rowwise
from brjax.numerics.status import Status, require, succeeded
from brjax.numerics.types import PyTree

MAX_COEFFICIENTS = 500
_LISTED_WORK = 2**20
"""Listed outcomes take as many nodes as the data, while rows × points stays within this."""


class _Observed(NamedTuple):
    y: PyTree
    mode: PyTree


@dataclass(frozen=True, kw_only=True)
class MixedLikelihood(MarginalLikelihood):
    """`y` is in the given order of rows. A position holds ψ among the response's parameters."""

    response: Likelihood
    """The model without its effects, bound to the same data."""
    effects: Effects
    rows: Rows
    places: np.ndarray
    """Those of ψ in a position."""
    outcomes: Outcomes | None
    is_softened: bool = False
    kernels: dict[Any, Rowwise] = field(default_factory=dict)
    """Those that have been traced. All copies of the likelihood share them."""

    @classmethod
    def of(cls, model: Any, y: PyTree, x: PyTree, init: PyTree, count: int) -> "MixedLikelihood":
        dtype = working_precision(y, x, init)
        cast_y, cast_x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (y, x))
        response = model.response.bind(cast_y, cast_x, None, model.row_weights, count)
        response = response.replace(weightless_are_finite=True)
        if (response.geometry.coefficients or 0) > MAX_COEFFICIENTS:
            raise ValueError(f"A mixed model takes at most {MAX_COEFFICIENTS} fixed effects.")
        effects = trees.cast(model.effects, dtype)
        free, places = _joined(response, effects)
        likelihood = cls(
            find_start=start_from(init, free.template, _find_start),
            model=model,
            density=response.density,
            geometry=free,
            y=response.y,
            x=response.x,
            weights=None,
            count=count,
            given_x=x,
            complete=_complete if effects.can_be_sampled else None,
            precisions=_precisions if isinstance(effects.structure, Grouped) else None,
            quick_information=_average_information if effects.is_wide else None,
            response=response,
            effects=effects,
            rows=Rows.of(response, effects.structure),
            places=places,
            outcomes=trees.cast(model.outcomes, dtype),
        )
        if likelihood.outcomes is None:
            sets, cells = effects.structure.sets, likelihood._cells(likelihood._for_draws)
            settings = sets, cells, free.size, effects.has_large_sets
            likelihood = likelihood.drawing(Draws.of(model.draws, *settings))
        return replace(likelihood, density=likelihood._density(), geometry=likelihood._geometry())

    def replace(self, **changes: Any) -> Self:
        """The scale of the effects follows the responses, so new ones bring a new geometry."""
        if "y" not in changes:
            return replace(self, **changes)
        changed = replace(self, response=self.response.replace(y=changes["y"]), **changes)
        return replace(changed, geometry=changed._geometry())

    def _density(self) -> Density:
        approximation, response = self.approximation, self.response.density

        def kernel(position: Array, data: _Observed, _: object) -> Array:
            return self.marginal(position, data.y).by_set(data.mode)

        def loglik(position: Array, data: _Observed, _: object) -> Array:
            return kernel(position, data, None) + self._constants(position, data.y, self.rows)

        def error(position: Array, data: _Observed, _: object) -> Array:
            nodes = accuracy.finer_nodes(approximation.nodes)
            return self.marginal(position, data.y).gain(nodes, data.mode)

        is_laplace = approximation.nodes == 1
        return Density(
            loglik=loglik,
            kernel=kernel,
            opposite=response.opposite,
            agreement=Agreement.APPROXIMATE,
            convention=max(response.convention, Convention.OBSERVED_FOR_ML, key=lambda c: c.value),
            steering=Steering.OBSERVED,
            is_generative=response.is_generative,
            noise_limit=2 * NOISE_LIMIT if self.most_effort > 1 else None,
            error=error if approximation.is_chosen else None,
            error_limit=accuracy.MOST_MOVE_FROM_LAPLACE if is_laplace else accuracy.MOST_MOVE,
        )

    def _constants(self, position: Array, y: PyTree, rows: Rows) -> Array | float:
        """Return what each set's log-likelihood has beyond the response's kernel."""
        density = self.response.density
        if density.kernel is None:
            return 0.0
        arrays: Any = rows.predictors(self.split(frozen(position))[0][None]), y, rows.x
        constants = jax.vmap(density.log_density)(*arrays) - jax.vmap(density.kernel)(*arrays)
        return rows.structure.total(constants * rows.structure.present)

    def _geometry(self) -> Geometry:
        free = Geometry(self.space, self.geometry.template, self.geometry.coefficients)
        vanishing = self._others[~self.response.geometry.unbounded]

        unit, rough = jax.jit(self.unit), None
        if self.y is not None and self._is_discrete:
            rough = 1 / (1 + jnp.mean(abs(frozen(self.y))))

        def typical() -> Array:
            if self.y is None or self._is_discrete:
                return jnp.ones((), self.dtype)
            return unit(self.joined(self.response.start(), 0))

        return self.effects.geometry(Room(free, self.places, vanishing, unit, rough), typical)

    # The parts of a position

    @property
    def approximation(self) -> Approximation:
        return self.model.integral

    @property
    def cone(self) -> Cone:
        return cast(Bounded, self.geometry).cone

    @property
    def _others(self) -> np.ndarray:
        return np.delete(np.arange(self.size), self.places)

    def split(self, position: Array) -> tuple[Array, Array]:
        """Return the response's position and ψ, along the last axis."""
        return _taken(position, self._others), _taken(position, self.places)

    def joined(self, of_response: Array, psi: Array | float) -> Array:
        """Return the position with these parts."""
        both = jnp.append(of_response, jnp.broadcast_to(psi, self.places.shape))
        return _taken(both, np.argsort(np.append(self._others, self.places)))

    # The integral

    @property
    def arranged(self) -> PyTree:
        """The responses in the structure's order."""
        return trees.take(self.y, self.rows.structure.order)

    def marginal(
        self,
        position: Array,
        y: PyTree = None,
        kernel: Kernel | None = None,
        rows: Rows | None = None,
        approximation: Approximation | None = None,
    ) -> Marginal:
        """Return the integral at a position, or at a position for each set.

        By default it is that of the observed responses, without terms free of the parameters.
        """
        rows, y = rows or self.rows, self.arranged if y is None else y
        approximation, varying = approximation or self.approximation, self.effects.predictors
        coefficients, psi = self.split(jnp.atleast_2d(position))
        eta, density = rows.predictors(coefficients), self.response.density
        kernel = kernel or density.objective
        if density.narrowed is not None and kernel in (density.objective, density.log_density):
            eta, kernel = jax.vmap(density.narrowed.predictors)(eta, y), density.narrowed.loglik
        others = tuple(None if a in varying else fixed for a, fixed in enumerate(eta))
        return self.effects.marginal_class(approximation)(
            Heights(
                self._traced(kernel, eta, (y, rows.x)), others, y, rows.x, rows.structure.present
            ),
            jnp.stack([eta[a] for a in varying]),
            rows.structure,
            psi,
            approximation.nodes,
            concave=density.concave and varying == (0,),
            rule=accuracy.chosen_rule if approximation.is_chosen else hermite_rule,
            holds_expansion=approximation.is_for_draws,
        )

    def _traced(self, kernel: Kernel, *arrays: PyTree) -> Rowwise:
        """Return the kernel for rows like these. A program traces it, and its derivatives, once."""
        leaves, layout = jax.tree.flatten(arrays)
        types = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
        if (key := (kernel, layout, types)) not in self.kernels:
            one_row = jax.tree.unflatten(layout, types)
            self.kernels[key] = Rowwise.of(lambda eta, data: kernel(eta, *data), *one_row)
        return self.kernels[key]

    def without_effects(self, position: Array) -> RowDerivatives:
        """Return the rows' derivatives in the effects, where those are zero."""
        marginal = self.marginal(position)
        return marginal.expand(jnp.zeros_like(marginal.offset))

    def averaged(self, position: Array, effects: Array) -> Callable[[Array], Marginal]:
        """Return `marginal`, with the rows' expected log-likelihoods here if those are known."""
        if (expected := self.response.density.expected_loglik) is None:
            return self.marginal
        eta = jnp.stack(self.rows.predictors(self.split(position)[0][None]))
        truth = eta.at[np.array(self.effects.predictors)].add(effects).T
        return lambda at: self.marginal(at, truth, lambda eta, *row: expected(jnp.stack(eta), *row))

    def informations(self, position: Array, effects: Array | float = 0.0) -> Array:
        """Return each row's information about its effects: the expected, if that is known."""
        effects = jnp.broadcast_to(
            effects, (len(self.effects.predictors), len(self.rows.structure.order))
        )
        return self.averaged(position, effects)(position).expand(effects).weights

    def in_given_order(self, values: Array) -> Array:
        """Return the last axis for the rows as they were given."""
        structure, zeros = (
            self.rows.structure,
            jnp.zeros((*values.shape[:-1], self.count), self.dtype),
        )
        return zeros.at[..., structure.order].add(values * structure.present)

    def unit(self, position: Array) -> Array:
        """Return the variance of a row's working response, beside which the effects' is small."""
        if self.y is None:
            return jnp.ones((), self.dtype)
        weights = abs(jnp.diagonal(frozen(self.without_effects(frozen(position)).weights)))
        variance = self.rows.structure.present.sum() / weights.sum(0).max()
        # A probability's or a count's information vanishes under separation.
        return jnp.fmin(variance, 100 if self._is_discrete else jnp.finfo(self.dtype).max ** 0.25)

    @property
    def _is_discrete(self) -> bool:
        support = self.response.density.support
        return support == "counts" or isinstance(support, tuple)

    def units(self, position: Array) -> Units:
        data = _Observed(self.arranged, self.marginal(frozen(position)).find_mode())
        return Units(position, (trees.take(data, None), None), None)

    def require_independent_units(self) -> None:
        if self.rows.structure.sets == 1:
            raise dependent_rows()

    @property
    def independent_units(self) -> int:
        return self.rows.structure.sets

    def for_batches(self) -> Self:
        return replace(self, response=self.response.for_batches())

    def softened(self, share: Any) -> Self:
        softened = replace(self, response=self.response.softened(share), is_softened=True)
        return softened.with_density(kernel=softened._density().kernel)

    # Checks

    def data_status(self) -> Array:
        return self.response.data_status()

    def is_inside(self, position: Array) -> Array:
        return self.response.is_inside(self.split(position)[0]) & self.cone.contains(position)

    def maximum_status(self, position: Array) -> Array:
        """If no cluster has both outcomes, a random intercept's variance is infinite."""
        structure, opposite = self.rows.structure, self.density.opposite
        if opposite is None or self.is_softened or not isinstance(structure, Grouped):
            return super().maximum_status(position)
        y, z = self.arranged, structure.design[0]
        counts = jnp.stack([y, opposite(y, self.rows.x)]) * structure.present
        successes, failures = structure.by_level(counts)
        unmixed = jnp.all(jnp.minimum(successes, failures) < 0.5)
        has_intercept = jnp.ptp(z) < 1e-6 * abs(z[0])
        is_infinite = unmixed & jnp.any(successes + failures > 1.5) & has_intercept
        return require(~is_infinite, Status.DIVERGED)

    def estimate_status(self, position: Array) -> Array:
        if self.is_preliminary or self.model.response.is_normal:
            return super().estimate_status(position)
        effects, marginal = frozen((self.effects, self.marginal(frozen(position))))
        return require(effects.is_accurate(self.approximation, marginal), Status.COARSE_GRID)

    # Draws and expectations

    @property
    def can_draw(self) -> bool:
        return self.response.can_draw

    def draw(self, key: Array, position: Array) -> tuple[PyTree, Array]:
        return self._draw(self.response.replace(y=None), key, position, False)[:2]

    def _draw(
        self, response: Likelihood, key: Array, position: Array, widens: bool, *sampler: Any
    ) -> tuple[PyTree, Array, Array]:
        """Return new responses in the given order, a status, and each set's log weight."""
        keys, (coefficients, psi) = jax.random.split(key), self.split(position)
        effects, log_weights = self.effects.draw(keys[0], psi, widens)
        units = response.units(coefficients)
        eta = units.eta.at[np.array(self.effects.predictors)].add(effects)
        return *response.draw_at(keys[1], units._replace(eta=eta), *sampler), log_weights

    def draw_chunk(self) -> int:
        return chunk_size(self.count // 4)

    def chunk(self, copies: int = 1) -> int:
        # Small, since a chunk waits for its slowest fit at each mode, and again at each maximum.
        return chunk_size(copies * self._cells(self.approximation) * 128)

    @property
    def has_expectations(self) -> bool:
        return self.can_draw and self.size <= MAX_PARAMETERS

    @property
    def expectation_copies(self) -> int:
        if self.outcomes is None:
            return 16 * self.size
        return max(
            1, self.outcomes.most * len(self.outcomes.bases) // len(self.rows.structure.order)
        )

    @property
    def is_monte_carlo(self) -> bool:
        return self.outcomes is None

    def source(self) -> Source:
        if self.outcomes is not None:
            return self._listed_source(self.outcomes)
        approximation = self._for_draws
        density, order = self.response.density, self.rows.structure.order
        response = self.response.with_density(sampler=density.sampler or density.quick_sampler)

        def by_set(position: Array, y: PyTree) -> Callable[[Array], Array]:
            def at(positions: Array) -> Marginal:
                return self.marginal(positions, y, approximation=approximation)

            mode = at(frozen(position)).find_mode()
            return lambda positions: at(positions).by_set(mode)

        def draw(key: Array, position: Array) -> tuple[PyTree, Array, Array]:
            sampler = sampling.draw_for_expectations
            y, status, log_weights = self._draw(response, key, position, True, sampler)
            return trees.take(y, order), log_weights, succeeded(status)

        def sizes(position: Array) -> Array:
            unit = self.unit(position)
            of_response = jnp.full(len(self._others), jnp.minimum(jnp.sqrt(unit), 1))
            return abs(position) + self.joined(of_response, self.effects.sizes(unit))

        is_controlled = self.effects.has_large_sets and self.dtype == jnp.float64
        counts = jnp.ones(self.rows.structure.sets, self.dtype)
        cells = self._cells(approximation)
        return Source(counts, by_set, cells, draw=draw, sizes=sizes if is_controlled else None)

    def _listed_source(self, outcomes: Outcomes) -> Source:
        rows, approximation = Rows.of(self.response, outcomes.structure), self.approximation
        kernel, cells = self.response.density.log_density, len(outcomes.bases)
        if (ladder := approximation.ladder) is not None:
            affordable = (_LISTED_WORK / cells / outcomes.most) ** (1 / ladder.dimensions)
            nodes = max(
                [ladder.few, *(n for n in (ladder.usual, approximation.nodes) if n <= affordable)]
            )
            approximation = approximation._replace(nodes=min(nodes, approximation.nodes))

        def by_set(position: Array, y: PyTree) -> Callable[[Array], Array]:
            mode = self.marginal(frozen(position), y, kernel, rows, approximation).find_mode()
            return lambda at: self.marginal(at, y, kernel, rows, approximation).by_set(mode)

        cells *= approximation.nodes**outcomes.structure.dimensions
        return Source(
            outcomes.counts, by_set, cells, Listing(*outcomes.responses(self.dtype), False)
        )

    @property
    def _for_draws(self) -> Approximation:
        """The approximation for drawn responses."""
        approximation, ladder = self.approximation, self.effects.ladder
        if ladder is None or approximation.nodes < ladder.few:
            return approximation
        return Approximation(None, ladder.beside(approximation.nodes), is_for_draws=True)

    def _draws_agree(self, position: Array) -> Array | bool:
        """A user's own sampler must give the rows' scores a mean of zero."""
        density = self.response.density
        if density.agreement is not Agreement.CLAIMED or density.support is not None:
            return True
        return frozen(Point(self.response, frozen(self.split(position)[0])).check_expectations())

    def _cells(self, approximation: Approximation) -> int:
        structure = self.rows.structure
        points = self.effects.marginal_class(approximation).points(
            approximation.nodes, structure.dimensions
        )
        return len(structure.order) * points + structure.dense_cells


def _taken(values: Array, places: np.ndarray) -> Array:
    """Return these entries of the last axis by slices, which are simpler than a gather."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([values[..., run[0] : run[-1] + 1] for run in runs], -1)


def _joined(response: Likelihood, effects: Effects) -> tuple[Geometry, np.ndarray]:
    """Return the geometry of all the parameters without their bounds, and the places of ψ."""
    plain, of_effects = response.geometry, effects.template(response.dtype)
    template = {**plain.template, **of_effects}
    is_psi = np.concatenate(
        [np.full(trees.size(template[key]), key in of_effects) for key in sorted(template)]
    )
    order = np.argsort(np.argsort(is_psi, kind="stable"))

    def basis(of_response: Array | None, blocks: list[Array]) -> Array:
        return _taken(_taken(block_diag(of_response, *blocks), order).T, order).T

    forward, backward = effects.bases(response.dtype)
    bases = basis(plain.space.basis, forward), basis(plain.space.inverse_basis, backward)
    space = WorkingSpace([bases[0]], [bases[1]], plain.space.status)
    space.tolerance = WIDE_TOLERANCE if effects.is_wide and response.dtype == jnp.float64 else None
    return Geometry(space, template, plain.coefficients), np.flatnonzero(is_psi)


def _find_start(likelihood: MixedLikelihood) -> Array:
    """Return the response's own start, with variances from its rows' working residuals."""
    response, rows = likelihood.response, likelihood.rows
    density, coefficients = response.density, response.start()
    if not likelihood.model.response.starts_near:
        coefficients = near_maximum(response, coefficients, 0.5).position
    position = likelihood.joined(coefficients, 0)
    if density.working_residual is not None and likelihood.effects.predictors == (0,):
        eta = rows.predictors(coefficients[None])
        residuals = density.working_residual(eta, likelihood.arranged, rows.x)[None]
    else:
        _, scores, weights = likelihood.without_effects(position)
        informations = abs(jnp.diagonal(weights)).sum(0) / rows.structure.present.sum()
        residuals = scores / informations[:, None]
    residuals = jnp.where(jnp.isfinite(residuals), residuals, 0) * rows.structure.present
    psi, share_left = likelihood.effects.start(residuals, likelihood.unit(position))
    if "dispersion" in response.geometry.template:
        coefficients = coefficients.at[-1].multiply(jnp.maximum(share_left, 1e-6))
    return likelihood.joined(coefficients, psi)


def _precisions(likelihood: MixedLikelihood, position: Array) -> list[Array]:
    density = likelihood.response.density
    if density.expected_loglik is not None and density.expected_terms == 1:
        weights = jnp.diagonal(likelihood.informations(position)).T
    else:
        weights = jnp.full((len(likelihood.effects.predictors), 1), 1 / likelihood.unit(position))
    weights = likelihood.in_given_order(weights)
    vanishing = np.sum(~likelihood.response.geometry.unbounded)
    return [jnp.ones(1, position.dtype)] * vanishing + (
        likelihood.effects.precisions(weights) or []
    )


def _complete(likelihood: Likelihood) -> Completion:
    assert isinstance(likelihood, MixedLikelihood)
    return likelihood.effects.complete(likelihood.marginal)


def _average_information(likelihood: MixedLikelihood, position: Array) -> Array:
    """Return the curvature of the log-likelihood at the joint mode, with that in ψ halved.

    For a normal response this is the average information of Gilmour and others (1995). A change in
    ψ moves the effects Ds, and counts as that move of the predictors.
    """
    position = frozen(position)
    marginal = frozen(likelihood.marginal(position).as_laplace())
    structure, mode = cast(Grouped, marginal.structure), marginal.find_mode()
    rows = marginal.expand(mode)

    def loglik(at: Array, move: Array) -> Array:
        moved = likelihood.marginal(at)
        effects = mode + structure.times(moved.psi - marginal.psi, rows.scores) + move
        return moved.heights(moved.offset + effects).sum()

    plain, crossed = jax.jacfwd(jax.grad(loglik, (0, 1)))(position, jnp.zeros_like(mode))
    solved = jax.vmap(partial(structure.solve, marginal.psi, rows.weights), 2, 2)(crossed)
    halves = likelihood.joined(jnp.ones(len(likelihood._others), position.dtype), 0.5**0.5)
    return frozen(
        -(plain + jnp.tensordot(crossed, solved, [[0, 1]] * 2)) * halves * halves[:, None]
    )
