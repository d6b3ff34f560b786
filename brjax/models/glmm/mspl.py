"""Soft penalties for logistic mixed models."""

from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.methods.adjusted_score import AdjustedScore
from brjax.models.glmm.model import GLMM
from brjax.numerics import trees
from brjax.numerics.cone import pack, semidefinite_factor, side_of
from brjax.numerics.linalg import invert, invert_positive
from brjax.numerics.types import PyTree


@built_in
class MSPL(AdjustedScore):
    """`"mspl"`: maximum softly penalised likelihood (Sterzinger and Kosmidis, 2023).

    It maximises ℓ + c (½ log det XᵀW X + Σ D(t)) for a logistic GLMM, with c = 2 √(p/n) for p
    coefficients and n trials. W is that of the GLM at the fixed effects alone. The t are the
    entries of each covariance matrix's Cholesky factor, the diagonal ones as logarithms, and D is
    minus Huber's loss. No coefficient is infinite and no variance is zero.

    The covariance is the inverse of the unpenalised observed information in β and t.
    """

    name: ClassVar[str] = "mspl"
    _depends_on_scale: ClassVar[bool] = False

    def penalty(self, point: Point) -> Array:
        likelihood = cast(MixedLikelihood, point.likelihood)
        glm, first = likelihood.response, likelihood.response.size
        ones = jnp.ones(glm.count, glm.dtype)
        trials = glm.x.get("trials", ones) @ (ones if glm.weights is None else glm.weights)
        jeffreys = Point(glm, point.position[:first]).inverse_expected.log_determinant / 2
        t = _log_cholesky(point.params)[first:]
        huber = jnp.where(abs(t) <= 1, t**2 / 2, abs(t) - 0.5)
        return 2 * jnp.sqrt(first / trials) * (jeffreys - huber.sum())

    def expectation_order(self) -> int:
        return 0

    @property
    def uses_loglik_alone(self) -> bool:
        return self.is_built_in

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        model = likelihood.model
        if type(model) is not GLMM or (model.family, model.link) != ("binomial", "logit"):
            raise only_for(self.name, "logistic GLMMs with grouped effects")
        return likelihood

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        """The penalty is infinite where a variance is zero."""
        cone = cast(MixedLikelihood, likelihood).cone
        identities = np.concatenate([pack(np.eye(size, dtype=start.dtype)) for size in cone.sizes])
        return super()._start(likelihood, start.at[cone.span].add(identities / 5))

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "observed information, in the logarithms of the standard deviations"

    def covariance_at(self, point: Point) -> Any:
        def on_scale(position: Array) -> Array:
            return _log_cholesky(point.geometry.params(position))

        # The score is not zero, so the information depends on the scale.
        information = point.observed_information
        score = invert(jax.jacfwd(on_scale)(point.position)).T @ point.score
        curvature = jax.hessian(lambda at: score @ on_scale(at))(point.position)
        plain = invert_positive(information + curvature).matrix
        # Where the likelihood alone has no maximum nearby, that matrix may be indefinite.
        penalised = invert_positive(information + self._curvature(point)).matrix
        return jnp.where(trees.all_finite(plain), plain, penalised)


def _log_cholesky(params: PyTree) -> Array:
    """The coefficients, and then the t."""

    def of_triangle(entries: Array) -> Array:
        rows, columns = np.tril_indices(size := side_of(len(entries)))
        lower = jnp.zeros((size, size), entries.dtype).at[rows, columns].set(entries)
        factor = semidefinite_factor(lower + jnp.tril(lower, -1).T)[rows, columns]
        return jnp.where(rows == columns, jnp.log(jnp.where(rows == columns, factor, 1)), factor)

    return ravel_pytree([params["beta"], *map(of_triangle, params["random"])])[0]
