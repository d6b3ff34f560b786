"""The densities that `regress` knows by name.

Each is written as you would write your own: `loglik(p, y)` gives the log density of one response,
where `p` is a dict of the parameters. The other parts make fits quicker, or give predictions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri

from brjax.core.model import Support
from brjax.models.dispersed import negative_binomial
from brjax.numerics import samplers
from brjax.numerics.samplers import FOR_GAMMA, Sampler
from brjax.numerics.special import (
    HALF_LOG_2PI,
    log1p_ratio,
    log_complement,
    log_gamma,
    logistic_tails,
)

__all__ = [
    "beta_binomial",
    "hurdle_negbin",
    "hurdle_poisson",
    "negbin",
    "normal",
    "student",
    "zero_inflated_beta",
    "zero_inflated_negbin",
    "zero_inflated_poisson",
]

Parameters = Mapping[str, Any]


@dataclass(frozen=True)
class NamedDensity:
    """A distribution, with all that a regression on its parameters needs."""

    loglik: Callable[[Parameters, Array], Array]
    links: Mapping[str, str]
    """The link of each parameter."""
    support: Support
    simulate: Sampler
    """It makes a response from so many uniform numbers `u`."""
    guess: Callable[[Array, Parameters], Parameters]
    """From all the responses and any trials, it gives rough values of the parameters."""
    moments: Callable[[Parameters], tuple[Array, Array]]
    """It gives the mean and the variance of the response."""
    has_trials: bool = False
    """Whether `p` also holds each row's `"trials"`."""


# Counts are Poisson without a `dispersion`. With one, their variance is μ + dispersion·μ².


def _log_count(p: Parameters, y: Array) -> Array:
    log_mean = jnp.log(p["mean"])
    if "dispersion" not in p:
        return y * log_mean - p["mean"] - gammaln(y + 1)
    return negative_binomial((log_mean, p["dispersion"]), y, None) - gammaln(y + 1)


def _log_no_count(p: Parameters) -> Array:
    return -p["mean"] * (log1p_ratio(p["dispersion"] * p["mean"]) if "dispersion" in p else 1)


def _draw_count(u: Array, p: Parameters) -> Array:
    if "dispersion" in p:
        return samplers.negative_binomial(u, p["mean"], p["dispersion"])
    return samplers.poisson_quantile(u[0], p["mean"])


def _guess_counts(y: Array, _: Parameters) -> Parameters:
    return {"mean": (y + jnp.mean(y) + 0.2) / 2, "dispersion": 0.5}


def _count_moments(p: Parameters) -> tuple[Array, Array]:
    return p["mean"], p["mean"] + p.get("dispersion", 0) * p["mean"] ** 2


negbin = NamedDensity(
    _log_count,
    {"mean": "log", "dispersion": "log"},
    "counts",
    Sampler(1 + FOR_GAMMA, _draw_count),
    _guess_counts,
    _count_moments,
)


# With probability `zero` the response is 0, and otherwise it is a count.


def _log_inflated(p: Parameters, y: Array) -> Array:
    log_count = jnp.log1p(-p["zero"]) + _log_count(p, y)
    return jnp.where(y == 0, jnp.log(p["zero"] + jnp.exp(log_count)), log_count)


def _draw_inflated(u: Array, p: Parameters) -> Array:
    return (u[0] > p["zero"]) * _draw_count(u[1:], p)


def _guess_inflated(y: Array, _: Parameters) -> Parameters:
    positive = (jnp.sum(y) + 1) / (jnp.sum(y > 0) + 1)
    mean = jnp.where(y > 0, (y + positive) / 2, positive)
    return {"mean": mean, "dispersion": 0.3, "zero": 0.7 * jnp.mean(y == 0) + 0.02}


def _with_zeros(kept: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the moments of a response whose values other than zero are `kept` times as likely."""
    return kept * mean, kept * variance + kept * (1 - kept) * mean**2


def _inflated_moments(p: Parameters) -> tuple[Array, Array]:
    return _with_zeros(1 - p["zero"], *_count_moments(p))


_INFLATED = _guess_inflated, _inflated_moments
zero_inflated_poisson = NamedDensity(
    _log_inflated,
    {"mean": "log", "zero": "logit"},
    "counts",
    Sampler(2, _draw_inflated),
    *_INFLATED,
)
zero_inflated_negbin = NamedDensity(
    _log_inflated,
    {**negbin.links, "zero": "logit"},
    "counts",
    Sampler(2 + FOR_GAMMA, _draw_inflated),
    *_INFLATED,
)


# `zero` is the whole probability of 0, and `mean` is that of the count before it is truncated.


def _log_hurdle(p: Parameters, y: Array) -> Array:
    truncated = _log_count(p, y) - log_complement(_log_no_count(p))
    return jnp.where(y == 0, jnp.log(p["zero"]), jnp.log1p(-p["zero"]) + truncated)


def _draw_hurdle(u: Array, p: Parameters) -> Array:
    count = samplers.positive_count(u[1:], p["mean"], p.get("dispersion"), _log_no_count(p))
    return (u[0] > p["zero"]) * count


def _hurdle_moments(p: Parameters) -> tuple[Array, Array]:
    return _with_zeros((p["zero"] - 1) / jnp.expm1(_log_no_count(p)), *_count_moments(p))


_HURDLE = _guess_inflated, _hurdle_moments
hurdle_poisson = NamedDensity(
    _log_hurdle, zero_inflated_poisson.links, "counts", Sampler(3, _draw_hurdle), *_HURDLE
)
hurdle_negbin = NamedDensity(
    _log_hurdle,
    zero_inflated_negbin.links,
    "counts",
    Sampler(3 + FOR_GAMMA, _draw_hurdle),
    *_HURDLE,
)


# A beta distribution with the shapes `mean`·`precision` and (1 − `mean`)·`precision`, and an atom.


def _shapes(mean: Array, precision: Array) -> tuple[Array, Array]:
    return mean * precision, (1 - mean) * precision


def _log_inflated_beta(p: Parameters, y: Array) -> Array:
    (a, b), inside = _shapes(p["mean"], p["precision"]), jnp.where(y == 0, 0.5, y)
    log_beta = (a - 1) * jnp.log(inside) + (b - 1) * jnp.log1p(-inside)
    log_beta += log_gamma(p["precision"]) - log_gamma(a) - log_gamma(b)
    return jnp.where(y == 0, jnp.log(p["zero"]), jnp.log1p(-p["zero"]) + log_beta)


def _draw_inflated_beta(u: Array, p: Parameters) -> Array:
    return (u[0] > p["zero"]) * samplers.beta(u[1:], *_shapes(p["mean"], p["precision"]))


def _guess_inflated_beta(y: Array, _: Parameters) -> Parameters:
    positive = jnp.mean(y, where=y > 0)
    mean = jnp.where(y > 0, (y + positive) / 2, positive)
    return {"mean": mean, "precision": 4.0, "zero": 0.96 * jnp.mean(y == 0) + 0.02}


def _inflated_beta_moments(p: Parameters) -> tuple[Array, Array]:
    return _with_zeros(1 - p["zero"], p["mean"], p["mean"] * (1 - p["mean"]) / (1 + p["precision"]))


zero_inflated_beta = NamedDensity(
    _log_inflated_beta,
    {"mean": "logit", "precision": "log", "zero": "logit"},
    {"atoms": [0], "on": "unit"},
    Sampler(1 + 2 * FOR_GAMMA, _draw_inflated_beta),
    _guess_inflated_beta,
    _inflated_beta_moments,
)


# Successes in `trials`, whose probability is a beta variable with the shapes' sum 1/`dispersion`.


def _log_beta_binomial(p: Parameters, y: Array) -> Array:
    (a, b), n = _shapes(p["mean"], 1 / p["dispersion"]), p["trials"]
    successes = jnp.minimum(y, n)

    def log_ways(count: Array, shape: Array) -> Array:
        """Return the logarithm of Γ(count + shape) / (Γ(shape) count!)."""
        return log_gamma(count + shape) - log_gamma(shape) - gammaln(count + 1)

    ways = log_ways(successes, a) + log_ways(n - successes, b) - log_ways(n, 1 / p["dispersion"])
    return jnp.where(y <= n, ways, -jnp.inf)


def _draw_beta_binomial(u: Array, p: Parameters) -> Array:
    log_odds = samplers.beta_log_odds(u[1:], *_shapes(p["mean"], 1 / p["dispersion"]))
    return samplers.binomial_quantile(u[0], p["trials"], *logistic_tails(log_odds))


def _guess_beta_binomial(y: Array, columns: Parameters) -> Parameters:
    return {"mean": (y + 0.5) / (columns["trials"] + 1), "dispersion": 0.1}


def _beta_binomial_moments(p: Parameters) -> tuple[Array, Array]:
    mean, inflation = p["trials"] * p["mean"], 1 + p["trials"] * p["dispersion"]
    return mean, mean * (1 - p["mean"]) * inflation / (1 + p["dispersion"])


beta_binomial = NamedDensity(
    _log_beta_binomial,
    {"mean": "logit", "dispersion": "log"},
    "counts",
    Sampler(1 + 2 * FOR_GAMMA, _draw_beta_binomial),
    _guess_beta_binomial,
    _beta_binomial_moments,
    has_trials=True,
)


# The response is `mean` + `scale`·z, where z is normal, or Student's t on `df` degrees of freedom.


def _log_normal(p: Parameters, y: Array) -> Array:
    return -(((y - p["mean"]) / p["scale"]) ** 2) / 2 - jnp.log(p["scale"]) - HALF_LOG_2PI


def _log_student(p: Parameters, y: Array) -> Array:
    z, df = (y - p["mean"]) / p["scale"], p["df"]
    constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - jnp.log(df / 2) / 2 - HALF_LOG_2PI
    return constant - jnp.log(p["scale"]) - (df + 1) / 2 * jnp.log1p(z**2 / df)


def _draw_location_scale(u: Array, p: Parameters) -> Array:
    z = ndtri(u[0]) / (jnp.sqrt(samplers.gamma(u[1:], p["df"] / 2)) if "df" in p else 1)
    return p["mean"] + p["scale"] * z


def _guess_location_scale(y: Array, _: Parameters) -> Parameters:
    return {"mean": y, "scale": jnp.mean(abs(y - jnp.mean(y))), "df": 5.0}


def _location_scale_moments(p: Parameters) -> tuple[Array, Array]:
    if "df" not in p:
        return p["mean"], p["scale"] ** 2
    variance = jnp.where(p["df"] > 2, p["scale"] ** 2 * p["df"] / (p["df"] - 2), jnp.nan)
    return jnp.where(p["df"] > 1, p["mean"], jnp.nan), variance


_LOCATION_SCALE = _guess_location_scale, _location_scale_moments
normal = NamedDensity(
    _log_normal,
    {"mean": "identity", "scale": "log"},
    "real",
    Sampler(1, _draw_location_scale),
    *_LOCATION_SCALE,
)
student = NamedDensity(
    _log_student,
    {**normal.links, "df": "log"},
    "real",
    Sampler(1 + FOR_GAMMA, _draw_location_scale),
    *_LOCATION_SCALE,
)
