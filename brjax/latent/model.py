"""`Latent`: a user's model with random effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import inputs
from brjax.core.density import Agreement, Convention, Density, Steering
from brjax.core.expectations import sampling
from brjax.core.geometry.bounds import Bounds
from brjax.core.likelihood import Completion, Likelihood, like_observed
from brjax.core.messages.mistakes import returning_number
from brjax.core.model import MAX_NODES, Model, Support, as_function, as_scalar, working_precision
from brjax.core.options import check_count
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.core.spaces.base import Units
from brjax.latent.accuracy import CLUSTER_LADDERS, check_approximation, count_nodes, finer_nodes
from brjax.latent.clusters import Flat, complete_clusters, flat_marginal
from brjax.latent.likelihood import MAX_PARAMETERS, Draws, Listing, MarginalLikelihood, Source
from brjax.latent.marginal import Marginal
from brjax.numerics import trees
from brjax.numerics.implicit import DENSE_LIMIT, frozen
from brjax.numerics.rewriting import as_written
from brjax.numerics.types import PyTree

_QUADRATURE_LIMIT, _LAPLACE_LIMIT = 0.01, 0.1
"""In standard errors, how far a better approximation may move an estimate."""
_AXIS_NODES = 5
_LISTED_ENTRIES = 2**25
"""Of the Hessians at all units' listed responses. Beyond it they are not kept together."""


class _Integrand(eqx.Module):
    """One unit's marginal log-likelihood, as a function of the parameters and its data."""

    loglik: Callable[..., Array]
    log_prior: Callable[..., Array]
    shape: tuple[int, ...] = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def joint(self, theta: PyTree, effects: Array, y: PyTree, x: PyTree) -> Array:
        def both(theta: PyTree, u: Array, y: PyTree, x: PyTree) -> Array:
            conditional = as_scalar("loglik", self.loglik(theta, u, y, x), u)
            return conditional + as_scalar("log_prior", self.log_prior(theta, u, x), u)

        return as_written(both, (0, 1))(theta, effects.reshape(self.shape), y, x)

    def marginal(self, theta: PyTree, y: PyTree, x: PyTree, **settings: Any) -> Marginal:
        zeros = jnp.zeros((self.size, 1), jnp.result_type(float, *jax.tree.leaves(theta)))
        settings = {"nodes": self.nodes, **settings}
        return flat_marginal(lambda u: self.joint(theta, u, y, x)[None], zeros, **settings)

    def __call__(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        marginal = self.marginal(theta, y, x)
        return marginal.by_set(marginal.find_mode())[0]

    def gain(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        """Return what more nodes would add; or to Laplace's value, quadrature along each axis."""
        marginal = self.marginal(theta, y, x)
        if self.nodes > 1:
            return marginal.gain(finer_nodes(self.nodes), marginal.find_mode())[0]
        at = marginal.at_mode(marginal.find_mode())
        roots = marginal.structure.roots(marginal.psi, at.rows.weights)
        return marginal.correction_along(at, roots, marginal.structure.by_level, _AXIS_NODES)[0]


class _LatentLikelihood(MarginalLikelihood):
    """Each unit is a set, or one stands for all if they are alike."""

    def with_own_draws(self) -> Likelihood:
        """Return the likelihood with a plan of its draws, if expectations are means over some."""
        if self.rule is None or not self.rule.is_random or self.size > MAX_PARAMETERS:
            return self
        fixed = None if self.density.noise_limit else self.rule.size
        sets = 1 if self._units_are_alike else self.count
        return self.drawing(Draws.of(fixed, sets, self._cells(sets), self.size, False))

    def _cells(self, sets: int) -> int:
        values = 1 if self.y is None else trees.size(self.y) // self.count
        return sets * values * self._nodes**self.model.loglik.size

    @property
    def _nodes(self) -> int:
        """Those of the responses behind expectations. Beside draws, a shorter rule will do."""
        nodes = self.model.loglik.nodes
        return 2 * nodes // 3 | 1 if self.model.chooses_nodes and self.is_monte_carlo else nodes

    def score_mean_limit(self) -> Array | float | None:
        limit = super().score_mean_limit()
        if self.draws is None or limit is None or self.rule is None:
            return limit
        return limit * self.rule.size / (self.draws.each_round * self.rounds)

    def source(self) -> Source | None:
        density, integrand, unravel = self.density, self.model.loglik, self.geometry.unravel
        _, (like, x), weights, _ = self.pooled(self.units(self.start()))
        sets = self.count if weights is None else len(weights)
        counts = jnp.ones(sets, self.dtype) if weights is None else weights
        settings = {"nodes": self._nodes, "holds_expansion": self.model.chooses_nodes}

        def by_set(eta: Array, y: PyTree) -> Callable[[Array], Array]:
            def of_unit(eta: Array, y: PyTree, x: PyTree, mode: Array) -> Array:
                return integrand.marginal(unravel(eta), y, x, **settings).by_set(mode)[0]

            def mode_of(y: PyTree, x: PyTree, _: Array) -> Array:
                return integrand.marginal(unravel(frozen(eta)), y, x).find_mode()

            modes = jax.vmap(mode_of)(y, x, counts)
            return lambda etas: jax.vmap(of_unit)(etas, y, x, modes).astype(self.dtype)

        def draw(key: Array, position: Array) -> tuple[PyTree, Array, Array]:
            noise = sampling.random_inputs(density, key, sets, self.dtype)
            units = Units(position, (like, x, noise), None)
            y, _ = self.space.each(lambda eta, d: sampling.draw_unit(density, eta, *d), units)
            y = y if like is None else like_observed(y, like)
            return y, jnp.zeros_like(counts), jnp.ones((), bool)

        if self.draws is not None:
            return Source(counts, by_set, self._cells(sets), draw=draw)
        if not isinstance(density.support, tuple) or self.size > MAX_PARAMETERS:
            return None
        if len(density.support) * sets * self.size**2 > _LISTED_ENTRIES:
            return None
        responses = jnp.repeat(density.listed_responses(like)[:, None], sets, 1)
        listing = Listing(responses, jnp.ones(responses.shape[:2], bool), True)
        return Source(counts, by_set, self._cells(sets), listing)


class Latent(Model):
    """A model whose units have random effects u, which are integrated out.

    The integral is approximated around the mode of u, and differentiated through it. The search
    starts at u = 0, and u ranges over all real numbers. `self.loglik(theta, y, x)` is the result.

    Args:
        loglik: `(theta, u, y, x) -> scalar`, one unit's log-likelihood given its effects.
        log_prior: `(theta, u, x) -> scalar`, the log density of the effects.
        effects: The length of the vector u. By default u is a scalar.
        approximation: By default adaptive Gauss-Hermite quadrature for up to 3 effects, with as
            many nodes as are needed, and Laplace's above that. The status is `COARSE_GRID` where
            a better one would move an estimate by over 0.01 standard errors (0.1 for Laplace's).
            `"laplace"` and `"quadrature"` are used as they are, without that check.
        nodes: A fixed number in each dimension. With `"quadrature"`, by default 25, 11 or 7.
        support: A list of a unit's possible responses, for expectations and draws. It needs
            quadrature, and all constants in both functions.
        simulate: `(key, theta, x) -> y`, a draw of one unit with new effects.
        draws: How many of those give each unit's expectations, if there is no `support`. By
            default as many as keep the Monte Carlo error under 0.05 standard errors.
        bounds: As in `Model`.
    """

    approximation: str = eqx.field(static=True)
    _is_checked: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    _likelihood: ClassVar[type[Likelihood]] = _LatentLikelihood
    _first_draws: ClassVar[int | None] = 512
    _takes_normal_vectors: ClassVar[bool] = False

    def __init__(
        self,
        loglik: Callable[..., Array],
        log_prior: Callable[..., Array],
        *,
        effects: int | None = None,
        approximation: str | None = None,
        nodes: int | None = None,
        support: Support = None,
        simulate: Callable[..., PyTree] | None = None,
        draws: int | None = None,
        bounds: Bounds = None,
    ) -> None:
        check_count("effects", 1 if effects is None else effects, 1, DENSE_LIMIT)
        check_count("draws", 16 if draws is None else draws, 16, MAX_NODES)
        self._is_checked = approximation is None and nodes is None
        if approximation is None:
            has_rule = (effects or 1) in CLUSTER_LADDERS or nodes is not None
            approximation = "quadrature" if has_rule else "laplace"
        check_approximation(approximation, nodes)
        integrand = _Integrand(
            as_function("loglik", loglik),
            as_function("log_prior", log_prior),
            () if effects is None else (int(effects),),
            1 if approximation == "laplace" else count_nodes(nodes, effects or 1),
        )
        if support is not None and approximation == "laplace":
            raise ValueError(
                "Laplace's probabilities do not sum to 1 over a `support`. "
                "Use approximation='quadrature', or give `simulate` instead."
            )
        self.approximation = approximation
        super().__init__(
            integrand,
            support=support,
            simulate=simulate,
            nodes=draws if support is None else None,
            bounds=bounds,
        )

    def random_effects(self, params: PyTree, y: PyTree, x: PyTree = None) -> tuple[Array, Array]:
        """Each unit's conditional mode of u, and the inverse curvature of its log density there.

        Both have a leading axis over the units. For a scalar u the second holds variances.
        """
        named = {"params": params, "y": y, "x": x}
        params, y, x = (inputs.as_arrays(tree, name) for name, tree in named.items())
        inputs.count_units(y, x)
        with call_in(needs_float64((y, x), params)) as finished:
            return finished(call_compiled(_random_effects, (self.loglik,), params, y, x))

    def refined(self, expects: bool) -> Model | None:
        finer, integrand = super().refined(expects), cast(_Integrand, self.loglik)
        if finer is not None and self.chooses_nodes:
            vars(finer)["loglik"] = replace(integrand, nodes=CLUSTER_LADDERS[integrand.size].many)
        return finer

    @property
    def chooses_nodes(self) -> bool:
        return self._is_checked and self.approximation == "quadrature"

    def _approximates(self, expects: bool) -> bool:
        return self.chooses_nodes or super()._approximates(expects)

    def _checked_loglik(self, loglik: Callable[..., Array]) -> Callable[..., Array]:
        """The ties that matter are in the integrand, which sees to them."""
        return returning_number("loglik", loglik, "theta", "y", "x")

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        density, integrand = super().density_in(unravel), cast(_Integrand, self.loglik)

        def error(eta: Array, y: PyTree, x: PyTree) -> Array:
            return integrand.gain(unravel(eta), y, x).astype(eta.dtype)

        return replace(
            density,
            error=error if self._is_checked else None,
            error_limit=_QUADRATURE_LIMIT if self.chooses_nodes else _LAPLACE_LIMIT,
            agreement=Agreement.APPROXIMATE
            if self.approximation == "laplace"
            else Agreement.CLAIMED,
            convention=Convention.OBSERVED_FOR_ML,
            steering=Steering.OBSERVED,
        )

    def _in_predictors(self, likelihood: Likelihood) -> Likelihood:
        """The search for the mode hides them."""
        return likelihood

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        likelihood = cast(_LatentLikelihood, super()._bind(y, x, init, weights, count))
        return likelihood.with_own_draws().replace(complete=_complete)


def _random_effects(
    integrand: _Integrand, params: PyTree, y: PyTree, x: PyTree
) -> tuple[Array, Array]:
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, working_precision(params, y, x)), params)

    def of_unit(y: PyTree, x: PyTree) -> tuple[Array, Array]:
        marginal = integrand.marginal(params, y, x)
        mode, rows, _ = marginal.at_mode(marginal.find_mode())
        return mode, cast(Flat, marginal.structure).covariances(rows.weights).matrix

    modes, cov = jax.vmap(of_unit)(y, x)
    return modes.reshape(-1, *integrand.shape), cov.reshape(-1, *2 * integrand.shape)


def _complete(likelihood: Likelihood) -> Completion:
    integrand = likelihood.model.loglik

    def joint(position: Array, effects: Array) -> Array:
        theta = likelihood.geometry.params(position)
        return jax.vmap(integrand.joint, (None, 0, 0, 0))(
            theta, effects, likelihood.y, likelihood.x
        )

    return complete_clusters(joint, jnp.zeros((likelihood.count, integrand.size), likelihood.dtype))
