"""Starting values for a GLMM, from the GLM's working residuals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.latent.grouped import Grouped
from brjax.models.glmm.likelihood import GLMMLikelihood
from brjax.numerics import trees
from brjax.numerics.cone import pack


def unit_of(likelihood: GLMMLikelihood) -> Callable[[Array], Array]:
    """The variance of one row's working response, beside which the effects' is large or small."""

    @jax.jit  # `Cone` calls it many times, and this traces it once
    def unit(position: Array) -> Array:
        weights = likelihood.weights_at(likelihood.marginal.predictors(position, 0))
        variance = jax.lax.stop_gradient(
            likelihood.marginal.structure.present.sum() / weights.sum()
        )
        # A probability's or a count's information vanishes under separation.
        return jnp.minimum(variance, 100) if likelihood.family.support == "counts" else variance

    return unit


def grouped(likelihood: Likelihood) -> Array:
    assert isinstance(likelihood, GLMMLikelihood)
    structure = likelihood.marginal.structure
    assert isinstance(structure, Grouped)
    position, residuals = _residuals(likelihood)
    identities = jnp.concatenate([pack(jnp.eye(k, dtype=position.dtype)) for k in structure.sizes])
    fitted = structure.solve(10 * identities, structure.present, residuals)
    between, within = (jnp.sum(structure.present * a**2) for a in (fitted, residuals - fitted))
    if likelihood.family.has_dispersion:
        position = position.at[-1].multiply(jnp.maximum(within / (within + between), 1e-6))
    effects = sum(term.effects for term in trees.cast(likelihood.model._terms, position.dtype))
    return jnp.append(position, 0.8 * identities * between / effects)


def precisions(likelihood: GLMMLikelihood, position: Array) -> list[Array]:
    weights = likelihood.weights_at(likelihood.marginal.predictors(position, 0))
    terms = trees.cast(likelihood.model._terms, position.dtype)
    of_dispersion = [jnp.ones(1, position.dtype)] * likelihood.family.dispersion_can_vanish
    return of_dispersion + [term.precisions(likelihood.in_given_order(weights)) for term in terms]


def series(likelihood: Likelihood) -> Array:
    assert isinstance(likelihood, GLMMLikelihood)
    position, residuals = _residuals(likelihood)
    variance = jnp.mean(residuals**2) + 1e-8
    correlation = jnp.mean(residuals * jnp.roll(residuals, 1)) / variance
    psi = jnp.stack([jnp.clip(1.5 * correlation, -0.8, 0.8), jnp.minimum(variance * 0.7, 1.5)])
    return jnp.append(position, psi)


def _residuals(likelihood: GLMMLikelihood) -> tuple[Array, Array]:
    """The GLM's start, and each row's residual on the scale of the predictor."""
    family, marginal = likelihood.family, likelihood.marginal
    position = likelihood.glm.start()
    fitted = family.predictor(marginal.predictors(position, 0), marginal.columns)
    observed = family.link.predictor(family.guess_mean(likelihood.arranged, marginal.columns)[1])
    if family.link_name == "logit" and "trials" not in marginal.columns:
        observed = 2.2 * observed  # the working response, as in the GLM's start
    return position, jnp.where(
        jnp.isfinite(observed), observed - fitted, 0
    ) * marginal.structure.present
