"""Which approximation an integral over random effects takes, and the checks of that integral."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jax.typing import DTypeLike

from brjax.core.options import check_count
from brjax.latent.grouped import Grouped, posterior
from brjax.latent.marginal import Marginal
from brjax.latent.terms import Term
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.types import PyTree

APPROXIMATIONS = ("laplace", "quadrature")
MAX_NODES = {1: 200, 2: 60, 3: 15}
"""That a user may ask for, by the number of effects in a cluster."""

# The work of one evaluation of a likelihood is counted in rows × points.
_QUICK_WORK = 2**17
_MOST_WORK = 2**27
_AXIS_NODES = 25

MOST_MOVE, MOST_MOVE_FROM_LAPLACE = 0.03, 0.07
"""How far a finer rule may move an estimate, in standard errors, if brjax chose the nodes."""
_OVERSTATED, _OVERSTATED_BY_QUADRATURE = 0.05, 0.005
"""How much the log-likelihood may be too high, for each group, before a maximum is an artefact.

The excess varies by chance among a few groups, so those are allowed as much as 20 or 40.
"""


class Ladder(NamedTuple):
    """The numbers of nodes that a fit may take. It climbs until more would change nothing."""

    few: int
    usual: int
    many: int
    dimensions: int
    """A row is evaluated at so many points as the nodes to this power."""
    for_expectations: int
    """These only give the bias adjustment and the information. An error of a hundredth in those is
    a far smaller share of a standard error than the same error in the score."""

    def first(self, rows: int) -> int:
        """Large data start with few nodes, which are often enough for large clusters."""
        return self.usual if rows * self.usual**self.dimensions <= _QUICK_WORK else self.few

    def after(self, nodes: int, rows: int) -> int:
        """Return the next number of nodes, or the same if there is none within the limit."""
        wanted = self.first(rows) if nodes == 1 else self.usual if nodes < self.usual else self.many
        return max(nodes, min(wanted, int((_MOST_WORK / rows) ** (1 / self.dimensions))))

    def beside(self, nodes: int) -> int:
        """Return the nodes of each drawn data set, in a fit whose own integral takes so many."""
        return min(nodes, self.for_expectations) if nodes < self.many else self.usual


CLUSTER_LADDERS = {
    1: Ladder(7, 25, 150, 1, 13),
    2: Ladder(5, 11, 41, 2, 5),
    3: Ladder(3, 7, 15, 3, 5),
}
"""By the number of effects in a cluster."""
SERIES_LADDER = Ladder(12, 24, 96, 2, 7)


class Approximation(NamedTuple):
    """How a model integrates over its effects."""

    requested: str | None
    """One of `APPROXIMATIONS`, or None if brjax chooses."""
    nodes: int
    """In each dimension. One is Laplace's approximation."""
    ladder: Ladder | None = None
    """The numbers among which brjax chooses, if it does."""
    is_for_draws: bool = False
    """Whether it serves drawn responses. Their nodes need not follow the mode under derivatives.

    A fit's own must, or its score would not be the gradient of its log-likelihood.
    """

    @property
    def name(self) -> str:
        return self.requested or ("laplace" if self.nodes == 1 else "quadrature")

    @property
    def is_chosen(self) -> bool:
        """Whether the estimate must be near that of a finer rule."""
        return self.requested is None and self.ladder is not None


LAPLACE = Approximation("laplace", 1)


def check_approximation(approximation: str, nodes: int | None) -> None:
    if approximation not in APPROXIMATIONS:
        raise ValueError(f"`approximation` must be one of {APPROXIMATIONS}, not {approximation!r}.")
    if nodes is not None:
        check_count("nodes", nodes, 1)
        if approximation == "laplace":
            raise ValueError("`nodes` is for approximation='quadrature'.")


def count_nodes(nodes: int | None, effects: int) -> int:
    """Return the Gauss-Hermite nodes in each dimension, for a user who asked for quadrature."""
    if effects not in MAX_NODES:
        raise ValueError(f"Quadrature takes up to 3 effects a cluster, not {effects}. Use Laplace.")
    if nodes is not None and nodes > MAX_NODES[effects]:
        raise ValueError(f"With {effects} effect(s), `nodes` is at most {MAX_NODES[effects]}.")
    return int(nodes or CLUSTER_LADDERS[effects].usual)


def chosen_rule(nodes: int, dimensions: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Return points and log weights for a mean over standard normals, if brjax chose the nodes.

    They are Gauss-Hermite's, unless one effect takes the most nodes. Its variance is then huge, and
    a cluster's integrand is a wide normal density that is cut off abruptly beside its mode. The
    trapezoid rule in t, with z = sinh(t)/20, resolves both the cut and the tail.
    """
    if dimensions != 1 or nodes < CLUSTER_LADDERS[1].many:
        return hermite_rule(nodes, dimensions, dtype)
    t = np.linspace(-7, 7, nodes)
    z = np.sinh(t) / 20
    log_weights = np.log(np.cosh(t)) - z**2 / 2
    log_weights -= np.logaddexp.reduce(log_weights)
    return z[:, None].astype(dtype), log_weights.astype(dtype)


def finer_nodes(nodes: int) -> int:
    """Return the size of the rule that checks one of so many nodes."""
    return 7 if nodes == 1 else min(3 * nodes // 2 + 1, nodes + 30)


def is_settled(marginal: Marginal, mode: PyTree) -> Array:
    """Check that a finer rule changes the log-likelihood by under 0.02, or 0.5 for large data."""
    change = marginal.gain(finer_nodes(marginal.nodes), mode).sum()
    return abs(change) < jnp.clip(marginal.structure.present.sum() / 50_000, 0.02, 0.5)


def is_exact(marginal: Marginal, mode: PyTree) -> Array:
    """Check that twice the nodes give the same log-likelihood, to six places in float64."""
    finer = replace(marginal, nodes=2 * marginal.nodes)
    change = jnp.sum(finer.by_set(mode) - marginal.by_set(mode))
    return abs(change) < (1e-6 if change.dtype == jnp.float64 else 1e-2)


# With few counts to a group, an approximation can peak at a huge variance where the likelihood does
# not. A group's integrand is then a normal density that its data cut off abruptly, and the
# approximation overstates it. The checks below find such artefacts. They pass where the excess is
# NaN, since under some links the nodes reach impossible means and there is no integral to compare.


def clusters_show_no_artefact(marginal: Marginal, mode: PyTree) -> Array:
    """Check the largest grouping, with up to three effects, against quadrature with more nodes."""
    structure, nodes = marginal.structure, marginal.nodes
    finer = {1: 2 * nodes + 3, 2: nodes + 4, 3: nodes + 2}[structure.dimensions]
    is_short = nodes < CLUSTER_LADDERS[structure.dimensions].usual
    excess = -marginal.gain(finer, mode).sum()
    groups = jnp.maximum(jnp.sum(structure.by_level(structure.present) > 0), 40)
    return ~(excess > groups * (_OVERSTATED if is_short else _OVERSTATED_BY_QUADRATURE))


def series_shows_no_artefact(marginal: Marginal, mode: PyTree) -> Array:
    """Check Laplace's approximation for a series against a filter. Each row has its own effect."""
    excess = -marginal.gain(SERIES_LADDER.usual, mode).sum()
    return ~(excess > max(len(marginal.structure.order), 40) * _OVERSTATED)


def terms_show_no_artefact(
    terms: Sequence[Term], checked: Sequence[int], marginal: Marginal, mode: PyTree
) -> Array:
    """Check Laplace's approximation for some of the terms, one at a time.

    The effects of the other terms are held at their modes. The term's levels are then independent,
    and each is integrated by quadrature along every axis of its normal approximation.
    """
    structure, at = cast(Grouped, marginal.structure), marginal.at_mode(mode)
    priors = structure.matrices(marginal.psi[0])

    def holds_for(place: int) -> Array:
        term, target = terms[place], structure.targets[place]
        codes, design = (jnp.asarray(a)[structure.order] for a in (term.codes, term.design))
        by_level = partial(segment_sum, segment_ids=codes, num_segments=term.levels)
        weights = at.rows.weights[target, target, :, None, None]
        grams = by_level(weights * design[:, :, None] * design[:, None])
        factors = jax.vmap(semidefinite_factor)(posterior(priors[place], grams)[0])
        moves = jnp.sum(design[:, :, None] * factors[codes], 1).T
        roots = moves[:, None] * (np.arange(len(at.effects)) == target)[:, None]
        gains = marginal.correction_along(at, roots, lambda a: by_level(a.T).T, _AXIS_NODES)
        groups = jnp.maximum(jnp.sum(by_level(structure.present) > 0), 20)
        return ~(-gains.sum() > groups * _OVERSTATED)

    return jnp.stack(list(map(holds_for, checked))).all()
