"""Random-effects terms: the level of each row, and the covariates whose coefficients vary."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from brjax.core import limits
from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.numerics.cone import pack, semidefinite_factor, triangle, unpack
from brjax.numerics.linalg import invert
from brjax.numerics.types import AnyArray

_LEAST_LEVELS = 18
MAX_LEVEL_EFFECTS = 20
MAX_COVARIANCE_PARAMETERS = 256

Random = Sequence[tuple[ArrayLike, ArrayLike | None]]
"""For each term, its groups and its design, or None for an intercept."""


class Term(eqx.Module):
    """One random-effects term: each row's level and covariates."""

    codes: Int[np.ndarray, "rows"]
    design: Float[AnyArray, "rows k"]
    """Whitened, so that the mean of ZᵀZ over the levels is the identity."""
    basis: Any
    """The given design times this is the whitened one."""
    levels: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.design.shape[1]

    @property
    def effects(self) -> Array:
        """Levels times size, without any that are padding."""
        return jnp.sum(self.design**2)

    def padded(self, rows: int) -> "Term":
        """Return the term with so many rows, of which the new ones have no effects."""
        codes, design = with_copies(self.codes, rows), with_zeros(self.design, rows)
        return Term(codes, design, self.basis, padded_levels(self.levels, rows))

    def in_rows(self, normals: Array, covariance: Array) -> Array:
        """Return the term's effect on each row, given standard normals for each level."""
        return jnp.sum(self.design * (normals @ semidefinite_factor(covariance).T)[self.codes], 1)

    def modes(self, scores: Array, covariance: Array) -> Array:
        """Return ΣZᵀ scores, a row for each level: the effects' mode, given the scores there."""
        sums = jax.ops.segment_sum(self.design * scores[:, None], self.codes, self.levels)
        return sums @ (covariance @ self.basis.T)

    def precisions(self, weights: Array) -> Array:
        """Each level's mean information about its effects, given each row's."""
        return jax.ops.segment_sum(weights * jnp.mean(self.design**2, 1), self.codes, self.levels)


def row_count(random: Random) -> int:
    """Return the number of rows of the first term, once `random` is seen to be a list of pairs."""
    if not len(random) or any(not isinstance(t, tuple | list) or len(t) != 2 for t in random):
        raise ValueError("`random` must list one or more pairs (groups, design).")
    return int(np.size(random[0][0]))


def make_terms(random: Random) -> tuple[Term, ...]:
    rows = row_count(random)
    shapes = [np.asarray(design).shape for _, design in random]
    sizes = [shape[1] if len(shape) == 2 else 1 for shape in shapes]
    check_effects({f"`random[{i}]`": [size] for i, size in enumerate(sizes)})
    terms = tuple(_term(*pair, f"`random[{i}]`") for i, pair in enumerate(random))
    if any(len(term.codes) != rows for term in terms):
        raise ValueError("The terms of `random` have different numbers of rows.")
    groupings: dict[bytes, list[int]] = {}
    for index, term in enumerate(terms):
        groupings.setdefault(term.codes.tobytes(), []).append(index)
    check_effects({f"`random[{at[0]}]`": [sizes[i] for i in at] for at in groupings.values()})
    return terms


def check_effects(groupings: Mapping[str, Sequence[int]]) -> None:
    """Refuse random effects that would take too long, given the sizes of each grouping's terms.

    The work grows with about the sixth power of a term's size.
    """
    if not limits.are_enforced():
        return
    for name, sizes in groupings.items():
        if sum(sizes) > MAX_LEVEL_EFFECTS:
            raise ValueError(
                f"Each level of {name} has {sum(sizes):,} random effects, and the limit is "
                f"{MAX_LEVEL_EFFECTS}. Make a factor with many levels a grouping of its own, as "
                "(1 | a/b) does in place of (C(b) | a)."
            )
    count = sum(triangle(size) for sizes in groupings.values() for size in sizes)
    if count > MAX_COVARIANCE_PARAMETERS:
        raise ValueError(
            f"The random effects have {count:,} variances and covariances, and the limit is "
            f"{MAX_COVARIANCE_PARAMETERS}. Remove some effects, or make them uncorrelated."
        )


def bases(terms: Sequence[Term]) -> tuple[list[Array], list[Array]]:
    """For each term, the matrix from its whitened packed covariance to its entries, and back."""

    def congruence(basis: AnyArray) -> Array:
        """The matrix of Σ ↦ basis Σ basisᵀ, on packed vectors."""
        axes = unpack(jnp.eye(triangle(len(basis)), dtype=basis.dtype), len(basis))
        return pack(basis @ axes @ basis.T).T

    forward, backward = [], []
    for term in terms:
        roots = pack(np.ones((term.size, term.size), term.basis.dtype))
        forward.append(congruence(term.basis) / roots[:, None])
        backward.append(congruence(invert(term.basis)) * roots)
    return forward, backward


def draw_normals(key: Array, terms: Sequence[Term], dtype: DTypeLike) -> list[Array]:
    """Return standard normals for each term, with a row for each level."""
    keys = zip(jax.random.split(key, max(len(terms), 1)), terms, strict=False)
    return [jax.random.normal(key, (term.levels, term.size), dtype) for key, term in keys]


def _term(groups: ArrayLike, design: ArrayLike | None, label: str) -> Term:
    groups = np.asarray(groups)
    design = np.ones((groups.size, 1)) if design is None else np.asarray(design, float)
    if groups.ndim != 1 or design.ndim != 2 or len(design) != len(groups) or design.size == 0:
        raise ValueError(f"{label} needs a vector of groups, and a design with a row for each.")
    if np.any(groups != groups) or not np.all(np.isfinite(design)):
        raise ValueError(f"{label} has missing or infinite values.")
    levels, codes = np.unique(groups, return_inverse=True)
    if len(levels) < 2:
        raise ValueError(f"{label} has only one level, so it has no variance to estimate.")
    factor: Any = np.linalg.qr(design, mode="r")
    lengths = np.linalg.norm(design, axis=0)
    if len(factor) < len(lengths) or np.any(abs(np.diagonal(factor)) <= 1e-10 * lengths):
        raise ValueError(f"{label} has collinear random effects.")
    basis = np.linalg.inv(factor) * np.sign(np.diagonal(factor)) * len(levels) ** 0.5
    return Term(codes.astype(np.int32), design @ basis, basis, len(levels))


def split_terms(terms: Sequence[Term]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the places of the terms of the grouping with the most effects, and of the others."""

    def alike(term: Term) -> tuple[int, ...]:
        return tuple(i for i, other in enumerate(terms) if np.array_equal(other.codes, term.codes))

    inner = max(map(alike, terms), key=lambda at: sum(terms[i].levels * terms[i].size for i in at))
    return inner, tuple(i for i in range(len(terms)) if i not in inner)


def padded_levels(count: int, rows: int) -> int:
    """Return a number of levels that similar data share, so that they share a program."""
    return padded_count(count, rows, _LEAST_LEVELS)


def places(sets: np.ndarray) -> np.ndarray:
    """Each item's rank among those of its own set."""
    order = np.argsort(sets, kind="stable")
    places = np.empty(len(sets), int)
    places[order] = np.arange(len(sets)) - np.searchsorted(sets[order], sets[order])
    return places
