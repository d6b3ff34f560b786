"""Negative binomial counts, and beta proportions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from brjax.core.density import Agreement, Convention, Density, Steering
from brjax.core.likelihood import Likelihood
from brjax.models.glm.links import PROBABILITY_LINKS
from brjax.models.regression import Layout, Regression, average, check_response, nearest, split
from brjax.numerics import samplers, trees
from brjax.numerics.cone import Cone
from brjax.numerics.special import expm1_ratio, log1p_ratio, log_gamma, reciprocal_stirling_error
from brjax.numerics.types import Eta, PyTree

_NODES = 79


def negative_binomial(eta: Eta, y: Array, offset: Array | None) -> Array:
    """Without log y!, and by Stirling's formula, so that it is smooth at a dispersion of zero."""
    log_mean, a = _log_mean(eta, offset), eta[1]
    rising = y * (log1p_ratio(a * y) - 1) + (y - 0.5) * jnp.log1p(a * y)
    rising += reciprocal_stirling_error(a / (1 + a * y)) - reciprocal_stirling_error(a)
    return rising + _linear_part(log_mean, a, y)


def _linear_part(log_mean: Array, a: Array, y: Array) -> Array:
    mean = jnp.exp(log_mean)
    return y * log_mean - (1 + a * y) * mean * log1p_ratio(a * mean)


def expected_negative_binomial(eta: Array, eta0: Array, offset: Array | None) -> Array:
    """The mean of Σ log(1 + aj) over j < y, by Frullani's integral of each logarithm.

    That is ∫ e⁻ˢ [μ₀ − (1 − G(1 − w))/w] ds/s, with w = 1 − exp(−as) and G the generating
    function of y. It holds for counts of any size, where a sum would need ever more terms.
    """
    shift = 0 if offset is None else offset
    a, a0, mean0 = eta[1], eta0[1], jnp.exp(eta0[0] + shift)
    # The trapezoid rule in t, with s = exp(t − e⁻ᵗ)/reach.
    reach = jax.lax.stop_gradient((1 + a) * (1 + a * mean0))
    spacing = (jnp.log(40 * reach) + 3.5) / _NODES
    t = spacing * np.arange(_NODES + 1, dtype=eta.dtype) - 3.5
    s = jnp.exp(t - jnp.exp(-t)) / reach
    w = a * s * expm1_ratio(-a * s)
    # Unless they are stored, XLA repeats these functions in every term of a third derivative.
    ratio = trees.stored(log1p_ratio(a0 * mean0 * w))
    integrand = trees.stored(mean0 * (1 - ratio * expm1_ratio(trees.stored(-mean0 * w * ratio))))
    rising = spacing * jnp.sum(jnp.exp(-s) * (1 + jnp.exp(-t)) * integrand)
    return rising + _linear_part(eta[0] + shift, a, mean0)


def _log_mean(eta: Eta, offset: Array | None) -> Array:
    return eta[0] if offset is None else eta[0] + offset


_NEGATIVE_BINOMIAL = Density(
    loglik=lambda eta, y, offset: negative_binomial(eta, y, offset) - gammaln(y + 1),
    kernel=negative_binomial,
    expected_loglik=expected_negative_binomial,
    expected_terms=_NODES,
    sole_predictor=0,
    offset=lambda offset: 0.0 if offset is None else offset,
    support="counts",
    concave=True,
    working_residual=lambda eta, y, offset: jnp.log(y + 0.5) - _log_mean(eta, offset),
    quick_sampler=samplers.Sampler(
        1 + samplers.FOR_GAMMA,
        lambda u, eta, offset: samplers.negative_binomial(
            u, jnp.exp(_log_mean(eta, offset)), eta[1]
        ),
    ),
    convention=Convention.OBSERVED_FOR_ML,
    steering=Steering.OBSERVED,
    agreement=Agreement.EXACT,
)


class NegativeBinomial(Regression):
    """Counts with mean μ = exp(xβ + offset) and variance μ + dispersion · μ².

    `x` is the design, or a dict with `"design"` and `"offset"`. The parameters are `"beta"` and
    `"dispersion"`. A dispersion of zero, which is the Poisson model, has the status `BOUNDARY`.
    """

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        check_response(y)
        x = split(x, ("design",), ("offset",))
        design, offset = x["design"], x.get("offset", 0)

        def start(likelihood: Likelihood) -> Array:
            target = jnp.log(likelihood.y + 0.5) - offset
            residuals = target - likelihood.space.predictors(nearest(likelihood, target))[0]
            dispersion = jnp.clip(average(likelihood, residuals**2) / 2, 1e-6, 2)
            return nearest(likelihood, target + dispersion / 2, dispersion)

        def unit(position: Array) -> Array:
            shift = jnp.nanmean(jnp.asarray(offset, position.dtype))
            return 1 / (1 + jnp.exp(jnp.linalg.norm(position[:-1]) + shift))

        shapes = {"beta": design[0], "dispersion": 0}
        cone = Cone(design.shape[1], (1,), unit)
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
        self.link = link

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        check_response(y)
        x = split(x, ("design",), ("precision",))
        link, varying = PROBABILITY_LINKS[self.link], x.get("precision")

        def precision_at(eta: Eta) -> Array:
            return eta[1] if varying is None else jnp.exp(eta[1])

        def shapes_at(eta: Eta) -> Array:
            return jnp.stack(link.tails(eta[0])) * precision_at(eta)

        def given_logs(eta: Array, logs: Array) -> Array:
            shapes = shapes_at(eta)
            return log_gamma(precision_at(eta)) + jnp.sum((shapes - 1) * logs - log_gamma(shapes))

        def expected_loglik(eta: Array, eta0: Array, _: object) -> Array:
            shapes = shapes_at(eta0)
            return given_logs(eta, log_gamma(shapes, 1) - log_gamma(shapes.sum(), 1))

        def start(likelihood: Likelihood) -> Array:
            target = jnp.clip(link.predictor(likelihood.y), -8, 8)
            mean = link.mean(likelihood.space.predictors(nearest(likelihood, target))[0])
            ratio = average(likelihood, mean * (1 - mean)) / average(
                likelihood, (likelihood.y - mean) ** 2
            )
            precision = jax.lax.stop_gradient(jnp.maximum(ratio - 1, 0.5))
            return nearest(likelihood, target, precision if varying is None else jnp.log(precision))

        density = Density(
            loglik=lambda eta, y, _: given_logs(eta, jnp.stack([jnp.log(y), jnp.log1p(-y)])),
            expected_loglik=expected_loglik,
            support="unit",
            quick_sampler=samplers.Sampler(
                2 * samplers.FOR_GAMMA, lambda u, eta, _: samplers.beta(u, *shapes_at(eta))
            ),
            in_range=lambda y, _: (y > 0) & (y < 1),
            steering=Steering.EXPECTED,
            agreement=Agreement.EXACT,
        )
        own = {"precision": 0} if varying is None else {"log_precision": varying[0]}
        return Layout({"beta": x["design"][0], **own}, [x["design"], varying], density, start)
