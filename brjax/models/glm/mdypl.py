"""Logistic regression with many covariates."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import HasObjectives, built_in
from brjax.core.point import Point
from brjax.methods.score import ScoreMethod, evaluation
from brjax.models.glm import state_evolution
from brjax.models.glm.model import GLM
from brjax.models.regression import space_of
from brjax.numerics.arrow import Matrix
from brjax.numerics.linalg import invert_positive
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import Scalar


class _Scaling(NamedTuple):
    """The objective is `factor` × the shrunk log-likelihood at `slope` × position + `shift`."""

    slope: Scalar = 1.0
    shift: Scalar = 0.0
    factor: Scalar = 1.0


class _Counts(NamedTuple):
    trials: Array
    """Of one copy of each row."""
    weights: Array
    total: Array
    has_intercept: Array
    covariates: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "_Counts":
        given, ones = likelihood.given_x, jnp.ones(likelihood.count, likelihood.dtype)
        design = jnp.asarray(given["design"] if isinstance(given, dict) else given)
        weights = ones if likelihood.weights is None else likelihood.weights
        trials = jnp.where(weights == 0, 0, likelihood.x.get("trials", ones))
        is_constant = (design == design[jnp.argmax(weights)]) | (weights == 0)[:, None]
        has_intercept = is_constant.all(0).any()
        covariates = likelihood.size - has_intercept.astype(likelihood.dtype)
        return cls(trials, weights, weights @ trials, has_intercept, covariates)


@built_in
class MDYPL(ScoreMethod):
    """`"mdypl"`: the maximum of the Diaconis–Ylvisaker penalised likelihood of a logistic model.

    It is maximum likelihood on the responses α y + (1 − α)/2, and is always finite (Sterzinger and
    Kosmidis, 2024). With p covariates beside any intercept and n trials, the estimate shrinks too
    much unless p/n is small.

    `"rescaled_mdypl"` removes that shrinkage, and gives errors and likelihood ratios that hold as p
    and n grow together. Its theory is for covariates that are about normal. Where there is an
    intercept they are centred for it, and without one they must have mean zero.

    Attributes:
        alpha: Between 0 and 1. By default n/(n + p).
        rescale: Whether it is `"rescaled_mdypl"`.
    """

    name: ClassVar[str] = "mdypl"
    is_consistent: ClassVar[bool] = False
    is_finite_under_separation: ClassVar[bool] = True
    shares_sandwich: ClassVar[bool] = False
    alpha: float | None = options.number(None)
    rescale: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.alpha is not None:
            options.check_alpha(self.alpha)

    def expectation_order(self) -> int:
        return 0

    def objective_for(self, model: HasObjectives) -> "MDYPL":
        return self

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "that of many covariates" if self.rescale else "expected information"

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        model = likelihood.model
        if type(model) is not GLM or (model.family, model.link) != ("binomial", "logit"):
            raise only_for(self.name, "logistic regression")
        if self.rescale and "offset" in likelihood.x:
            raise ValueError("The rescaling has no theory with an offset. Use method='mdypl'.")
        return likelihood

    def _alpha(self, counts: _Counts) -> Array:
        default = counts.total / (counts.total + counts.covariates)
        return jnp.asarray(options.first_given(self.alpha, default), counts.total.dtype)

    def _shrunk(self, likelihood: Likelihood) -> Likelihood:
        alpha = self._alpha(counts := _Counts.of(likelihood))
        return likelihood.replace(y=alpha * likelihood.y + (1 - alpha) / 2 * counts.trials)

    def _scaling(self) -> _Scaling:
        return _Scaling()

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Matrix]:
        slope, shift, factor = self._scaling()
        shrunk = Point(self._shrunk(point.likelihood), slope * point.position + shift)
        precision, score = factor * slope**2, factor * slope * shrunk.score
        information = precision * shrunk.expected_information
        point.penalty_curvature = information - point.expected_information
        cov, value = shrunk.inverse_expected.matrix / precision, factor * shrunk.objective
        return evaluation(score, cov @ score, jnp.diagonal(cov), value, extras=cov), cov

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        plain = super()._solve(likelihood, start)
        return self._rescaled(likelihood, plain)[0] if self.rescale else plain

    def given_likelihood(self, likelihood: Likelihood, start: Array) -> ScoreMethod:
        if not self.rescale:
            return self
        fit, scaling = self._rescaled(likelihood, super()._solve(likelihood, likelihood.start()))
        scaling = scaling._replace(factor=jnp.where(fit.status == 0, scaling.factor, jnp.nan))
        solver = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return _RescaledLikelihood(self.alpha, scaling=scaling, **solver)  # type: ignore[arg-type]

    def _rescaled(self, likelihood: Likelihood, plain: Fit) -> tuple[Fit, _Scaling]:
        space, counts = space_of(likelihood), _Counts.of(likelihood)
        alpha, total, shares = self._alpha(counts), counts.total, counts.weights * counts.trials
        axes = jnp.eye(likelihood.size, dtype=likelihood.dtype)
        design = jax.vmap(lambda axis: space.predictors(axis)[0], 0, 1)(axes)
        eta = design @ plain.position
        assert plain.cov is not None
        # One trial's predictor in a fit without it, for a failure and for a success.
        fitted, variances = jax.nn.sigmoid(eta), jnp.sum(design @ plain.cov * design, 1)
        remaining = 1 - fitted * (1 - fitted) * variances
        is_kept = (remaining > jnp.finfo(eta.dtype).eps ** 0.5) & (shares > 0)
        residuals = jnp.stack([1 - alpha, 1 + alpha])[:, None] / 2 - fitted
        left_out = eta - residuals * variances / jnp.where(is_kept, remaining, 1)
        outcomes = jnp.stack([counts.trials - likelihood.y, likelihood.y])
        masses = jnp.where(is_kept, counts.weights * outcomes, 0)
        deviations = left_out - jnp.sum(masses * left_out) / masses.sum()
        nu_squared = jnp.sum(masses * deviations**2) / (masses.sum() - 1)

        kappa, iota = counts.covariates / total, counts.has_intercept * (shares @ eta) / total
        sample = state_evolution.Sample(kappa, alpha, nu_squared, iota, counts.has_intercept)
        (mu, b, s, intercept), is_solved = state_evolution.solve(sample)
        along = counts.has_intercept * space.project(jnp.ones_like(eta)[None])
        scaling = _Scaling(mu, (iota - mu * intercept) * along, b / (kappa * s**2))
        # The intercept at the covariates' means has the variance s²/(μ² n).
        gram = invert_positive(design.T @ (shares[:, None] * design)).matrix
        share_left = (total - counts.covariates + 1) / total
        cov = (s / mu) ** 2 * (
            share_left * gram + (1 - share_left) * jnp.outer(along, along) / total
        )
        status = first_failure(plain.status, require(is_solved, Status.STALLED))
        return Fit((plain.position - scaling.shift) / mu, cov, status, plain.iterations), scaling


@built_in
class RescaledMDYPL(MDYPL):
    """`MDYPL(rescale=True)`, under its own name (Sterzinger and Kosmidis, 2024)."""

    name: ClassVar[str] = "rescaled_mdypl"
    rescale: bool = eqx.field(static=True, default=True)


class _RescaledLikelihood(MDYPL):
    """That whose maximum is the rescaled estimate, and whose ratios are χ²."""

    scaling: _Scaling = eqx.field(kw_only=True)

    def _scaling(self) -> _Scaling:
        return self.scaling
