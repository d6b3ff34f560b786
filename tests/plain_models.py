"""The cases of `pairs`, written again in their flat parameters without any of brjax's code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from jax.scipy.special import gammaln

from tests.pairs import CASES


class Plain(NamedTuple):
    units: Any
    """θ ↦ each unit's log-likelihood. Other responses may follow θ."""
    expected: Any = None
    dispersion: Any = ()
    """The indices that `mixed` reduces by the median."""
    standardised: Any = None
    """Of a location-scale model: θ ↦ each unit's location and scale."""
    expected_near: Any = None
    """In place of `expected`: θ ↦ a Monte Carlo version that holds near θ."""
    least: Any = None
    """By index, the limits that an estimate can reach."""


def gauss(lower, upper, panels):
    nodes, weights = np.polynomial.legendre.leggauss(10)
    edges = np.linspace(lower, upper, panels + 1)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def summed(loglik, y, responses, measure=1.0, **others):
    """`loglik(θ, y)` broadcasts over the units. Each has the same `responses`, on a first axis."""

    def heights(theta):
        return jax.vmap(loglik, (None, 0))(theta, responses)

    def expected(theta, truth):
        weights = jax.nn.softmax(heights(truth) + np.log(np.reshape(measure, (-1, 1))), 0)
        return jnp.sum(weights * heights(theta))

    return Plain(lambda theta, y=y: loglik(theta, y), expected, **others)


def normal(y, mean, covariance, dispersion, **others):
    """`y` is clusters × rows."""

    def units(theta, y=y):
        residuals, v = y.reshape(len(y), -1) - mean(theta), covariance(theta)
        squares = jnp.sum(residuals * (jnp.linalg.inv(v) @ residuals[..., None])[..., 0], -1)
        volume = jnp.log(jnp.linalg.diagonal(jnp.linalg.cholesky(v))).sum(-1)  # NaN if indefinite
        return -volume - squares / 2

    def expected(theta, truth):
        ratio = jnp.linalg.solve(covariance(theta), covariance(truth))
        return jnp.sum(units(theta, mean(truth)) - jnp.trace(ratio, axis1=-2, axis2=-1) / 2)

    return Plain(units, expected, dispersion, **others)


def binomial(y, trials, eta):
    choose = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return choose + y * eta - trials * jnp.logaddexp(0, eta)


def glm(y, x):
    return summed(lambda t, y: binomial(y, 4, x["design"] @ t), y, np.arange(5.0))


def stratified(y, x):
    return glm(y, {"design": np.column_stack([x["design"], np.eye(12)[np.arange(96) // 8]])})


def exchangeable(y, x, size, least=None):
    def mean(t):
        return (x @ t[:2]).reshape(-1, size)

    y = y.reshape(-1, size)
    return normal(y, mean, lambda t: t[2] + t[3] * np.eye(size), (2, 3), least=least)


def repeated(y, x):
    lags = abs(np.arange(8) - np.arange(8)[:, None])

    def mean(t):
        return (x @ t[:2]).reshape(-1, 8)

    return normal(y.reshape(-1, 8), mean, lambda t: t[2] * t[3] ** lags, (2, 3))


def meta(y, x):
    return normal(
        y[:, None],
        lambda t: (x["design"] @ t[:2])[:, None],
        lambda t: (x["variances"] + t[2])[:, None, None],
        (2,),
        standardised=lambda t: (x["design"] @ t[:2], jnp.sqrt(x["variances"] + t[2])),
    )


def glmm(y, x):
    def laplace(t, y):
        fixed = x["design"] @ t[:2]

        def newton(mode, _):
            p = jax.nn.sigmoid(fixed + mode)
            curvature = 1 + t[2] * 10 * p * (1 - p)
            return mode + jnp.clip((t[2] * (y - 10 * p) - mode) / curvature, -1, 1), curvature

        mode, curvatures = jax.lax.scan(newton, 0 * fixed, length=14)
        return binomial(y, 10, fixed + mode) - (mode**2 / t[2] + jnp.log(curvatures[-1])) / 2

    return summed(laplace, y, np.arange(11.0), dispersion=(2,), least={2: 1e-6})


def ar1(y, x):
    def laplace(t, y):
        fixed, scale = x @ t[:2], t[3] * (1 - t[2] ** 2)
        diagonal, beside = (1 + t[2] ** 2 * np.pad(np.ones(94), 1)) / scale, -t[2] / scale

        def pull(mode):
            return diagonal * mode + beside * (jnp.pad(mode, 1)[2:] + jnp.pad(mode, 1)[:-2])

        def newton(mode, _):
            means = jnp.exp(fixed + mode)
            step, volume = tridiagonal(diagonal + means, beside, y - means - pull(mode))
            return mode + step, volume

        # Once at the mode, two more steps give it two derivatives.
        guess = jnp.log(y + 0.5) - fixed
        mode = jax.lax.stop_gradient(jax.lax.scan(newton, guess, length=8)[0])
        mode, volumes = jax.lax.scan(newton, mode, length=3)
        joint = y @ (fixed + mode) - jnp.exp(fixed + mode).sum() - mode @ pull(mode) / 2
        return joint - (volumes[-1] + 96 * jnp.log(scale) - jnp.log1p(-(t[2] ** 2))) / 2

    @jax.jit
    def expand(t, ys):
        def one(y):
            slope = jax.jacfwd(laplace)
            return slope(t, y), jax.jacfwd(slope)(t, y)

        return jax.lax.map(one, ys, batch_size=50)

    def near(t):
        """Means over 6,000 series drawn at t, from ℓ's quadratic expansion there."""
        t, rng = np.asarray(t), np.random.default_rng(1)
        cov = t[3] * t[2] ** abs(np.arange(96) - np.arange(96)[:, None])
        ys = rng.poisson(np.exp(rng.multivariate_normal(x @ t[:2], cov, 6000, method="cholesky")))
        slopes, curvatures = map(np.asarray, expand(t, 1.0 * ys))

        def heights(theta):
            return (slopes + curvatures @ (theta - t) / 2) @ (theta - t)

        return lambda theta, truth: jax.nn.softmax(heights(truth)) @ heights(theta)

    return Plain(lambda t: laplace(t, y)[None], dispersion=(2, 3), expected_near=near)


def tridiagonal(diagonal, beside, right):
    """The solution, and the log determinant."""

    def down(last, row):
        share = beside / last[0]
        return ((row[0] - share * beside, row[1] - share * last[1]),) * 2

    def up(last, row):
        return ((row[1] - beside * last) / row[0],) * 2

    first = diagonal[0], right[0]
    rest = jax.lax.scan(down, first, (diagonal[1:], right[1:]))[1]
    pivots, reduced = map(jnp.append, first, rest)
    return jax.lax.scan(up, 0.0, (pivots, reduced), reverse=True)[1], jnp.log(pivots).sum()


def selection(y, x):
    def loglik(t, y):
        index, z = x["selection"] @ t[:2], (y[1] - x["outcome"] @ t[2:4]) / t[5]
        seen = js.norm.logcdf((index + t[4] * z) / jnp.sqrt(1 - t[4] ** 2)) + js.norm.logpdf(z)
        return jnp.where(y[0] > 0, seen - jnp.log(t[5]), js.norm.logcdf(-index))

    outcomes, weights = gauss(-9, 11, 16)
    responses = np.append(np.ones(160), 0), np.append(outcomes, 0)
    observed = y["selected"], y["outcome"]
    return summed(loglik, observed, responses, np.append(weights, 1), dispersion=(4, 5))


def weibull(y, x):
    def loglik(t, y):
        z = (y[1] - x["design"] @ t[:2]) / t[2]
        return y[0] * (z - jnp.log(t[2])) - jnp.exp(z)

    logs, weights = gauss(-22, np.log(8), 24)
    responses = np.append(np.ones(240), 0), np.append(logs, np.log(8))
    observed = y["event"], jnp.log(y["time"])
    return summed(loglik, observed, responses, np.append(weights, 1), dispersion=(2,))


def cox(y, x):
    """No events are tied. Each is a draw from its risk set."""
    at_risk = (y["time"] >= y["time"][:, None])[y["event"] > 0]

    def log_chances(t):
        return x @ t - jnp.log(at_risk @ jnp.exp(x @ t))[:, None]

    def expected(t, truth):
        return jnp.sum(at_risk * jnp.exp(log_chances(truth)) * log_chances(t))

    return Plain(lambda t: jnp.diagonal(log_chances(t)[:, y["event"] > 0]), expected)


def categorical(y, probabilities, **others):
    def loglik(t, y):
        return jnp.log(jnp.sum(jax.nn.one_hot(y, 3) * probabilities(t), -1))

    return summed(loglik, y.astype(int), np.arange(3), **others)


def multinomial(y, x):
    return categorical(y, lambda t: jax.nn.softmax(x @ jnp.append(np.zeros(2), t).reshape(3, 2).T))


def ordinal(y, x):
    def probabilities(t):
        return jnp.diff(jax.nn.sigmoid(t[1:] - x * t[0]), prepend=0.0, append=1.0)

    return categorical(y, probabilities, dispersion=(1, 2))


def negative_binomial(y, x):
    def loglik(t, y):
        return js.nbinom.logpmf(y, 1 / t[2], 1 / (1 + t[2] * jnp.exp(x @ t[:2])))

    return summed(loglik, y, np.arange(300.0), dispersion=(2,))


def beta(y, x):
    def loglik(t, logit):
        a, b = (t[2] * jax.nn.sigmoid(sign * x @ t[:2]) for sign in (1, -1))
        kernel = a * logit - t[2] * jnp.logaddexp(0, logit)
        return kernel + gammaln(t[2]) - gammaln(a) - gammaln(b)

    return summed(loglik, jnp.log(y / (1 - y)), *gauss(-30, 30, 40), dispersion=(2,))


def logistic(y, x):
    def standardised(t):
        return x["location"] @ t[:2], jnp.exp(t[2])

    def loglik(t, y):
        return js.logistic.logpdf(y, *standardised(t))

    return summed(loglik, y, *gauss(-22, 24, 40), standardised=standardised)


MODELS = {
    "GLM": glm,
    "StratifiedGLM": stratified,
    "LMM": lambda y, x: exchangeable(y, x, 8, {2: 0}),
    "RepeatedMeasures": repeated,
    "GaussianClusters": lambda y, x: exchangeable(y, x, 4),
    "Meta": meta,
    "GLMM": glmm,
    "AR1": ar1,
    "Selection": selection,
    "AFT": weibull,
    "Cox": cox,
    "Multinomial": multinomial,
    "Ordinal": ordinal,
    "NegativeBinomial": negative_binomial,
    "Beta": beta,
    "Distribution": logistic,
}
PLAIN = {name: MODELS[name](case.y, case.x) for name, case in CASES.items()}
