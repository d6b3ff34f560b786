"""The default interval has the model's small-sample form, checked against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import brjax
from brjax.datasets import load

X = np.linspace(-1, 1, 12)
LINE = pd.DataFrame({"x": X, "y": X + np.sin(7 * np.arange(12)), "g": np.arange(12) // 2})


def student(estimate, error, df):
    """A row of `to_frame`."""
    pvalue = 2 * stats.t.sf(abs(estimate / error), df)
    return [estimate, error, *stats.t.interval(0.95, df, estimate, error), pvalue]


def assert_every_table_has(fit, name, row):
    tables = [fit.to_frame().loc[[name]], fit.contrast(name), fit.derive(lambda p: p[name])]
    for table in tables:
        assert_allclose(table.iloc[0], row, 1e-6)
    assert_allclose(fit.conf_int().loc[name], row[2:4], 1e-6)
    assert_allclose([fit.pvalues[name], fit.test(name).pvalue], row[4], 1e-6)
    assert fit.test(name, value=row[2]).pvalue == pytest.approx(0.05, 1e-5)
    assert all(f"{value:.4f}" in fit.summary() for value in row[:4])
    assert fit.to_frame().attrs["kind"] == fit.pvalues.attrs["kind"] == fit.test(name).kind


@pytest.mark.parametrize("method", ["ml", "mean", "median"])
def test_a_normal_line_has_students_t(method):
    fit, exact = brjax.glm("y ~ x", LINE, method=method), stats.linregress(LINE.x, LINE.y)
    assert_every_table_has(fit, "x", slope := student(exact.slope, exact.stderr, 10))
    assert_allclose(fit.marginal_effects().iloc[0], slope, 1e-6)
    intercept = student(exact.intercept, exact.intercept_stderr, 10)
    assert_allclose(fit.predict({"x": [0]}, interval=0.95).iloc[0], intercept, 1e-6)
    assert "Student's t on 10 df" in fit.summary()


def test_walds_interval_and_the_standard_errors_stay_those_of_the_method():
    fit, exact = brjax.glm("y ~ x", LINE), stats.linregress(LINE.x, LINE.y)
    wald = student(exact.slope, exact.stderr * (10 / 12) ** 0.5, np.inf)
    assert fit.bse["x"] == pytest.approx(wald[1])
    assert_allclose(fit.contrast("x", kind="wald").iloc[0], wald)
    assert_allclose(fit.conf_int(kind="wald").loc["x"], wald[2:4])
    assert fit.test("dispersion").kind == "wald"
    variance = fit.auxiliary["dispersion"]
    logged = fit.derive(lambda p: jnp.log(p["dispersion"]))
    assert logged.upper.item() == pytest.approx(np.log(variance * (1 + 1.959964 / 6**0.5)))


def test_a_factor_has_the_analysis_of_variance_and_frequencies_count_as_rows():
    data = LINE.assign(level=list("abc") * 4, n=1 + np.arange(12) % 2)
    rows = data.loc[data.index.repeat(data.n)]
    test = brjax.glm("y ~ level", data, weights="n").test("level")
    exact = stats.f_oneway(*(part.y for _, part in rows.groupby("level")))
    assert (test.statistic, test.pvalue, test.df) == pytest.approx((*exact, 15))


def test_strata_of_two_give_the_paired_t_test():
    data = LINE.assign(second=np.arange(12) % 2)
    changes = np.diff(data.y)[::2]
    fit = brjax.glm("y ~ second", data, strata="g")
    assert_every_table_has(fit, "second", student(changes.mean(), stats.sem(changes), 5))


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "quasipoisson"])
def test_other_families_with_a_dispersion_take_pearsons(family):
    y = np.exp(LINE.y)
    fit = brjax.glm("y ~ 1", {"y": y}, family=family, link="log")
    assert_every_table_has(fit, "Intercept", student(np.log(y.mean()), stats.sem(y) / y.mean(), 11))


def test_a_model_without_a_small_sample_form_has_walds():
    counts = brjax.glm("g ~ x", LINE, family="poisson")
    for fit in (counts, brjax.glm("y ~ x", LINE, covariance="hc3")):
        assert_every_table_has(fit, "x", student(fit.params["x"], fit.bse["x"], np.inf))
        assert "Wald's z" in fit.summary()


def test_a_balanced_mixed_model_has_the_t_test_of_its_groups_means():
    data = LINE.assign(y=LINE.y + 2 * np.cos(LINE.g), arm=LINE.g % 2)
    exact = stats.linregress(np.arange(6) % 2, data.groupby("g").y.mean())
    fit = brjax.lmm("y ~ arm + (1 | g)", data)
    assert_every_table_has(fit, "arm", row := student(exact.slope, exact.stderr, 4))
    assert_allclose(fit.marginal_effects().iloc[0], row, 1e-6)
    assert "Satterthwaite" in fit.summary()
    median = brjax.lmm("y ~ arm + (1 | g)", data, method="median")
    assert_every_table_has(median, "arm", student(exact.slope, median.bse["arm"], 4))


def test_a_normal_glmm_has_the_linear_mixed_models_degrees_of_freedom():
    data = LINE.assign(y=LINE.y + 2 * np.cos(LINE.g), w=2 + X, n=1 + np.arange(12) % 2)
    options = {"weights": "n", "var_weights": "w", "method": "ml"}
    linear = brjax.lmm("I(y - w) ~ x + (1 | g)", data, **options)
    general = brjax.glmm("y ~ x + (1 | g)", data, offset="w", **options)
    # The two report different informations, the observed and the expected.
    row = student(linear.params["x"], general.bse["x"], linear.test("x").df)
    assert_every_table_has(general, "x", row)


def test_studies_of_one_size_have_the_t_test_of_their_effects():
    y = np.array([0.9, -0.4, 0.3])
    fit = brjax.meta("y ~ 1", {"y": y, "v": np.full(3, 0.05)}, variances="v")
    assert fit.auxiliary["tau2"] == pytest.approx(y.var(ddof=1) - 0.05)
    assert_every_table_has(fit, "Intercept", row := student(y.mean(), stats.sem(y), 2))
    assert_allclose(fit.predict(interval=0.95).iloc[0], row)
    assert "Knapp and Hartung" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*'tau2' is zero")
@pytest.mark.parametrize("spread", [0.01, 0])
def test_studies_that_agree_by_chance_get_no_shorter_interval_than_walds(spread):
    y = 0.3 + spread * np.array([1, -1, 0])
    fit = brjax.meta("y ~ 1", {"y": y, "v": np.full(3, 0.06)}, variances="v")
    assert_every_table_has(fit, "Intercept", student(0.3, 0.02**0.5, np.inf))
    plain = fit.conf_int(kind="knapp_hartung").iloc[0]
    assert_allclose(plain, 0.3 + stats.t.ppf([0.025, 0.975], 2) * stats.sem(y))


def test_the_forest_plots_diamond_is_the_default_interval():
    fit = brjax.meta("yi ~ 1", load("teacher_expectancy"), variances="vi")
    corners = fit.forest_plot().collections[-1].get_paths()[0].vertices[:, 0]
    assert_allclose([corners.min(), corners.max()], fit.conf_int().iloc[0])
