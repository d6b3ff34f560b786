import pickle

import numpy as np
import pandas as pd
import pytest

import brjax
from brjax import BrjaxWarning
from tests import common
from tests.common import ROOT

PEERS = common.PEERS["mixed"]
DENTAL = brjax.datasets.load("dental")
UNBALANCED = DENTAL[((DENTAL.index + 1) % 7 != 3) & ((DENTAL.index + 1) % 11 != 0)]
TEACHERS = brjax.datasets.load("teacher_expectancy")


@pytest.mark.filterwarnings("ignore:The estimate is on the boundary")
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_small_sample_tests_and_effects_match_lmertest_and_pbkrtest(method):
    result = brjax.lmm("distance ~ age * female + (age | subject)", UNBALANCED, method=method)
    peer = PEERS[method]
    tests = [result.test(name, "satterthwaite") for name in result.params.index]
    np.testing.assert_allclose([test.df for test in tests], peer["df"], rtol=1e-4)
    np.testing.assert_allclose([test.pvalue for test in tests], peer["p"], rtol=2e-3)
    joint = result.test(["female", "age:female"], "satterthwaite")
    assert [joint.statistic, joint.df] == pytest.approx([peer["F"], peer["Fdf"]], rel=1e-4)
    joint = result.test(["female", "age:female"], "kenward_roger")
    assert [joint.statistic, joint.df, joint.pvalue] == pytest.approx(PEERS["reml"]["kr"], rel=1e-4)
    np.testing.assert_allclose(
        result.random_effects["subject"].loc["M05"], peer["effects"], rtol=1e-4
    )
    end = result.conf_int(kind="kenward_roger").loc["age", 1]
    assert result.test("age", "kenward_roger", value=end).pvalue == pytest.approx(0.05)


def test_profile_intervals_match_lme4():
    fit = brjax.lmm("distance ~ age + (1 | subject)", UNBALANCED, method="ml")
    intervals = fit.conf_int(kind="profile")
    peer = np.array(PEERS["reml"]["profile"])
    np.testing.assert_allclose(intervals, [*peer[2:], *peer[:2] ** 2], rtol=1e-4)


def test_likelihood_ratios_are_differences_of_fits():
    full = brjax.lmm("distance ~ age + female + (age | subject)", DENTAL, method="ml")
    for name, formula in {
        "female": "distance ~ age + (age | subject)",
        "subject:cov(Intercept,age)": "distance ~ age + female + (age || subject)",
    }.items():
        reduced = brjax.lmm(formula, DENTAL, method="ml")
        assert full.test(name, "lr").statistic == pytest.approx(
            2 * (full.llf - reduced.llf), rel=1e-6
        )


def test_the_ways_of_writing_a_model_agree():
    bars = brjax.lmm("distance ~ age + (age || subject)", UNBALANCED, method="reml")
    np.testing.assert_allclose(bars.auxiliary, PEERS["uncorrelated"], rtol=1e-4)
    shuffled = UNBALANCED.sample(frac=1, random_state=0).rename(columns={"subject": "a + b"})
    apart = brjax.lmm(
        "distance ~ (1 | `a + b`) + age + (0 + age | `a + b`)", shuffled, method="reml"
    )
    np.testing.assert_allclose(apart.auxiliary, bars.auxiliary, rtol=1e-6)
    pastes = brjax.datasets.load("pastes")
    nested = brjax.lmm("strength ~ (1 | batch/cask)", pastes)
    assert list(nested.auxiliary.index) == [
        "batch:var(Intercept)",
        "batch:cask:var(Intercept)",
        "residual",
    ]
    pd.testing.assert_series_equal(nested.predict(pastes), nested.predict())


def test_units_and_origins_do_not_matter():
    formula = "distance ~ age + (age | subject)"
    plain = brjax.lmm(formula, DENTAL, method="reml")
    moved = DENTAL.assign(age=1.7e9 + 3e7 * DENTAL.age, distance=1e9 + 1e3 * DENTAL.distance)
    np.testing.assert_allclose(
        (brjax.lmm(formula, moved, method="reml").predict() - 1e9) / 1e3, plain.predict(), rtol=1e-7
    )


def test_predictions_for_known_and_new_groups():
    result = brjax.lmm("distance ~ age + (1 | subject)", DENTAL)
    new = pd.DataFrame({"age": [9, 9], "subject": ["M01", "nobody"]})
    population = result.predict(new[["age"]], random=False)
    with pytest.warns(BrjaxWarning, match="'nobody' of 'subject' are new"):
        own = result.predict(new)
    between, residual = result.auxiliary
    gap = (DENTAL.distance - result.predict(random=False))[DENTAL.subject == "M01"].mean()
    np.testing.assert_allclose(own - population, [gap * between / (between + residual / 4), 0])


def test_a_boundary_is_an_estimate_that_says_so():
    with pytest.warns(BrjaxWarning, match="'Intercept' over 'batch' is zero"):
        result = brjax.lmm("y ~ (1 | batch)", brjax.datasets.load("dyestuff2"))
    assert result.converged
    assert result.auxiliary["batch:var(Intercept)"] == 0
    assert "boundary" in result.summary()
    lower, upper = result.conf_int(kind="profile").loc["batch:var(Intercept)"]
    assert lower == 0
    assert result.test("batch:var(Intercept)", "lr", value=upper).pvalue == pytest.approx(0.05)
    table = result.study(replicates=200).table()
    assert (table.failed == 0).all()
    assert (table.boundary > 100).all()
    with pytest.warns(BrjaxWarning, match="perfectly correlated"):
        brjax.lmm("distance ~ age * female + (age | subject)", UNBALANCED)
    with pytest.warns(BrjaxWarning, match="'tau2' is zero"):
        assert brjax.meta("yi ~ weeks", TEACHERS, variances="vi").auxiliary["tau2"] == 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("distance ~ age + (1 | site)", "'site' has only one level"),
        ("distance ~ age + (1 | subject:age)", "a level for every row"),
        ("distance ~ subject + (1 | subject)", "cannot identify"),
        ("distance ~ age + (1 | subject) + (1 | subject:female)", "cannot identify"),
        ("distance ~ age + (C(age) | subject)", "cannot identify"),
        ("distance ~ age + (1 | subject) + (age | subject)", "twice"),
        ("distance ~ age + (1 | subjct)", "Did you mean 'subject'"),
        ("distance ~ age", "no random-effects term"),
    ],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        brjax.lmm(formula, DENTAL.assign(site=1))


def test_meta_regression_matches_metafor():
    result, peer = brjax.meta("yi ~ tester", TEACHERS, variances="vi", method="reml"), PEERS["meta"]
    tests = [result.test(name, "knapp_hartung") for name in result.params.index]
    found = {
        "se": [test.se for test in tests],
        "p": [test.pvalue for test in tests],
        "F": tests[1].statistic,
        "lower": result.conf_int(kind="knapp_hartung")[0],
        "Qp": result.heterogeneity["pvalue"],
        "prediction": result.prediction_interval(kind="wald").iloc[0],
        **result.heterogeneity[["Q", "I2"]],
    }
    for name, value in found.items():
        np.testing.assert_allclose(value, peer[name], rtol=1e-5, err_msg=name)
    widths = [np.ptp(result.prediction_interval(kind=kind).iloc[0]) for kind in ("t", "wald")]
    assert widths[0] / widths[1] == pytest.approx(2.119905 / 1.959964)


def test_the_median_penalty_peaks_at_the_median_estimate():
    result = brjax.meta("yi ~ 1", TEACHERS, variances="vi", method="median")
    assert result.test("tau2", "lr", value=result.auxiliary["tau2"]).statistic == pytest.approx(
        0, abs=1e-10
    )


@pytest.mark.parametrize("formula", ["yi ~ 1", "yi ~ tester"])
def test_the_forest_plot_keeps_labels_as_text(formula):
    labels = [rf"$\study{i}$" for i in range(19)]
    ax = brjax.meta(formula, TEACHERS, variances="vi", method="dl").forest_plot(labels)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_yticklabels()][:19] == labels


def test_meta_refuses_bad_variances_and_too_few_studies():
    with pytest.raises(ValueError, match=r"'vi' is out of range.*positive"):
        brjax.meta("yi ~ 1", TEACHERS.assign(vi=TEACHERS.vi.shift(fill_value=0)), variances="vi")
    with pytest.raises(ValueError, match="too few"):
        brjax.meta("yi ~ weeks", TEACHERS[:2], variances="vi")


def saved_results():
    """What `values/mixed-1.pickle` holds."""
    return [
        brjax.lmm(
            "distance ~ age + (1 | subject)", DENTAL, method="mean", parameterisation="cholesky"
        ),
        brjax.meta("yi ~ tester", TEACHERS, variances=TEACHERS.vi, method="reml"),
    ]


def test_results_survive_pickling_now_and_from_format_1():
    stored = pickle.loads((ROOT / "tests/values/mixed-1.pickle").read_bytes())
    for result, old in zip(saved_results(), stored, strict=True):
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
        pd.testing.assert_series_equal(old.predict(), result.predict())
        pd.testing.assert_series_equal(old.auxiliary, result.auxiliary)
