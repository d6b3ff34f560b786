"""Repeated measures: a linear model whose residuals are correlated within independent groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from brjax.core import limits
from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.latent.terms import Term, padded_levels
from brjax.models.gaussian.lmm import NormalModel
from brjax.models.gaussian.marginal import NormalRows
from brjax.models.gaussian.residuals import RESIDUALS, Exchangeable
from brjax.models.visits import MAX_CELLS, Visits
from brjax.numerics import trees
from brjax.numerics.cone import Cone
from brjax.numerics.elimination import eliminate
from brjax.numerics.linalg import invert_positive

_MAX_WORK = 2**32
"""Of factorising the groups' distinct covariance matrices, in multiplications."""
MAX_UNSTRUCTURED_TIMES = 20


class Grid(NamedTuple):
    """Each group's rows in order of time, in a table with a row for each group.

    Groups with the same times and the same designs of their random effects have one covariance
    matrix, and are said to share a *pattern*. Short groups and patterns end in padding.
    """

    rows: Any
    present: Any
    pattern_of: Any
    counts: Any
    """The number of groups with each pattern."""
    times: Any
    """For each pattern, with −1 in the padding."""
    designs: list[Any]
    """For each random term, that of each pattern."""

    @classmethod
    def of(cls, visits: Visits, terms: Sequence[Term]) -> Self:
        sizes, order = visits.sizes, np.lexsort((visits.times, visits.groups))
        _check_size(len(sizes) * int(sizes.max()) ** 2 <= MAX_CELLS, sizes)
        present = np.arange(sizes.max()) < sizes[:, None]
        rows = np.zeros(present.shape, np.int32)
        rows[present] = order
        times = np.where(present, visits.times[rows], -1)
        designs = [term.design[rows] * present[:, :, None] for term in terms]
        keys = np.hstack([times, *(design.reshape(len(rows), -1) for design in designs)])
        options: Any = {"return_index": True, "return_inverse": True, "return_counts": True}
        _, firsts, pattern_of, counts = np.unique(keys, axis=0, **options)
        _check_size(len(firsts) * int(sizes.max()) ** 3 <= _MAX_WORK, sizes)
        of_patterns = trees.take((times, designs), firsts)
        return cls(rows, present * 1.0, pattern_of.ravel(), counts * 1.0, *of_patterns)

    def padded(self, rows: int) -> "Grid":
        """Return it with empty groups and patterns, in numbers that other data share."""
        groups, patterns = padded_levels(len(self.rows), rows), padded_count(len(self.counts), rows)
        of_groups = self.rows, self.present, self.pattern_of
        places, present, pattern_of = (with_zeros(array, groups) for array in of_groups)
        times, designs = jax.tree.map(
            lambda a: with_copies(a, patterns), (self.times, self.designs)
        )
        return Grid(places, present, pattern_of, with_zeros(self.counts, patterns), times, designs)


def _check_size(is_small_enough: bool, sizes: np.ndarray) -> None:
    if not is_small_enough and limits.are_enforced():
        raise ValueError(
            f"Each group has a dense covariance matrix, and {len(sizes):,} groups of up to "
            f"{sizes.max():,} rows pass the limits: {MAX_CELLS:,} groups × rows², and "
            f"{_MAX_WORK:,} distinct groups × rows³. Use a random intercept, ar1(...) in `glmm`, "
            "or `gee`."
        )


class Columns(NamedTuple):
    """W = [X, y − X origin] on the grid, which is all that the likelihood needs of the data."""

    origin: Array
    values: Array


@dataclass(frozen=True)
class RepeatedRows(NormalRows):
    """A group's V is ZGZᵀ + Σ. A position holds the coefficients, each term's G, and Σ's values."""

    grid: Grid
    residual: Exchangeable
    cone: Cone
    anchor: Array | None = None
    """If it is given, V is replaced by its tangent at this position."""

    @property
    def rows(self) -> Array:
        return self.grid.present.sum()

    def linearised(self, position: Array) -> "RepeatedRows":
        return self if self.residual.is_linear else replace(self, anchor=position)

    def residual_sizes(self, position: Array) -> Array:
        return self.residual.sizes(position[self.cone.span.stop :])

    def cross_products(self, design: Array, others: Array) -> Columns:
        values = jnp.hstack([design, others])[self.grid.rows] * self.grid.present[:, :, None]
        return Columns(jnp.zeros_like(design[0]), values)

    def residual_covariances(self, position: Array) -> Array:
        """Return each pattern's Σ, with the identity in the padding. It is NaN unless valid."""
        values, times = position[self.cone.span.stop :], self.grid.times
        values *= jnp.where(self.residual.is_valid(values), 1, jnp.nan)
        first, second = times[:, :, None], times[:, None]
        matrices = self.residual.between(values, jnp.maximum(first, 0), jnp.maximum(second, 0))
        return jnp.where(
            (first >= 0) & (second >= 0), matrices, jnp.eye(times.shape[1], dtype=bool)
        )

    def _covariances(self, position: Array) -> Array:
        if self.anchor is not None:
            exact = replace(self, anchor=None)._covariances
            return jnp.add(*jax.jvp(exact, (self.anchor,), (position - self.anchor,)))
        terms = zip(self.grid.designs, self.cone.matrices(position), strict=True)
        return sum((z @ cov @ z.mT for z, cov in terms), self.residual_covariances(position))

    def products(self, position: Array, moments: Any) -> tuple[Array, Array]:
        precisions, log_determinants = jax.vmap(invert_positive)(self._covariances(position))
        weighted = precisions[self.grid.pattern_of] @ moments.values
        return self.grid.counts @ log_determinants, jnp.tensordot(
            moments.values, weighted, [(0, 1)] * 2
        )

    def _with_trace(
        self, position: Array, truth: Array, moments: Any
    ) -> tuple[Array, Array, Array]:
        precisions = jax.vmap(invert_positive)(self._covariances(position)).matrix
        trace = self.grid.counts @ jnp.sum(precisions * self._covariances(truth), (1, 2))
        return *self.products(position, moments), trace

    def draw_residuals(self, key: Array, position: Array, count: int) -> Array:
        grid, factors = self.grid, jax.vmap(eliminate)(self.residual_covariances(position)).factor
        normals = jax.random.normal(key, grid.rows.shape, position.dtype)
        residuals = jnp.sum(normals[:, :, None] * factors[grid.pattern_of], 1) * grid.present
        return jnp.zeros(count, position.dtype).at[grid.rows].add(residuals)

    def start_residual(self, moments: Any, total: Array) -> tuple[Array, Array]:
        variance = total / 2 if self.cone.sizes else total
        return self.residual.start(variance), variance


class RepeatedMeasures(NormalModel):
    """A linear model whose residuals are correlated within independent groups.

    `y` and `x` are as in `LMM`, with the rows in any order. The parameters are `"beta"`, `"random"`
    as in `LMM`, and the residuals' variance `"residual"` with their correlation `"rho"`. If they
    are unstructured, `"residual"` is their covariance matrix's lower triangle, row by row.

    Args:
        correlation: `"ar1"`, `"exchangeable"` or `"unstructured"`.
        groups: Each row's group, as a concrete array.
        time: Each row's time, likewise, which only `"exchangeable"` can do without. Only the order
            of the times matters.
        random: The design of each random term of the same groups, or None for an intercept.
        parameterisation: As in `LMM`, like `var_weights`.
    """

    correlation: str = eqx.field(static=True)
    _times: int = eqx.field(static=True)
    _rows: int = eqx.field(static=True)
    _grid: Grid

    def __init__(
        self,
        correlation: str,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        random: Sequence[ArrayLike | None] = (),
        parameterisation: str = "covariance",
        *,
        var_weights: ArrayLike | None = None,
    ) -> None:
        check_choice("correlation", correlation, tuple(RESIDUALS))
        visits = Visits.for_correlation(correlation, groups, time)
        if correlation == "exchangeable":
            visits = Visits.of(groups, None)
        if correlation == "unstructured" and visits.time_count > MAX_UNSTRUCTURED_TIMES:
            raise ValueError(
                f"An unstructured covariance takes at most {MAX_UNSTRUCTURED_TIMES} times, and "
                f"`time` has {visits.time_count}. Use correlation='ar1'."
            )
        if not len(random) and parameterisation != "covariance":
            raise ValueError("`parameterisation` is that of the random terms, and there are none.")
        pairs = [(visits.groups, design) for design in random]
        self._set_terms(pairs, parameterisation, var_weights, len(visits.groups))
        self.correlation, self._times, self._rows = (
            correlation,
            visits.time_count,
            len(visits.groups),
        )
        self._grid = Grid.of(visits, self._terms)

    @property
    def _residual(self) -> Exchangeable:
        return RESIDUALS[self.correlation](self._times)

    @property
    def _row_count(self) -> int:
        return self._rows

    def objectives(self) -> dict[str, Method]:
        return super().objectives() if self._residual.is_linear else {}

    def _padded_layout(self, rows: int) -> dict[str, Any]:
        return {"_grid": self._grid.padded(rows), "_rows": rows}

    def _residual_template(self, dtype: DTypeLike) -> dict[str, Array]:
        return self._residual.template(dtype)

    def _normal_rows(self, cone: Cone, dtype: DTypeLike) -> RepeatedRows:
        return RepeatedRows(
            jax.tree.map(jnp.asarray, trees.cast(self._grid, dtype)), self._residual, cone
        )
