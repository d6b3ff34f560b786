"""Expectations that are interpolated along a predictor are those of each unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import logsumexp
from scipy.special import expit

import brjax
from brjax import models
from brjax.core.point import Point
from brjax.numerics.interpolation import at_every_unit
from tests.common import flat
from tests.plain import Expectations

RNG = np.random.default_rng(7)
X = np.column_stack([np.ones(15), RNG.normal(size=(15, 2))])
ETA = X @ [0.6, 0.3, -0.2]
INIT = {"beta": np.zeros(3), "other": 1.0}


def gamma(eta, dispersion, y):
    return stats.gamma.logpdf(y, 1 / dispersion, scale=jnp.exp(eta) * dispersion)


def inverse_gaussian(eta, dispersion, y):
    squares = (y * jnp.exp(-eta) - 1) ** 2 / y
    return -(squares / dispersion + jnp.log(2 * jnp.pi * dispersion * y**3)) / 2


def beta(eta, log_precision, y):
    shapes = jax.nn.sigmoid(jnp.array([eta, -eta])) * jnp.exp(log_precision)
    return stats.beta.logpdf(y, *shapes)


FAMILIES = {
    "gamma": (
        gamma,
        "positive",
        RNG.gamma(3, np.exp(ETA) / 3, (3, 15)),
        models.GLM("gamma", "log"),
    ),
    "inverse Gaussian": (
        inverse_gaussian,
        "positive",
        RNG.wald(np.exp(ETA), 8, (3, 15)),
        models.GLM("inverse_gaussian", "log"),
    ),
    "normal": (
        lambda eta, variance, y: stats.norm.logpdf(y, eta, variance**0.5),
        "real",
        1e3 * ETA + RNG.normal(size=(3, 15)) / 10,
        models.GLM("gaussian"),
    ),
    "beta": (
        beta,
        "unit",
        RNG.beta(9 * expit(ETA), 9 * expit(-ETA), (3, 15)),
        brjax.Model(lambda t, y, x: beta(x @ t["beta"], t["other"], y), support="unit", nodes=320),
    ),
}


@pytest.fixture
def no_rescue(monkeypatch):
    monkeypatch.setattr(brjax.core.plan, "_rescued_statuses", lambda *_: [])


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("gamma", "median"),
        ("inverse Gaussian", "mean"),
        ("normal", "mean"),
        ("beta", "mean"),
    ],
)
@pytest.mark.usefixtures("no_rescue")
def test_a_regression_is_the_built_in_one(name, method):
    density, support, ys, peer = FAMILIES[name]
    model = brjax.Model(lambda t, y, x: density(x @ t["beta"], t["other"], y), support=support)
    init = INIT | {"beta": np.linalg.lstsq(X, ys[0])[0]} if name == "normal" else INIT
    found = brjax.fit_many(model, ys, X, init=init, method=method)
    expected = brjax.fit_many(peer, ys, X, init=INIT if peer.is_users else None, method=method)
    assert found.converged.all()
    for part in ("params", "se"):
        np.testing.assert_allclose(
            *(flat(getattr(own, part)) for own in (found, expected)), 1e-6, 1e-6
        )


@pytest.mark.usefixtures("no_rescue")
def test_firth_adds_a_half_to_a_total_of_large_counts():
    model, y = (
        brjax.Model(lambda t, y, x: stats.poisson.logpmf(y, jnp.exp(t)), support="counts"),
        np.array([5000, 5100]),
    )
    found = brjax.fit(model, y, init=8.0, method="mean")
    assert np.exp(found.params) == pytest.approx(10_100.5 / 2, rel=1e-9)


def poisson(t, y):
    return stats.poisson.logpmf(y, jnp.exp(t[0]))


NEAR_MISSES = {
    "a few extra zeros": lambda t, y: jnp.log(0.99 * jnp.exp(poisson(t, y)) + 0.01 * (y == 0)),
    "contaminated": lambda t, y: logsumexp(
        jnp.array([poisson(t, y), poisson(t + 1, y)]), b=np.array([0.999, 0.001])
    ),
    "curved": lambda t, y: stats.nbinom.logpmf(y, 50 * jnp.exp(t[0]), 50 / 51),
    "truncated": lambda t, y: jnp.where(
        y > 0, poisson(t, y) - jnp.log1p(-jnp.exp(poisson(t, 0))), -jnp.inf
    ),
    # A Poisson model at the start, but not at the estimate.
    "changing": lambda t, y: jnp.where(t[0] < 0.5, poisson(t, y), NEAR_MISSES["curved"](t, y)),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_solves_its_own_equation(name):
    loglik, y = NEAR_MISSES[name], np.array([2.0, 5, 3, 1, 6, 4])
    model, start = brjax.Model(lambda t, y, x: loglik(t, y), support="counts"), np.array([-1.0])
    theta = brjax.fit(model, y, init=start, method="mean").params
    counts = np.arange(name == "truncated", 80.0)
    sums = Expectations.summed(
        loglik, theta, counts, np.exp(jax.vmap(loglik, (None, 0))(theta, counts)), 6
    )
    score = jax.vmap(jax.grad(loglik), (None, 0))(theta, y).sum(0)
    np.testing.assert_allclose(score + sums.mean(), 0, atol=1e-6)


def test_one_unit_whose_mass_is_wrong_fails_a_batch():
    def loglik(t, y, x):
        return stats.poisson.logpmf(y, jnp.exp(x[:3] @ t)) + x[3] * (x[:3] @ t)

    x = np.column_stack([X, np.argsort(np.argsort(ETA)) == 7])
    ys = RNG.poisson(np.exp(ETA), (2, 15))
    found = brjax.fit_many(
        brjax.Model(loglik, support="counts"), ys, x, init=np.zeros(3), method="mean"
    )
    assert (found.status == brjax.Status.BAD_MASS).all()


def tables(model, y, x, init, weights=None):
    """K's derivatives in a batch, where they are interpolated, and alone, where they are not."""

    def derivatives(y, x, weights, in_batch):
        likelihood = model.bind(y, x, init, weights).replace(is_in_batch=in_batch)
        assert likelihood.density.sole_predictor is not None
        point = Point(likelihood, likelihood.start(), order=3)
        return point.expected_information, point.mean_adjustment, point.expected.is_accurate

    return [jax.jit(derivatives, static_argnums=3)(y, x, weights, way) for way in (True, False)]


def bump(eta):
    return jnp.where((eta > 1) & (eta < 2), 0.3 * jnp.sin(np.pi * (eta - 1)) ** 4, 0)


ALONG_ONE = {
    "location": (lambda eta, s, y: stats.t.logpdf(y, 4, eta, s), "real"),
    "growing": (
        lambda eta, s, y: stats.logistic.logpdf(y, eta, s * jnp.sqrt(1 + eta**2 / 4)),
        "real",
    ),
    "counts": (lambda eta, s, y: stats.nbinom.logpmf(y, s, s / (s + jnp.exp(eta))), "counts"),
    "not smooth": (lambda eta, s, y: stats.norm.logpdf(y, eta, s + bump(eta)), "real"),
}


@pytest.mark.parametrize("name", ALONG_ONE)
def test_interpolated_expectations_are_each_units_own(name, rng):
    (density, support), u = ALONG_ONE[name], rng.uniform(-1, 1, (43, 2))
    model = brjax.Model(
        lambda t, y, x: density(t[0] + t[1] * x[0] + x[1], t[2], y), support=support
    )
    u[7], weights = 1e3, 1.0 * (np.arange(43) != 7)
    interpolated, plain = tables(
        model, 1.0 * rng.poisson(2, 43), u, np.array([1, 1.2, 1.5]), weights
    )
    assert interpolated[2]
    np.testing.assert_allclose(flat(interpolated), flat(plain), 1e-5, 2e-5)


def test_a_further_predictor_that_varies_is_not_taken_for_a_constant(rng):
    model = models.Distribution(
        lambda p, y: stats.logistic.logpdf(y, p["mean"], p["scale"]),
        {"mean": "identity", "scale": "log"},
        support="real",
    )
    x = {"mean": rng.normal(size=(30, 2)), "scale": rng.normal(size=(30, 1))}
    interpolated, plain = tables(model, rng.normal(size=30), x, {"beta": [np.ones(2), np.ones(1)]})
    np.testing.assert_allclose(flat(interpolated), flat(plain), 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("function", "passes"), [(lambda t: 1 + 2 * t, 1), (jnp.exp, 3), (abs, 8 + 20)]
)
def test_points_are_added_only_while_they_are_needed(function, passes):
    arguments, calls = np.linspace(-1, 1, 100), []

    def evaluate(units, at):
        jax.debug.callback(lambda: calls.append(1))
        return function(at)[:, None], jnp.ones(len(at), bool)

    used, tolerance = jnp.ones(100, bool), np.array([1e-6])
    values, is_trusted = at_every_unit(
        evaluate, jnp.asarray(arguments), used, tolerance, True, True
    )
    np.testing.assert_allclose(values[0], function(arguments), 0, 1e-7)
    assert is_trusted
    assert len(calls) == passes


@pytest.mark.parametrize(("size", "has_offset"), [(0.3, False), (5, True), (1e9, True)])
def test_a_large_negative_binomial_regression_is_that_of_each_units_sum(
    monkeypatch, rng, size, has_offset
):
    design = np.column_stack([np.ones(600), rng.normal(size=(600, 2))])
    offset = has_offset * rng.normal(size=600) * 2
    y = 1.0 * rng.poisson(rng.gamma(size, np.exp(design @ [1, 1, -0.5] + offset) / size))
    x = {"design": design, "offset": offset} if has_offset else design

    def adjustments():
        def at(dispersion):
            likelihood = models.NegativeBinomial().bind(y, x)
            point = Point(likelihood, likelihood.start().at[-1].set(dispersion), order=3)
            third = point.expected.contract({"rt|s": 1}, point.inverse_expected.matrix)
            return point.expected_information, point.mean_adjustment, third

        return jax.jit(lambda dispersion: (at(dispersion), jax.jacfwd(at)(dispersion)))(1 / size)

    interpolated = adjustments()
    monkeypatch.setattr("brjax.core.likelihood._LEAST_ALONE", 601)
    exact = adjustments()
    assert not np.array_equal(interpolated[0][0], exact[0][0])
    for found, wanted in zip(*map(jax.tree.leaves, (interpolated, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5 * abs(wanted).max())


def test_many_units_have_a_polynomial_for_each_piece_of_their_range():
    arguments, calls = np.random.default_rng(0).normal(0, 6, 20_000), []

    def evaluate(units, at):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.column_stack([jnp.tanh(at), jnp.exp(at)]), jnp.ones(len(at), bool)

    used, tolerances = jnp.ones(20_000, bool), np.full(2, 1e-6)
    values, _ = at_every_unit(evaluate, jnp.asarray(arguments), used, tolerances, True, False)
    np.testing.assert_allclose(values, [np.tanh(arguments), np.exp(arguments)], 1e-7, 1e-6)
    assert len(calls) <= 3


@pytest.mark.parametrize("name", ["fixed limits", "random limits", "selection"])
def test_a_large_model_with_a_rule_of_its_own_has_each_units_sums(monkeypatch, rng, name):
    x, z = (np.column_stack([np.ones(3000), rng.normal(size=3000)]) for _ in range(2))
    limits, times = rng.uniform(1, 3, 3000), np.exp(x[:, 1]) * rng.weibull(2, 3000)
    model, y = models.AFT(), {"time": np.minimum(times, limits), "event": 1.0 * (times < limits)}
    if name == "fixed limits":
        open_ended = np.where(np.arange(3000) == np.argmax(x[:, 1]), np.inf, limits)
        designs = [{"design": x, "censoring": own} for own in (limits, open_ended)]
    elif name == "random limits":
        model, designs = models.AFT(censoring=([1, 2, np.inf], [0.3, 0.5, 0.2])), [x]
    else:
        model, designs = models.Selection(), [{"selection": z, "outcome": x}]
        y = {
            "selected": 1.0 * (rng.normal(z[:, 1] + np.log(times) - x[:, 1]) > 0),
            "outcome": times,
        }

    def sums():
        @jax.jit
        def at_start(x):
            likelihood = model.bind(y, x)
            point = Point(likelihood, likelihood.start(), order=3)
            return point.expected_information, point.mean_adjustment

        return jax.tree.leaves(list(map(at_start, designs)))

    interpolated = sums()
    monkeypatch.setattr("brjax.core.likelihood._LEAST_ALONE", 3001)
    exact = sums()
    assert not np.array_equal(interpolated[0], exact[0])
    for found, wanted in zip(interpolated, exact, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6 * abs(wanted).max())
