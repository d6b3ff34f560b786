"""`Profile` of a function, of a penalised likelihood, at limits, and in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, xlogy

import brjax
from tests.common import EXPONENTIAL, LOGISTIC, normal_loglik

CUT = stats.chi2.ppf(0.95, 1) / 2
Y = np.array([0.8, 2.1, 0.3, 1.2, 0.6, 1.9, 0.1, 0.7])
INIT = {"mean": 0.0, "var": 1.0}


def ends(fall, centre, lowest, highest):
    return [optimize.brentq(lambda v: fall(v) - CUT, centre, far) for far in (lowest, highest)]


def upper_quartile(theta):
    return theta["mean"] + 0.6745 * jnp.sqrt(theta["var"])


def quartile_fall(value, y):
    def minus_loglik(sd):
        return -stats.norm.logpdf(y, value - 0.6745 * sd, sd).sum()

    held = optimize.minimize_scalar(minus_loglik, bounds=(0.01, 50), options={"xatol": 1e-10})
    return held.fun + stats.norm.logpdf(y, y.mean(), y.std()).sum()


def test_a_quantile_has_the_interval_of_the_reparameterised_model_also_in_a_batch(rng):
    model, ys = (
        brjax.Model(normal_loglik),
        np.vstack([Y, rng.normal(size=(3, 8)) * 1e-3 + Y[::-1] * 3]),
    )
    expected = [
        ends(lambda v, y=y: quartile_fall(v, y), y.mean() + 0.6745 * y.std(), -9, 20) for y in ys
    ]
    profile = brjax.Profile(model, Y, interest=upper_quartile, init=INIT)
    np.testing.assert_allclose(profile.conf_int(), expected[0], 1e-8)
    assert profile.test(3.0).statistic == pytest.approx(2 * quartile_fall(3.0, Y))
    assert list(profile.curves([1.0, 2.0])) == ["profile"]
    with pytest.raises(ValueError, match="function of the parameters"):
        profile.conf_int(kind="cox_reid")

    def inference(y):
        profile = brjax.Profile(model, y, interest=upper_quartile, init=INIT)
        return profile.conf_int(), profile.test(3.0).pvalue

    found, pvalues = jax.jit(jax.vmap(inference))(np.vstack([ys, np.full(8, np.nan)]))
    np.testing.assert_allclose(np.transpose(found), [*expected, [np.nan] * 2], 1e-8)
    assert pvalues[0] == pytest.approx(profile.test(3.0).pvalue)


def test_rstar_of_a_quantile_is_near_the_exact_noncentral_t_test():
    def quantile(u, theta, x):
        return theta["mean"] + jnp.sqrt(theta["var"]) * jax.scipy.special.ndtri(u)

    model = brjax.Model(normal_loglik, quantile=quantile)
    profile = brjax.Profile(model, Y, interest=upper_quartile, init=INIT)
    for value in (0.8, 2.5):
        exact = stats.nct.sf((value - Y.mean()) / stats.sem(Y), 7, 0.6745 * 8**0.5)
        errors = [
            abs(profile.root(value, kind) - stats.norm.ppf(exact)) for kind in ("profile", "rstar")
        ]
        assert errors[1] < min(0.04, errors[0] / 4)


def test_a_penalised_method_profiles_its_own_likelihood():
    x, y = np.ones((6, 1)), np.zeros(6)
    profile = brjax.Profile(
        LOGISTIC, y, x, interest=lambda b: jax.nn.sigmoid(b[0]), init=np.zeros(1), method="jeffreys"
    )
    height = lambda p: xlogy(0.5, p) + xlogy(6.5, 1 - p)  # noqa: E731
    expected = ends(lambda p: height(0.5 / 7) - height(p), 0.5 / 7, 1e-9, 0.99)
    np.testing.assert_allclose(profile.conf_int(), expected, 1e-6)
    with pytest.raises(ValueError, match="no penalised likelihood"):
        brjax.Profile(EXPONENTIAL, Y, interest=0, init=1.0, method="median")


def test_under_separation_the_interval_is_half_open():
    x, y = np.ones((6, 1)), np.zeros(6)
    upper = 1 - np.exp(-CUT / 6)
    logit = brjax.Profile(LOGISTIC, y, x, interest=0, init=np.zeros(1)).conf_int()
    np.testing.assert_allclose(expit(logit), [0, upper], 1e-7)
    odds = brjax.Profile(LOGISTIC, 1 - y, x, interest=lambda b: jnp.exp(b[0]), init=np.zeros(1))
    np.testing.assert_allclose(odds.conf_int(), [(1 - upper) / upper, np.inf], 1e-6)


def test_a_likelihood_that_levels_off_has_no_upper_end_and_a_bound_is_an_end():
    y, init = np.array([0.3, -1.9, 1.4, 0.8, -1.5, 1.0]), {"tau2": 1.0}
    model = brjax.Model(
        lambda p, y, x: normal_loglik({"mean": 0, "var": 1 + p["tau2"]}, y, x),
        bounds={"tau2": (0, None)},
    )
    heights = lambda tau2: stats.norm.logpdf(y, 0, np.sqrt(1 + tau2)).sum()  # noqa: E731
    top = np.mean(y**2) - 1
    upper = optimize.brentq(lambda v: heights(top) - heights(v) - CUT, top, 99)
    found = brjax.Profile(model, y, interest="tau2", init=init).conf_int()
    np.testing.assert_allclose(found, [0, upper], 1e-7)
    precision = brjax.Model(lambda p, y, x: normal_loglik({"mean": 0, "var": 1 + 1 / p}, y, x))
    found = brjax.Profile(precision, y, interest=0, init=1.0).conf_int()
    np.testing.assert_allclose(found, [1 / upper, np.inf], 1e-6)
