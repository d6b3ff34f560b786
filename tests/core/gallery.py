"""Models as users write them, each beside the same distribution from SciPy.

`law(θ)` gives responses and their probabilities. `bias(θ)` is n times the published first-order
bias of maximum likelihood, where there is one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from jax.scipy.special import gammaln, i0e, ndtr, ndtri
from scipy import special, stats

from tests.plain import normal_scores

GALLERY = {}
COUNTS = np.arange(60.0)


class Entry(NamedTuple):
    loglik: Any
    truth: Any
    law: Any
    extras: dict
    bias: Any
    rows: int


def entry(truth, law, bias=None, rows=30, **extras):
    def add(loglik):
        GALLERY[loglik.__name__] = Entry(loglik, np.array(truth, float), law, extras, bias, rows)
        return loglik

    return add


def inverted(quantile, *breaks):
    u, weights = normal_scores(*breaks)
    return quantile(u), weights


def on_grid(density, lower, upper):
    ys = np.linspace(lower, upper, 4001)[1::2]
    return ys, density(ys) * (ys[1] - ys[0])


def gamma_bias(t):
    """Giles and Feng (2009)."""
    (k, scale), (psi1, psi2) = t, special.polygamma([1, 2], t[0])
    return (
        np.array([k * (psi1 - k * psi2) - 2, scale * (k * psi2 + psi1)]) / (k * psi1 - 1) ** 2 / 2
    )


def gamma_law(t):
    return inverted(stats.gamma(t[0], scale=t[1]).ppf)


@entry([2, 3], gamma_law, gamma_bias, support="positive")
def gamma(t, y):
    return (t[0] - 1) * jnp.log(y) - y / t[1] - t[0] * jnp.log(t[1]) - gammaln(t[0])


GALLERY["gamma_in_tiny_units"] = GALLERY["gamma"]._replace(truth=np.array([2, 1e-8]))


@entry(
    [1e8, 1],
    lambda t: inverted(stats.norm(t[0], t[1]).ppf),
    lambda t: np.array([0, -3 * t[1] / 4]),
    support="real",
)
def normal_far_from_zero(t, y):
    return js.norm.logpdf(y, t[0], t[1])


@entry(
    [2, 5],
    lambda t: on_grid(stats.invgauss(t[0] / t[1], scale=t[1]).pdf, 0, 80),
    lambda t: np.array([0, 3 * t[1]]),
    support="positive",
)
def inverse_gaussian(t, y):
    return jnp.log(t[1] / (2 * jnp.pi * y**3)) / 2 - t[1] * (y - t[0]) ** 2 / (2 * t[0] ** 2 * y)


# Heavy tails


@entry([1, 2], lambda t: inverted(stats.cauchy(*t).ppf), lambda t: 0 * t, support="real")
def cauchy(t, y):
    """McCullagh (1996): maximum likelihood is unbiased."""
    return js.cauchy.logpdf(y, t[0], t[1])


@entry([0, 1, 2], lambda t: inverted(stats.t(t[2], *t[:2]).ppf), rows=100, support="real")
def student(t, y):
    return js.t.logpdf(y, t[2], t[0], t[1])


@entry([1.5, 2], lambda t: inverted(stats.invweibull(t[0], 0, t[1]).ppf), support="positive")
def frechet(t, y):
    return jnp.log(t[0] / y) - t[0] * jnp.log(y / t[1]) - (y / t[1]) ** -t[0]


# Supports that depend on a parameter


@entry(
    [0.2, 2],
    lambda t: inverted(stats.genpareto(t[0], 0, t[1]).ppf),
    lambda t: (
        np.array([-(1 + t[0]) * (3 + t[0]), t[1] * (3 + 5 * t[0] + 4 * t[0] ** 2)]) / (1 + 3 * t[0])
    ),
    rows=80,
    support="positive",
)
def generalised_pareto(t, y):
    """Giles, Feng and Godwin (2016)."""
    return -jnp.log(t[1]) - (1 + 1 / t[0]) * jnp.log1p(t[0] * y / t[1])


@entry(
    [1, 2, 0.2], lambda t: inverted(stats.genextreme(-t[2], *t[:2]).ppf), rows=80, support="real"
)
def extreme_value(t, y):
    log_z = jnp.log1p(t[2] * (y - t[0]) / t[1]) / t[2]
    return -jnp.log(t[1]) - (1 + t[2]) * log_z - jnp.exp(-log_z)


# Censoring and truncation


@entry(
    [1.2],
    lambda t: inverted(lambda u: np.minimum(stats.expon(0, 1 / t[0]).ppf(u), 1), -np.expm1(-t[0])),
    quantile=lambda u, t, x: jnp.minimum(-jnp.log1p(-u) / t[0], 1),
)
def censored_exponential(t, y):
    return (y < 1) * jnp.log(t[0]) - t[0] * y


@entry(
    [0.5, 1],
    lambda t: inverted(lambda u: np.clip(stats.norm(*t).ppf(u), 0, 2), *stats.norm(*t).cdf([0, 2])),
    quantile=lambda u, t, x: jnp.clip(t[0] + t[1] * ndtri(u), 0, 2),
)
def normal_censored_on_both_sides(t, y):
    z = (y - t[0]) / t[1]
    ends = js.norm.logcdf(jnp.where(y <= 0, z, -z))
    return jnp.where((y <= 0) | (y >= 2), ends, js.norm.logpdf(z) - jnp.log(t[1]))


@entry(
    [1.5, 1],
    lambda t: inverted(stats.truncnorm(-t[0] / t[1], np.inf, *t).ppf),
    rows=60,
    support="positive",
)
def truncated_normal(t, y):
    return js.norm.logpdf(y, t[0], t[1]) - js.norm.logcdf(t[0] / t[1])


@entry(
    [1.5],
    lambda t: (COUNTS[1:], stats.poisson.pmf(COUNTS[1:], t[0]) / -np.expm1(-t[0])),
    support="counts",
)
def poisson_without_zeros(t, y):
    return jnp.where(y > 0, js.poisson.logpmf(y, t[0]) - jnp.log(-jnp.expm1(-t[0])), -jnp.inf)


# Zero inflation and mixtures


@entry(
    [0.3, 3],
    lambda t: (COUNTS, t[0] * (COUNTS == 0) + (1 - t[0]) * stats.poisson.pmf(COUNTS, t[1])),
    support="counts",
)
def zero_inflated_poisson(t, y):
    return jnp.log(t[0] * (y == 0) + (1 - t[0]) * js.poisson.pmf(y, t[1]))


def zero_inflated_normal_law(t):
    ys, weights = inverted(stats.norm(t[1], t[2]).ppf)
    return np.append(ys, 0), np.append((1 - t[0]) * weights, t[0])


def zero_inflated_normal_quantile(u, t, x):
    below = (1 - t[0]) * ndtr(-t[1] / t[2])
    z = ndtri(jnp.where(u < below, u, u - t[0]) / (1 - t[0]))
    return jnp.where((u < below) | (u > below + t[0]), t[1] + t[2] * z, 0)


@entry([0.1, 1, 2], zero_inflated_normal_law, rows=60, quantile=zero_inflated_normal_quantile)
def zero_inflated_normal(t, y):
    return jnp.where(y == 0, jnp.log(t[0]), jnp.log1p(-t[0]) + js.norm.logpdf(y, t[1], t[2]))


@entry(
    [0.4, 0, 3],
    lambda t: on_grid(
        lambda y: t[0] * stats.norm.pdf(y, t[1]) + (1 - t[0]) * stats.norm.pdf(y, t[2]), -10, 13
    ),
    rows=60,
    support="real",
)
def normal_mixture(t, y):
    return jnp.log(t[0] * js.norm.pdf(y, t[1]) + (1 - t[0]) * js.norm.pdf(y, t[2]))


@entry([2, 3], lambda t: (COUNTS[:11], stats.betabinom.pmf(COUNTS[:11], 10, *t)), support=range(11))
def beta_binomial(t, y):
    def log_beta(a, b):
        return gammaln(a) + gammaln(b) - gammaln(a + b)

    return log_beta(y + t[0], 10 - y + t[1]) - log_beta(*t) - log_beta(y + 1, 11 - y) - jnp.log(11)


# Kinks


def two_piece_quantile(u, t, x=None):
    share = t[1] / (t[1] + t[2])
    left = t[1] * ndtri(jnp.minimum(u / share, 1) / 2)
    return t[0] + left - t[2] * ndtri(jnp.minimum((1 - u) / (1 - share), 1) / 2)


@entry(
    [0, 1, 2],
    lambda t: inverted(lambda u: np.asarray(two_piece_quantile(u, t)), t[1] / (t[1] + t[2])),
    rows=100,
    quantile=two_piece_quantile,
)
def two_piece_normal(t, y):
    z = (y - t[0]) / jnp.where(y < t[0], t[1], t[2])
    return js.norm.logpdf(z) + jnp.log(2 / (t[1] + t[2]))


@entry([2], lambda t: inverted(stats.laplace(0, t[0]).ppf, 0.5), lambda t: 0 * t, support="real")
def laplace_about_zero(t, y):
    return -abs(y) / t[0] - jnp.log(2 * t[0])


# Circular and bivariate responses


def von_mises_bias(t):
    """Schou (1978)."""
    k, a = t[1], special.i1e(t[1]) / special.i0e(t[1])
    slope = 1 - a / k - a**2
    curvature = a / k**2 - slope / k - 2 * a * slope
    return np.array([0, (slope - k * curvature) / (2 * k * slope**2)])


@entry(
    [2, 3],
    lambda t: on_grid(lambda y: 2 * np.pi * stats.vonmises.pdf(2 * np.pi * y, t[1], t[0]), 0, 1),
    von_mises_bias,
    support="unit",
)
def von_mises(t, y):
    """The angle as a share of a turn."""
    return t[1] * (jnp.cos(2 * jnp.pi * y - t[0]) - 1) - jnp.log(i0e(t[1]))


def correlated(z, t):
    return jnp.stack([t[0] * z[0], t[1] * (t[2] * z[0] + jnp.sqrt(1 - t[2] ** 2) * z[1])], -1)


def bivariate_law(t):
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    ys = np.asarray(correlated(np.reshape(np.meshgrid(z, z), (2, -1)), t))
    return ys, np.outer(weights, weights).ravel() / (2 * np.pi)


@entry(
    [1, 2, 0.5],
    bivariate_law,
    lambda t: np.array([-t[0] / 4, -t[1] / 4, -t[2] * (1 - t[2] ** 2) / 2]),
    simulate=lambda key, t, x: correlated(jax.random.normal(key, (2,)), t),
)
def bivariate_normal(t, y):
    z, rest = y / t[:2], 1 - t[2] ** 2
    return -jnp.log(t[0] * t[1] * jnp.sqrt(rest)) - (z @ z - 2 * t[2] * z[0] * z[1]) / (2 * rest)


PAIRS = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])


@entry(
    [-0.5, 1],
    lambda t: (PAIRS, special.softmax(t[0] * PAIRS.sum(1) + t[1] * PAIRS.prod(1))),
    support=PAIRS,
)
def binary_pair(t, y):
    return (
        t[0] * y.sum() + t[1] * y.prod() - jnp.log(1 + 2 * jnp.exp(t[0]) + jnp.exp(2 * t[0] + t[1]))
    )
