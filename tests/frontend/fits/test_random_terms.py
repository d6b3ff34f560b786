"""Random terms with every response, against likelihoods that SciPy integrates on a fine grid."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import poisson
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import brjax
from tests.common import flat, series_loglik

GROUPS, Z = 14, np.linspace(-7, 7, 281)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def simulated():
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(GROUPS), rng.integers(4, 14, GROUPS))
    x, b = rng.normal(size=len(g)), rng.normal(size=(2, GROUPS))[:, g]
    eta, time = 0.5 * x + 0.9 * b[0], np.exp(0.5 * x + 0.7 * b[0]) * rng.weibull(2, len(g))
    columns = {
        "count": rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, len(g))),
        "inflated": rng.poisson(np.exp(1.5 + eta)) * (rng.logistic(size=len(g)) > 1.5 * b[1] - 1),
        "grade": np.digitize(1.5 * eta + rng.logistic(size=len(g)), [-1, 0, 1.5]),
        "share": rng.beta(12 * expit(eta), 12 * expit(-eta)),
        "time": np.minimum(time, 2),
        "event": time < 2,
    }
    return pd.DataFrame({"x": x, "g": g, "t": np.arange(len(g)), **columns})


DATA = simulated()
X, G = DATA.x.to_numpy(), DATA.g.to_numpy()


def negbin(y, mean, dispersion):
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))


def cumulative(thresholds, eta):
    return expit(np.r_[-np.inf, thresholds, np.inf].reshape(-1, *[1] * eta.ndim) - eta)


def of_count(p, b):
    mean = np.exp(p["Intercept"] + p["x"] * X + b)
    return negbin(DATA["count"].to_numpy(), mean, p["dispersion"]), mean


def of_grade(p, b):
    chances = np.diff(cumulative(p[["0|1", "1|2", "2|3"]], p["x"] * X + b), axis=0)
    return np.log(np.choose(DATA.grade.to_numpy(), chances) + 1e-300), chances[1]


def of_share(p, b):
    mean, precision = expit(p["Intercept"] + p["x"] * X + b), p["precision"]
    return stats.beta.logpdf(DATA.share, mean * precision, (1 - mean) * precision), mean


def of_time(p, b):
    law = stats.weibull_min(1 / p["scale"], scale=np.exp(p["Intercept"] + p["x"] * X + b))
    return np.where(DATA.event, law.logpdf(DATA.time), law.logsf(DATA.time)), law.median()


def of_inflated(p, b, on_zero=0):
    mean = np.exp(p["mean:Intercept"] + p["mean:x"] * X + b)
    zero, y = expit(p["zero:Intercept"] + on_zero), DATA.inflated.to_numpy()
    return np.log((y == 0) * zero + (1 - zero) * stats.poisson.pmf(y, mean) + 1e-300), (
        1 - zero
    ) * mean


def inflated(formula, data, zero="~ 1", **options):
    return brjax.regress("zero_inflated_poisson", {"mean": formula, "zero": zero}, data, **options)


def aft(formula, data, **options):
    return brjax.aft(formula, data, event="event", **options)


# Each function of the parameters and an effect gives the rows' log-likelihoods, and a prediction.
RESPONSES = {
    "count": (brjax.negbin, of_count),
    "grade": (brjax.ordinal, of_grade),
    "share": (brjax.betareg, of_share),
    "time": (aft, of_time),
    "inflated": (inflated, of_inflated),
}
each_response = pytest.mark.parametrize("name", RESPONSES)


@cache
def fitted(name):
    return RESPONSES[name][0](f"{name} ~ x + (1 | g)", DATA)


def parameters(fit):
    return pd.concat([fit.params, fit.auxiliary])[: len(fit.estimate.cov)]


def by_group(heights):
    return heights @ (G[:, None] == np.arange(GROUPS))


def nodes(p):
    return np.sqrt(p.filter(like="g:var").iloc[0]) * Z[:, None]


def exact(name, p):
    return logsumexp(by_group(RESPONSES[name][1](p, nodes(p))[0]), 0, WEIGHTS[:, None]).sum()


def assert_is_maximum(loglik, fit, within=0.03):
    p, errors = parameters(fit), flat(fit.estimate.se)
    steps = np.diag(1e-3 * errors)
    score = np.array([loglik(p + h) - loglik(p - h) for h in steps]) / 2 / steps.diagonal()
    assert np.max(abs(fit.estimate.cov @ score) / errors) < within
    assert fit.llf == pytest.approx(loglik(p), abs=0.02)


@each_response
def test_the_estimate_maximises_the_exact_likelihood(name):
    fit = fitted(name)
    assert_is_maximum(lambda p: exact(name, p), fit)
    move = fit.estimate.cov[0] / fit.bse.iloc[0] / 50
    heights = [exact(name, parameters(fit) + side * move) for side in (-1, 0, 1)]
    assert np.diff(heights, 2) * 50**2 == pytest.approx(-1, rel=2e-3)


@each_response
def test_effects_are_modes_and_predictions_are_given_them_or_averaged(name):
    fit, rows = pickle.loads(pickle.dumps(fitted(name))), RESPONSES[name][1]
    assert fit.summary() == fitted(name).summary()
    p, (effects,) = parameters(fit), fit.random_effects.values()
    b, variance = effects.Intercept.to_numpy(), p.filter(like="g:var").iloc[0]
    slopes = by_group(rows(p, b[G] + 1e-5)[0] - rows(p, b[G] - 1e-5)[0]) / 2e-5
    assert_allclose(variance * slopes, b, atol=1e-6)

    def predicted(data=None, **options):
        options = {"which": "response", **options} if name == "inflated" else options
        values = fit.predict(data, **options)
        return values[1] if name == "grade" else values

    assert_allclose(predicted(), rows(p, b[G])[1], 1e-8)
    assert_allclose(predicted(DATA[["x"]], random=False), rows(p, 0 * X)[1], 1e-8)
    marginal = predicted(DATA[["x"]], which="marginal").to_numpy()
    if name == "time":
        scales = np.exp(p["Intercept"] + p["x"] * X + nodes(p))
        law = stats.weibull_min(1 / p["scale"], scale=scales)
        assert_allclose(WEIGHTS @ law.sf(marginal), 0.5, 1e-6)
        assert_allclose(fit.survival(1.0, DATA).estimate, WEIGHTS @ law.sf(1.0), 1e-6)
    else:
        assert_allclose(marginal, WEIGHTS @ rows(p, nodes(p))[1], 1e-6)
        residuals = fit.residuals()
        observed = DATA.grade == 1 if name == "grade" else DATA[name]
        assert_allclose(residuals[1] if name == "grade" else residuals, observed - predicted())
    shifted = [predicted(DATA.assign(x=X + h), which="marginal").mean() for h in (-1e-4, 1e-4)]
    effect = fit.marginal_effects().estimate.iloc[1 if name == "grade" else 0]
    assert effect == pytest.approx(np.diff(shifted)[0] / 2e-4, rel=1e-5)


@each_response
def test_simulated_responses_are_those_of_the_fitted_model(name):
    fit = fitted(name)
    drawn = fit.simulate(1500)
    if name == "time":
        # Only a time that neither the event nor censoring has ended can pass 1.
        drawn, expected = drawn["time"] > 1, fit.survival(1.0).estimate
    else:
        expected = fit.predict(which="marginal")
        drawn, expected = (drawn == 1, expected[1]) if name == "grade" else (drawn, expected)
    means = drawn.mean()
    assert abs(means.mean() - expected.mean()) < 4 * means.sem()


def test_an_interval_for_a_groups_prediction_is_that_of_the_joint_mode():
    """The thresholds act as intercepts, so the predicted effects move with them."""
    fit = fitted("grade")
    p, b = parameters(fit), fit.random_effects["g"].Intercept.to_numpy()
    names = ["x", "0|1", "1|2", "2|3"]

    def chances(p, b):
        return np.diff(cumulative(p[names[1:]], p["x"] * X + b[G]), axis=0)

    def slopes(at, b):
        """Those of the expected log-likelihood, which lme4's conditional variances also use."""
        joint = [
            by_group(np.sum(chances(p, b) * np.log(chances(at, b + h)), 0))
            for h in (-1e-4, 0, 1e-4)
        ]
        return (joint[2] - joint[0]) / 2e-4, np.diff(joint, 2, axis=0)[0] / 1e-8

    variances = 1 / (1 / p["g:var(Intercept)"] - slopes(p, b)[1])
    gradient = pd.Series(0.0, p.index)
    for name in names:
        h = 1e-4 * (p.index == name)
        gradient[name] = variances[0] * (slopes(p + h, b)[0] - slopes(p - h, b)[0])[0] / 2e-4
    gradient["x"] += X[0]
    error = np.sqrt(gradient @ fit.estimate.cov @ gradient + variances[0])
    assert fit.predict(DATA[:1], which="linear", interval=0.9).se[0] == pytest.approx(error, 1e-4)
    table = fit.predict(DATA[:2], interval=0.9)
    assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))


def test_tests_profiles_comparisons_and_studies_come_from_the_shared_code():
    fit, p = fitted("share"), parameters(fitted("share"))

    def ratio(slope):
        def loss(others):
            return -exact("share", pd.Series(np.insert(others, 1, slope), p.index))

        bounds = [(None, None), (1, None), (0.01, None)]
        return 2 * (fit.llf + optimize.minimize(loss, p.drop("x"), bounds=bounds).fun)

    assert fit.anova().statistic["x"] == pytest.approx(ratio(0), abs=0.01)
    assert ratio(fit.conf_int(kind="profile").loc["x"].iloc[1]) == pytest.approx(3.841, abs=0.01)
    plain = brjax.betareg("share ~ x", DATA)
    with pytest.warns(brjax.BrjaxWarning, match="on the boundary"):
        assert brjax.compare(plain, fit).statistic == pytest.approx(2 * (fit.llf - plain.llf))
    table = fit.study(replicates=64).table().droplevel(0)
    assert abs(table.bias["x"]) < 4 * table.bias_mcse["x"]


def test_two_formulas_have_independent_effects():
    fit = inflated("inflated ~ x + (1 | g)", DATA, "~ (1 | g)")
    assert list(fit.auxiliary.index) == ["mean:g:var(Intercept)", "zero:g:var(Intercept)"]

    def both(p):
        return of_inflated(p, nodes(p), p.iloc[-1] ** 0.5 * Z[::4, None, None])

    weights = np.outer(WEIGHTS[::4] / WEIGHTS[::4].sum(), WEIGHTS)
    assert_is_maximum(
        lambda p: logsumexp(by_group(both(p)[0]), (0, 1), weights[..., None]).sum(), fit
    )
    assert_allclose(
        fit.predict(which="marginal"), np.tensordot(weights, both(parameters(fit))[1]), 1e-6
    )
    b = [fit.random_effects[f"{name}:g"].Intercept.to_numpy()[G] for name in ("mean", "zero")]
    table = fit.predict(which="response", interval=0.95)
    assert_allclose(table.estimate, of_inflated(parameters(fit), *b)[1], 1e-8)


def test_a_users_density_with_an_offset_and_weights_is_the_glmm():
    data = DATA.assign(w=1 + G % 2, hours=np.log(1 + DATA.t % 3))
    options = {"offset": "hours", "weights": "w", "approximation": "laplace"}
    formula = "count ~ x + (1 | g)"
    own = brjax.regress(
        lambda p, y: poisson.logpmf(y, p["rate"]),
        {"rate": formula},
        data,
        links={"rate": "log"},
        support="counts",
        **options,
    )
    built_in = brjax.glmm(formula, data, family="poisson", **options)
    assert_allclose(flat(own.estimate.params), flat(built_in.estimate.params), 1e-6)
    columns = ["estimate", "se"]
    assert_allclose(*(fit.predict(interval=0.9)[columns] for fit in (own, built_in)), 1e-5)


@pytest.mark.parametrize("name", ["grade", "count"])
def test_a_process_goes_with_any_response(name):
    fit, rows = RESPONSES[name][0](f"{name} ~ x + ar1(t)", DATA), RESPONSES[name][1]

    def loglik(p):
        def log_density(_, b):
            return rows(p, b[:, None])[0].T

        return series_loglik(log_density, X, 0, p["ar1:rho"], p["ar1:var"])

    assert_is_maximum(loglik, fit)
    assert fit.auxiliary.index[-1] == "ar1:innovation_var"
    assert fit.random_effects["ar1"].shape == (len(X), 2)


def test_a_normal_response_with_a_process_has_the_closed_form_at_any_scale():
    data = DATA.assign(y=1e-5 * np.log(DATA.share / (1 - DATA.share)))
    fit, lags = brjax.glmm("y ~ x + ar1(t)", data), abs(DATA.t.values - DATA.t.values[:, None])

    def loglik(p):
        cov = p["ar1:var"] * p["ar1:rho"] ** lags + p["dispersion"] * (lags == 0)
        return stats.multivariate_normal(p["Intercept"] + p["x"] * X, cov).logpdf(data.y)

    assert_is_maximum(loglik, fit, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brjax.negbin("count ~ x", DATA, draws=64), "`draws` is for random terms"),
        (lambda: brjax.multinom("grade ~ x + (1 | g)", DATA), "need a mixed model"),
        (lambda: brjax.ordinal("grade ~ C(g) + (1 | g)", DATA), "already give each level"),
        (lambda: brjax.ordinal("grade ~ x + (1 | t)", DATA), "a level for every row"),
        (lambda: brjax.betareg("share ~ (1 | g)", DATA, covariance="hc3"), "no sandwich"),
        (lambda: brjax.betareg("share ~ (1 | g)", DATA, method="pql"), "GLMMs"),
        (lambda: inflated("inflated ~ ar1(t)", DATA, "~ (1 | g)"), "no other random term"),
        (lambda: aft("time ~ (1 | g)", DATA, scale="~ x", frailty=True), "not both"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_group_of_zeros_has_a_likelihood_where_its_integrand_has_two_modes(rng):
    group = np.arange(100) // 10
    y = rng.poisson(np.exp(2 + 0.7 * rng.normal(size=10)[group])) * (rng.random(100) > 0.3)
    y[:10], z = 0, np.linspace(-10, 10, 2001)
    result = brjax.regress(
        "zero_inflated_poisson", {"mean": "y ~ 1 + (1 | g)"}, {"y": y, "g": group}
    )

    def loglik(intercept):
        likelihood = result.model.bind(result.y, result.x)
        return likelihood.loglik(likelihood.geometry.position(jnp.array([intercept, 0, 0.5])))

    def exact(intercept):
        rows = (
            (y == 0)[:, None] + stats.poisson.pmf(y[:, None], np.exp(intercept + z / 2**0.5))
        ) / 2
        return np.log(rows.reshape(10, 10, -1).prod(1) @ stats.norm.pdf(z) / 100).sum()

    intercepts = np.linspace(1.5, 3, 76)
    assert_allclose(jax.jit(jax.vmap(loglik))(intercepts), list(map(exact, intercepts)), atol=0.1)
