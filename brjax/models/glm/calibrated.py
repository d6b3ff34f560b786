"""Firth's logistic regression, mended so that its mean prediction is the observed proportion."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.methods import ML, Mean
from brjax.models.glm.model import GLM
from brjax.models.regression import space_of
from brjax.numerics.status import Status, require

_LOGIT = GLM("binomial")


def _firth(likelihood: Likelihood, start: Array, name: str) -> Fit:
    model = likelihood.model
    if type(model) is not GLM or (model.family, model.link) != ("binomial", "logit"):
        raise only_for(name, "logistic regression")
    return Mean().fit_unchecked(likelihood, start)


@built_in
class FLIC(Method):
    """`"flic"`: Firth's slopes, with the intercept refitted by maximum likelihood.

    From Puhr, Heinze, Nold, Lusa and Geroldinger (2017). The design must have an intercept.
    """

    name: ClassVar[str] = "flic"

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "expected information, and the refitted intercept's own"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        firth = _firth(likelihood, start, self.name)
        space = space_of(likelihood)
        ones = jnp.ones((1, likelihood.count), likelihood.dtype)
        along = space.project(ones)
        offset = space.predictors(firth.position)[0] + likelihood.x.get("offset", 0)
        x = {**likelihood.x, "design": ones.T, "offset": offset}
        shifted = _LOGIT.bind(likelihood.y, x, jnp.zeros(1, ones.dtype), likelihood.weights)
        refit = ML().fit_checked(shifted)
        position = firth.position + along * shifted.space.to_reported(refit.position)[0]
        pull = Point(likelihood, position).expected_information @ along
        slopes = jnp.eye(len(along), dtype=along.dtype) - jnp.outer(along, pull) / (along @ pull)
        cov = slopes @ cast(Array, firth.cov) @ slopes.T + jnp.outer(along, along) / (along @ pull)
        spans = (space.predictors(along)[0] - 1) ** 2 @ space.shares < jnp.finfo(
            along.dtype
        ).eps ** 0.5
        fit = Fit(position, cov, refit.status, firth.iterations + refit.iterations)
        return fit.unless(require(spans, Status.SINGULAR), firth.status)


@built_in
class FLAC(Method):
    """`"flac"`: maximum likelihood on Firth's augmented data, with the added rows marked.

    From Puhr and others (2017). Each row gains h/2 successes and h/2 failures, h being its
    leverage.
    """

    name: ClassVar[str] = "flac"

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "expected information of the augmented data"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        firth = _firth(likelihood, start, self.name)
        space = space_of(likelihood)
        x = likelihood.x
        design = jax.vmap(lambda axis: space.predictors(axis)[0], 0, 1)(
            jnp.eye(likelihood.size, dtype=likelihood.dtype)
        )
        ones = jnp.ones_like(likelihood.y)
        offset = x.get("offset", 0) * jnp.ones_like(likelihood.y)
        weights = ones if likelihood.weights is None else likelihood.weights
        trials = x.get("trials", ones)
        success, failure = _LOGIT._family.link.tails(design @ firth.position + offset)
        leverages = (
            trials * success * failure * jnp.sum(design @ cast(Array, firth.cov) * design, 1)
        )
        augmented = {
            "design": jnp.block([[design, 0 * ones[:, None]], [design, ones[:, None]]]),
            "trials": jnp.append(trials, leverages),
            "offset": jnp.tile(offset, 2),
        }
        y, init = jnp.append(likelihood.y, leverages / 2), jnp.append(firth.position, 0)
        wider = _LOGIT.bind(y, augmented, init, jnp.tile(weights, 2))
        fit = ML().fit_checked(wider)
        assert fit.cov is not None
        position = wider.space.to_reported(fit.position)
        cov = wider.space.report_covariance(fit.cov)
        return Fit(
            position[:-1], cov[:-1, :-1], fit.status, firth.iterations + fit.iterations
        ).unless(firth.status)
