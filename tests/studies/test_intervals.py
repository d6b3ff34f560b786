"""A study's p-values, against closed forms and against single fits to the same data sets."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import brjax
from brjax import BrjaxWarning
from brjax.methods import External
from tests.common import EXPONENTIAL, NORMAL


def pvalues(study, method, parameter, kind):
    frame = study.to_frame().query("method == @method and parameter == @parameter")
    return frame[[f"{kind}_p_truth", f"{kind}_p_null"]].to_numpy()


def test_likelihood_ratios_and_scores_of_a_rate_and_its_inverse():
    study = brjax.study(
        EXPONENTIAL,
        2.0,
        n=6,
        methods=["ml"],
        replicates=400,
        seed=0,
        estimands={"mean": lambda rate: 1 / rate},
        intervals=["profile", "score"],
        null={"theta": 4.0, "mean": 0.25},
    )
    rate = study.estimates["ml"]["theta"].to_numpy()
    ratio = np.array([2.0, 4.0]) / rate[:, None]
    exact = {"profile": 12 * (ratio - 1 - np.log(ratio)), "score": 6 * (ratio - 1) ** 2}
    for kind, statistic in exact.items():
        p = stats.chi2.sf(statistic, 1)
        for name in ("theta", "mean"):
            np.testing.assert_allclose(pvalues(study, "ml", name, kind), p, atol=1e-6)
        table = study.table(0.1, interval=kind)
        np.testing.assert_allclose(table.coverage, np.mean(p[:, 0] > 0.1))
        np.testing.assert_allclose(table.rejection, np.mean(p[:, 1] < 0.1))
    np.testing.assert_allclose(study.standard_errors["ml"]["mean"], 1 / rate / 6**0.5, rtol=1e-6)
    assert study.table().truth.tolist() == [2.0, 0.5]
    with pytest.raises(ValueError, match="own `null`"):
        study.table(null=1.0, interval="score")
    with pytest.raises(ValueError, match="`intervals` decide"):
        study.table(interval="rstar")


def test_a_curved_estimand_and_the_modified_likelihoods_of_a_normal_sample():
    def run(**options):
        truth = {"mean": 1.0, "var": 2.0}
        return brjax.study(NORMAL, truth, n=8, replicates=20, seed=0, null=1.5, **options)

    samples = []
    run(methods=[External(lambda y, x: samples.append(y) or ([0, 1], None))])
    ratio = {"ratio": lambda p: p["mean"] / jnp.sqrt(p["var"])}
    study = run(methods=["ml"], estimands=ratio, intervals=["profile", "rstar"], interest="ratio")
    modified = run(methods=["ml"], intervals=["cox_reid"], interest="var")
    for k, y in enumerate(samples[:4]):
        init = {"mean": 1.0, "var": 2.0}
        own = brjax.Profile(NORMAL, y, init=init, interest=ratio["ratio"])
        for kind in ("profile", "rstar"):
            expected = [own.test(value, kind).pvalue for value in (0.5**0.5, 1.5)]
            np.testing.assert_allclose(pvalues(study, "ml", "ratio", kind)[k], expected, atol=1e-5)
    share = np.var(samples, 1, ddof=1)[:, None] / [2.0, 1.5]
    exact = stats.chi2.sf(7 * (share - 1 - np.log(share)), 1)
    np.testing.assert_allclose(pvalues(modified, "ml", "var", "cox_reid"), exact, atol=1e-6)


def _dental(y=None, method="reml"):
    data = brjax.datasets.load("dental").iloc[:41]
    data = data if y is None else data.assign(distance=y)
    return brjax.lmm("distance ~ age + (age | subject)", data, method=method)


def _meta(y=None, method="reml"):
    variances = np.linspace(0.05, 0.5, 7)
    y = np.array([0.1, 1.2, -0.6, 0.9, 2.0, -1.0, 0.4]) if y is None else y
    data = {"y": y, "age": np.arange(7.0), "v": variances}
    return brjax.meta("y ~ age", data, variances="v", method=method)


def _logistic(y=None, method="mean"):
    y = np.arange(30) % 3 == 0 if y is None else y
    data = {"y": y * 1.0, "age": np.linspace(-1, 1, 30)}
    return brjax.glm("y ~ age", data, family="binomial", method=method)


@pytest.mark.parametrize(
    ("fit", "method", "kind"),
    [
        (_dental, "reml", "kenward_roger"),
        (_dental, "reml", "satterthwaite"),
        (_dental, "ml", "satterthwaite"),
        (_dental, "ml", "profile"),
        (_meta, "reml", "knapp_hartung"),
        (_meta, "median", "profile"),
        (_meta, "mean", "profile"),
        (_logistic, "mean", "profile"),
        (_logistic, "median", "score"),
        (_logistic, "median", "profile"),
    ],
)
def test_pvalues_are_those_of_single_fits(fit, method, kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BrjaxWarning)
        samples, first = [], fit(method=method)
        ones = [1] * len(first._study_names())
        first.study(
            methods=[External(lambda y, x: samples.append(y) or (ones, None))], replicates=8
        )
        study = first.study(methods=[method], replicates=8, intervals=[kind], interest="age")
        test = "lr" if kind == "profile" else kind
        expected = [fit(y, method).test("age", kind=test).pvalue for y in samples]
    np.testing.assert_allclose(pvalues(study, method, "age", kind)[:, 1], expected, atol=2e-6)
    is_plain = (fit, method, kind) == (_logistic, "median", "profile")
    assert study.table(interval=kind).plain_likelihood.item() == is_plain
    assert any("no likelihood of its own" in str(w.message) for w in caught) == is_plain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": ["kenward_roger"]}, "This model's kinds"),
        ({"intervals": ["profile"], "interest": "rate"}, "`interest` names 'rate'"),
        ({"null": [1.0, 2.0]}, "`null`"),
        ({"estimands": {"theta": jnp.log}}, "name of a parameter"),
        ({"estimands": {"odd": lambda rate: jnp.log(rate - 3)}}, "'odd' is not finite"),
        ({"estimands": {"odd": np.log}}, "NumPy"),
    ],
)
def test_bad_tests_and_estimands_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        brjax.study(EXPONENTIAL, 2.0, n=6, methods=["ml"], replicates=5, seed=0, **options)


def test_no_test_is_made_of_a_null_value_that_is_impossible():
    estimands = {"log": jnp.log, "mean": lambda rate: 1 / rate}
    options = {"n": 10, "methods": ["ml"], "replicates": 50, "seed": 0, "intervals": ["profile"]}
    study = brjax.study(EXPONENTIAL, 2.0, estimands=estimands, **options)
    table = study.table(interval="profile").loc["ml"]
    assert table.rejection.isna().to_dict() == {"theta": True, "log": False, "mean": True}
    assert table.coverage.nunique() == 1
    assert not table.failed_tests.any()
