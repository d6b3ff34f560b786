"""Repeated measures against closed forms, dense matrices and the equivalent mixed model."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import brjax
from brjax import methods, models
from tests.common import ROOT, flat

COMPLETE = brjax.datasets.load("dental")
DATA = pd.read_csv(ROOT / "tests/values/data/dental_missing.csv").sample(frac=1, random_state=0)
VISITS, FORMULA = {"groups": "subject", "time": "age"}, "distance ~ age + female"
X = np.column_stack([np.ones(len(DATA)), DATA.age, DATA.female])
SAME = DATA.subject.to_numpy(str) == DATA.subject.to_numpy(str)[:, None]
LAGS = abs(DATA.age.to_numpy() - DATA.age.to_numpy()[:, None]) // 2


@pytest.mark.parametrize("kind", ["satterthwaite", "kenward_roger"])
def test_with_complete_data_a_visits_test_is_the_two_sample_t_test(kind):
    formula = "distance ~ 0 + C(age) + C(age):female"
    result = brjax.lmm(formula, COMPLETE, correlation="unstructured", **VISITS)
    last = COMPLETE[COMPLETE.age == 14]
    expected = stats.ttest_ind(*(last.distance[last.female == arm] for arm in (1, 0)))
    test = result.test(result.params.index[-1], kind)
    assert_allclose(
        [test.statistic, test.df, test.pvalue], [expected[0] ** 2, 25, expected[1]], 1e-6
    )


def test_an_exchangeable_correlation_is_a_random_intercept():
    result = brjax.lmm(FORMULA, DATA, correlation="exchangeable", groups="subject")
    mixed = brjax.lmm(f"{FORMULA} + (1 | subject)", DATA)
    pd.testing.assert_frame_equal(result.to_frame(), mixed.to_frame(), rtol=1e-5)
    between, within = mixed.auxiliary
    assert_allclose(result.auxiliary, [between + within, between / (between + within)], 1e-6)
    for kind in ("kenward_roger", "satterthwaite", "between_within"):
        ours, theirs = (own.test("female", kind) for own in (result, mixed))
        assert_allclose([ours.statistic, ours.df], [theirs.statistic, theirs.df], 1e-5)


def test_kenward_and_rogers_error_is_that_of_their_matrices():
    result = brjax.lmm(FORMULA, DATA, correlation="ar1", **VISITS)
    variance, rho = result.auxiliary
    slopes = np.array([SAME * rho**LAGS, SAME * variance * LAGS * rho ** (LAGS - 1.0)])
    precision = np.linalg.inv(variance * slopes[0])
    cov = np.linalg.inv(X.T @ precision @ X)
    projected = precision - precision @ X @ cov @ X.T @ precision
    spread = np.linalg.inv(np.einsum("iab,jba->ij", projected @ slopes, projected @ slopes) / 2)
    sides = slopes @ precision @ X
    excess = np.einsum("ij,iak,ab,jbl->kl", spread, sides, projected, sides, optimize=True)
    adjusted = cov + 2 * cov @ excess @ cov
    assert result.test("age", "kenward_roger").se == pytest.approx(adjusted[1, 1] ** 0.5, 1e-6)


@pytest.mark.parametrize("method", ["mean", "median"])
def test_bias_is_reduced_as_for_any_gaussian_clusters(method):
    lags = abs(np.arange(4) - np.arange(4)[:, None])
    plain = models.GaussianClusters(lambda psi, _: psi[0] * jnp.power(psi[1], lags))
    x = np.column_stack([np.ones(108), COMPLETE.age, COMPLETE.female]).reshape(27, 4, 3)
    init = {"beta": np.array([17, 0.7, -2]), "psi": np.array([5, 0.5])}
    y = COMPLETE.distance.to_numpy().reshape(27, 4)
    expected = brjax.fit(plain, y, x, init=init, method=method)
    result = brjax.lmm(FORMULA, COMPLETE, method=method, correlation="ar1", **VISITS)
    assert_allclose([*result.params, *result.auxiliary], flat(expected.params), 1e-6)


def test_a_random_slope_and_precisions_add_to_the_residuals_covariance():
    weights, z = 1 + DATA.female.to_numpy(), (DATA.age.to_numpy() - 8) / 2
    y = DATA.distance + z * np.sin(pd.factorize(DATA.subject)[0])
    result = brjax.lmm(
        f"{FORMULA} + (0 + z | subject)",
        DATA.assign(z=z, distance=y),
        method="ml",
        correlation="ar1",
        var_weights=weights,
        **VISITS,
    )

    def covariances(slope, variance, rho):
        residual = SAME * variance * rho**LAGS / np.sqrt(np.outer(weights, weights))
        return SAME * slope * np.outer(z, z), residual

    def loglik(auxiliary):
        cov = sum(covariances(*auxiliary))
        return stats.multivariate_normal.logpdf(y, X @ result.params, cov)

    best = result.auxiliary.to_numpy()
    assert result.llf == pytest.approx(loglik(best))
    assert all(
        loglik(best * (1 + move)) < result.llf for move in np.vstack([np.eye(3), -np.eye(3)]) / 100
    )
    of_effects, residual = covariances(*best)
    smoother = np.linalg.solve(of_effects + residual, of_effects).T
    left = X - smoother @ X
    variances = np.diag(of_effects - smoother @ of_effects + left @ result.cov_params() @ left.T)
    table = result.predict(interval=0.95)
    assert_allclose(table.estimate, left @ result.params + smoother @ y)
    assert_allclose(table.se, np.sqrt(variances), 1e-6)


def test_draws_have_the_fitted_covariance_and_the_usual_tools_work():
    result = brjax.lmm(FORMULA, DATA, correlation="unstructured", **VISITS)
    rows = DATA[DATA.subject == DATA.subject.value_counts().idxmax()].sort_values("age").index
    lower = np.tril_indices(4)
    assert_allclose(np.cov(result.simulate(20_000).loc[rows])[lower], result.auxiliary, atol=0.15)
    variances = DATA.age.map(
        {age: result.auxiliary[f"residual:var({age})"] for age in (8, 10, 12, 14)}
    )
    assert_allclose(
        result.residuals("pearson"), (DATA.distance - X @ result.params) / variances**0.5
    )
    assert_allclose(result.marginal_effects(), result.to_frame()[1:], 1e-5)
    assert_allclose(result.predict(interval=0.9).se ** 2, np.diag(X @ result.cov_params() @ X.T))
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_the_bootstrap_and_the_profile_agree_with_the_other_methods():
    def fit(method):
        return brjax.lmm(FORMULA, DATA, method=method, correlation="ar1", **VISITS)

    plain, drawn = fit("ml"), fit(methods.Bootstrap(500))
    assert np.all(abs(drawn.auxiliary - fit("mean").auxiliary) < 4 * flat(drawn.estimate.mc_se)[3:])
    independent = brjax.glm(FORMULA, DATA)
    ratio = 2 * (plain.llf - independent.llf)
    assert plain.test("correlation", "lr").statistic == pytest.approx(ratio)
    assert brjax.compare(independent, plain).statistic == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("", DATA.assign(age=DATA.age.clip(10)), {}, "'age' repeats a time .* in the rows"),
        ("", DATA.assign(subject=1, age=np.arange(99)), {}, "'subject' has only the group 1"),
        (
            "",
            DATA.assign(age=np.where(DATA.index == 5, 11, DATA.age)),
            {"correlation": "unstructured"},
            r"The time 11 is in the rows 5\.",
        ),
        ("+ (1 | female)", DATA, {}, "must have the grouping 'subject'"),
        ("+ (1 | subject)", DATA, {"correlation": "exchangeable"}, "cannot identify both"),
        ("+ (0 + age | subject)", DATA, {"correlation": "unstructured"}, "cannot identify both"),
        ("+ (1 | subject)", DATA[DATA.age < 11], {}, "cannot identify both"),
        (
            "",
            DATA.assign(distance=DATA.distance * (DATA.age > 8)),
            {"correlation": "unstructured"},
            "'distance' does not vary where 'age' is 8",
        ),
        ("", DATA, {"correlation": None}, "go with a `correlation`"),
        ("", DATA, {"groups": None}, "`groups` must name"),
    ],
)
def test_bad_input_names_its_cause(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        brjax.lmm(FORMULA + formula, data, **{"correlation": "ar1", **VISITS, **options})


def test_a_simpler_covariance_is_tested_against_the_unstructured():
    larger = brjax.lmm(FORMULA, DATA, method="ml", correlation="unstructured", **VISITS)
    serial = brjax.lmm(FORMULA, DATA, method="ml", correlation="ar1", **VISITS)
    mixed = brjax.lmm(f"{FORMULA} + (1 | subject)", DATA, method="ml")
    for smaller, llf in ((serial, -204.0457502), (mixed, -200.695381)):  # nlme
        assert_allclose(brjax.compare(smaller, larger)[:2], [2 * (-193.0745564 - llf), 8], 1e-6)


def test_the_array_layer_takes_no_labels_for_times():
    with pytest.raises(ValueError, match="numbers or dates"):
        models.RepeatedMeasures("ar1", [0, 0, 1, 1], ["week 2", "week 10"] * 2)
