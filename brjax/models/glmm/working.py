"""The linear mixed model that approximates a GLMM around the mode of its effects."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.latent.series import Series
from brjax.models.glmm.likelihood import GLMMLikelihood
from brjax.numerics.linalg import invert_positive


def require_glmm(likelihood: Likelihood, name: str) -> GLMMLikelihood:
    if not isinstance(likelihood, GLMMLikelihood):
        raise only_for(name, "the built-in GLMMs", "ml")
    return likelihood


class Working:
    """z = Xβ + b + ε, with Var ε = W⁻¹ and V = W⁻¹ + D. z and W stay as they are at the position.

    `variances` stands for all parameters after the coefficients.
    """

    def __init__(self, likelihood: GLMMLikelihood, position: Array) -> None:
        self._marginal = marginal = likelihood.marginal
        self._likelihood, self.count = likelihood, marginal.design.shape[1]
        self.variances, y = position[self.count :], likelihood.arranged
        self.mode = marginal.find_mode(position, y)
        effects = marginal.follow(position, y, self.mode)
        eta = marginal.predictors(position, effects)
        scores, self._weights = marginal.slopes(eta, y).scores, likelihood.weights_at(eta)
        self._predictor = eta[0]
        self._right = scores + self._weights * effects  # W (z − Xβ)

    def products(self, variances: Array) -> tuple[Array, Array]:
        """log det V and AᵀV⁻¹A for A = [X, z − Xβ], up to terms free of the variances."""
        marginal, design = self._marginal, self._marginal.design
        structure, psi = marginal.structure, variances[marginal.first - self.count :]
        weights, right = self._weights, self._right
        log_determinant = squares = jnp.zeros((), psi.dtype)
        if marginal.first > self.count:
            moved = self._likelihood.weights_at((self._predictor, variances[0]))
            present = weights > 0
            ratio = jnp.where(present, moved / jnp.where(present, weights, 1), 1)
            weights, right = ratio * weights, ratio * right
            log_determinant = -jnp.log(ratio).sum()
            squares = jnp.sum(right**2 / jnp.where(weights > 0, weights, 1))
        weighted = jnp.vstack([design.T * weights, right])
        solved = jax.vmap(lambda column: structure.solve(psi, weights, column))(weighted)
        side = weighted @ design
        plain = jnp.column_stack([side, jnp.append(side[-1], squares)])
        log_determinant += structure.log_determinant(psi, weights).sum()
        return log_determinant, plain - weighted @ solved.T

    @cached_property
    def gram(self) -> Array:
        return self.products(self.variances)[1]

    def score(self, restricted: bool) -> Array:
        def loglik(variances: Array) -> Array:
            log_determinant, gram = self.products(variances)
            return -(_spread(log_determinant, gram[:-1, :-1], restricted) + gram[-1, -1]) / 2

        return jnp.append(self.gram[-1, :-1], jax.jacfwd(loglik)(self.variances))

    def information(self, restricted: bool) -> Array:
        """XᵀV⁻¹X, and tr(P Vⱼ P Vₖ)/2 for the variances, with P = V⁻¹ unless `restricted`."""
        series, psi = self._marginal.structure, self.variances

        def spread(variances: Array) -> Array:
            log_determinant, gram = self.products(variances)
            return _spread(log_determinant, gram[:-1, :-1], restricted)

        def trace(psi: Array, other: Array) -> Array:
            """tr(P(ψ) D(other)), as the slope of `spread` when a little of D(other) is added."""

            def mixed(variance: Array) -> Array:
                assert isinstance(series, Series)
                arrays = (other.at[1].set(variance), self._weights, self._marginal.design)
                return _spread(*series.mixed_products(psi, *arrays), restricted)

            return jax.jvp(mixed, (jnp.zeros_like(other[1]),), (other[1],))[1]

        if isinstance(series, Series):
            curvature = jax.jacfwd(jax.jacfwd(trace), 1)(psi, psi)
        else:  # V is linear in the variances
            curvature = jax.jacfwd(jax.jacfwd(spread))(psi)
        return jax.scipy.linalg.block_diag(self.gram[:-1, :-1], -(curvature + curvature.T) / 4)


def _spread(log_determinant: Array, information: Array, restricted: bool) -> Array:
    if not restricted:
        return log_determinant
    return log_determinant + invert_positive(information).log_determinant
