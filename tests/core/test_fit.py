import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, expit

import brjax
from brjax import Model, Status
from brjax.core.runtime import compiled, programs, threads
from brjax.methods import ML, Mean
from tests.common import (
    EXPONENTIAL,
    LOGISTIC,
    LOGIT,
    approx,
    exponential_loglik,
    firth_logit_step,
    logistic_data,
    logistic_loglik,
    normal_loglik,
)


def test_parameters_and_data_may_be_pytrees(rng):
    def loglik(theta, y, x):
        mean = theta["line"][0] + x["u"] @ theta["line"][1]
        return sum(normal_loglik({"mean": mean, "var": theta["var"]}, own, None) for own in y)

    u, y = rng.normal(size=(15, 2)), tuple(rng.normal(size=(2, 15)))
    estimate = brjax.fit(Model(loglik), y, {"u": u}, init={"var": 1, "line": (0, np.zeros(2))})
    design = np.tile(np.column_stack([np.ones(15), u]), (2, 1))
    beta, (squares,), *_ = np.linalg.lstsq(design, np.concatenate(y))
    np.testing.assert_allclose(estimate.params["line"][1], beta[1:], atol=1e-9)
    np.testing.assert_allclose(
        estimate.cov[:3, :3], squares / 30 * np.linalg.inv(design.T @ design)
    )
    assert estimate.se["var"] == approx(squares / 30 * (2 / 30) ** 0.5)


@pytest.mark.parametrize("init", [1e-6, 1e6])
def test_a_step_into_nan_is_shortened(init):
    estimate = brjax.fit(EXPONENTIAL, np.array([1.0, 2, 3]), init=init, method="mean")
    assert estimate.params == approx(2 / 6)


@pytest.mark.parametrize(
    ("y", "init", "weights", "status"),
    [
        ([1.0, 2.0], -1.0, [1.0, 1.0], Status.INVALID_START),
        ([1.0, np.nan], 1.0, [1.0, 1.0], Status.INVALID_START),
        ([1.0, 2.0], 1.0, [3.0, -1.0], Status.INVALID_DATA),
        ([1.0, 2.0], 1.0, [3e-4, -1e-4], Status.INVALID_DATA),
        ([1.0, 2.0], 1.0, [1.0, -1e-9], Status.INVALID_DATA),
        ([1.0, 2.0], 1.0, [1.0, np.inf], Status.INVALID_DATA),
        ([1.0, 2.0], 1.0, [0.0, 0.0], Status.INVALID_DATA),
        ([1.0, np.nan], 1.0, [1.0, 0.0], Status.CONVERGED),
    ],
)
def test_numerical_faults_are_statuses(y, init, weights, status):
    estimate = brjax.fit(Model(exponential_loglik), y, init=init, weights=weights)
    assert estimate.status == status
    assert np.isnan(estimate.params) == (status != Status.CONVERGED)


@pytest.mark.parametrize(("model", "init"), [(LOGIT, None), (LOGISTIC, np.zeros(3))])
def test_separation_collinearity_and_bad_responses_are_told_apart(rng, model, init):
    y, x = logistic_data(rng, 40, 3)
    assert brjax.fit(model, (x[:, 1] > 0) * 1.0, x, init=init).status == Status.DIVERGED
    quasi = np.column_stack([x[:, :2], y * (np.arange(40) < 9)])
    assert brjax.fit(model, y, quasi, init=init).status == Status.DIVERGED
    collinear = np.column_stack([x[:, :2], 0.1 + 0.3 * x[:, 1]])
    for method in ("ml", "mean"):
        assert brjax.fit(model, y, collinear, init=init, method=method).status == Status.SINGULAR
    assert brjax.fit(model, y + 1, x, init=init).status == Status.INVALID_DATA


@pytest.mark.parametrize(("model", "init"), [(LOGIT, None), (LOGISTIC, np.zeros(3))])
def test_a_year_and_its_square_fit_as_well_as_centred_ones(rng, model, init):
    year, y = rng.integers(2000, 2012, 60) * 1.0, rng.integers(0, 2, 60)
    raw, centred = (
        brjax.fit(model, y, np.vander(t, 3), init=init, method="mean") for t in (year, year - 2005)
    )
    for field in ("params", "se"):
        ours, theirs = (jax.tree.leaves(getattr(fit, field))[0][0] for fit in (raw, centred))
        assert ours == approx(theirs, rel=1e-7)


def test_a_stalled_fit_is_finished_by_the_rescue(rng):
    y, x = logistic_data(rng, 30, 3)
    estimate = brjax.fit(LOGIT, y, x, method=Mean(max_iterations=2))
    assert estimate.iterations > 2
    assert firth_logit_step(estimate.params["beta"], y, x) < 1e-7


def test_thousands_of_parameters_go_to_lbfgs_and_other_methods_refuse(rng):
    groups = np.repeat(np.arange(3000), 2)
    y, init = rng.poisson(30, 6000) * 1.0, np.zeros(3000)
    model = Model(lambda t, y, x: y * t[x] - jnp.exp(t[x]), support=None)
    estimate = brjax.fit(model, y, groups, init=init)
    np.testing.assert_allclose(estimate.params, np.log(y.reshape(-1, 2).mean(1)), atol=1e-8)
    assert estimate.cov is None
    gradient = jax.grad(lambda y: brjax.fit(model, y, groups, init=init).params[0])(y)
    np.testing.assert_allclose(gradient[:3], [1 / y[:2].sum()] * 2 + [0], atol=1e-8)
    assert not brjax.fit(model, y * (groups > 0), groups, init=init).converged
    with pytest.raises(ValueError, match="at most 2000"):
        brjax.fit(model, y, groups, init=init, method="irbm")


@pytest.mark.parametrize("x64", [True, False])
def test_float32_inputs_give_float32_answers(rng, x64):
    y, x = logistic_data(rng, 200, 4)
    exact = brjax.fit(LOGIT, y, x, method="mean").params["beta"]
    y, x = y.astype(np.float32), x.astype(np.float32)
    with jax.enable_x64(x64):
        built_in = brjax.fit(LOGIT, y, x, method="mean").params["beta"]
        own = brjax.fit(LOGISTIC, y, x, init=np.zeros(4, np.float32), method="mean").params
        rate = brjax.fit(
            Model(exponential_loglik, support="positive"), 1 + y, init=1.0, method="mean"
        )
        separated = brjax.fit(LOGIT, (x[:, 1] > 0).astype(np.float32), x)
    assert built_in.dtype == own.dtype == rate.params.dtype == np.float32
    np.testing.assert_allclose(np.array([built_in, own]), [exact, exact], atol=2e-5)
    assert float(rate.params) == approx(199 / (1 + y).sum(), rel=1e-5)
    assert not separated.converged


@pytest.mark.parametrize("method", ["ml", "mean"])
@pytest.mark.parametrize(("model", "init"), [(LOGIT, None), (LOGISTIC, np.zeros(3))])
def test_fit_many_is_vmap_of_fit_and_failures_stay_apart(rng, model, init, method):
    ys, x = logistic_data(rng, 14, 3, replicates=700)
    ys[0, 0] = np.nan
    many = brjax.fit_many(model, ys, x, init=init, method=method)
    mapped = jax.vmap(lambda y: brjax.fit(model, y, x, init=init, method=method))(ys)
    np.testing.assert_array_equal(many.status, mapped.status)
    np.testing.assert_allclose(*jax.tree.leaves((many.params, mapped.params)), rtol=1e-6, atol=1e-7)
    assert many.status[0] == Status.INVALID_DATA
    assert many.converged[1:].all() == (method == "mean")
    assert "1 of 700" in many.message


def test_a_shared_metric_gives_newtons_answers_and_catches_separation(rng):
    ys, x = logistic_data(rng, 400, 45, replicates=12)
    x[:, -1] = np.arange(400) < 8
    ys[:, :8], ys[3, :8] = np.arange(8) % 2, 1
    many = brjax.fit_many(LOGIT, ys, x)
    assert list(np.flatnonzero(~many.converged)) == [3]
    for index in (0, 3, 11):
        single = brjax.fit(LOGIT, ys[index], x)
        assert many.status[index] == single.status
        np.testing.assert_allclose(many.params["beta"][index], single.params["beta"], atol=1e-7)
        np.testing.assert_allclose(many.cov[index], single.cov, atol=1e-7)


@pytest.mark.parametrize("shape", [(1500, 110), (20000, 30), (20000, 40)])
@pytest.mark.compiled
def test_large_designs_solve_firths_equation_whatever_their_conditioning(rng, shape):
    y, x = logistic_data(rng, *shape)
    estimate = brjax.fit(LOGIT, y, x, method="mean")
    beta = np.asarray(estimate.params["beta"])
    assert firth_logit_step(beta, y, x) < 1e-5
    information = x.T @ (x * (expit(x @ beta) * expit(-x @ beta))[:, None])
    np.testing.assert_allclose(
        estimate.se["beta"], np.diag(np.linalg.inv(information)) ** 0.5, 1e-6
    )
    strict = brjax.fit(LOGIT, y, x, method=Mean(tolerance=1e-9))
    assert firth_logit_step(np.asarray(strict.params["beta"]), y, x) < 1e-9
    x[:, 1] = 1.7e9 + 1e4 * x[:, 1]
    shifted = brjax.fit(LOGIT, y, x, method="mean").params["beta"]
    np.testing.assert_allclose([shifted[1] * 1e4, *shifted[2:]], beta[1:], atol=1e-6)


@pytest.mark.parametrize("method", ["mean", "median"])
@pytest.mark.parametrize("own", [True, False])
def test_memory_grows_as_rows_times_columns(method, own):
    def bytes_a_cell(rows, columns):
        init = np.zeros(columns) if own else None
        fit = jax.jit(
            lambda y, x: brjax.fit(LOGISTIC if own else LOGIT, y, x, init=init, method=method)
        )
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((rows,), (rows, columns))]
        return fit.lower(*shapes).compile().memory_analysis().temp_size_in_bytes / (rows * columns)

    assert bytes_a_cell(20_000, 400) < 8 * 6


def test_a_model_may_close_over_what_is_differentiated(rng):
    y, x = logistic_data(rng, 30, 2)

    def slope(ridge):
        model = Model(lambda beta, y, x: logistic_loglik(beta, y, x) - ridge * beta @ beta)
        return brjax.fit(model, y, x, init=np.zeros(2), method=ML(tolerance=1e-12)).params[1]

    assert jax.grad(slope)(0.1) == approx((slope(0.10001) - slope(0.09999)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brjax.fit(LOGIT, np.ones(3), np.ones((4, 1))), "units differ"),
        (lambda: brjax.fit(LOGIT, np.ones(3), np.ones(3)), "design matrix"),
        (lambda: brjax.fit(LOGIT, np.ones(3), np.ones((3, 1)), method="meen"), "mean 'mean'"),
        (lambda: brjax.fit(LOGIT, np.ones(3), np.ones((3, 1)), init=np.ones(2)), "shapes"),
        (lambda: brjax.fit(LOGIT, np.ones(3), {"design": np.eye(3), "n": np.ones(3)}), "'n'"),
        (lambda: brjax.fit(EXPONENTIAL, np.ones(3)), "`init` is required"),
        (lambda: brjax.fit(EXPONENTIAL, np.ones((3, 2)), init=1.0), "one number"),
        (lambda: brjax.fit(EXPONENTIAL, np.array(["a"]), init=1.0), "real numbers"),
        (lambda: brjax.fit(EXPONENTIAL, np.ones(0), init=1.0), "run over units"),
        (lambda: brjax.fit(exponential_loglik, np.ones(3), init=1.0), "Model"),
        (lambda: brjax.fit_many(EXPONENTIAL, np.ones(3), init=1.0), "replicates and then units"),
        (lambda: Model(exponential_loglik, support="count"), "`support`"),
        (lambda: Mean("obs"), "`information`"),
        (lambda: brjax.models.GLM("poisson", "logit"), "`link`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.compiled
def test_threads_return_a_batch_in_order_and_take_turns_at_lapack():
    """Two batched LAPACK calls at once can deadlock XLA's pool."""
    batch, held = np.arange(1001.0), []

    def run(function):
        def note(a):
            jax.debug.callback(lambda: held.append(programs._ONE_AT_A_TIME.locked()))
            return function(a)

        held.clear()
        return list(
            threads.map_threads(lambda a: compiled.call_compiled(note, (), a), [batch] * 4, 2)
        )

    np.testing.assert_array_equal(threads.in_pieces(lambda a: 2 * a, batch, 60, 2), 2 * batch)
    run(jnp.sin)
    assert held == [False] * 4
    run(lambda a: jax.lax.map(jnp.linalg.eigvalsh, a.reshape(-1, 1, 1)))
    assert held == [False, True, True, True]


def test_a_density_that_is_finite_outside_its_space_does_not_trap_the_fit():
    def gamma(theta, y, x):
        return theta[0] * jnp.log(theta[1] * y) - jax.scipy.special.gammaln(theta[0]) - theta[1] * y

    ys = np.random.default_rng(0).gamma(2, size=(2000, 6))
    shape, rate = brjax.fit_many(Model(gamma), ys, init=np.array([2.0, 1.0])).params.T
    np.testing.assert_allclose(shape / rate, ys.mean(1))
    np.testing.assert_allclose(digamma(shape) - np.log(rate), np.log(ys).mean(1), atol=1e-7)
