"""The linear mixed model that approximates a GLMM around the mode of its effects."""

from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.latent.series import Series
from brjax.models.dispersed import NegativeBinomial
from brjax.models.glm.model import GLM
from brjax.numerics.linalg import invert_positive


def require_glmm(likelihood: Likelihood, name: str) -> MixedLikelihood:
    is_mixed = isinstance(likelihood, MixedLikelihood)
    if not (is_mixed and isinstance(likelihood.model.response, GLM | NegativeBinomial)):
        raise only_for(name, "the built-in GLMMs", "ml")
    return cast(MixedLikelihood, likelihood)


class Working:
    """z = Xβ + b + ε, with Var ε = W⁻¹ and V = W⁻¹ + D. z and W stay as they are at the position.

    `variances` stands for all parameters after the coefficients.
    """

    def __init__(self, likelihood: MixedLikelihood, position: Array) -> None:
        marginal = likelihood.marginal(position).as_laplace()
        self._likelihood, self._position, self._structure = likelihood, position, marginal.structure
        self._design = likelihood.rows.designs[0].T
        self.count, self._first = self._design.shape[1], int(likelihood.places[0])
        self.variances, self.mode = position[self.count :], marginal.find_mode()
        self._effects, rows, _ = marginal.at_mode(self.mode)
        self._weights = likelihood.informations(position, self._effects)[0, 0]
        self._right = rows.scores[0] + self._weights * self._effects[0]  # W (z − Xβ)

    def products(self, variances: Array) -> tuple[Array, Array]:
        """log det V and AᵀV⁻¹A for A = [X, z − Xβ], up to terms free of the variances."""
        structure, design, psi = (
            self._structure,
            self._design,
            variances[None, self._first - self.count :],
        )
        weights, right = self._weights, self._right
        log_determinant = squares = jnp.zeros((), psi.dtype)
        if self._first > self.count:
            position = self._position.at[self.count].set(variances[0])
            moved = self._likelihood.informations(position, self._effects)[0, 0]
            present = weights > 0
            ratio = jnp.where(present, moved / jnp.where(present, weights, 1), 1)
            weights, right = ratio * weights, ratio * right
            log_determinant = -jnp.log(ratio).sum()
            squares = jnp.sum(right**2 / jnp.where(weights > 0, weights, 1))
        weighted = jnp.vstack([design.T * weights, right])
        solved = jax.vmap(
            lambda column: structure.solve(psi, weights[None, None], column[None])[0]
        )(weighted)
        side = weighted @ design
        plain = jnp.column_stack([side, jnp.append(side[-1], squares)])
        log_determinant += structure.log_determinant(psi, weights[None, None]).sum()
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
        series, psi = self._structure, self.variances

        def spread(variances: Array) -> Array:
            log_determinant, gram = self.products(variances)
            return _spread(log_determinant, gram[:-1, :-1], restricted)

        def trace(psi: Array, other: Array) -> Array:
            """tr(P(ψ) D(other)), as the slope of `spread` when a little of D(other) is added."""

            def mixed(variance: Array) -> Array:
                assert isinstance(series, Series)
                arrays = (other.at[1].set(variance), self._weights, self._design)
                return _spread(*series.mixed_products(psi, *arrays), restricted)

            return jax.jvp(mixed, (jnp.zeros_like(other[1]),), (other[1],))[1]

        if isinstance(series, Series):
            if self._first > self.count:
                raise ValueError(
                    "With ar1(...), a working linear model takes no dispersion. Use 'ml'."
                )
            curvature = jax.jacfwd(jax.jacfwd(trace), 1)(psi, psi)
        else:  # V is linear in the variances
            curvature = jax.jacfwd(jax.jacfwd(spread))(psi)
        return jax.scipy.linalg.block_diag(self.gram[:-1, :-1], -(curvature + curvature.T) / 4)


def _spread(log_determinant: Array, information: Array, restricted: bool) -> Array:
    if not restricted:
        return log_determinant
    return log_determinant + invert_positive(information).log_determinant
