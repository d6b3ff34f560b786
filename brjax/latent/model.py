"""`Latent`: a user's model with random effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from brjax.core import inputs
from brjax.core.density import Agreement, Convention, Density, Steering
from brjax.core.expectations.rules import Rule
from brjax.core.expectations.table import Table
from brjax.core.geometry.bounds import Bounds
from brjax.core.likelihood import Completion, IntegratedLikelihood, Likelihood
from brjax.core.messages.mistakes import returning_number
from brjax.core.model import MAX_NODES, Model, Support, as_function, as_scalar, working_precision
from brjax.core.options import check_count
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.core.spaces.base import Units
from brjax.latent.accuracy import CLUSTER_LADDERS, finer_nodes
from brjax.latent.clusters import cluster_modes, complete_clusters
from brjax.latent.table import MOST_ENTRIES, MarginalTable
from brjax.numerics import trees
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.elimination import eliminate
from brjax.numerics.implicit import DENSE_LIMIT, close, differentiable_root, frozen
from brjax.numerics.linalg import Inverse, invert_positive
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.rewriting import as_written
from brjax.numerics.special import HALF_LOG_2PI
from brjax.numerics.types import PyTree

APPROXIMATIONS = ("laplace", "quadrature")
_QUADRATURE_LIMIT, _LAPLACE_LIMIT = 0.01, 0.1
"""In standard errors, how far a better approximation may move an estimate."""
_AXIS_NODES = 5
_MAX_NODES = {1: 200, 2: 60, 3: 15}


def count_nodes(approximation: str, nodes: int | None, effects: int) -> int:
    """The Gauss-Hermite nodes in each dimension. One is Laplace's approximation."""
    check_approximation(approximation, nodes)
    if approximation == "laplace":
        return 1
    if effects not in _MAX_NODES:
        raise ValueError(f"Quadrature takes up to 3 effects a cluster, not {effects}. Use Laplace.")
    if nodes is not None and nodes > _MAX_NODES[effects]:
        raise ValueError(f"With {effects} effect(s), `nodes` is at most {_MAX_NODES[effects]}.")
    return int(nodes or CLUSTER_LADDERS[effects].usual)


def check_approximation(approximation: str, nodes: int | None) -> None:
    if approximation not in APPROXIMATIONS:
        raise ValueError(f"`approximation` must be one of {APPROXIMATIONS}, not {approximation!r}.")
    if nodes is not None:
        check_count("nodes", nodes, 1)
        if approximation == "laplace":
            raise ValueError("`nodes` is for approximation='quadrature'.")


class _Slope(NamedTuple):
    residual: Array
    extras: None = None


class _Integrand(eqx.Module):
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

    def posterior(self, theta: PyTree, y: PyTree, x: PyTree) -> tuple[Array, Inverse]:
        """The mode of the effects, and the inverse of the curvature there."""
        zeros = jnp.zeros(self.size, jnp.result_type(float, *jax.tree.leaves(theta)))
        fixed, at, data = frozen((self, theta, (y, x)))
        (found,) = cluster_modes(lambda u: fixed.joint(at, u[0], *data)[None], zeros[None])
        joint = partial(self.joint, theta, y=y, x=x)
        equation = close(lambda u, _: _Slope(jax.grad(joint)(u)), zeros, None)
        mode, _ = differentiable_root(equation, None, found, None)
        return mode, invert_positive(-jax.jacfwd(jax.jacfwd(joint))(mode))

    def __call__(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        """The marginal log-likelihood of one unit."""
        return self._integral(theta, y, x, *self.posterior(theta, y, x))

    def at_held_nodes(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        """The same value. Its derivatives are Louis's (1982), which need none of the mode."""
        fixed, *arguments = frozen((self, theta, y, x))
        return self._integral(theta, y, x, *fixed.posterior(*arguments))

    def _integral(self, theta: PyTree, y: PyTree, x: PyTree, mode: Array, spread: Inverse) -> Array:
        cov, log_determinant = spread
        joint = partial(self.joint, theta, y=y, x=x)
        volume = self.size * HALF_LOG_2PI - log_determinant / 2
        if self.nodes == 1:
            return joint(mode) + volume
        z, log_weights = hermite_rule(self.nodes, self.size, mode.dtype)
        heights = jax.vmap(joint)(mode + z @ semidefinite_factor(cov).T)
        return logsumexp(heights + log_weights + np.sum(z**2, 1) / 2) + volume

    def finer(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        """With more nodes; or Laplace's, corrected along each axis of the posterior."""
        if self.nodes > 1:
            return replace(self, nodes=finer_nodes(self.nodes))(theta, y, x)
        mode, (cov, log_determinant) = self.posterior(theta, y, x)
        joint = partial(self.joint, theta, y=y, x=x)
        z, log_weights = hermite_rule(_AXIS_NODES, 1, mode.dtype)
        axes, peak = eliminate(cov).factor, joint(mode)
        heights = jax.vmap(jax.vmap(joint))(mode + z * axes[:, None]) - peak
        corrections = logsumexp(heights + log_weights + z[:, 0] ** 2 / 2, 1)
        return peak + self.size * HALF_LOG_2PI - log_determinant / 2 + corrections.sum()


class _LatentLikelihood(IntegratedLikelihood):
    def _table_by(self, rule: Rule, units: Units, order: int) -> Table:
        if trees.length(units.data) * self.size**3 > MOST_ENTRIES or rule.is_searched:
            return super()._table_by(rule, units, order)
        integrand = self.model.loglik
        if self.model.chooses_nodes:
            # Beside the error of draws, that of a shorter rule is negligible.
            nodes = 2 * integrand.nodes // 3 | 1 if rule.is_random else integrand.nodes
            integrand, unravel = replace(integrand, nodes=nodes), self.geometry.unravel

            def loglik(eta: Array, y: PyTree, x: PyTree) -> Array:
                return integrand.at_held_nodes(unravel(eta), y, x).astype(eta.dtype)

            rule = replace(rule, density=replace(rule.density, loglik=loglik))
        return MarginalTable(self.space, units, rule, integrand.nodes**integrand.size)

    def with_fewer_draws(self) -> tuple[Likelihood, float]:
        assert self.rule is not None
        drawn = self.rule.size * (1 if self._units_are_alike else self.count)
        share = max(1, min(8, drawn // (128 * self.size), self.rule.size // 64))
        return self.with_density(nodes=self.rule.size // share), 1 / share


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
            default 512, or more if the Monte Carlo error exceeds 0.05 standard errors.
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
        integrand = _Integrand(
            as_function("loglik", loglik),
            as_function("log_prior", log_prior),
            () if effects is None else (int(effects),),
            count_nodes(approximation, nodes, effects or 1),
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
            finer = integrand.finer(unravel(eta), y, x).astype(eta.dtype)
            return finer - density.log_density(eta, y, x)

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
        return super()._bind(y, x, init, weights, count).replace(complete=_complete)


def _random_effects(
    integrand: _Integrand, params: PyTree, y: PyTree, x: PyTree
) -> tuple[Array, Array]:
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, working_precision(params, y, x)), params)
    modes, (cov, _) = jax.vmap(integrand.posterior, (None, 0, 0))(params, y, x)
    return modes.reshape(-1, *integrand.shape), cov.reshape(-1, *2 * integrand.shape)


def _complete(likelihood: Likelihood) -> Completion:
    integrand = likelihood.model.loglik

    def joint(position: Array, effects: Array) -> Array:
        theta = likelihood.geometry.params(position)
        return jax.vmap(integrand.joint, (None, 0, 0, 0))(
            theta, effects, likelihood.y, likelihood.x
        )

    return complete_clusters(joint, jnp.zeros((likelihood.count, integrand.size), likelihood.dtype))
