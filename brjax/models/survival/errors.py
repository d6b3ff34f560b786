"""The distributions of z = (log time − location)/scale, with or without a gamma frailty."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from brjax.models.glm.links import PROBABILITY_LINKS
from brjax.numerics.special import HALF_LOG_2PI, Pair, expm1_ratio, log1p_ratio, log_complement


class Errors(NamedTuple):
    """The distribution of z, in logarithms."""

    log_tails: Callable[[Array], Pair]
    log_density: Callable[[Array], Array]
    log_hazard: Callable[[Array], Array]
    at_hazard: Callable[[Array], Array]
    """The z at which the cumulative hazard has a given value."""

    def with_frailty(self, variance: Array) -> "Errors":
        """The hazard is multiplied by a gamma variable of mean 1, which is integrated out."""

        def log_survival(z: Array) -> Array:
            plain = self.log_tails(z)[1]
            return plain * log1p_ratio(-variance * plain)

        def log_hazard(z: Array) -> Array:
            return self.log_hazard(z) - jnp.log1p(-variance * self.log_tails(z)[1])

        def at_hazard(hazard: Array) -> Array:
            return self.at_hazard(hazard * expm1_ratio(variance * hazard))

        return Errors(
            lambda z: (
                log_complement(jnp.minimum(log_survival(z), -jnp.finfo(z.dtype).tiny)),
                log_survival(z),
            ),
            lambda z: log_hazard(z) + log_survival(z),
            log_hazard,
            at_hazard,
        )


def _normal_density(z: Array) -> Array:
    return -(z**2) / 2 - HALF_LOG_2PI


def _normal_at(hazard: Array) -> Array:
    early = hazard < 0.7
    return jnp.where(early, 1, -1) * ndtri(jnp.where(early, -jnp.expm1(-hazard), jnp.exp(-hazard)))


_gumbel, _normal, _logistic = (
    PROBABILITY_LINKS[k].log_tails for k in ("cloglog", "probit", "logit")
)
_EXTREME = Errors(_gumbel, lambda z: z + _gumbel(z)[1], lambda z: z, jnp.log)
_NORMAL = Errors(_normal, _normal_density, lambda z: _normal_density(z) - _normal(z)[1], _normal_at)
_LOGISTIC = Errors(
    _logistic,
    lambda z: jnp.add(*_logistic(z)),
    lambda z: _logistic(z)[0],
    lambda hazard: hazard + jnp.log(-jnp.expm1(-hazard)),
)

DISTRIBUTIONS = {
    "weibull": _EXTREME,
    "exponential": _EXTREME,
    "lognormal": _NORMAL,
    "loglogistic": _LOGISTIC,
    "gaussian": _NORMAL,
}
