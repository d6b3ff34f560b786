"""How many nodes brjax gives an integral over random effects, and the checks of that integral."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jax.scipy.special import logsumexp
from jax.typing import DTypeLike

from brjax.latent.grouped import Grouped
from brjax.latent.layout import Term
from brjax.latent.marginal import Marginal
from brjax.latent.woodbury import posterior
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.quadrature import hermite_rule

# The work of one evaluation of a likelihood is counted in rows × points.
_QUICK_WORK = 2**17
_MOST_WORK = 2**27
_EXPECTATION_WORK = 2**20
_AXIS_NODES = 25

MOST_MOVE = 0.03
"""How far a finer rule may move an estimate, in standard errors, if brjax chose the nodes."""
_OVERSTATED, _OVERSTATED_BY_QUADRATURE = 0.05, 0.005
"""How much the log-likelihood may be too high, for each group, before a maximum is an artefact.

The excess varies by chance among a few groups, so those are allowed as much as 20 or 40.
"""

Check = Callable[[Marginal, Array, Array, Array], Array]
"""`(marginal, position, y, mode)`: whether the integral can be trusted at an estimate."""


class Ladder(NamedTuple):
    """The numbers of nodes that a fit may take. It climbs until more would change nothing."""

    few: int
    usual: int
    many: int
    dimensions: int
    """A row is evaluated at so many points as the nodes to this power."""

    def first(self, rows: int) -> int:
        """Large data start with few nodes, which are often enough for large clusters."""
        return self.usual if self._work(self.usual, rows) <= _QUICK_WORK else self.few

    def after(self, nodes: int, rows: int) -> int:
        """Return the next number of nodes, or the same if there is none within the limit."""
        affordable = int((_MOST_WORK / rows) ** (1 / self.dimensions))
        return max(nodes, min(self.usual if nodes < self.usual else self.many, affordable))

    def for_expectations(self, nodes: int, rows: int) -> int:
        """Return the nodes for each of the many data sets, of `rows` in all, in an expectation.

        An expectation only gives the bias adjustment and the information. An error of a hundredth
        in those is a far smaller share of a standard error than the same error in the score.
        """
        affordable = (n for n in (nodes, self.usual) if self._work(n, rows) <= _EXPECTATION_WORK)
        return min(nodes, next(affordable, self.few))

    def _work(self, nodes: int, rows: int) -> int:
        return rows * nodes**self.dimensions


CLUSTER_LADDERS = {1: Ladder(7, 25, 150, 1), 2: Ladder(5, 11, 41, 2), 3: Ladder(3, 7, 15, 3)}
"""By the number of effects in a cluster."""
SERIES_LADDER = Ladder(12, 24, 96, 2)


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
    return min(3 * nodes // 2 + 1, nodes + 30)


def gain(marginal: Marginal, nodes: int, position: Array, y: Array, mode: Array) -> Array:
    """Return what a rule of so many `nodes` adds to each set's log-likelihood."""
    at = marginal.at_mode(position, y, mode)
    present = 0 if marginal.nodes == 1 else marginal.correction(at, y)
    return replace(marginal, nodes=nodes).correction(at, y) - present


def is_settled(marginal: Marginal, position: Array, y: Array, mode: Array) -> Array:
    """Check that a finer rule changes the log-likelihood by under 0.02, or 0.5 for large data."""
    change = gain(marginal, finer_nodes(marginal.nodes), position, y, mode).sum()
    return abs(change) < jnp.clip(marginal.structure.present.sum() / 50_000, 0.02, 0.5)


def is_exact(marginal: Marginal, position: Array, y: Array, mode: Array) -> Array:
    """Check that twice the nodes give the same log-likelihood, to six places in float64."""
    finer = replace(marginal, nodes=2 * marginal.nodes)
    change = jnp.sum(finer.by_set(position, y, mode) - marginal.by_set(position, y, mode))
    return abs(change) < (1e-6 if position.dtype == jnp.float64 else 1e-2)


# With few counts to a group, an approximation can peak at a huge variance where the likelihood does
# not. A group's integrand is then a normal density that its data cut off abruptly, and the
# approximation overstates it. The checks below find such artefacts. They pass where the excess is
# NaN, since under some links the nodes reach impossible means and there is no integral to compare.


def clusters_show_no_artefact(marginal: Marginal, position: Array, y: Array, mode: Array) -> Array:
    """Check one grouping with up to three effects against quadrature with more nodes."""
    structure, nodes = marginal.structure, marginal.nodes
    finer = {1: 2 * nodes + 3, 2: nodes + 4, 3: nodes + 2}[structure.dimensions]
    is_short = nodes < CLUSTER_LADDERS[structure.dimensions].usual
    excess = -gain(marginal, finer, position, y, mode).sum()
    groups = jnp.maximum(jnp.sum(structure.total(structure.present) > 0), 40)
    return ~(excess > groups * (_OVERSTATED if is_short else _OVERSTATED_BY_QUADRATURE))


def series_shows_no_artefact(marginal: Marginal, position: Array, y: Array, mode: Array) -> Array:
    """Check Laplace's approximation for a series against a filter. Each row has its own effect."""
    excess = -gain(marginal, SERIES_LADDER.usual, position, y, mode).sum()
    return ~(excess > max(len(y), 40) * _OVERSTATED)


def terms_show_no_artefact(
    terms: Sequence[Term], marginal: Marginal, position: Array, y: Array, mode: Array
) -> Array:
    """Check Laplace's approximation for any groupings, one term at a time.

    The effects of the other terms are held at their modes. The term's levels are then independent,
    and each is integrated by quadrature along every axis of its normal approximation.
    """
    structure, at = cast(Grouped, marginal.structure), marginal.at_mode(position, y, mode)
    z, log_weights = hermite_rule(_AXIS_NODES, 1, position.dtype)

    def holds_for(term: Term, prior: Array) -> Array:
        codes, design = (jnp.asarray(a)[structure.order] for a in (term.codes, term.design))
        by_level = partial(segment_sum, segment_ids=codes, num_segments=term.levels)
        products = at.rows.weights[:, None, None] * design[:, :, None] * design[:, None]
        factors = jax.vmap(semidefinite_factor)(posterior(prior, by_level(products))[0])

        def gain_along(axes: Array) -> Array:
            beyond = marginal.beyond_quadratic(at, y, z * jnp.sum(design * axes[codes], 1))
            return logsumexp(by_level(beyond.T) + log_weights, 1).sum()

        excess = -jax.lax.map(gain_along, jnp.moveaxis(factors, 2, 0)).sum()
        groups = jnp.maximum(jnp.sum(by_level(structure.present) > 0), 20)
        return ~(excess > groups * _OVERSTATED)

    return jnp.stack(list(map(holds_for, terms, structure.matrices(at.psi)))).all()
