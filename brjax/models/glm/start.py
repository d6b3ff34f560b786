"""Starting values for a GLM."""

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.models.glm.families import Family
from brjax.models.glm.links import PROBABILITY_LINKS
from brjax.models.regression import space_of


def find_start(family: Family, likelihood: Likelihood) -> Array:
    """Least squares on the working response; a constant mean where that is invalid or worse."""
    space, x = space_of(likelihood), likelihood.x
    used = space.shares > 0

    def average(values: Array) -> Array:
        return jnp.sum(jnp.where(used, values, 0) * space.shares)

    def nearest(predictor: Array) -> Array:
        target = jnp.where(used, predictor - x.get("offset", 0), 0)
        if not family.has_dispersion:
            return space.project(target[None])
        position = space.project(jnp.stack([target, jnp.zeros_like(target)]))
        fitted = space.predictors(position)[0] + x.get("offset", 0)
        dispersion = average(family.guess_dispersion(likelihood.y, fitted, x))
        return position.at[-1].set(dispersion)

    response, near = family.guess_mean(likelihood.y, x)
    predictor = family.link.predictor(near)
    if family.link_name in PROBABILITY_LINKS:
        _, slope = jax.jvp(family.link.predictor, (near,), (jnp.ones_like(near),))
        return nearest(predictor + slope * (response - near))
    constant = jnp.full_like(near, family.link.predictor(average(near)))
    if family.can_reach_range:
        return nearest(constant)
    start = nearest(jnp.where(jnp.isfinite(predictor), predictor, constant))
    flat = nearest(constant)
    usable = True if family.link_name == "log" else likelihood.is_inside(start)
    if family.has_dispersion:  # a few responses near zero can spoil least squares
        usable &= ~(flat[-1] < start[-1])
    return jnp.where(usable, start, flat)
