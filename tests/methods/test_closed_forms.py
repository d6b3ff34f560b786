import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import brjax
from brjax import EstimatingEquations, Model, Status
from brjax.methods import Jeffreys, Mean, Mixed
from tests.common import EXPONENTIAL, LOGIT, logistic_data, logistic_loglik, normal_loglik

Y = np.array([0.3, 0.5, 0.9, 1.1, 2.0, 0.1, 1.6, 0.7])
N = len(Y)
NORMAL = Model(normal_loglik, support="real")
START = {"mean": 0.0, "var": 1.0}


@pytest.mark.parametrize(
    ("method", "numerator"),
    [
        ("ml", N),
        ("mean", N - 1),
        ("correction", N - 1),
        ("median", N - 1 / 3),
        (Jeffreys(power=1.5), N - 3),
    ],
)
def test_exponential_rate(method, numerator):
    estimate = brjax.fit(EXPONENTIAL, Y, init=1.0, method=method)
    assert estimate.params == pytest.approx(numerator / Y.sum())
    assert estimate.se == pytest.approx(numerator / Y.sum() / N**0.5)


def test_firth_logit_adds_a_half_to_each_cell():
    x = np.array([[1.0, 0], [1, 0], [1, 1], [1, 1]])
    estimate = brjax.fit(LOGIT, [1, 0, 1, 0], x, weights=[3, 9, 7, 0], method="mean")
    odds = np.log([3.5 / 9.5, 7.5 / 0.5])
    np.testing.assert_allclose(estimate.params["beta"], [odds[0], odds[1] - odds[0]], atol=1e-8)


def test_median_reduction_follows_a_transformation_and_mixed_applies_it_by_key():
    squares = N * Y.var()
    by_sd = Model(
        lambda t, y, x: normal_loglik({"mean": t[0], "var": t[1] ** 2}, y, x), support="real"
    )
    sd = brjax.fit(by_sd, Y, init=np.array([0.0, 1.0]), method="median").params[1]
    assert sd**2 == pytest.approx(squares / (N - 1 - 2 / 3))
    assert brjax.fit(NORMAL, Y, init=START, method=Mixed("var")).params["var"] == pytest.approx(
        sd**2
    )
    with pytest.raises(ValueError, match="dispersion"):
        brjax.fit(NORMAL, Y, init=START, method="mixed")


@pytest.mark.parametrize("variant", ["expected", "observed", "doubly_observed", "observed_step"])
def test_each_information_variant_solves_its_own_equation(rng, variant):
    y, x = logistic_data(rng, 50, 3)
    estimate = brjax.fit(brjax.models.GLM("binomial", "probit"), y, x, method=Mean(variant))
    eta = x @ np.asarray(estimate.params["beta"])

    def slopes(y):
        first = (2 * y - 1) * stats.norm.pdf(eta) / stats.norm.cdf((2 * y - 1) * eta)
        second = -first * (first + eta)
        return np.array([first, first**2, -second, first * (first**2 + second)])

    score, _, observed, moment = slopes(y)
    _, expected, _, mean_moment = stats.norm.cdf(eta) * slopes(1) + stats.norm.sf(eta) * slopes(0)
    i, j = (x.T @ (x * w[:, None]) for w in (expected, observed))

    def adjustment(information, third):
        return x.T @ (third * np.sum(x @ np.linalg.inv(information) * x, 1)) / 2

    adjustments = {
        "expected": adjustment(i, mean_moment),
        "observed": adjustment(j, mean_moment),
        "doubly_observed": adjustment(j, moment),
        "observed_step": j @ np.linalg.solve(i, adjustment(i, mean_moment)),
    }
    solved = [name for name, a in adjustments.items() if abs(x.T @ score + a).max() < 1e-7]
    assert solved == [variant]


def test_irbm_maximises_the_empirically_penalised_likelihood(rng):
    y, x = logistic_data(rng, 40, 2)

    def loss(beta):
        p = 1 / (1 + np.exp(-x @ beta))
        j, e = (x.T @ (x * w[:, None]) for w in (p * (1 - p), (y - p) ** 2))
        return np.trace(np.linalg.solve(j, e)) / 2 - stats.bernoulli.logpmf(y, p).sum()

    best = optimize.minimize(loss, np.zeros(2), method="Nelder-Mead", tol=1e-12).x
    for model in (Model(logistic_loglik), EstimatingEquations(jax.grad(logistic_loglik))):
        estimate = brjax.fit(model, y, x, init=np.zeros(2), method="irbm")
        np.testing.assert_allclose(estimate.params, best, atol=1e-6)


def test_empirical_reduction_of_a_ratio_of_means(rng):
    """Kosmidis and Lunardon's (2024) example."""
    x, y = rng.gamma(3, size=(2, 15))
    model = EstimatingEquations(lambda ratio, y, x: y - ratio * x)
    plain, implicit, explicit = (
        brjax.fit(model, y, x, init=-50.0, method=method) for method in ("ml", "irbm", "erbm")
    )
    ratio, total = y.sum() / x.sum(), x.sum()
    assert plain.params == pytest.approx(ratio)
    assert plain.se == pytest.approx(np.linalg.norm(y - ratio * x) / total)
    assert implicit.params == pytest.approx((y.sum() + x @ y / total) / (total + x @ x / total))
    assert explicit.params == pytest.approx(ratio * (1 - x @ x / total**2) + x @ y / total**2)


def test_erbm_with_an_asymmetric_jacobian_is_the_infinitesimal_jackknife(rng):
    z = rng.normal(size=(30, 2)) + 1
    x = {"instrument": z, "regressor": z @ [[1, 0.8], [0, 0.5]] + 0.5 * rng.normal(size=(30, 2))}
    y = np.exp(x["regressor"] @ [0.2, 0.1]) + 0.3 * rng.normal(size=30)

    def psi(beta, y, x):
        return x["instrument"] * (y - jnp.exp(x["regressor"] @ beta))

    def fit(method, weights=None):
        model = EstimatingEquations(psi)
        return brjax.fit(model, y, x, init=np.zeros(2), method=method, weights=weights).params

    plain, h = fit("ml"), 0.01
    curvature = (
        sum(fit("ml", 1 + h * e) + fit("ml", 1 - h * e) - 2 * plain for e in np.eye(30)) / h**2
    )
    np.testing.assert_allclose(fit("erbm") - plain, -curvature / 2, rtol=2e-3)


def test_a_correction_that_leaves_the_parameter_space_is_a_status():
    model = Model(lambda t, y, x: EXPONENTIAL.loglik(t**0.2, y, x), support="positive")
    assert brjax.fit(model, Y[:3], init=1.0, method="correction").status == Status.OUT_OF_RANGE


@pytest.mark.parametrize("method", ["mean", "median", "jeffreys", "correction", "ibla"])
def test_estimating_equations_refuse_likelihood_methods(method):
    with pytest.raises(ValueError, match="irbm"):
        brjax.fit(EstimatingEquations(lambda t, y, x: y - t), Y, init=0.0, method=method)
