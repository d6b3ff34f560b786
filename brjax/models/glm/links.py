"""Link functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri

from brjax.numerics import special


class Link(NamedTuple):
    """η = predictor(μ). Outside a positive mean's range, `log_mean` is NaN."""

    predictor: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    log_mean: Callable[[Array], Array]


class ProbabilityLink(NamedTuple):
    """Gives both tails, since 1 − μ loses all its digits where μ is near 1."""

    predictor: Callable[[Array], Array]
    tails: Callable[[Array], special.Pair]
    log_tails: Callable[[Array], special.Pair]

    def mean(self, eta: Array) -> Array:
        return self.tails(eta)[0]


def _from_logs(
    predictor: Callable[[Array], Array], log_tails: Callable[[Array], special.Pair]
) -> ProbabilityLink:
    def tails(eta: Array) -> special.Pair:
        lower, upper = log_tails(eta)
        return jnp.exp(lower), jnp.exp(upper)

    return ProbabilityLink(predictor, tails, log_tails)


def _log_cauchy_cdf(eta: Array) -> Array:
    return jnp.log(jnp.arctan2(1, -eta) / jnp.pi)


PROBABILITY_LINKS = {
    "logit": ProbabilityLink(logit, special.logistic_tails, special.log_logistic_tails),
    "probit": _from_logs(ndtri, lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta))),
    "cloglog": _from_logs(lambda mu: jnp.log(-jnp.log1p(-mu)), special.log_gumbel_tails),
    "cauchit": _from_logs(
        lambda mu: jnp.tan(jnp.pi * (mu - 0.5)),
        lambda eta: (_log_cauchy_cdf(eta), _log_cauchy_cdf(-eta)),
    ),
}

LIMITED_LINKS = {
    "log": _from_logs(jnp.log, lambda eta: (eta, jnp.log(-jnp.expm1(eta)))),
    "identity": ProbabilityLink(
        lambda mu: mu, lambda eta: (eta, 1 - eta), lambda eta: (jnp.log(eta), jnp.log1p(-eta))
    ),
}
"""Those that give a probability for only some predictors."""

BOUNDED_LINKS = ("sqrt", "inverse", "inverse_squared")
"""Those that give a mean for only some predictors, whatever its range."""

LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, jnp.log),
    "log": Link(jnp.log, jnp.exp, lambda eta: eta),
    "sqrt": Link(jnp.sqrt, jnp.square, lambda eta: 2 * jnp.log(eta)),
    "inverse": Link(jnp.reciprocal, jnp.reciprocal, lambda eta: -jnp.log(eta)),
    "inverse_squared": Link(
        lambda mu: mu**-2, lambda eta: eta**-0.5, lambda eta: -jnp.log(eta) / 2
    ),
}
