"""The four ways of giving expectations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.special import gammaln, ndtri
from scipy import stats
from scipy.special import polygamma

import brjax
from brjax import Model, Status, derivatives
from tests.common import exponential_loglik, normal_draw, normal_loglik, poisson_loglik

FAR = {"mean": 0.0, "var": 1.0}
NORMAL_EXTRAS = {
    "support": "real",
    "quantile": lambda u, theta, x: theta["mean"] + jnp.sqrt(theta["var"]) * ndtri(u),
    "expected_loglik": lambda theta, theta0, x: (
        normal_loglik(theta, theta0["mean"], x) - theta0["var"] / (2 * theta["var"])
    ),
}


@pytest.mark.parametrize("way", NORMAL_EXTRAS)
def test_mean_reduction_gives_the_unbiased_variance_of_a_narrow_distant_normal(rng, way):
    y = 5000 + 0.1 * rng.normal(size=12)
    estimate = brjax.fit(
        Model(normal_loglik, **{way: NORMAL_EXTRAS[way]}), y, init=FAR, method="mean"
    )
    assert estimate.params["var"] == pytest.approx(y.var(ddof=1), rel=1e-7)
    assert estimate.se["mean"] == pytest.approx(y.std(ddof=1) / 12**0.5, rel=1e-7)


def test_monte_carlo_expectations_are_right_within_the_error_that_they_report(rng):
    y, model = 5000 + 0.1 * rng.normal(size=12), Model(normal_loglik, simulate=normal_draw)
    fits = [brjax.fit(model, y, init=FAR, method="mean", key=seed) for seed in range(20)]
    errors = [(fit.params["var"] - y.var(ddof=1)) / fit.mc_se["var"] for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.8
    assert fits[0].mc_se["var"] < 0.15 * (y.var(ddof=1) - y.var())


def poisson_quantile(u, log_rate, x):
    counts = jnp.arange(800.0)
    return jnp.sum(jnp.cumsum(jnp.exp(poisson_loglik(log_rate, counts, x))) < u * (1 - 1e-10))


@pytest.mark.parametrize(
    ("extras", "rates", "tolerance"),
    [
        ({"support": "counts"}, [0.2, 7, 400, 3e6], 1e-8),
        ({"quantile": poisson_quantile}, [0.2, 7, 400], 1e-7),
        ({"simulate": lambda key, t, x: jax.random.poisson(key, jnp.exp(t))}, [7, 400], 1e-3),
    ],
)
def test_firth_adds_a_half_to_the_total_count(rng, extras, rates, tolerance):
    for rate in rates:
        y = rng.poisson(rate, 8)
        estimate = brjax.fit(Model(poisson_loglik, **extras), y, init=0.0, method="mean")
        assert estimate.params == pytest.approx(np.log((y.sum() + 0.5) / 8), abs=tolerance)


def geometric(mean, y, x):
    return y * jnp.log(mean) - (y + 1) * jnp.log1p(mean)


def zero_inflated(rate, y, x):
    poisson = jnp.log(0.4) + poisson_loglik(jnp.log(rate), y, x)
    return jnp.where(y == 0, jnp.logaddexp(jnp.log(0.6), poisson), poisson)


@pytest.mark.parametrize(
    ("loglik", "support", "theta", "y", "information"),
    [
        (geometric, "counts", 400.0, 0, 1 / (400 * 401)),
        (zero_inflated, "counts", 400.0, 0, 0.4 / 400),
        (lambda t, y, x: jstats.cauchy.logpdf(y, t), "real", -3e4, 0.0, 0.5),
        (lambda t, y, x: jstats.t.logpdf(y, 3, t, 1e-6), "real", 0.0, 0.0, 4 / 6 * 1e12),
        (lambda t, y, x: jstats.norm.logpdf(y, t, 1e15), "real", 0.0, 1.0, 1e-30),
        (lambda t, y, x: jstats.gamma.logpdf(y, t), "positive", 0.2, 1.0, polygamma(1, 0.2)),
        (lambda t, y, x: jstats.gamma.logpdf(y, t), "positive", 1e6, 1.0, polygamma(1, 1e6)),
        (exponential_loglik, "positive", 1e-9, 1.0, 1e18),
        (
            lambda t, y, x: jstats.beta.logpdf(y, t, 2.0),
            "unit",
            0.5,
            0.5,
            polygamma(1, 0.5) - polygamma(1, 2.5),
        ),
    ],
)
def test_the_rule_finds_the_mass(loglik, support, theta, y, information):
    found = derivatives.expected_information(Model(loglik, support=support), theta, np.array([y]))
    assert found[0, 0] == pytest.approx(information, rel=2e-6, abs=0)


def test_a_finite_support_may_hold_vectors():
    model = Model(lambda t, y, x: y @ jax.nn.log_softmax(jnp.append(t, 0)), support=np.eye(3))
    estimate = brjax.fit(model, np.eye(3)[[0, 0, 0, 2]], init=np.zeros(2), method="mean")
    np.testing.assert_allclose(estimate.params, np.log([3.5 / 1.5, 0.5 / 1.5]), atol=1e-8)


def test_an_integer_response_stays_an_integer():
    model = Model(lambda t, y, x: jax.nn.log_softmax(jnp.array([0, t]))[y], support=[0, 1])
    estimate = brjax.fit(model, np.array([1, 1, 1], np.int8), init=0.0, method="mean")
    assert estimate.params == pytest.approx(np.log(7), abs=1e-8)


WRONG = {
    "no factorial": Model(lambda t, y, x: y * t - jnp.exp(t), support="counts"),
    "no constant": Model(lambda t, y, x: -((y - t) ** 2) / 2, support="real"),
    "short list": Model(poisson_loglik, support=range(6)),
    "coarse": Model(lambda t, y, x: jstats.norm.logpdf(y, t), support="real", nodes=16),
    "other sampler": Model(poisson_loglik, simulate=lambda k, t, x: jax.random.poisson(k, t)),
    "other quantile": Model(exponential_loglik, quantile=lambda u, t, x: -jnp.log1p(-u) * t),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_mass_gives_a_status_and_no_number(fault):
    estimate = brjax.fit(WRONG[fault], np.array([2, 3, 5, 4]), init=0.5, method="mean")
    assert estimate.status == Status.BAD_MASS
    assert np.isnan(estimate.params)
    assert ("disagrees" if fault.startswith("other") else "mass") in estimate.message


@pytest.mark.parametrize("method", ["correction", "ib"])
def test_every_use_of_the_support_checks_the_mass(method):
    estimate = brjax.fit(WRONG["no constant"], np.array([2.0, 3, 5]), init=0.5, method=method)
    assert estimate.status == Status.BAD_MASS


@pytest.mark.parametrize("method", ["mean", "ib"])
def test_a_method_says_which_extra_it_lacks(method):
    with pytest.raises(ValueError, match=r"`support`.*`simulate`"):
        brjax.fit(Model(exponential_loglik), np.ones(3), init=1.0, method=method)


@pytest.mark.parametrize(
    ("loglik", "support", "theta", "exact", "rtol"),
    [
        (poisson_loglik, "counts", np.log(0.3), stats.poisson(0.3), 0),
        (poisson_loglik, "counts", np.log(400), stats.poisson(400), 0),
        (poisson_loglik, "counts", np.log(1e7), stats.poisson(1e7), 1e-7),
        (geometric, "counts", 50.0, stats.nbinom(1, 1 / 51), 0),
        (lambda t, y, x: jstats.gamma.logpdf(y, t), "positive", 0.4, stats.gamma(0.4), 1e-4),
        (lambda t, y, x: jstats.norm.logpdf(y, t, 0.1), "real", 5e3, stats.norm(5e3, 0.1), 1e-10),
        (lambda t, y, x: jstats.beta.logpdf(y, t, 3.0), "unit", 2.0, stats.beta(2, 3), 1e-6),
        (
            lambda t, y, x: (
                y * t - 2 * jax.nn.softplus(t) + jnp.log(2) - gammaln(y + 1) - gammaln(3 - y)
            ),
            [0, 1, 2],
            0.0,
            stats.binom(2, 0.5),
            0,
        ),
    ],
)
def test_draws_are_the_quantiles_of_their_uniform_numbers(loglik, support, theta, exact, rtol):
    key = jax.random.key(1)
    likelihood = Model(loglik, support=support).bind(None, None, theta, None, 300)
    y, status = jax.jit(likelihood.draw)(key, jnp.array([theta]))
    assert status == Status.CONVERGED
    np.testing.assert_allclose(y, exact.ppf(jax.random.uniform(key, (300,))), rtol=rtol)


def test_a_density_that_ends_softly_inside_its_support_has_its_bias():
    """The generalised Pareto's bias is from Giles, Feng and Godwin (2016)."""

    def loglik(theta, y, x):
        return -jnp.log(theta[0]) - (1 + 1 / theta[1]) * jnp.log1p(theta[1] * y / theta[0])

    ys = 5 * np.random.default_rng(0).pareto(5, (320, 50))
    model = Model(loglik, support="positive")
    fits = brjax.fit_many(model, ys, init=np.array([1, 0.1]), method="mean")
    scores = jax.vmap(jax.grad(lambda theta, y: loglik(theta, y, None).sum()))(fits.params, ys)
    scale, shape = np.transpose(fits.params)
    cov = (1 + shape) * np.array([[2 * scale**2, -scale], [-scale, 1 + shape]]) / 50
    bias = np.array([scale * (3 + 5 * shape + 4 * shape**2), -(1 + shape) * (3 + shape)])
    steps = np.einsum("rsi,is->ri", cov, scores) - bias / (50 * (1 + 3 * shape))
    assert np.max(abs(steps.T) / fits.se) < 1e-4
