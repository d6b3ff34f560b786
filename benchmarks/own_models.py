"""Batches of models written from their densities, beside the built-in ones."""

import common  # isort: skip

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import report
import timing
from jax.scipy.special import gammaln
from run import machine
from scipy import optimize, special

import brjax
from brjax import models


def gamma(mean, dispersion, y):
    shape = 1 / dispersion
    return shape * jnp.log(shape * y / mean) - shape * y / mean - gammaln(shape) - jnp.log(y)


def inverse_gaussian(mean, dispersion, y):
    return -((y / mean - 1) ** 2 / (dispersion * y) + jnp.log(2 * jnp.pi * dispersion * y**3)) / 2


def beta(mean, precision, y):
    return jax.scipy.stats.beta.logpdf(y, mean * precision, (1 - mean) * precision)


def log_logistic(median, shape, y):
    z = shape * jnp.log(y / median)
    return jnp.log(shape / y) + z - 2 * jnp.logaddexp(0, z)


def student(location, scale, y):
    return jax.scipy.stats.t.logpdf(y, 5, location, scale)


def negative_binomial(mean, dispersion, y):
    size = 1 / dispersion
    choose = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choose + y * jnp.log(mean / (mean + size)) + size * jnp.log(size / (mean + size))


def conway_maxwell(theta, y, x):
    def term(count):
        return count * (x @ theta["beta"]) - theta["other"] * gammaln(count + 1)

    return term(y) - jax.nn.logsumexp(term(jnp.arange(60.0)))


def weibull(theta, y, x):
    z = theta[1] * jnp.log(y / theta[0])
    return jnp.log(theta[1] / y) + z - jnp.exp(z)


def gumbel(theta, y, x):
    z = (y - theta[0]) / theta[1]
    return -jnp.log(theta[1]) - z - jnp.exp(-z)


def pareto(theta, y, x):
    return -jnp.log(theta[0]) - (1 + 1 / theta[1]) * jnp.log1p(theta[1] * y / theta[0])


class Case(NamedTuple):
    model: Any
    ys: Any
    x: Any
    init: Any

    def fit(self, count, method="mean"):
        found = brjax.fit_many(self.model, self.ys[:count], self.x, init=self.init, method=method)
        return [np.column_stack(jax.tree.leaves(part)) for part in (found.params, found.se)]


def cases():
    """Fits of a regression start at coefficients of 0, and any other parameter at 1."""
    rng, found = np.random.default_rng(0), {}
    x = np.column_stack([np.ones(50), rng.normal(size=(50, 3))])
    eta, shape = x @ [0.5, 0.3, -0.3, 0.2], (4000, 50)
    mean, share = np.exp(eta), special.expit(eta)
    skewed = np.random.default_rng(1).wald(mean, 10, shape)
    links = {"log": jnp.exp, "logit": jax.nn.sigmoid, "identity": lambda eta: eta}
    regressions = {
        "gamma": (gamma, "log", "positive", rng.gamma(3, mean / 3, shape)),
        "inverse Gaussian": (inverse_gaussian, "log", "positive", skewed),
        "beta": (beta, "logit", "unit", rng.beta(10 * share, 10 * (1 - share), shape)),
        "log-logistic": (
            log_logistic,
            "log",
            "positive",
            mean * np.exp(rng.logistic(0, 1 / 3, shape)),
        ),
        "Student's t": (student, "identity", "real", eta + rng.standard_t(5, shape)),
        "negative binomial": (
            negative_binomial,
            "log",
            "counts",
            rng.negative_binomial(1, 1 / (1 + 3 * mean), shape),
        ),
    }
    for name, (density, link, support, ys) in regressions.items():

        def loglik(theta, y, x, density=density, mean=links[link]):
            return density(mean(x @ theta["beta"]), theta["other"], y)

        init = {"beta": np.zeros(4), "other": 1.0}
        found[name] = Case(brjax.Model(loglik, support=support), ys, x, init)

    ys, x, truth = common.logistic_problem(100, 5, 4000)
    model = brjax.Model(lambda b, y, x: y * (x @ b) - jax.nn.softplus(x @ b), support=[0, 1])
    found["logistic"] = Case(model, ys, x, np.zeros(5))
    model = brjax.Model(
        lambda b, y, x: y * (x @ b) - jnp.exp(x @ b) - gammaln(y + 1), support="counts"
    )
    found["Poisson"] = Case(model, rng.poisson(np.exp(x @ truth + 1), ys.shape), x, np.zeros(5))
    x, truth = np.column_stack([np.ones(40), rng.normal(size=(40, 2))]), np.array([1, 0.3, -0.3])
    heights = np.outer(x @ truth, np.arange(60)) - 1.3 * special.gammaln(np.arange(60) + 1)
    ys = rng.multinomial(1, special.softmax(heights, 1), (1000, 40)).argmax(2)
    model = brjax.Model(conway_maxwell, support="counts")
    found["COM-Poisson"] = Case(model, ys, x, {"beta": np.zeros(3), "other": 1.0})
    samples = {
        "Weibull": (weibull, "positive", 2 * rng.weibull(1.5, shape), [1.0, 1.0]),
        "Gumbel": (gumbel, "real", rng.gumbel(1, 2, shape), [0.0, 1.0]),
        "generalised Pareto": (pareto, "positive", 5 * rng.pareto(5, shape), [1, 0.1]),
    }
    for name, (loglik, support, ys, init) in samples.items():
        found[name] = Case(brjax.Model(loglik, support=support), ys, None, np.array(init))
    return found


def agree(name, found, expected):
    """To 1e-4 standard errors, wherever the peer has an estimate."""
    values, errors = found
    expected = np.reshape(expected, (-1, values.shape[1]))
    distances = abs(values[: len(expected)] - expected) / errors[: len(expected)]
    assert np.all((distances < 1e-4) | np.isnan(expected)), name


def alone(name, case):
    count = 1000
    shape = case.ys.shape[1:] if case.x is None else case.x.shape
    label = f"{count:,} own {name}, {' × '.join(map(str, shape))}"
    rows = timing.compare(label, lambda: case.fit(count), rounds=2)
    if name == "generalised Pareto":
        agree(name, case.fit(count), pareto_by_formula(case.ys[:320], case.fit(count)[0]))
    return rows


def pareto_by_formula(ys, starts):
    """The roots of score = i · bias, with the bias of Giles, Feng and Godwin (2016)."""
    score = jax.jit(jax.grad(lambda theta, y: pareto(theta, y, None).sum()))

    def equation(theta, y):
        scale, shape = theta
        cov = (1 + shape) * np.array([[2 * scale**2, -scale], [-scale, 1 + shape]]) / len(y)
        bias = [scale * (3 + 5 * shape + 4 * shape**2), -(1 + shape) * (3 + shape)]
        return cov @ score(theta, y) - np.array(bias) / (len(y) * (1 + 3 * shape))

    return [optimize.fsolve(equation, start, y) for start, y in zip(starts, ys, strict=False)]


def with_own_designs():
    ys, x, _ = common.logistic_problem(100, 5, 10_000)
    model, xs = models.GLM("binomial"), np.tile(x, (len(ys), 1, 1))

    def fit(**design):
        return brjax.fit_many(model, ys, method="mean", **design).params["beta"]

    peer = timing.Python("one shared design", lambda: fit(x=x), True)
    label = "10,000 built-in logistic, each with its own 100 × 5 design"
    return timing.compare(label, lambda: fit(xs=xs), peer, within=1e-6)


def beside_built_in(name, case, built_in, *peers):
    count, theirs = len(case.ys), case._replace(model=built_in, init=None)
    peer = timing.Python("the built-in", lambda: theirs.fit(count)[0], True)
    label = f"{count:,} own {name}, {' × '.join(map(str, case.x.shape))}"
    rows = timing.compare(label, lambda: case.fit(count), peer, within=None)
    agree(name, case.fit(count), peer.value)
    for peer in filter(None, peers):
        agree(name, case.fit(count), peer.value)
        options = {"scale": count / 20, "within": None}
        rows += timing.compare(label, lambda: case.fit(count), peer, **options)
    return rows


def brglm2(case):
    fit = (
        "brglmFit(x, y, family = Gamma('log'), control = brglmControl(type = 'AS_mean', "
        "epsilon = 1e-6))[c('coefficients', 'dispersion')]"
    )
    call, setup = f"sapply(ys, function(y) unlist({fit}))", "x <- as.matrix(x)"
    return timing.R.start("brglm2", "brglm2", call, setup, x=case.x, ys=case.ys[:20].T)


def measure():
    every = cases()
    case = every.pop("gamma")
    rows = beside_built_in("gamma", case, models.GLM("gamma", "log"), brglm2(case))
    built_in = {
        "inverse Gaussian": models.GLM("inverse_gaussian", "log"),
        "beta": models.Beta(),
        "logistic": models.GLM("binomial"),
        "Poisson": models.GLM("poisson"),
        "negative binomial": models.NegativeBinomial(),
    }
    for name, model in built_in.items():
        case = every.pop(name)
        case = case._replace(ys=case.ys[:100]) if name == "negative binomial" else case
        rows += beside_built_in(name, case, model)
    rows += with_own_designs()
    for name, case in every.items():
        rows += alone(name, case)
    return rows


if __name__ == "__main__":
    table = report.tables(measure())["ratio"]
    print(table)
    where = f"Measured on {machine()}, with JAX {jax.__version__}."
    common.publish("speed.md", "own models", f"{table}\n\n{where}")
