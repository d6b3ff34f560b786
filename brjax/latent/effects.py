"""The kinds of random effects that a mixed model can have: grouped terms, or a process in time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Completion
from brjax.latent import accuracy, scales
from brjax.latent.accuracy import CLUSTER_LADDERS, SERIES_LADDER, Approximation, Ladder
from brjax.latent.clusters import complete_clusters
from brjax.latent.filters import AdaptiveGrid, FixedGrid, HermiteFilter
from brjax.latent.grouped import Grouped
from brjax.latent.held import HeldNodes
from brjax.latent.marginal import Marginal
from brjax.latent.nested import Nested
from brjax.latent.series import Series, complete_series
from brjax.latent.stationary import Stationary
from brjax.latent.terms import Term, bases, draw_normals
from brjax.numerics.cone import Cone, pack, triangle
from brjax.numerics.linalg import invert_positive
from brjax.numerics.types import PyTree

MAX_GRID = 1024
_MAX_GRID_CELLS = 2**24
_GRIDS = Ladder(64, 128, 512, 1, 0)
_WIDENING = 0.5
_LONG_SERIES = 20

MarginalAt = Callable[[Array], Marginal]
"""The integral for the observed data, at a position."""


class Room(NamedTuple):
    """What the effects need to know to bound the parameters."""

    free: Geometry
    places: np.ndarray
    """Those of ψ among all the parameters."""
    vanishing: np.ndarray
    """The places of the response's own parameters that may be zero, but not negative."""
    unit: Callable[[Array], Array]
    """At a position, the variance of one row's working response."""
    rough_unit: Array | None
    """A constant that is of that order or less, if one is known. It takes less to compile."""


class Effects(eqx.Module):
    """Normal effects on some of a response's predictors."""

    structure: Any
    predictors: tuple[int, ...] = eqx.field(static=True)
    """The places of those predictors."""

    @property
    def rows(self) -> int:
        raise NotImplementedError

    @property
    def ladder(self) -> Ladder | None:
        """The numbers of nodes that quadrature may take, if it can serve these effects."""
        raise NotImplementedError

    @property
    def has_large_sets(self) -> bool:
        """Whether each independent set of rows holds many effects."""
        raise NotImplementedError

    @property
    def is_wide(self) -> bool:
        """Whether many of the effects must be factorised together."""
        return False

    @property
    def can_be_sampled(self) -> bool:
        return True

    def by_default(self) -> Approximation:
        """Return the first approximation, where the integral exists and brjax chooses."""
        raise NotImplementedError

    def by_quadrature(self, nodes: int | None) -> Approximation:
        raise NotImplementedError

    def refined(self, approximation: Approximation) -> Approximation:
        """Return the next finer approximation, or the same if there is none."""
        raise NotImplementedError

    def marginal_class(self, approximation: Approximation) -> type[Marginal]:
        raise NotImplementedError

    def is_accurate(self, approximation: Approximation, marginal: Marginal) -> Array:
        """Tell whether the integral can be trusted at an estimate."""
        raise NotImplementedError

    def template(self, dtype: DTypeLike) -> dict[str, PyTree]:
        """Return zeros shaped like ψ, under its keys."""
        raise NotImplementedError

    def bases(self, dtype: DTypeLike) -> tuple[list[Array], list[Array]]:
        """Return the diagonal blocks of the matrix from working coordinates to ψ, and back."""
        raise NotImplementedError

    def geometry(self, room: Room, typical: Callable[[], Array]) -> Geometry:
        """Return the parameter space. `typical()` is a variance of the right order of size."""
        raise NotImplementedError

    def start(self, residuals: Array, unit: Array) -> tuple[Array, Array]:
        """Return ψ from the rows' working residuals, and the share of those that it leaves."""
        raise NotImplementedError

    def sizes(self, unit: Array) -> Array:
        """Return the typical size of each entry of ψ."""
        raise NotImplementedError

    def draw(self, key: Array, psi: Array, widens: bool) -> tuple[Array, Array]:
        """Return effects for the given rows, and each set's log weight.

        The weights are zero unless it `widens` the effects' distribution for importance sampling.
        """
        raise NotImplementedError

    def complete(self, marginal_at: MarginalAt) -> Completion:
        """Return the effects as missing data, for the methods that sample them."""
        raise NotImplementedError

    def predicted(self, marginal: Marginal, in_given_order: Callable[[Array], Array]) -> PyTree:
        """Return the effects' conditional modes, as a user is shown them."""
        raise NotImplementedError

    def precisions(self, weights: Array) -> list[Array] | None:
        """Return what each group tells about its effects, given that for the given rows."""
        return None

    def padded(self) -> Self | None:
        """Return the effects with empty rows and levels, if that lets data share a program."""
        return None


class Groups(Effects):
    """Independent terms, each with a vector of effects for every level of a grouping."""

    structure: Grouped
    terms: tuple[Term, ...]
    parameterisation: str = eqx.field(static=True)

    @classmethod
    def of(cls, terms: Sequence[Term], predictors: Sequence[int], parameterisation: str) -> Self:
        """`predictors` has the place of the predictor to which each term adds."""
        distinct, targets = np.unique(predictors, return_inverse=True)
        structure = Grouped.of(terms, targets.tolist())
        return cls(
            structure, tuple(distinct.tolist()), tuple(terms), scales.checked(parameterisation)
        )

    @property
    def rows(self) -> int:
        return len(self.terms[0].codes)

    @property
    def ladder(self) -> Ladder | None:
        return CLUSTER_LADDERS.get(self.structure.dimensions)

    @property
    def has_large_sets(self) -> bool:
        return self.structure.sets == 1

    @property
    def is_wide(self) -> bool:
        return self.structure.linked is not None and self.structure.linked.is_wide

    @property
    def can_be_sampled(self) -> bool:
        return self.structure.linked is None

    def by_default(self) -> Approximation:
        """Beside other groupings quadrature is costly, so Laplace's approximation comes first."""
        if self.ladder is None or self.structure.linked is not None:
            return Approximation(None, 1, self.ladder)
        return Approximation(None, self.ladder.first(len(self.structure.order)), self.ladder)

    def by_quadrature(self, nodes: int | None) -> Approximation:
        return Approximation("quadrature", accuracy.count_nodes(nodes, self.structure.dimensions))

    def refined(self, approximation: Approximation) -> Approximation:
        if approximation.ladder is None:
            return approximation
        structure = self.structure
        rows = (len(structure.order) + structure.dense_cells) * (4 if structure.linked else 1)
        return approximation._replace(nodes=approximation.ladder.after(approximation.nodes, rows))

    def marginal_class(self, approximation: Approximation) -> type[Marginal]:
        if self.structure.linked is not None:
            return Marginal if approximation.nodes == 1 else Nested
        return HeldNodes if approximation.is_for_draws else Marginal

    def is_accurate(self, approximation: Approximation, marginal: Marginal) -> Array:
        linked, mode = self.structure.linked, marginal.find_mode()
        if self.ladder is None or (linked is not None and approximation.nodes == 1):
            return accuracy.terms_show_no_artefact(
                self.terms, range(len(self.terms)), marginal, mode
            )
        check = (
            accuracy.is_settled if approximation.is_chosen else accuracy.clusters_show_no_artefact
        )
        if linked is None:
            return check(marginal, mode)
        laplace = marginal.as_laplace()
        others = accuracy.terms_show_no_artefact(
            self.terms, linked.terms, laplace, laplace.find_mode()
        )
        return check(marginal, mode) & others

    def template(self, dtype: DTypeLike) -> dict[str, PyTree]:
        return {"random": [jnp.zeros(triangle(term.size), dtype) for term in self.terms]}

    def bases(self, dtype: DTypeLike) -> tuple[list[Array], list[Array]]:
        return bases(self.terms)

    def geometry(self, room: Room, typical: Callable[[], Array]) -> Geometry:
        # A dispersion that can be zero is held to that as a variance is.
        leading, sizes, free = len(room.vanishing), self.structure.sizes, room.free
        first = int(room.places[0]) - leading
        if leading and room.vanishing[0] != first:
            raise ValueError("Random terms go with `frailty=True` or a `scale` formula, not both.")
        rough = room.rough_unit
        cone = Cone(
            first,
            (1,) * leading + sizes,
            room.unit if rough is None else lambda _: rough,
            scales.is_curved(self.parameterisation, sizes),
        )
        parts: Any = (free.space, free.template, free.coefficients, cone, leading)
        return scales.geometry_on(self.parameterisation, *parts)

    def start(self, residuals: Array, unit: Array) -> tuple[Array, Array]:
        structure, dtype = self.structure, residuals.dtype
        identities = [pack(jnp.eye(size, dtype=dtype)) for size in structure.sizes]
        weights = np.eye(len(residuals), dtype=dtype)[:, :, None] * structure.present
        fitted = structure.solve(10 * jnp.concatenate(identities)[None], weights, residuals)
        between, within = (a**2 @ structure.present for a in (fitted, residuals - fitted))
        effects = np.equal.outer(range(len(residuals)), structure.targets) @ jnp.stack(
            [term.effects for term in self.terms]
        )
        variances = 0.8 * between / effects
        psi = [variances[a] * own for a, own in zip(structure.targets, identities, strict=True)]
        return jnp.concatenate(psi), within[0] / (within[0] + between[0])

    def sizes(self, unit: Array) -> Array:
        return jnp.full(sum(map(triangle, self.structure.sizes)), unit)

    def draw(self, key: Array, psi: Array, widens: bool) -> tuple[Array, Array]:
        """Effects that a set has only few of make most of the noise, by their extreme values."""
        structure, effects = self.structure, list[Any]([0] * len(self.predictors))
        log_weights = jnp.zeros(structure.sets, psi.dtype)
        few = [term for term in self.terms if widens and term.levels == structure.sets]
        spread = 1 + _WIDENING / max(1, sum(term.size for term in few)) ** 0.5
        normals = draw_normals(key, self.terms, psi.dtype)
        parts = zip(self.terms, normals, structure.matrices(psi), structure.targets, strict=True)
        for term, normal, covariance, target in parts:
            if any(term is own for own in few):
                ratios = jnp.sum(np.log(spread).item() - (spread**2 - 1) * normal**2 / 2, 1)
                in_rows = ratios[term.codes[structure.order]] * structure.present
                log_weights += structure.total(in_rows) / structure.total(structure.present)
                normal = spread * normal
            effects[target] += term.in_rows(normal, covariance)
        return jnp.stack(effects), log_weights

    def complete(self, marginal_at: MarginalAt) -> Completion:
        structure = self.structure

        def joint(position: Array, effects: Array) -> Array:
            marginal = marginal_at(position)
            precision, log_determinant = invert_positive(structure.inner_prior(marginal.psi)[0])
            squares = jnp.sum(precision * effects[:, None] * effects[:, :, None], (1, 2))
            heights = marginal.heights(marginal.offset + structure.inner_effects(effects))
            return structure.total(heights) - (log_determinant + squares) / 2

        shape = structure.levels, structure.dimensions
        return complete_clusters(joint, jnp.zeros(shape, structure.design.dtype))

    def predicted(self, marginal: Marginal, in_given_order: Callable[[Array], Array]) -> PyTree:
        """Return a matrix for each term, with a row for each level."""
        scores, structure = (
            in_given_order(marginal.expand(marginal.find_mode()).scores),
            self.structure,
        )
        parts = zip(self.terms, structure.targets, structure.matrices(marginal.psi[0]), strict=True)
        return [term.modes(scores[target], covariance) for term, target, covariance in parts]

    def precisions(self, weights: Array) -> list[Array]:
        parts = zip(self.terms, self.structure.targets, strict=True)
        return [term.precisions(weights[target]) for term, target in parts]

    def padded(self) -> Self | None:
        if self.structure.linked is not None and self.structure.linked.entries is not None:
            return None
        structure = self.structure.padded(self.rows)
        terms = tuple(term.padded(len(structure.order)) for term in self.terms)
        return replace(self, structure=structure, terms=terms)


class Process(Effects):
    """A stationary AR(1) process on one predictor. Its ψ is ρ and the marginal variance."""

    structure: Series

    @property
    def rows(self) -> int:
        return len(self.structure.order)

    @property
    def ladder(self) -> Ladder:
        return SERIES_LADDER

    @property
    def has_large_sets(self) -> bool:
        return self.structure.sets == 1 or self.rows >= _LONG_SERIES * self.structure.sets

    def by_default(self) -> Approximation:
        return Approximation(None, SERIES_LADDER.first(self.rows), SERIES_LADDER)

    def by_quadrature(self, nodes: int | None) -> Approximation:
        size = int(nodes or _GRIDS.few)
        if not 8 <= size <= MAX_GRID or self._grid_cells(size) > _MAX_GRID_CELLS:
            raise ValueError(
                f"The grid takes from 8 to {MAX_GRID} `nodes`, and at most {_MAX_GRID_CELLS:,} "
                f"numbers in all; this one has {size} and {self._grid_cells(size):,}."
            )
        return Approximation("quadrature", size, None if nodes else _GRIDS)

    def refined(self, approximation: Approximation) -> Approximation:
        if approximation.ladder is None:
            return approximation
        nodes = approximation.ladder.after(approximation.nodes, self.rows)
        is_too_large = not approximation.is_chosen and self._grid_cells(nodes) > _MAX_GRID_CELLS
        return approximation if is_too_large else approximation._replace(nodes=nodes)

    def _grid_cells(self, nodes: int) -> int:
        return nodes * (self.rows + nodes * len(self.structure.gaps))

    def marginal_class(self, approximation: Approximation) -> type[Marginal]:
        if approximation.is_for_draws and approximation.nodes < SERIES_LADDER.few:
            return HermiteFilter
        return FixedGrid if approximation.requested == "quadrature" else AdaptiveGrid

    def is_accurate(self, approximation: Approximation, marginal: Marginal) -> Array:
        check = accuracy.series_shows_no_artefact
        if approximation.nodes > 1:
            check = accuracy.is_settled if approximation.is_chosen else accuracy.is_exact
        return check(marginal, marginal.find_mode())

    def template(self, dtype: DTypeLike) -> dict[str, PyTree]:
        return {"rho": jnp.zeros((), dtype), "var": jnp.ones((), dtype)}

    def bases(self, dtype: DTypeLike) -> tuple[list[Array], list[Array]]:
        return [jnp.eye(2, dtype=dtype)], [jnp.eye(2, dtype=dtype)]

    def geometry(self, room: Room, typical: Callable[[], Array]) -> Geometry:
        return Stationary.of(room.free, int(room.places[0]), room.vanishing, room.unit, typical())

    def start(self, residuals: Array, unit: Array) -> tuple[Array, Array]:
        variance = jnp.mean(residuals**2) + 1e-8 * unit
        correlation = jnp.mean(residuals * jnp.roll(residuals, 1)) / variance
        variance = jnp.minimum(0.7 * variance, jnp.maximum(1.5, jnp.where(unit > 100, unit, 0)))
        return jnp.stack([jnp.clip(1.5 * correlation, -0.8, 0.8), variance]), 0 * variance + 0.5

    def sizes(self, unit: Array) -> Array:
        return jnp.stack([jnp.full_like(unit, 0.1), unit])

    def draw(self, key: Array, psi: Array, widens: bool) -> tuple[Array, Array]:
        series = self.structure
        effects = series.draw(key, psi[None])[jnp.argsort(series.order)]
        return effects[None], jnp.zeros(series.sets, psi.dtype)

    def complete(self, marginal_at: MarginalAt) -> Completion:
        return complete_series(self.structure, marginal_at)

    def predicted(self, marginal: Marginal, in_given_order: Callable[[Array], Array]) -> PyTree:
        """Return each row's mode and variance, and ρ."""
        mode, psi = marginal.find_mode(), marginal.psi
        chain = self.structure.smooth(psi, marginal.expand(mode).weights, mode).chain
        return in_given_order(mode[0]), in_given_order(psi[0, 1] * chain.variances), psi[0, 0]
