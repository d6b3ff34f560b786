"""`Latent`: a user's model with random effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from brjax.core.density import Agreement, Convention, Density, Steering
from brjax.core.geometry.bounds import Bounds
from brjax.core.likelihood import Completion, IntegratedLikelihood, Likelihood
from brjax.core.messages.mistakes import returning_number
from brjax.core.model import MAX_NODES, Model, Support, as_function, as_scalar
from brjax.core.options import check_count
from brjax.latent.clusters import cluster_modes, complete_clusters
from brjax.numerics.cone import semidefinite_factor
from brjax.numerics.implicit import DENSE_LIMIT, close, differentiable_root, frozen
from brjax.numerics.linalg import invert_positive
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.special import HALF_LOG_2PI
from brjax.numerics.ties import as_written
from brjax.numerics.types import PyTree

APPROXIMATIONS = ("laplace", "quadrature")
DEFAULT_NODES = {1: 25, 2: 11, 3: 7}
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
    return int(nodes or DEFAULT_NODES[effects])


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

    def __call__(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        """The marginal log-likelihood of one unit."""
        zeros = jnp.zeros(self.size, jnp.result_type(float, *jax.tree.leaves(theta)))
        fixed, at, data = frozen((self, theta, (y, x)))
        (found,) = cluster_modes(lambda u: fixed.joint(at, u[0], *data)[None], zeros[None])

        def joint(effects: Array) -> Array:
            return self.joint(theta, effects, y, x)

        equation = close(lambda u, _: _Slope(jax.grad(joint)(u)), zeros, None)
        mode, _ = differentiable_root(equation, None, found, None)
        cov, log_determinant = invert_positive(-jax.jacfwd(jax.jacfwd(joint))(mode))
        volume = self.size * HALF_LOG_2PI - log_determinant / 2
        if self.nodes == 1:
            return joint(mode) + volume
        z, log_weights = hermite_rule(self.nodes, self.size, zeros.dtype)
        heights = jax.vmap(joint)(mode + z @ semidefinite_factor(cov).T)
        return logsumexp(heights + log_weights + np.sum(z**2, 1) / 2) + volume


class Latent(Model):
    """A model whose units have random effects u, which are integrated out.

    The integral is approximated around the mode of u, and differentiated through it. The search
    starts at u = 0, and u ranges over all real numbers. `self.loglik(theta, y, x)` is the result.

    Args:
        loglik: `(theta, u, y, x) -> scalar`, one unit's log-likelihood given its effects.
        log_prior: `(theta, u, x) -> scalar`, the log density of the effects.
        effects: The length of the vector u. By default u is a scalar.
        approximation: `"laplace"`, or adaptive Gauss-Hermite `"quadrature"` for up to 3 effects.
        nodes: Quadrature nodes in each dimension: by default 25, 11 or 7.
        support: A list of a unit's possible responses, for expectations and draws. It needs
            quadrature, and all constants in both functions.
        simulate: `(key, theta, x) -> y`, a draw of one unit with new effects.
        draws: How many of those give each unit's expectations, if there is no `support`.
        bounds: As in `Model`.
    """

    approximation: str = eqx.field(static=True)
    _likelihood: ClassVar[type[Likelihood]] = IntegratedLikelihood

    def __init__(
        self,
        loglik: Callable[..., Array],
        log_prior: Callable[..., Array],
        *,
        effects: int | None = None,
        approximation: str = "laplace",
        nodes: int | None = None,
        support: Support = None,
        simulate: Callable[..., Any] | None = None,
        draws: int = 512,
        bounds: Bounds = None,
    ) -> None:
        check_count("effects", 1 if effects is None else effects, 1, DENSE_LIMIT)
        check_count("draws", draws, 16, MAX_NODES)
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

    def _checked_loglik(self, loglik: Callable[..., Array]) -> Callable[..., Array]:
        """The ties that matter are in the integrand, which sees to them."""
        return returning_number("loglik", loglik, "theta", "y", "x")

    def density_in(self, unravel: Callable[[Array], Any]) -> Density:
        return replace(
            super().density_in(unravel),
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


def _complete(likelihood: Likelihood) -> Completion:
    integrand = likelihood.model.loglik

    def joint(position: Array, effects: Array) -> Array:
        theta = likelihood.geometry.params(position)
        return jax.vmap(integrand.joint, (None, 0, 0, 0))(
            theta, effects, likelihood.y, likelihood.x
        )

    return complete_clusters(joint, jnp.zeros((likelihood.count, integrand.size), likelihood.dtype))
