import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brjax
from brjax import Model, Status
from brjax.methods import IBLA, Bootstrap, Indirect, IterativeBootstrap
from tests.common import (
    EXPONENTIAL,
    LOGIT,
    NORMAL,
    approx,
    exponential_loglik,
    logistic_data,
    poisson_loglik,
)

Y = np.array([0.3, 0.5, 0.9, 1.1, 2.0, 0.1, 1.6, 0.7])
N = len(Y)
START = {"mean": 0.0, "var": 1.0}


@pytest.mark.parametrize(
    ("kind", "factor"),
    [
        (Bootstrap, (N - 2) / (N - 1)),
        (IterativeBootstrap, (N - 1) / N),
        (Indirect, (N - 1) / N),
        (IBLA, (N - 2) / (N - 1)),
    ],
)
def test_the_exponential_rate_reaches_its_limit_within_the_reported_error(kind, factor):
    ys = np.tile(Y, (40, 1))
    estimates = brjax.fit_many(EXPONENTIAL, ys, init=1.0, method=kind(1000), key=3)
    error = estimates.mc_se.mean()
    assert estimates.params.mean() == approx(factor / Y.mean(), abs=3.5 * error / 40**0.5)
    assert estimates.params.std() == approx(error, rel=0.35)
    assert not estimates.diagnostics["failed_replicates"].any()


def test_the_seed_decides_the_answer():
    model, method = Model(exponential_loglik, support="positive"), IterativeBootstrap(50)
    first, same, other = (brjax.fit(model, Y, init=1.0, method=method, key=k) for k in (1, 1, 2))
    assert first.params == same.params != other.params
    assert first.se == approx(first.params * ((1 + 1 / 50) / N) ** 0.5)
    second = jax.random.fold_in(jax.random.key(5), 1)
    many = brjax.fit_many(EXPONENTIAL, np.array([Y, Y]), init=1.0, method=method, key=5)
    assert many.params[1] == approx(brjax.fit(model, Y, init=1.0, method=method, key=second).params)


@pytest.mark.parametrize("scale", [0.1, 4.0, -1.0])
def test_rescaling_the_initial_estimator_changes_nothing(scale):
    plain, scaled = (
        brjax.fit(EXPONENTIAL, Y, init=1.0, method=IterativeBootstrap(200, initial))
        for initial in (lambda y, x: 1 / y.mean(), lambda y, x: scale / y.mean())
    )
    np.testing.assert_allclose([scaled.params, scaled.se], [plain.params, plain.se], rtol=1e-5)


def test_acceleration_saves_rounds_when_the_initial_estimator_is_far_off():
    fast, slow = (
        brjax.fit(
            EXPONENTIAL,
            Y,
            init=1.0,
            method=IterativeBootstrap(50, lambda y, x: 0.2 / y.mean(), accelerate=on),
        )
        for on in (True, False)
    )
    assert fast.params == approx(slow.params, rel=1e-5)
    assert 5 * fast.iterations < slow.iterations


def shrunken(y, x):
    return {"mean": 0.5 * jnp.median(y) + 0.3 * y.var(), "var": jnp.abs(y - y.mean()).mean()}


def test_an_approximate_likelihood_is_not_taken_as_consistent():
    models = [
        Model(
            exponential_loglik, simulate=lambda key, t, x, c=c: c * jax.random.exponential(key) / t
        )
        for c in (3, 1)
    ]
    approximate, exact = (brjax.fit(model, Y, init=1.0, method="ib") for model in models)
    assert approximate.se == approx(3 * exact.se, rel=1e-5)


def test_only_the_interest_parameter_is_corrected():
    def initial(y, x):
        return {"mean": y.mean() + 1, "var": y.var()}

    estimate = brjax.fit(
        NORMAL, Y, init=START, method=IterativeBootstrap(4000, initial, interest="var")
    )
    assert estimate.params["mean"] == approx(Y.mean() + 1)
    assert estimate.mc_se["mean"] == approx(0, abs=1e-9)
    assert estimate.params["var"] == approx(Y.var(ddof=1), abs=3.5 * estimate.mc_se["var"])


def test_a_model_needs_no_likelihood_to_be_corrected():
    method = IterativeBootstrap(3000, lambda y, x: y.max())
    model = Model(None, quantile=lambda u, top, x: u * top)
    estimate = brjax.fit(model, Y, init=1.0, method=method)
    assert estimate.params == approx(Y.max() * (N + 1) / N, abs=3.5 * estimate.mc_se)


def test_failed_replicates_are_counted_and_too_many_are_a_failure(rng):
    y, x = logistic_data(rng, 14, 2)
    y = 1.0 * ((x[:, 1] > 0) != (np.arange(14) < 2))
    estimate = brjax.fit(LOGIT, y, x, method=Bootstrap(400))
    assert estimate.converged
    assert 0 < estimate.diagnostics["failed_replicates"] < 200
    rare = Bootstrap(100, lambda y, x: jnp.where(y[0] == Y[0], 1.0, jnp.nan))
    assert brjax.fit(EXPONENTIAL, Y, init=1.0, method=rare).status == Status.REPLICATES_FAILED


def test_an_equation_without_a_root_is_no_estimate():
    method = IterativeBootstrap(
        50, lambda y, x: jnp.where(y[0] == Y[0], 5.0, jnp.tanh(1 / y.mean()))
    )
    assert not brjax.fit(EXPONENTIAL, Y, init=1.0, method=method).converged


def test_ibla_reproduces_kyriakous_table_3_5_and_reports_separated_replicates():
    data = brjax.datasets.load("endometrial")
    with pytest.warns(brjax.BrjaxWarning, match="separated"):
        result = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method=IBLA(2000))
    np.testing.assert_allclose(result.params, [3.43, 1.12, -0.0275, -2.44], rtol=0.12)
    assert result.estimate.diagnostics["failed_replicates"] == 0
    assert "MC err" in result.summary()


def moments(y, x):
    return jnp.array([y.mean(), jnp.log(y).mean(), jnp.sqrt(y).mean()])


def test_the_specification_test_holds_its_level_and_has_power(rng):
    method = Indirect(100, moments)
    right = brjax.fit_many(EXPONENTIAL, rng.exponential(0.5, (600, 200)), init=1.0, method=method)
    assert right.converged.all()
    assert (right.diagnostics["specification_df"] == 2).all()
    assert 0.025 < np.mean(right.diagnostics["specification_pvalue"] < 0.05) < 0.08
    assert 0.925 < np.mean(abs(right.params - 2) < 1.96 * right.se) < 0.975
    # The optimal weights find the sufficient statistic.
    assert right.se.mean() == approx(2 / 200**0.5, rel=0.05)
    wrong = brjax.fit(EXPONENTIAL, rng.gamma(2, size=200), init=1.0, method=method)
    assert wrong.diagnostics["specification_pvalue"] < 1e-4


def test_an_auxiliary_model_acts_as_its_estimates_do():
    by_model = Indirect(300, NORMAL, auxiliary_init=START)
    by_function = Indirect(300, lambda y, x: (y.mean(), y.var()))
    first, second = (brjax.fit(EXPONENTIAL, Y, init=1.0, method=m) for m in (by_model, by_function))
    assert first.params == approx(second.params, rel=1e-5)


def test_indirect_inference_settles_on_discrete_data(rng):
    method = Indirect(200, lambda y, x: (y.mean(), (y == 0).mean(), (y > 2).mean()))
    ys = rng.poisson(1.5, (100, 80))
    estimates = brjax.fit_many(Model(poisson_loglik, support="counts"), ys, init=0.0, method=method)
    assert estimates.converged.all()
    assert np.std(estimates.params - np.log(ys.mean(1))) < 0.25 * estimates.se.mean()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Indirect(50, lambda y, x: y.mean()), "too few"),
        (Indirect(8, moments), "at least 12"),
        (IterativeBootstrap(10**9), "exceed the limit"),
        (IterativeBootstrap(10, interest="sd"), "'sd'"),
        (IterativeBootstrap(10, lambda y, x: y.mean()), "2 parameters"),
    ],
)
def test_impossible_requests_are_refused(method, message):
    with pytest.raises(ValueError, match=message):
        brjax.fit(NORMAL, Y, init=START, method=method)


def test_weights_that_cannot_be_drawn_are_a_status():
    estimate = brjax.fit(EXPONENTIAL, Y, init=1.0, weights=Y, method=Bootstrap(10))
    assert estimate.status == Status.INVALID_DATA
