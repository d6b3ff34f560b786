"""The estimators that take a GLMM's coefficients from the joint mode with its effects."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import only_for
from brjax.core.point import Point
from brjax.latent.grouped import Grouped
from brjax.methods import ML
from brjax.methods.score import ScoreMethod
from brjax.models.glmm.likelihood import GLMMLikelihood
from brjax.models.glmm.working import Working, require_glmm
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.scoring import Equation, Evaluation
from brjax.numerics.status import Status, require


class _JointMode(ScoreMethod):
    _consistent: ClassVar[bool] = False

    def _uses_expectations(self) -> bool:
        return False

    def _field(self, likelihood: GLMMLikelihood, position: Array) -> tuple[Array, Array]:
        """The equation's value, and its information."""
        raise NotImplementedError

    def _covariance(self, point: Point) -> Array:
        force, information = self._field(require_glmm(point.likelihood, self._name), point.position)
        return point.invert_on_face(information, force)

    def _equation(self, likelihood: Likelihood, start: Array) -> Equation:
        mixed = require_glmm(likelihood, self._name)
        return lambda position, _: _evaluate(Point(mixed, position), *self._field(mixed, position))

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        fit, cone = super()._estimate(likelihood, start), likelihood.cone
        assert cone is not None
        # Simulation averages these estimates, so what has no meaning must not depend on the start.
        idle = cone.idle_mask(start) & cone.touches(fit.position)
        return fit._replace(position=jnp.where(idle, 0, fit.position))


def _evaluate(point: Point, force: Array, information: Array) -> Evaluation:
    """No function has this force as its gradient, so the solver integrates it."""
    cone = point.likelihood.cone
    assert cone is not None
    idle = jnp.diag(cone.idle_mask(force))
    inverse, regular = invert_shifted(information + idle)
    step = jnp.sum(inverse * force, 1)
    cov = invert_positive(information + idle * cone.touches(point.position)).matrix
    free = Evaluation(
        residual=force,
        step=step,
        size=jnp.sqrt(abs(step @ force)),
        value=0 * jnp.sum(force),
        force=force,
        adjustment=force,
        variance=jnp.diagonal(inverse),
        regular=regular,
        sound=jnp.ones((), bool),
        extras=cov,
    )
    return cone.confine(point.position, free, inverse)


class PQL(_JointMode):
    """Penalised quasi-likelihood, `"pql"` (Breslow and Clayton, 1993).

    The fixed point of fitting a linear mixed model to the working response. The covariance is that
    model's. The estimator is inconsistent for small clusters: `ib` corrects it.

    Attributes:
        restricted: Whether the working model is fitted by REML, or else by maximum likelihood.
    """

    _name: ClassVar[str] = "pql"
    restricted: bool = eqx.field(static=True, default=True)

    def _field(self, likelihood: GLMMLikelihood, position: Array) -> tuple[Array, Array]:
        working = Working(likelihood, position)
        return working.score(self.restricted), working.information(self.restricted)


class CorrectedPQL(PQL):
    """`"cpql"`: PQL's variance times Lin and Breslow's (1996) factor, with β refitted.

    For one random intercept under the logit or the Poisson log link. With w each row's variance in
    the plain GLM and primes for derivatives in the predictor, the factor is C/(C + Σw″/4 −
    Bᵀ(XᵀWX)⁻¹B), where C = ½ Σ over clusters of (Σw)² and B = ½ Xᵀw′.
    """

    _name: ClassVar[str] = "cpql"

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        mixed = require_glmm(likelihood, self._name)
        structure = mixed.marginal.structure
        canonical = (mixed.model.family, mixed.model.link) in (
            ("binomial", "logit"),
            ("poisson", "log"),
        )
        if not (canonical and isinstance(structure, Grouped) and structure.sizes == (1,)):
            models = "one random intercept, under the logit or the Poisson log link"
            raise only_for(self._name, models, "IterativeBootstrap(initial='pql')")
        plain = ML()._fit(mixed.glm.replace(fallback=False))
        first = super()._estimate(likelihood, start)
        factor = _factor(mixed, plain.position)
        variance = factor * first.position[-1]
        last = jnp.arange(len(start)) == len(start) - 1

        def equation(position: Array, _: Array) -> Evaluation:
            force, information = self._field(mixed, position)
            held = information[-1, -1] * (variance - position[-1])
            return _evaluate(Point(mixed, position), jnp.where(last, held, force), information)

        solution = self._solve(likelihood, equation, first.position.at[-1].set(variance))
        assert first.cov is not None
        cov = solution.evaluation.extras.at[-1, -1].set(factor**2 * first.cov[-1, -1])
        fit = Fit(solution.position, cov, solution.status, first.iterations + solution.iterations)
        return fit.unless(plain.status, first.status, require(factor > 0, Status.OUT_OF_RANGE))


def _factor(likelihood: GLMMLikelihood, coefficients: Array) -> Array:
    marginal, structure = likelihood.marginal, likelihood.marginal.structure
    assert isinstance(structure, Grouped)
    (linear,), squares = marginal.predictors(coefficients, 0), structure.design[0] ** 2

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: likelihood.weights_at((at,)), (at,), (jnp.ones_like(at),))

    (w, slope), (_, curvature) = jax.jvp(with_slope, (linear,), (jnp.ones_like(linear),))
    c = jnp.sum(structure.total(w * squares) ** 2) / 2
    b = (slope * squares) @ marginal.design / 2
    cov = invert_positive((marginal.design.T * w) @ marginal.design).matrix
    return c / (c + curvature @ squares**2 / 4 - b @ cov @ b)


class PIRLS(_JointMode):
    """`"pirls"`: the coefficients at the joint mode, and the variances by Laplace's approximation.

    This is lme4's `nAGQ=0`. The covariance is that of `PQL(restricted=False)`.
    """

    _name: ClassVar[str] = "pirls"

    def _field(self, likelihood: GLMMLikelihood, position: Array) -> tuple[Array, Array]:
        if likelihood.marginal.nodes > 1:
            raise ValueError("method='pirls' goes with Laplace's approximation, not quadrature.")
        working = Working(likelihood, position)
        gram, count = working.gram, working.count
        laplace = jax.grad(
            lambda at: likelihood.marginal.by_set(at, likelihood.arranged, working.mode).sum()
        )
        # The coefficients follow the variances, and Laplace's approximation feels that too.
        pull = jax.jacfwd(lambda at: working.products(at)[1][-1, :-1])(working.variances)
        slope = laplace(position)
        carried = slope[:count] @ invert_positive(gram[:-1, :-1]).matrix @ pull
        return jnp.append(gram[-1, :-1], slope[count:] + carried), working.information(False)
