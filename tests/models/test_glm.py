import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import brjax
from brjax import Status
from brjax.inference.separation import find_separation
from brjax.models import GLM
from tests.common import firth_logit_step, flat, logistic_data

DISTRIBUTIONS = {
    ("binomial", "cloglog"): lambda eta, x: stats.binom(x["trials"], -np.expm1(-np.exp(eta))),
    ("poisson", "identity"): lambda eta, x: stats.poisson(eta),
    ("gaussian", "inverse"): lambda eta, x: stats.norm(1 / eta, (0.02 / x["var_weights"]) ** 0.5),
    ("gamma", "identity"): lambda eta, x: stats.gamma(
        x["var_weights"] / 0.02, scale=eta * 0.02 / x["var_weights"]
    ),
    ("inverse_gaussian", "inverse_squared"): lambda eta, x: stats.invgauss(
        eta**-0.5 * 0.02 / x["var_weights"], scale=x["var_weights"] / 0.02
    ),
}


@pytest.mark.parametrize(("family", "link"), DISTRIBUTIONS)
def test_density_draws_and_expectations_agree_with_scipy_and_quadrature(rng, family, link):
    model, theta = GLM(family, link), {"beta": np.array([1.0, 0.3])}
    x = {"design": np.column_stack([np.ones(60), rng.random(60)]), "offset": rng.random(60)}
    if family == "binomial":
        x["trials"], x["offset"] = rng.integers(1, 9, 60), x["offset"] - 2
    elif family != "poisson":
        x["var_weights"], theta["dispersion"] = rng.integers(1, 4, 60), 0.02
    exact = DISTRIBUTIONS[family, link](x["design"] @ theta["beta"] + x["offset"], x)

    key, likelihood = jax.random.key(0), model.bind(None, x, theta, None, 60)
    y = np.asarray(jax.jit(likelihood.draw)(key, likelihood.geometry.position(theta))[0])
    np.testing.assert_allclose(y, exact.ppf(jax.random.uniform(key, (60,))), rtol=1e-6)
    log_density = exact.logpmf if hasattr(exact.dist, "pmf") else exact.logpdf
    np.testing.assert_allclose(jax.vmap(model.loglik, (None, 0, 0))(theta, y, x), log_density(y))

    plain = brjax.Model(model.loglik, support=model.support)
    fast = brjax.fit(model, y, x, method="median")
    slow = brjax.fit(plain, y, x, init=theta, method="median")
    assert fast.converged
    np.testing.assert_allclose(
        flat((fast.params, fast.se)), flat((slow.params, slow.se)), rtol=1e-6
    )


def awkward_problems(rng, count):
    """Small, mostly separated, with outlying rows or sparse dummies."""
    x = rng.normal(size=(count, 15, 4)) * np.exp(rng.normal(size=(count, 15, 1)))
    x[::2] = rng.random((count // 2, 15, 4)) < 0.2
    x[::2, :4], x[:, :, 0] = np.eye(4), 1
    eta = np.einsum("bnp,bp->bn", x, 8 * rng.random((count, 1)) * rng.normal(size=(count, 4)))
    return (rng.logistic(size=eta.shape) < eta) * 1.0, x


def fit_each(link, method, y, x):
    def fit(pair):
        return brjax.fit(GLM("binomial", link), *pair, method=method)

    return jax.lax.map(fit, (jnp.asarray(y), jnp.asarray(x)), batch_size=20)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_reduction_always_converges_and_ml_diverges_exactly_under_separation(rng, link):
    y, x = awkward_problems(rng, 200)
    mean = fit_each(link, "mean", y, x)
    assert mean.converged.all()
    assert fit_each(link, "median", y, x).converged.all()
    if link == "logit":
        assert max(map(firth_logit_step, np.asarray(mean.params["beta"]), y, x)) < 1e-7
    separated = [find_separation(own, 2 * b - 1) is not None for b, own in zip(y, x, strict=True)]
    expected = np.where(separated, Status.DIVERGED, Status.CONVERGED)
    np.testing.assert_array_equal(fit_each(link, "ml", y, x).status, expected)


def test_the_dispersion_does_not_depend_on_the_responses_origin_or_units(rng):
    x, y = logistic_data(rng, 30, 2)[1], rng.normal(size=30)
    variance = np.linalg.lstsq(x, y)[1][0] / 28
    for origin, unit in ((1e9, 10.0), (0, 1e-12), (0, 1e30)):
        estimate = brjax.fit(GLM("gaussian"), origin + unit * y, x, method="mean")
        assert estimate.params["dispersion"] / unit**2 == pytest.approx(variance, rel=1e-6)


def test_a_mean_on_the_edge_of_its_range_is_a_status():
    x = np.column_stack([np.ones(6), [0, 0, 0, 1, 1, 1]])
    estimate = brjax.fit(GLM("poisson", "identity"), [0, 0, 0, 3, 4, 2], x)
    assert estimate.status == Status.OUT_OF_RANGE


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_extreme_covariate_overflows_nothing(rng, link):
    model, x = GLM("binomial", link), logistic_data(rng, 60, 2)[1]
    y = (x[:, 1] + rng.logistic(size=60) > 0) * 1.0
    extended = (np.append(y, [1, 0]), np.vstack([x, [1, 2e3], [1, -2e3]]))
    for options in ({}, {"method": "mean", "init": np.array([0.0, 1.0])}):
        fits = [brjax.fit(model, *data, **options) for data in ((y, x), extended)]
        assert fits[0].converged
        np.testing.assert_allclose(*(flat(fit.params) for fit in fits), atol=1e-7)
