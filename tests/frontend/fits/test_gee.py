"""GEE against its textbook matrices, and a user's own equations against GEE."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import brjax
from brjax.models import GEE
from tests.common import ROOT

OHIO = pd.read_csv(ROOT / "tests/values/data/ohio_few.csv")
WHEEZE = {"groups": "child", "time": "age", "family": "binomial", "correlation": "exchangeable"}


def visits():
    """Clusters of unequal size, with missing visits at uneven times, in no order."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(120) // 4, "week": np.tile([0, 2, 10, 52], 30)})
    data = data.assign(arm=data.id % 2, x=rng.normal(size=120), n=rng.integers(1, 6, 120))
    eta = 0.3 * data.x + 0.4 * data.arm + 0.5 * rng.normal(size=30)[data.id]
    data = data.assign(
        count=rng.poisson(np.exp(1 + eta)),
        successes=rng.binomial(data.n, expit(eta)),
        amount=np.exp(eta) * rng.gamma(5, 1 / 5, 120),
        exposure=np.log(data.n) / 9,
    )
    return data.assign(id="p" + data.id.astype(str), share=data.successes / data.n).sample(
        100, random_state=0
    )


DATA = visits()
COLUMNS = {"groups": "id", "time": "week"}
# The response, the options, and from the predictor and the rows: μ, its slope and the variance.
FAMILIES = {
    "poisson": (
        "count",
        {"offset": "exposure", "correlation": "ar1"},
        lambda eta, d: [np.exp(eta + d.exposure)] * 3,
    ),
    "binomial": (
        "successes",
        {"trials": "n", "link": "probit", "correlation": "unstructured"},
        lambda eta, d: (
            d.n.to_numpy() * [p := stats.norm.cdf(eta), stats.norm.pdf(eta), p * (1 - p)]
        ),
    ),
    "quasibinomial": (
        "share",
        {"correlation": "exchangeable"},
        lambda eta, d: (p := expit(eta), p * (1 - p), p * (1 - p)),
    ),
    "gamma": (
        "amount",
        {"var_weights": "n", "correlation": "exchangeable"},
        lambda eta, d: (1 / eta, -(eta**-2), eta**-2 / d.n),
    ),
    "inverse_gaussian": (
        "amount",
        {"link": "log", "correlation": "ar1"},
        lambda eta, d: (np.exp(eta), np.exp(eta), np.exp(3 * eta)),
    ),
    "gaussian": ("amount", {}, lambda eta, d: (eta, 1 + 0 * eta, 1 + 0 * eta)),
}


def working_correlation(kind, residuals, same, ranks):
    lags, pairs = abs(ranks - ranks[:, None]), np.triu(same, 1)

    def moment(chosen):
        chosen = pairs & (chosen | chosen.T)
        return np.outer(residuals, residuals)[chosen].sum() / (chosen.sum() - 3)

    if kind == "unstructured":
        table = np.eye(4)
        for j, k in zip(*np.tril_indices(4, -1), strict=True):
            table[j, k] = table[k, j] = moment((ranks == j) & (ranks[:, None] == k))
        return table[np.tril_indices(4, -1)], same * table[ranks[:, None], ranks]
    if kind == "ar1":
        return [alpha := moment(lags == 1)], same * alpha**lags
    if kind == "exchangeable":
        return [alpha := moment(same)], same * alpha ** (lags > 0)
    return [], np.eye(len(ranks))


@pytest.mark.parametrize("family", FAMILIES)
def test_gee_is_what_the_textbooks_matrices_give(family):
    name, options, moments = FAMILIES[family]
    result = brjax.gee(f"{name} ~ arm + x", DATA, family=family, **COLUMNS, **options)
    x, ids = np.column_stack([np.ones(100), DATA.arm, DATA.x]), DATA.id.to_numpy(str)
    mean, slope, variance = map(np.asarray, moments(x @ result.params.to_numpy(), DATA))
    errors, d, same = DATA[name].to_numpy() - mean, x * slope[:, None], ids == ids[:, None]
    dispersion = np.sum(errors**2 / variance) / 97
    deviations, ranks = np.sqrt(dispersion * variance), np.searchsorted([0, 2, 10, 52], DATA.week)
    alpha, r = working_correlation(options.get("correlation"), errors / deviations, same, ranks)
    weighted = np.linalg.solve(r * np.outer(deviations, deviations), d).T
    model = np.linalg.inv(weighted @ d)
    assert_allclose(model @ weighted @ errors, 0, atol=1e-8)
    assert_allclose(result.auxiliary, [*alpha, dispersion], 1e-7)

    left_out = np.linalg.solve(np.eye(100) - same * (d @ model @ weighted), errors)
    for kind, own in {"hc3": left_out, "sandwich": errors}.items():
        expected = model @ weighted @ (same * np.outer(own, own)) @ weighted.T @ model
        assert_allclose(result.cov_params(kind), expected, 1e-6)
    assert_allclose(result.cov_params("model"), model, 1e-6)
    assert result.df_resid == DATA.id.nunique() - 2
    margin = stats.t.ppf(0.975, result.df_resid) * np.sqrt(np.diagonal(result.cov_params("hc3")))
    assert_allclose(result.conf_int()[1], result.params + margin)


def binary_equations(alpha, **options):
    inverse = np.linalg.inv(alpha + (1 - alpha) * np.eye(4))

    def mean(beta, x):
        return jax.nn.sigmoid(x @ beta)

    def psi(beta, y, x):
        deviations = jnp.sqrt(mean(beta, x) * (1 - mean(beta, x)))
        return (x.T * deviations) @ inverse @ ((y - mean(beta, x)) / deviations)

    return brjax.EstimatingEquations(psi, mean=mean, **options)


CHILDREN = (
    OHIO.wheeze.to_numpy().reshape(-1, 4),
    np.column_stack([np.ones(180), OHIO.age, OHIO.smoke]).reshape(-1, 4, 3),
)


@pytest.mark.parametrize("method", ["mean", "jeffreys", "irbm"])
def test_a_users_equations_get_the_same_estimates_and_errors(method):
    result = brjax.gee("wheeze ~ age + smoke", OHIO, method=method, **WHEEZE)
    model = binary_equations(result.auxiliary["correlation"], covariance="hc3")
    own = brjax.fit(model, *CHILDREN, init=np.zeros(3), method=method)
    assert_allclose(own.params, result.params, 1e-6)
    assert_allclose(own.se, result.bse, 1e-6)


@pytest.mark.parametrize("method", ["erbm", "correction"])
def test_one_step_methods_hold_the_plain_fits_correlation(method):
    plain, result = (
        brjax.gee("wheeze ~ age + smoke", OHIO, method=name, **WHEEZE) for name in ("ml", method)
    )
    model = binary_equations(plain.auxiliary["correlation"])
    own = brjax.fit(model, *CHILDREN, init=np.zeros(3), method=method)
    assert_allclose(own.params, result.params, 1e-6)
    assert 0.05 < result.params["Intercept"] - plain.params["Intercept"] < 0.1


def test_a_weight_repeats_a_unit_of_equations():
    model, weights = binary_equations(0.3, covariance="hc3"), np.arange(45) % 3
    repeated = [np.repeat(array, weights, 0) for array in CHILDREN]
    fit = partial(brjax.fit, model, init=np.zeros(3), method="mean")
    weighted, expected = fit(*CHILDREN, weights=weights), fit(*repeated)
    assert_allclose([weighted.params, weighted.se], [expected.params, expected.se], 1e-6)


def test_equations_that_are_not_linear_around_their_mean_get_no_estimate(rng):
    y = rng.exponential(size=30)
    for psi in (lambda t, y, _: jnp.tanh(y - t), lambda t, y, _: y - 2 * t):
        model = brjax.EstimatingEquations(psi, mean=lambda t, _: t)
        assert brjax.fit(model, y, init=1.0, method="mean").status == brjax.Status.BAD_MASS
    with pytest.raises(ValueError, match="give them its `mean`"):
        brjax.fit(brjax.EstimatingEquations(lambda t, y, _: y - t), y, init=1.0, method="mean")
    with pytest.raises(ValueError, match="needs a log-likelihood"):
        brjax.fit(model, y, init=1.0, method="median")


def test_under_independence_jeffreys_is_firths_regression():
    options = {"family": "binomial", "method": "jeffreys"}
    result = brjax.gee("wheeze ~ age + smoke", OHIO, groups=OHIO.child.to_numpy(), **options)
    assert_allclose(result.params, brjax.glm("wheeze ~ age + smoke", OHIO, **options).params, 1e-6)


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_separation_names_the_coefficient_and_suggests_jeffreys(method):
    with pytest.raises(brjax.FitError, match=r"-inf for 'rare'.*method='jeffreys'"):
        brjax.gee("wheeze ~ age + smoke + rare", OHIO, method=method, **WHEEZE)


def test_a_separated_direction_has_the_models_variance():
    with pytest.warns(brjax.BrjaxWarning, match="the model's variance is used"):
        result = brjax.gee("wheeze ~ age + smoke + rare", OHIO, method="jeffreys", **WHEEZE)
    for own in (result, pickle.loads(pickle.dumps(result))):
        conditional = [np.linalg.inv(own.cov_params(kind))[3, 3] for kind in ("hc3", "model")]
        assert conditional[0] == pytest.approx(conditional[1])
        assert own.bse["rare"] > 2 * own.cov_params("sandwich").rare.rare ** 0.5


def test_the_usual_tools_work_and_those_of_a_likelihood_refuse():
    result = brjax.gee("wheeze ~ age + smoke", OHIO, method="mean", **WHEEZE)
    x, beta, cov = CHILDREN[1].reshape(-1, 3), result.params.to_numpy(), result.cov_params()
    assert_allclose(result.predict(), expit(x @ beta))
    ends = result.predict(OHIO[:1], interval=0.95)[["lower", "upper"]].to_numpy()
    margin = stats.t.ppf(0.975, 43) * np.sqrt(x[0] @ cov @ x[0])
    assert_allclose(ends[0], expit(x[0] @ beta + [-margin, margin]))
    slope = beta[1] * np.mean(expit(x @ beta) * expit(-x @ beta))
    assert result.marginal_effects().estimate["age"] == pytest.approx(slope)
    assert_allclose(result.anova().pvalue, result.pvalues[1:])
    wald = beta[1:] @ np.linalg.solve(cov.iloc[1:, 1:], beta[1:])
    assert result.test(["age", "smoke"]).pvalue == pytest.approx(
        stats.f.sf(wald / 2 * 42 / 43, 2, 42)
    )
    assert result.contrast("age - smoke").estimate.item() == pytest.approx(beta[1] - beta[2])
    odds = result.derive(lambda p: jnp.exp(p["age"]), correct=True).estimate.item()
    assert odds == pytest.approx(np.exp(beta[1]) * (1 - cov.age.age / 2))
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    for refused in (
        lambda: result.aic,
        result.simulate,
        lambda: result.conf_int(kind="profile"),
        lambda: result.conf_int(kind="bootstrap"),
        lambda: brjax.compare(result, result),
    ):
        with pytest.raises(ValueError, match="only the response's mean"):
            refused()


def test_rows_without_trials_change_nothing():
    extra = DATA[:5].assign(n=0, successes=0, week=99)
    options = {"family": "binomial", "trials": "n", "correlation": "exchangeable", **COLUMNS}
    plain, padded = (
        brjax.gee("successes ~ x", d, **options) for d in (DATA, pd.concat([extra, DATA]))
    )
    pd.testing.assert_frame_equal(plain.to_frame(), padded.to_frame())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(week=DATA.week.replace(52, 10)),
            {},
            r"'week' repeats a time within a group of 'id', in the rows \d+, \d+",
        ),
        (DATA.assign(id="only"), {"time": None}, "'id' has only the group 'only' in the rows"),
        (
            DATA.assign(week=np.where(DATA.index == 7, 5, DATA.week)),
            {"correlation": "unstructured"},
            r"'week' has the pair of times .* The time 5 is in the rows 7\.",
        ),
        (DATA.assign(week=DATA.x), {"correlation": "ar1"}, "pair.s. of neighbouring times"),
        (DATA.assign(week="w" + DATA.week.astype(str)), {"correlation": "ar1"}, "no known order"),
        (DATA, {"correlation": "ar1", "time": None}, "needs `time`"),
        (DATA, {"groups": DATA.index, "correlation": "exchangeable"}, "only 0 pair"),
        (DATA, {"groups": "arm", "time": None}, "has 2 groups"),
        (DATA, {"method": "median"}, "gives only its mean"),
        (DATA.assign(x=DATA.arm), {}, "'x'"),
    ],
)
def test_bad_input_names_its_column_and_rows(data, options, message):
    with pytest.raises(ValueError, match=message):
        brjax.gee("amount ~ arm + x", data, **COLUMNS | options)


def test_a_coefficient_of_one_cluster_has_no_hc3():
    with pytest.raises(brjax.FitError, match=r"one group of 'id' alone \('p3'\)"):
        brjax.gee("amount ~ arm + x", DATA.assign(arm=1 * (DATA.id == "p3")), **COLUMNS)


def test_a_working_correlation_that_is_not_definite_suggests_a_simpler_one(rng):
    group = np.append(np.arange(80) // 2, np.full(10, 40))
    y = np.append(np.outer(rng.normal(size=40), [1, -1]), np.zeros(10)) + rng.normal(size=90) / 9
    with pytest.raises(brjax.FitError, match=r"not positive definite.*'independence'"):
        brjax.gee("y ~ 1", {"y": y, "g": group}, groups="g", correlation="exchangeable")


@pytest.mark.compiled
def test_a_batch_a_gradient_and_a_study_are_those_of_single_fits(rng):
    model = GEE("poisson", DATA.id, DATA.week, correlation="ar1")
    x, ys = np.column_stack([np.ones(100), DATA.x]), 1.0 * rng.poisson(3, (3, 100))
    batch = brjax.fit_many(model, ys, x)
    one = brjax.gee("y ~ x", DATA.assign(y=ys[2]), family="poisson", correlation="ar1", **COLUMNS)
    assert_allclose([batch.params["beta"][2], batch.se["beta"][2]], [one.params, one.bse], 1e-6)
    assert batch.diagnostics["correlation"][2] == pytest.approx(one.auxiliary["correlation"])

    move = np.eye(100)[0] * 1e-3
    ends = brjax.fit_many(model, np.stack([ys[0] + move, ys[0] - move, ys[0]]), x).params["beta"]
    slope = jax.jvp(lambda y: brjax.fit(model, y, x).params["beta"], (ys[0],), (move,))[1]
    assert_allclose(slope, (ends[0] - ends[1]) / 2, 1e-3)

    def generator(key, truth, x):
        return jax.random.poisson(key, jnp.exp(x @ truth["beta"]))

    table = one.study(generator=generator, methods=["mean"], replicates=400).table()
    assert np.all(abs(table.bias) < 3 * table.bias_mcse)
    assert table.coverage.between(0.91, 0.98).all()


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_memory_is_linear_in_a_clusters_rows(correlation):
    model = GEE(
        "gaussian", np.arange(12_000) // 3000, np.arange(12_000) % 3000, correlation=correlation
    )
    fit = jax.jit(lambda y, x: brjax.fit(model, y, x).se)
    program = fit.lower(np.zeros(12_000), np.ones((12_000, 2))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * 12_000
