"""The estimators that take a GLMM's coefficients from the joint mode with its effects."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimates.estimate import Fit
from brjax.core.geometry.boundary import Bounded
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import built_in
from brjax.core.point import Point
from brjax.latent.grouped import Grouped
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.methods import ML
from brjax.methods.score import ScoreMethod, evaluation
from brjax.models.glmm.working import Working, require_glmm
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.scoring import Evaluation
from brjax.numerics.status import Status, require


class _JointMode(ScoreMethod):
    is_consistent: ClassVar[bool] = False
    _uses_score: ClassVar[bool] = False

    def expectation_order(self) -> int:
        return 0

    def _working_score(self, likelihood: MixedLikelihood, position: Array) -> tuple[Array, Array]:
        """The equation's value, and its information."""
        raise NotImplementedError

    def prepare_likelihood(self, likelihood: Likelihood) -> MixedLikelihood:
        return require_glmm(likelihood, self.name)

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "information of the working linear mixed model"

    def covariance_at(self, point: Point) -> Array:
        score, information = self._working_score(
            self.prepare_likelihood(point.likelihood), point.position
        )
        return point.geometry.covariance(point.position, information, score)

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Any]:
        mixed = self.prepare_likelihood(point.likelihood)
        return _evaluate(mixed, point.position, *self._working_score(mixed, point.position))

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        # Simulation averages these estimates, so what has no meaning must not depend on the start.
        idle = likelihood.geometry.without_effect(fit.position)
        return fit._replace(position=jnp.where(idle, 0, fit.position))


def _evaluate(
    likelihood: MixedLikelihood, position: Array, score: Array, information: Array
) -> tuple[Evaluation, Array]:
    geometry = cast(Bounded, likelihood.geometry)
    damping = geometry.boundary_curvature(position, jnp.zeros_like(score))
    inverse, definite = invert_shifted(information + damping)
    cov = invert_positive(information + jnp.diag(geometry.without_effect(position))).matrix
    step, variance = jnp.sum(inverse * score, 1), jnp.diagonal(inverse)
    return evaluation(score, step, variance, definite=definite, extras=cov), inverse


@built_in
class PQL(_JointMode):
    """Penalised quasi-likelihood, `"pql"` (Breslow and Clayton, 1993).

    The fixed point of fitting a linear mixed model to the working response. The covariance is that
    model's. The estimator is inconsistent for small clusters: `ib` corrects it.

    Attributes:
        restricted: Whether the working model is fitted by REML, or else by maximum likelihood.
    """

    name: ClassVar[str] = "pql"
    restricted: bool = eqx.field(static=True, default=True)

    def _working_score(self, likelihood: MixedLikelihood, position: Array) -> tuple[Array, Array]:
        working = Working(likelihood, position)
        return working.score(self.restricted), working.information(self.restricted)


@built_in
class CorrectedPQL(PQL):
    """`"cpql"`: PQL's variance times Lin and Breslow's (1996) factor, with β refitted.

    For one random intercept under the logit or the Poisson log link. With w each row's variance in
    the plain GLM and primes for derivatives in the predictor, the factor is C/(C + Σw″/4 −
    Bᵀ(XᵀWX)⁻¹B), where C = ½ Σ over clusters of (Σw)² and B = ½ Xᵀw′.
    """

    name: ClassVar[str] = "cpql"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        mixed = require_glmm(likelihood, self.name)
        structure, canonical = mixed.rows.structure, mixed.response.density.canonical
        if not (canonical and isinstance(structure, Grouped) and structure.sizes == (1,)):
            models = "one random intercept, under the logit or the Poisson log link"
            raise only_for(self.name, models, "ib")
        plain = ML().fit_checked(mixed.response.replace(rescues=False))
        first = super()._solve(likelihood, start)
        factor = _factor(mixed, plain.position)
        variance = factor * first.position[-1]
        last = jnp.arange(len(start)) == len(start) - 1

        def equation(position: Array, _: object) -> Evaluation:
            score, information = self._working_score(mixed, position)
            held = information[-1, -1] * (variance - position[-1])
            free = _evaluate(mixed, position, jnp.where(last, held, score), information)
            return mixed.geometry.confine(position, *free)

        solution = self.find_root(likelihood, first.position.at[-1].set(variance), equation)
        assert first.cov is not None
        cov = solution.evaluation.extras.at[-1, -1].set(factor**2 * first.cov[-1, -1])
        fit = Fit(solution.position, cov, solution.status, first.iterations + solution.iterations)
        return fit.unless(plain.status, first.status, require(factor > 0, Status.OUT_OF_RANGE))


def _factor(likelihood: MixedLikelihood, coefficients: Array) -> Array:
    structure, design = likelihood.rows.structure, likelihood.rows.designs[0].T
    assert isinstance(structure, Grouped)
    position, squares = likelihood.joined(coefficients, 0), structure.design[0] ** 2
    zero, one = jnp.zeros_like(squares), jnp.ones_like(squares)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: likelihood.informations(position, at)[0, 0], (at,), (one,))

    (w, slope), (_, curvature) = jax.jvp(with_slope, (zero,), (one,))
    c = jnp.sum(structure.total(w * squares) ** 2) / 2
    b = (slope * squares) @ design / 2
    cov = invert_positive((design.T * w) @ design).matrix
    return c / (c + curvature @ squares**2 / 4 - b @ cov @ b)


@built_in
class PIRLS(_JointMode):
    """`"pirls"`: the coefficients at the joint mode, and the variances by Laplace's approximation.

    This is lme4's `nAGQ=0` (Bates, Mächler, Bolker and Walker, 2015). The covariance
    is that of `PQL(restricted=False)`.
    """

    name: ClassVar[str] = "pirls"

    def _working_score(self, likelihood: MixedLikelihood, position: Array) -> tuple[Array, Array]:
        if likelihood.approximation.nodes > 1 and not likelihood.approximation.is_chosen:
            raise ValueError("method='pirls' goes with Laplace's approximation, not quadrature.")
        working = Working(likelihood, position)
        gram, count = working.gram, working.count
        laplace = jax.grad(
            lambda at: likelihood.marginal(at).as_laplace().by_set(working.mode).sum()
        )
        # The coefficients follow the variances, and Laplace's approximation feels that too.
        pull = jax.jacfwd(lambda at: working.products(at)[1][-1, :-1])(working.variances)
        slope = laplace(position)
        carried = slope[:count] @ invert_positive(gram[:-1, :-1]).matrix @ pull
        return jnp.append(gram[-1, :-1], slope[count:] + carried), working.information(False)
