import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import brjax
from brjax import BrjaxWarning, FitError
from brjax.methods import IterativeBootstrap, Mean
from tests.common import ROOT, firth_logit_step

ENDOMETRIAL = brjax.datasets.load("endometrial")
SHIPS = brjax.datasets.load("ships")
CLOTTING = brjax.datasets.load("clotting")


def endometrial(method, formula="HG ~ NV + PI + EH", data=ENDOMETRIAL):
    return brjax.glm(formula, data, family="binomial", method=method)


def ships(formula="incidents ~ type + year + period", **options):
    return brjax.glm(formula, SHIPS, family="poisson", offset="log_service", **options)


def test_separation_under_ml_is_named_and_the_finite_estimates_are_the_published_ones():
    with pytest.warns(BrjaxWarning, match=r"separation.*\+inf for 'NV'.*method='mean'"):
        result = endometrial("ml")
    assert not result.converged
    np.testing.assert_allclose(result.params, [4.305, np.inf, -0.042, -2.903], atol=6e-4)
    np.testing.assert_allclose(result.bse, [1.637, np.inf, 0.044, 0.846], atol=6e-4)
    assert "separation" in result.summary()
    assert (result.predict()[ENDOMETRIAL.NV == 1] == 1).all()
    rest = endometrial("ml", "HG ~ PI + EH", ENDOMETRIAL[ENDOMETRIAL.NV == 0])
    intervals = result.conf_int(kind="profile")
    np.testing.assert_allclose(intervals.drop("NV"), rest.conf_int(kind="profile"), rtol=1e-6)
    # Agresti (2015), section 5.7.1.
    np.testing.assert_allclose(intervals.loc["NV"], [1.28, np.inf], atol=0.005)
    assert result.test("NV", "lr").statistic == pytest.approx(9.36, abs=0.005)
    with pytest.raises(FitError, match="kind='lr'"):
        result.test("NV")


@pytest.mark.parametrize("method", ["correction", "erbm", "bootstrap"])
def test_methods_built_on_ml_refuse_separated_data(method):
    with pytest.raises(FitError, match=r"separation.*'NV'"):
        endometrial(method)


def test_a_group_without_counts_is_separation_too():
    with pytest.warns(BrjaxWarning, match=r"-inf for 'g\[T.b\]'"):
        result = brjax.glm("y ~ g", {"y": [2, 4, 0, 0], "g": list("aabb")}, family="poisson")
    np.testing.assert_allclose(result.predict(), [3, 3, 0, 0])
    assert result.llf == pytest.approx(stats.poisson.logpmf([2, 4], 3).sum())


def awkward_frames():
    rng = np.random.default_rng(1)
    x = rng.normal(size=3030)
    levels = [f"level{i}" for i in rng.integers(0, 60, 150)]
    return {
        "complete": ("y ~ x", {"y": x[:40] > 0, "x": x[:40]}),
        "constant": ("y ~ x", {"y": np.zeros(40), "x": x[:40]}),
        "sparse": ("y ~ g + x", {"y": rng.random(150) < 0.2, "g": levels, "x": x[:150]}),
        "rare": ("y ~ x + z", {"y": x > np.sort(x)[-31], "x": x, "z": rng.random(3030) < 0.003}),
        "no intercept": ("y ~ 0 + x", {"y": x[:10] > 0, "x": x[:10]}),
    }


@pytest.mark.parametrize("name", awkward_frames())
def test_reduction_is_finite_where_ml_is_not(name):
    formula, data = awkward_frames()[name]
    mean = endometrial("mean", formula, data)
    assert firth_logit_step(mean.params.to_numpy(), mean.y, mean.x) < 1e-6
    assert np.isfinite(endometrial("median", formula, data).bse).all()
    with pytest.warns(BrjaxWarning, match="separation"):
        assert not np.isfinite(endometrial("ml", formula, data).params).all()


def test_the_three_tests_of_a_term_match_their_formulas():
    full, reduced = ships(), ships("incidents ~ year + period")
    names = [name for name in full.params.index if name.startswith("type")]
    ratio = full.test("type", "lr")
    assert ratio.statistic == pytest.approx(2 * (full.llf - reduced.llf))
    assert (ratio.df, ratio.pvalue) == pytest.approx((4, stats.chi2.sf(ratio.statistic, 4)))
    x, mean = full.x["design"], reduced.predict().to_numpy()
    score = x.T @ (full.y - mean)
    statistic = score @ np.linalg.solve(x.T @ (x * mean[:, None]), score)
    assert full.test(names, "score").statistic == pytest.approx(statistic)
    gap, cov = full.params[names] - 0.1, full.cov_params().loc[names, names]
    assert full.test(names, value=0.1).statistic == pytest.approx(gap @ np.linalg.solve(cov, gap))
    assert full.test(names[0]).pvalue == pytest.approx(full.pvalues[names[0]])
    with pytest.raises(ValueError, match="Did you mean 'type'"):
        full.test("tipe")


def test_the_adjusted_score_test_of_a_proportion():
    result = brjax.glm("y ~ 1", {"y": [1] * 9 + [0]}, family="binomial", method="mean")
    p = 1 / (1 + np.exp(-1))
    statistic = (9.5 - 11 * p) ** 2 / (10 * p * (1 - p))
    assert result.test("Intercept", "score", value=1).statistic == pytest.approx(statistic)


def test_gaussian_profile_intervals_match_their_closed_forms():
    result, n = brjax.glm("np.log(time) ~ log_conc + lot", CLOTTING), 18
    intervals, critical = result.conf_int(0.1, "profile"), stats.chi2.ppf(0.9, 1)
    margin = result.bse * np.sqrt(n * np.expm1(critical / n))
    np.testing.assert_allclose(intervals[1][:3], result.params + margin)
    ratio = result.auxiliary["dispersion"] / intervals.loc["dispersion"]
    np.testing.assert_allclose(n * (ratio - 1 - np.log(ratio)), critical)
    assert ratio[0] > 1 > ratio[1]


def test_a_restriction_far_from_the_estimate_finds_valid_means():
    result = brjax.glm("time ~ log_conc", CLOTTING, family="gamma")

    def loss(theta):
        mean, shape = 1 / (theta[0] + 0.1 * CLOTTING.log_conc), np.exp(theta[1])
        return -stats.gamma.logpdf(CLOTTING.time, shape, scale=mean / shape).sum()

    best = optimize.minimize(loss, [-0.1, 0], method="Nelder-Mead", tol=1e-10).fun
    assert result.test("log_conc", "lr", value=0.1).statistic == pytest.approx(
        2 * (result.llf + best)
    )


def test_a_method_without_a_penalty_says_that_it_uses_the_plain_likelihood():
    with pytest.warns(BrjaxWarning, match="plain likelihood"):
        statistic = ships(method="median").test("period", "lr").statistic
    assert statistic == pytest.approx(ships().test("period", "lr").statistic)


def test_the_sandwich_is_whites_and_can_be_the_default():
    result = ships(covariance="sandwich")
    x, mean = result.x["design"], result.predict().to_numpy()
    bread = np.linalg.inv(x.T @ (x * mean[:, None]))
    expected = bread @ x.T @ (x * ((result.y - mean) ** 2)[:, None]) @ bread
    np.testing.assert_allclose(result.bse, np.diag(expected) ** 0.5, rtol=1e-7)
    np.testing.assert_allclose(result.cov_params("model"), bread, rtol=1e-6, atol=1e-12)


def test_predictions_use_the_offset_and_keep_the_index():
    result = ships()
    assert result.predict().sum() == pytest.approx(SHIPS.incidents.sum())
    new = SHIPS.assign(log_service=SHIPS.log_service + 1).iloc[[9, 2]]
    expected = np.log(result.predict()[[9, 2]]) + 1
    pd.testing.assert_series_equal(result.predict(new, which="linear"), expected)
    with pytest.raises(ValueError, match="'log_service'"):
        result.predict(new.drop(columns="log_service"))


def test_the_array_layer_reproduces_the_result():
    result = ships(method="mean")
    again = brjax.fit(result.model, result.y, result.x, method="mean")
    np.testing.assert_allclose(again.params["beta"], result.params, atol=1e-8)


def test_a_few_more_rows_do_not_recompile(caplog):
    for rows in (30, 128, 1024):
        data = ENDOMETRIAL.sample(rows + 9, replace=True, random_state=0)
        endometrial("mean", "HG ~ EH", data[:rows])
        with jax.log_compiles():
            endometrial("mean", "HG ~ EH", data)
        assert not caplog.records
    with jax.log_compiles():
        endometrial("mean", "HG ~ 0 + EH + PI + NV + EH:PI + I(PI**2) + I(EH**2) + I(EH**3)")
    assert caplog.records


def test_labels_stay_text_in_html_and_plots():
    labels = ["a", "<script>alert(1)</script>", r"$\notacommand$ {x}"]
    result = brjax.glm(
        "y ~ g", {"y": [1.0, 2, 4, 3, 5, 9], "g": pd.Categorical(labels * 2, labels)}
    )
    html = result.summary().as_html()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    ax = result.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_yticklabels()] == list(result.params.index)


def saved_results():
    """What `values/results-1.pickle` holds."""
    data = ENDOMETRIAL.assign(band=np.where(ENDOMETRIAL.PI > 15, "high", "low"))
    data.index = pd.MultiIndex.from_product([["a"], range(79)], names=["site", "patient"])
    with pytest.warns(BrjaxWarning):
        separated = endometrial("ml")
    return [
        endometrial("mean", "HG ~ NV + center(EH) + band", data),
        ships(method=IterativeBootstrap(20, Mean()), seed=3),
        brjax.glm("time ~ log_conc + lot", CLOTTING, family="gamma", covariance="sandwich"),
        separated,
    ]


def test_results_survive_pickling_now_and_from_format_1():
    results = saved_results()
    stored = pickle.loads((ROOT / "tests/values/results-1.pickle").read_bytes())
    for result, old in zip(results, stored, strict=True):
        again = pickle.loads(pickle.dumps(result))
        assert again.summary() == result.summary()
        pd.testing.assert_series_equal(again.predict(), result.predict())
        assert old._method == result._method
        pd.testing.assert_series_equal(old.predict(), result.predict(), rtol=0.02)
        pd.testing.assert_frame_equal(old.cov_params(), result.cov_params(), rtol=0.02)
    pd.testing.assert_frame_equal(
        stored[0].conf_int(kind="profile"), results[0].conf_int(kind="profile")
    )


def test_a_result_runs_a_study_at_its_estimates():
    result = brjax.glm("np.log(time) ~ log_conc + lot", CLOTTING, method="mean")
    table = result.study(replicates=2000, seed=1).table().xs("dispersion", level="parameter")
    expected = np.array([-3 / 18, 0]) * result.auxiliary["dispersion"]
    assert list(table.index) == ["ml", "mean"]
    assert (abs(table.bias - expected) < 3 * table.bias_mcse).all()


def test_every_data_set_loads_with_its_credit():
    for name in brjax.datasets.names():
        frame = brjax.datasets.load(name)
        assert len(frame) > 15
        assert "(" in frame.attrs["source"]
