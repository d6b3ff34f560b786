"""Estimators written outside the package."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import brjax
from brjax import methods, models
from brjax.core.runtime import programs
from brjax.datasets import load
from brjax.extend import AdjustedScore
from brjax.methods import Jeffreys, Penalised
from tests import pairs
from tests.common import LOGISTIC, LOGIT, approx, exponential_loglik, flat, logistic_data


class HalfFirth(AdjustedScore):
    name = "half_firth"

    def adjustment(self, point):
        return point.mean_adjustment / 2


class OwnMean(AdjustedScore):
    name = "mean"

    def adjustment(self, point):
        return point.mean_adjustment


class OwnJeffreys(AdjustedScore):
    power: float = 0.5

    def penalty(self, point):
        return self.power * jnp.linalg.slogdet(point.expected_information)[1]


class OwnEmpirical(AdjustedScore):
    def penalty(self, point):
        return -jnp.trace(jnp.linalg.solve(point.observed_information, point.score_products)) / 2


class Ridge(AdjustedScore):
    strength: float

    def adjustment(self, point):
        return point.gradient(lambda params: -self.strength * jnp.sum(params["beta"] ** 2) / 2)


def same_fit(found, expected, rtol=1e-6):
    assert found.converged
    for part in ("params", "se"):
        np.testing.assert_allclose(flat(getattr(found, part)), flat(getattr(expected, part)), rtol)


def test_half_of_firths_adjustment_adds_a_quarter_to_each_cell():
    ys = np.array([[1.0, 1, 1, 0], [0, 0, 0, 0]])
    fits = brjax.fit_many(LOGIT, ys, np.ones((4, 1)), method=HalfFirth())
    np.testing.assert_allclose(fits.params["beta"][:, 0], np.log([3.25 / 1.25, 0.25 / 4.25]))


@pytest.mark.parametrize(
    ("own", "built_in"),
    [(OwnMean(), "mean"), (OwnJeffreys(), "jeffreys"), (OwnEmpirical(), "irbm")],
)
def test_a_built_in_method_can_be_rewritten(rng, own, built_in):
    y, x = logistic_data(rng, 60, 3)
    same_fit(brjax.fit(LOGIT, y, x, method=own), brjax.fit(LOGIT, y, x, method=built_in))


def test_a_penalty_is_differentiated_through_quadrature():
    """Jeffreys' prior for an exponential rate is 1/rate."""
    model, y = brjax.Model(exponential_loglik, support="positive"), np.array([1.0, 2, 3, 6])
    assert brjax.fit(model, y, init=1.0, method=OwnJeffreys()).params == approx(3 / 12)


def test_the_mean_adjustment_is_on_the_models_own_scale():
    _, y, x, *_ = pairs.CASES["LMM"]
    model = models.LMM([(np.arange(96) // 8, None)], "cholesky")
    same_fit(brjax.fit(model, y, x, method=OwnMean()), brjax.fit(model, y, x, method="mean"))


def test_an_adjustment_without_expectations_needs_no_support():
    class Prior(AdjustedScore):
        def adjustment(self, point):
            return point.gradient(lambda rate: 2 * jnp.log(rate) - rate)

    found = brjax.fit(brjax.Model(exponential_loglik), np.array([1.0, 2]), init=1.0, method=Prior())
    np.testing.assert_allclose([found.params, found.se], [1, 0.5**0.5])


@pytest.mark.parametrize("strength", [0.3, 1e5])
def test_a_ridge_has_its_closed_form_and_derivative(rng, strength):
    x, y = rng.normal(size=(6, 9)), rng.normal(size=6)  # more parameters than rows
    model = brjax.Model(lambda beta, y, x: -((y - x @ beta) ** 2) / 2)

    def fit(strength):
        method = Penalised(lambda beta: -strength * beta @ beta / 2)
        found = brjax.fit(model, y, x, init=np.zeros(9), method=method)
        return found.params, found.cov

    (beta, cov), (slope, _) = jax.jvp(fit, (strength,), (1.0,))
    inverse = np.linalg.inv(x.T @ x + strength * np.eye(9))
    np.testing.assert_allclose(beta, inverse @ x.T @ y, rtol=1e-7)
    np.testing.assert_allclose(cov, inverse, rtol=1e-7)
    np.testing.assert_allclose(slope, -inverse @ beta, rtol=1e-6)


def test_a_penalty_may_shrink_the_strata(rng):
    strata, x, y = np.arange(12) // 3, rng.normal(size=(12, 1)), rng.poisson(2, 12) * 1.0
    ridge = Penalised(lambda p: -2 * jnp.sum((p["nuisance"] - p["interest"]["beta"]) ** 2))
    found = brjax.fit(models.StratifiedGLM("poisson", strata), y, x, method=ridge)
    ridge = Penalised(lambda p: -2 * jnp.sum((p["beta"][1:] - p["beta"][0]) ** 2))
    same_fit(found, brjax.fit(models.GLM("poisson"), y, np.c_[x, np.eye(4)[strata]], method=ridge))


def test_a_penalty_gives_likelihood_ratios_and_profile_intervals(rng):
    y, x = logistic_data(rng, 40, 2)
    method = Penalised(lambda params: -50 * params["beta"][0] ** 2 - params["beta"][1] ** 2)
    result = brjax.glm("y ~ x", {"y": y, "x": x[:, 1]}, family="binomial", method=method)

    def profile(slope):
        def loss(intercept):
            fitted = stats.bernoulli.logpmf(y, expit(intercept + slope * x[:, 1])).sum()
            return 50 * intercept**2 + slope**2 - fitted

        return -optimize.minimize_scalar(loss, tol=1e-12).fun

    top = profile(result.params["x"])
    assert result.test("x", "lr").statistic == approx(2 * (top - profile(0)))
    for end in result.conf_int(kind="profile").loc["x"]:
        assert 2 * (top - profile(end)) == approx(stats.chi2.ppf(0.95, 1))


def test_an_adjustment_alone_has_a_score_test_and_warns_of_its_likelihood(rng):
    y, x = logistic_data(rng, 40, 2)
    result = brjax.glm("y ~ x", {"y": y, "x": x[:, 1]}, family="binomial", method=Ridge(2.0))
    assert result.test("x", "score", value=result.params["x"]).statistic < 1e-12
    with pytest.warns(brjax.BrjaxWarning, match="'Ridge' maximises no penalised likelihood"):
        result.test("x", "lr")


def test_a_name_replaces_no_built_in_method_and_survives_pickling():
    class Impostor(HalfFirth):
        name = "mean"

    data = {"y": [1, 1, 1, 0]}
    assert brjax.glm("y ~ 1", data, family="binomial", method="mean").params.item() == approx(
        np.log(3.5 / 1.5)
    )
    assert Impostor().name_with_options() != methods.Mean().name_with_options()
    result = pickle.loads(
        pickle.dumps(brjax.glm("y ~ 1", data, family="binomial", method=OwnMean()))
    )
    assert type(result._method) is OwnMean


def test_a_subclass_does_not_inherit_the_other_of_penalty_and_adjustment():
    class Half(Jeffreys):
        def penalty(self, point):
            return super().penalty(point) / 2

    found = brjax.fit(LOGIT, np.array([1.0, 1, 1, 0]), np.ones((4, 1)), method=Half())
    assert found.params["beta"][0] == approx(np.log(3.25 / 1.25))


def test_an_own_estimator_serves_in_a_study_and_as_an_initial_one(rng):
    y, x = logistic_data(rng, 30, 2)
    options = {"methods": [HalfFirth(), Jeffreys(0.25)], "replicates": 20, "seed": 0}
    estimates = brjax.study(LOGIT, np.array([0.2, 0.5]), x, **options).estimates
    pd.testing.assert_frame_equal(estimates["half_firth"], estimates["jeffreys"], atol=1e-7)
    own, built_in = (
        methods.Bootstrap(20, initial, consistent=True) for initial in options["methods"]
    )
    same_fit(brjax.fit(LOGIT, y, x, method=own), brjax.fit(LOGIT, y, x, method=built_in))


def logistic(p, y):
    return jax.scipy.stats.logistic.logpdf(y, p["location"], p["scale"])


COUNTS = {"family": "binomial", "trials": "total"}
FORMULAS = {
    "strata": lambda **o: brjax.glm(
        "y ~ treated", load("crying_babies"), strata="day", **COUNTS, **o
    ),
    "lmm": lambda **o: brjax.lmm("distance ~ age + (1 | subject)", load("dental"), **o),
    "meta": lambda **o: brjax.meta("yi ~ 1", load("teacher_expectancy"), variances="vi", **o),
    "glmm": lambda **o: brjax.glmm(
        "favourable ~ drug + (1 | clinic)", load("multicenter_trial"), **COUNTS, **o
    ),
    "aft": lambda **o: brjax.aft("time ~ ps", load("veteran_lung"), event="status", **o),
    "heckit": lambda **o: brjax.heckit(
        "wage ~ exper + educ",
        load("mroz"),
        selection="lfp ~ age + faminc + kids + educ + exper",
        **o,
    ),
    "multinom": lambda **o: brjax.multinom("food ~ size", load("alligators"), weights="count", **o),
    "ordinal": lambda **o: brjax.ordinal("ps ~ age", load("veteran_lung").query("50<=ps<=70"), **o),
    "negbin": lambda **o: brjax.negbin("colonies ~ dose", load("salmonella"), **o),
    "betareg": lambda **o: brjax.betareg("share ~ temp", load("gasoline"), **o),
    "regress": lambda **o: brjax.regress(
        logistic,
        {"location": "share ~ temp", "scale": "~ 1"},
        load("gasoline"),
        links={"scale": "log"},
        support="real",
        **o,
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.filterwarnings("ignore::brjax.BrjaxWarning")
def test_every_formula_function_takes_an_own_estimator(name):
    fit = FORMULAS[name]
    same_fit(fit(method=OwnMean()).estimate, fit(method="mean").estimate)
    plain, unpenalised = fit(method="ml"), fit(method=Penalised(lambda _: 0.0))
    same_fit(unpenalised.estimate, plain.estimate)
    tests = [result.test(plain.params.index[-1], "lr") for result in (unpenalised, plain)]
    assert tests[0].statistic == approx(tests[1].statistic)


def test_cox_and_scan_take_an_own_penalty(rng):
    veteran = load("veteran_lung")
    own, built_in = (
        brjax.cox("time ~ ps", veteran, event="status", method=m)
        for m in (OwnJeffreys(), "jeffreys")
    )
    same_fit(own.estimate, built_in.estimate)
    y, x = logistic_data(rng, 50, 3)
    own, built_in = (
        brjax.scan("y ~ 1", {"y": y}, x[:, 1:], method=m) for m in (OwnJeffreys(), "jeffreys")
    )
    pd.testing.assert_frame_equal(own, built_in, rtol=1e-5)


def test_jeffreys_power_is_traced_and_differentiated():
    """It adds the power to each cell."""

    def log_odds(power):
        y, x = np.array([1.0, 1, 1, 0]), np.ones((4, 1))
        return brjax.fit(LOGIT, y, x, method=Jeffreys(power)).params["beta"][0]

    powers = np.array([0.2, 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_odds)))(powers)
    np.testing.assert_allclose(values, np.log((3 + powers) / (1 + powers)))
    np.testing.assert_allclose(slopes, 1 / (3 + powers) - 1 / (1 + powers))


@pytest.mark.parametrize(
    "method",
    [
        Jeffreys,
        OwnJeffreys,
        lambda value: methods.ML(tolerance=value / 100, max_iterations=int(100 * value)),
        lambda value: methods.Bootstrap(10, Jeffreys(value)),
        lambda value: methods.IBLA(10, c=value / 10),
    ],
)
def test_a_new_value_of_an_option_compiles_nothing(rng, method, monkeypatch):
    y, x = (a.astype(np.float32) for a in logistic_data(rng, 30, 2))
    model, init = LOGISTIC, np.zeros(2, np.float32)
    brjax.fit(model, y, x, init=init, method=method(0.25))
    monkeypatch.setattr(programs.Program, "_make", None)
    assert brjax.fit(model, y, x, init=init, method=method(0.75)).params.dtype == np.float32


class WrongShape(AdjustedScore):
    def adjustment(self, point):
        return point.params


class VectorPenalty(AdjustedScore):
    def penalty(self, point):
        return point.score


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (WrongShape(), "point.gradient"),
        (VectorPenalty(), "one number"),
        (AdjustedScore(), "define `adjustment` or `penalty`"),
        (HalfFirth, "an instance"),
    ],
)
def test_a_faulty_estimator_is_told_its_fault(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        brjax.fit(LOGIT, np.array([1.0, 0]), np.ones((2, 1)), method=method)
