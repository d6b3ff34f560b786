"""Negative binomial counts, and beta proportions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from brjax.core.density import Density
from brjax.models._glm.links import PROBABILITY_LINKS
from brjax.models._regression import Layout, Regression, average, check_response, nearest, split
from brjax.numerics.cone import Cone
from brjax.numerics.special import log1p_ratio, log_gamma, reciprocal_stirling_error


def _negative_binomial(eta: Array, y: Array, offset: Array | None) -> Array:
    """Without log y!, and by Stirling's formula, so that it is smooth at a dispersion of zero."""
    log_mean, a = eta[0] if offset is None else eta[0] + offset, eta[1]
    mean = jnp.exp(log_mean)
    rising = y * (log1p_ratio(a * y) - 1) + (y - 0.5) * jnp.log1p(a * y)
    rising += reciprocal_stirling_error(a / (1 + a * y)) - reciprocal_stirling_error(a)
    return rising + y * (log_mean - jnp.log1p(a * mean)) - mean * log1p_ratio(a * mean)


_NEGATIVE_BINOMIAL = Density(
    loglik=lambda eta, y, offset: _negative_binomial(eta, y, offset) - gammaln(y + 1),
    kernel=_negative_binomial,
    support="counts",
    costly=True,
    verified=True,
)


class NegativeBinomial(Regression):
    """Counts with mean μ = exp(xβ + offset) and variance μ + dispersion · μ².

    `x` is the design, or a dict with `"design"` and `"offset"`. The parameters are `"beta"` and
    `"dispersion"`. A dispersion of zero, which is the Poisson model, has the status `BOUNDARY`.
    """

    def __init__(self) -> None:
        super().__init__()

    def _layout(self, y: Any, x: Any) -> Layout:
        check_response(y)
        x = split(x, ("design",), ("offset",))
        design, offset = x["design"], x.get("offset", 0)

        def start(problem: Any) -> Array:
            target = jnp.log(problem.y + 0.5) - offset
            residuals = target - problem.space.predictors(nearest(problem, target))[0]
            dispersion = jnp.clip(average(problem, residuals**2) / 2, 1e-6, 2)
            return nearest(problem, target + dispersion / 2, dispersion)

        def unit(position: Array) -> Array:
            return 1 / (
                1 + jnp.exp(jnp.linalg.norm(position[:-1]) + jnp.nanmean(jnp.asarray(offset)))
            )

        shapes, cone = {"beta": design[0], "dispersion": 0}, Cone(design.shape[1], (1,), unit)
        return Layout(shapes, [design, None], _NEGATIVE_BINOMIAL, start, x.get("offset"), cone)


class Beta(Regression):
    """Proportions with mean μ, where link μ = xβ, and variance μ(1 − μ)/(1 + precision).

    `x` is the design, and the parameters are `"beta"` and `"precision"`. If `x` is a dict with
    `"design"` and a second design `"precision"`, that has the coefficients `"log_precision"`.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`.
    """

    link: str = eqx.field(static=True)

    def __init__(self, link: str = "logit") -> None:
        if link not in PROBABILITY_LINKS:
            raise ValueError(f"`link` must be one of {list(PROBABILITY_LINKS)}, not {link!r}.")
        super().__init__()
        self.link = link

    def _layout(self, y: Any, x: Any) -> Layout:
        check_response(y)
        x = split(x, ("design",), ("precision",))
        link, varying = PROBABILITY_LINKS[self.link], x.get("precision")

        def shapes_at(eta: Array) -> Array:
            return jnp.stack(link.tails(eta[0])) * (eta[1] if varying is None else jnp.exp(eta[1]))

        def given_logs(eta: Array, logs: Array) -> Array:
            shapes = shapes_at(eta)
            return log_gamma(shapes.sum()) + jnp.sum((shapes - 1) * logs - log_gamma(shapes))

        def expected_loglik(eta: Array, eta0: Array, _: Any) -> Array:
            shapes = shapes_at(eta0)
            return given_logs(eta, log_gamma(shapes, 1) - log_gamma(shapes.sum(), 1))

        def start(problem: Any) -> Array:
            target = jnp.clip(link.predictor(problem.y), -8, 8)
            mean = link.mean(problem.space.predictors(nearest(problem, target))[0])
            ratio = average(problem, mean * (1 - mean)) / average(problem, (problem.y - mean) ** 2)
            precision = jax.lax.stop_gradient(jnp.maximum(ratio - 1, 0.5))
            return nearest(problem, target, precision if varying is None else jnp.log(precision))

        density = Density(
            loglik=lambda eta, y, _: given_logs(eta, jnp.stack([jnp.log(y), jnp.log1p(-y)])),
            expected_loglik=expected_loglik,
            support="unit",
            in_range=lambda y, _: (y > 0) & (y < 1),
            scoring=True,
            verified=True,
        )
        own = {"precision": 0} if varying is None else {"log_precision": varying[0]}
        return Layout({"beta": x["design"][0], **own}, [x["design"], varying], density, start)
