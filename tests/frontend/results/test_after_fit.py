"""What follows a fit, against R and statsmodels (`after_fit.json`) and closed forms."""

import json
import pickle
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import brjax
from brjax.datasets import load

PEER = json.loads(Path(__file__).with_name("after_fit.json").read_text())
COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


@cache
def carrots(family="binomial", formula="success ~ logdose + block"):
    return brjax.glm(formula, load("carrots"), family=family, link="probit", trials="total")


def ships(data=None, formula="incidents ~ year + period", **options):
    data = load("ships") if data is None else data
    return brjax.glm(formula, data, family="poisson", offset="log_service", **options)


def endometrial(formula="HG ~ NV + PI + EH", method="mean"):
    return brjax.glm(formula, load("endometrial"), family="binomial", method=method)


def test_criteria_residuals_and_predictions_agree_with_r():
    fit, peer = carrots(), PEER["carrots"]
    for name in ("aic", "bic", "deviance", "df_resid"):
        assert getattr(fit, name) == pytest.approx(peer[name])
    for kind in ("response", "pearson"):
        assert_allclose(fit.residuals(kind)[:3], peer[kind], 1e-6)
    assert_allclose(fit.residuals("deviance")[:3], peer["deviance_residuals"], 1e-6)
    table = fit.predict(load("carrots")[:3], interval=0.9)
    assert list(table) == COLUMNS
    assert_allclose(table.estimate, fit.fittedvalues[:3])
    assert_allclose(table[["se", "lower"]].T, [peer["se"], peer["lower"]], 1e-6)
    with pytest.raises(ValueError, match="level between 0 and 1"):
        fit.predict(interval=95)


def test_terms_are_dropped_in_turn():
    table = carrots().anova()
    assert table.df.to_dict() == {"logdose": 1, "block": 2}
    assert_allclose(table.statistic, PEER["carrots"]["lr"], 1e-6)


def test_a_quasi_family_scales_errors_tests_and_profiles():
    fit, peer = pickle.loads(pickle.dumps(carrots("quasibinomial"))), PEER["carrots"]
    assert fit.auxiliary["dispersion"] == pytest.approx(peer["dispersion"])
    assert_allclose(fit.bse[["Intercept", "logdose"]], peer["quasi_se"][:2], 1e-6)
    assert_allclose(fit.anova().statistic, peer["quasi_lr"], 1e-6)
    assert_allclose(fit.conf_int(kind="profile").loc["logdose"], peer["quasi_profile"], 1e-4)
    smaller = carrots("quasibinomial", "success ~ logdose")
    assert brjax.compare(smaller, fit).statistic == pytest.approx(peer["quasi_lr"][1])
    assert "Deviance" in fit.summary()
    for refused in (lambda: fit.aic, fit.simulate, lambda: fit.conf_int(kind="bootstrap")):
        with pytest.raises(ValueError, match="no distribution"):
            refused()


def test_a_quasi_response_need_not_be_whole():
    y = np.array([0.5, 1.25, 0, 4.5])
    fit = brjax.glm("y ~ 1", {"y": y}, family="quasipoisson")
    assert fit.predict()[0] == pytest.approx(y.mean())
    assert fit.auxiliary["dispersion"] == pytest.approx(y.var(ddof=1) / y.mean())


def test_robust_covariances_agree_with_r():
    fit = ships(covariance="cluster", groups="type")
    order = np.argsort(np.argsort(fit.params))
    pick = np.argsort(PEER["ships"]["params"])[order]
    assert_allclose(fit.bse, np.take(PEER["ships"]["cluster"], pick), 1e-6)
    assert_allclose(
        np.diag(fit.cov_params("hc3")) ** 0.5, np.take(PEER["ships"]["hc3"], pick), 1e-6
    )
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)
    assert fit.cov_type == "cluster"
    with pytest.raises(ValueError, match="go together"):
        ships(covariance="cluster")
    with pytest.raises(ValueError, match="dependent"):
        brjax.cox("time ~ ps", load("veteran_lung"), event="status").cov_params("hc3")


def test_robust_covariances_count_weights_as_rows_and_drop_missing_labels():
    data = load("ships").assign(count=lambda d: 1 + d.index % 2)
    data.loc[3, "type"] = None
    repeated = data.dropna().loc[lambda d: d.index.repeat(d["count"])]
    with pytest.warns(brjax.BrjaxWarning, match="'type': 1"):
        weighted = ships(data, weights="count", covariance="cluster", groups="type")
    plain = ships(repeated, covariance="cluster", groups="type")
    for kind in ("cluster", "hc3"):
        assert_allclose(weighted.cov_params(kind), plain.cov_params(kind), 1e-7)
    alone = ships(data.assign(period=data.period.where(data.index != 5, "once")), covariance="hc3")
    with pytest.raises(brjax.FitError, match="rows 5 have a leverage of 1"):
        alone.summary()


def test_other_families_agree_with_r():
    fit = brjax.glm(
        "time ~ log_conc + lot", load("clotting"), family="gamma", link="log", covariance="hc3"
    )
    assert fit.deviance == pytest.approx(PEER["clotting"]["deviance"])
    assert_allclose(fit.residuals("pearson")[:3], PEER["clotting"]["pearson"], 1e-6)
    assert_allclose(fit.bse, PEER["clotting"]["hc3"], 1e-6)

    formula, data, peer = "colonies ~ dose + log_dose", load("salmonella"), PEER["salmonella"]
    fit = brjax.negbin(formula, data)
    assert fit.aic == pytest.approx(peer["aic"])
    for kind in ("pearson", "deviance"):
        assert_allclose(fit.residuals(kind)[:3], peer[kind], 1e-6)
    with pytest.warns(brjax.BrjaxWarning, match="'dispersion' on the boundary"):
        found = brjax.compare(brjax.glm(formula, data, family="poisson"), fit)
    assert found.statistic == pytest.approx(peer["against_poisson"])

    data, peer = load("veteran_lung"), PEER["weibull"]
    table = brjax.aft("time ~ ps + trt", data, event="status").predict(interval=0.95)[:3]
    assert_allclose(table[["estimate", "se"]].T, [peer["median"], peer["se"]], 1e-6)
    fit = brjax.aft(
        "time ~ ps + trt", data, event="status", covariance="cluster", groups="celltype"
    )
    assert_allclose(fit.bse / np.sqrt(4 / 3 * 136 / 134), peer["cluster_unscaled"], 1e-6)


def test_marginal_effects_agree_with_statsmodels_and_pass_through_every_term():
    data = load("mroz")
    table = brjax.glm("lfp ~ educ + age + city", data, family="binomial").marginal_effects()
    assert list(table.index) == ["educ", "age", "city"]
    assert_allclose(
        table[["estimate", "se"]].T, [PEER["mroz"]["effects"], PEER["mroz"]["se"]], 1e-6
    )

    fit = brjax.glm("lfp ~ age + I(age**2) + np.log(faminc)", data, family="binomial")
    (_, linear, square, log), density = fit.params, fit.predict() * (1 - fit.predict())
    slopes = [linear + 2 * square * data.age, log / data.faminc]
    assert_allclose(fit.marginal_effects().estimate, np.mean(slopes * density.values, 1), 1e-6)
    with pytest.raises(ValueError, match="not smooth in 'age'"):
        brjax.glm(
            "lfp ~ age + I(age * (age > 40)) + educ", data, family="binomial"
        ).marginal_effects()


def test_a_contrast_is_read_and_never_run():
    fit = carrots()
    b, cov = fit.params, fit.cov_params()
    weights = pd.Series({"logdose": 2, "block[T.B2]": -0.5, "block[T.B3]": -0.5})
    (row,) = fit.contrast("2*logdose - (block[T.B2] + `block[T.B3]`)/2 = 1e-1").values
    se = np.sqrt(weights @ cov.loc[weights.index, weights.index] @ weights)
    assert row[:2] == pytest.approx([weights @ b[weights.index] - 0.1, se])
    assert row[4] == pytest.approx(2 * stats.norm.sf(abs(row[0]) / se))
    for text, message in [
        ("__import__('os').getcwd()", "__import__"),
        ("logdose2", "logdose2"),
        ("logdose * logdose", "use `derive`"),
        ("logdose / 0", "Cannot read"),
        ("logdose) + (logdose", "Cannot read"),
        ("logdose - logdose", "no parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.contrast(text)


@pytest.mark.parametrize("method", ["ml", "mean", "median"])
def test_a_corrected_function_has_its_closed_form(method):
    """The sample mean is unbiased, whichever estimator of its logarithm it comes from."""
    y = np.array([3.0, 5, 2, 7, 4, 6])
    fit = brjax.glm("y ~ 1", {"y": y}, family="poisson", method=method)
    table = fit.derive(lambda p: {"mean": jnp.exp(p["Intercept"]), "log": p["Intercept"]}, True)
    mean, added = np.exp(fit.params.iloc[0]), {"ml": 0, "mean": 1 / 2, "median": 1 / 6}[method]
    assert mean == pytest.approx(y.mean() + added / 6)
    assert table.estimate["mean"] == pytest.approx(y.mean())
    assert table.estimate["log"] == pytest.approx(np.log(mean) + (0.5 - added) / (6 * mean))
    assert list(table.index) == ["mean", "log"]


def test_mistakes_in_derive_are_named():
    with pytest.raises(ValueError, match="logdoze"):
        carrots().derive(lambda p: p["logdoze"])
    with pytest.warns(brjax.BrjaxWarning, match="half a standard error.*correct='median'"):
        endometrial().derive(lambda p: jnp.exp(p["NV"]), correct=True)


def test_nested_fits_are_compared_under_the_larger_penalty():
    found = brjax.compare(endometrial("HG ~ EH"), endometrial())
    assert found.statistic == pytest.approx(PEER["endometrial"]["joint"], rel=1e-5)
    assert found.df == 2
    recoded = brjax.compare(
        endometrial("HG ~ EH"), endometrial("HG ~ NV + I(PI + EH) + I(PI - EH)")
    )
    assert recoded.statistic == pytest.approx(found.statistic)
    with pytest.raises(ValueError, match="not nested"):
        brjax.compare(endometrial("HG ~ EH"), endometrial("HG ~ NV + PI + I(PI**2)"))
    with pytest.raises(ValueError, match="share a method"):
        brjax.compare(endometrial("HG ~ EH", "ml"), endometrial())
    data = load("ships")
    with pytest.raises(ValueError, match="different rows"):
        brjax.compare(ships(data[1:], "incidents ~ year"), ships(data[:-1]))


def test_after_separation_what_is_finite_is_still_given():
    with pytest.warns(brjax.BrjaxWarning, match="separation"):
        fit = endometrial(method="ml")
    assert fit.deviance == pytest.approx(-2 * fit.llf)
    assert fit.contrast("PI").se.iloc[0] == pytest.approx(fit.bse["PI"])
    assert fit.derive(lambda p: 2 * p["PI"]).se.iloc[0] == pytest.approx(2 * fit.bse["PI"])
    for refused in (fit.marginal_effects, fit.simulate, lambda: fit.contrast("NV - PI")):
        with pytest.raises(brjax.FitError, match="finite estimates"):
            refused()


def test_simulations_have_the_fitted_moments_and_residuals_their_ranks():
    fit, data = carrots(), load("carrots")
    draws, p = fit.simulate(4000, seed=3), fit.predict()
    z = (draws.mean(axis=1) - data.total * p) / np.sqrt(data.total * p * (1 - p) / 4000)
    assert abs(z).max() < 4
    assert draws.iloc[:, :2].equals(fit.simulate(2, seed=3))
    shares = stats.norm.cdf(fit.residuals("quantile", replicates=4000))
    below, upto = (stats.binom.cdf(data.success - k, data.total, p) for k in (1, 0))
    assert np.all((shares > below - 0.03) & (shares < upto + 0.03))
    left, _ = fit.plot_diagnostics(replicates=4000)
    assert_allclose(left.lines[1].get_ydata(), np.sort(stats.norm.ppf(shares)))
    with pytest.raises(ValueError, match="limit"):
        fit.simulate(10**8)


def test_the_bootstrap_recovers_exact_normal_theory(rng):
    data = pd.DataFrame({"x": rng.normal(size=8)}).assign(y=lambda d: d.x + rng.normal(size=8))
    fit, exact = brjax.glm("y ~ x", data), stats.linregress(data.x, data.y)
    pvalue = fit.test("x", "bootstrap", value=exact.slope + exact.stderr, replicates=4000).pvalue
    assert pvalue == pytest.approx(2 * stats.t.sf(1, 6), abs=0.025)
    ends = fit.conf_int(0.2, "bootstrap", replicates=4000)
    expected = stats.t.interval(0.8, 6, exact.slope, exact.stderr)
    assert_allclose(ends.loc["x"], expected, atol=0.08 * exact.stderr)
    expected = 8 * fit.auxiliary["dispersion"] / stats.chi2.ppf([0.9, 0.1], 6)
    assert_allclose(ends.loc["dispersion"], expected, 0.07)


def test_failed_bootstrap_replicates_are_counted():
    fit = brjax.glm("y ~ 1", {"y": [1, 0], "n": [2, 18]}, family="binomial", weights="n")
    zeros = 1000 * 0.9**20
    with pytest.warns(brjax.BrjaxWarning, match="of 1000 simulated .* DIVERGED") as caught:
        ends = fit.conf_int(kind="bootstrap")
    assert int(str(caught[0].message).split()[0]) == pytest.approx(zeros, abs=35)
    # No estimate lies below that of one success, so the statistic has no lower tail.
    assert_allclose(ends, fit.conf_int(kind="profile"))


def test_labels_stay_text_in_latex():
    data = load("carrots").replace({"block": {"B2": r"B\input{x} 5% & $_"}})
    fit = brjax.glm("success ~ logdose + block", data, family="binomial", trials="total")
    escaped = r"B\textbackslash{}input\{x\} 5\% \& \$\_"
    for text in (fit.summary().as_latex(), brjax.to_latex(fit.to_frame())):
        assert escaped in text
        assert r"\input" not in text
    assert rf"logdose & $-${-fit.params['logdose']:.3f} &" in text
    assert r"$<$0.001 \\" in text


def test_a_mixed_model_agrees_with_r_and_with_hendersons_equations():
    data, peer = load("dental"), PEER["dental"]
    fit = brjax.lmm("distance ~ age + female + (1 | subject)", data, method="ml")
    assert [fit.aic, fit.bic] == pytest.approx([peer["aic"], peer["bic"]])
    assert_allclose(fit.residuals()[:3], peer["response"], 1e-5)
    between, residual = fit.auxiliary
    both = np.column_stack([fit.x, pd.get_dummies(data.subject)]).astype(float)
    cov = np.linalg.inv(both.T @ both / residual + np.diag([0] * 3 + [1 / between] * 27))
    assert_allclose(fit.predict(interval=0.95).se ** 2, np.sum(both @ cov * both, 1))
    with pytest.warns(brjax.BrjaxWarning, match="new"):
        new = fit.predict(data[:1].assign(subject="other"), interval=0.95)
    fixed = fit.predict(data[:1], random=False, interval=0.95)
    assert new.se[0] ** 2 == pytest.approx(fixed.se[0] ** 2 + between)
    assert_allclose(fit.marginal_effects()[COLUMNS], fit.to_frame()[1:], 1e-7)

    table = brjax.lmm("distance ~ age * female + (1 | subject)", data).anova("between_within")
    assert list(table.df_denominator) == peer["df"]


def test_a_glmm_has_between_within_tests_and_population_effects():
    data = load("multicenter_trial")
    fit = brjax.glmm("favourable ~ drug + (1 | clinic)", data, family="binomial", trials="total")
    test = fit.test("drug", "between_within")
    assert (test.df, test.pvalue) == pytest.approx((7, 2 * stats.t.sf(fit.tvalues["drug"], 7)))
    (intercept, drug), effects = fit.params, stats.norm(0, np.sqrt(fit.auxiliary.iloc[0]))
    difference = effects.expect(lambda b: expit(intercept + drug + b) - expit(intercept + b))
    assert fit.marginal_effects().estimate["drug"] == pytest.approx(difference)


EVERY_MODEL = {
    "negbin": lambda f: brjax.negbin(f"colonies ~ {f}", load("salmonella").eval("x = log_dose")),
    "betareg": lambda f: brjax.betareg(
        f"share ~ {f}", load("gasoline").eval("x = temp"), precision="~ 1"
    ),
    "multinom": lambda f: brjax.multinom(
        f"celltype ~ {f}", load("veteran_lung").eval("x = ps / 10")
    ),
    "ordinal": lambda f: brjax.ordinal(f"youngkids ~ {f} + age", load("mroz").eval("x = educ")),
    "aft": lambda f: brjax.aft(f"time ~ {f}", load("veteran_lung").eval("x = ps"), event="status"),
    "meta": lambda f: brjax.meta(
        f"yi ~ {f}", load("teacher_expectancy").eval("x = weeks"), variances="vi", method="ml"
    ),
    "heckit": lambda f: brjax.heckit(
        f"np.log(wage) ~ {f}", load("mroz").eval("x = educ"), selection="lfp ~ youngkids + age + x"
    ),
    "regress": lambda f: brjax.regress(
        lambda p, y: (
            -jnp.log(2 * jnp.pi) / 2 - jnp.log(p["sd"]) - ((y - p["m"]) / p["sd"]) ** 2 / 2
        ),
        {"m": f"distance ~ {f}", "sd": "~ 1"},
        load("dental").eval("x = age"),
        links={"sd": "log"},
        support="real",
    ),
    "lmm": lambda f: brjax.lmm(
        f"distance ~ {f} + (1 | subject)", load("dental").eval("x = age"), method="ml"
    ),
    "glmm": lambda f: brjax.glmm(
        f"cases ~ {f} + (1 | month)", load("polio").eval("x = t / 100"), family="poisson"
    ),
    "ar1": lambda f: brjax.glmm(
        f"cases ~ {f} + ar1(t)",
        load("polio").eval("x = t / 100"),
        family="poisson",
        approximation="laplace",
    ),
}


@pytest.mark.filterwarnings("ignore::brjax.BrjaxWarning")
@pytest.mark.parametrize("name", EVERY_MODEL)
def test_every_model_is_consistent_with_itself(name):
    fit, smaller = EVERY_MODEL[name]("x"), EVERY_MODEL[name]("1")
    ratio, term = 2 * (fit.llf - smaller.llf), {"heckit": "outcome:x", "regress": "m:x"}
    assert brjax.compare(smaller, fit).statistic == pytest.approx(ratio)
    assert fit.anova().statistic[term.get(name, "x")] == pytest.approx(ratio, abs=1e-5)
    assert smaller.aic - fit.aic == pytest.approx(
        ratio - 2 * (len(fit.params) - len(smaller.params))
    )

    options = {"which": "marginal"} if name in ("glmm", "ar1") else {}
    table = fit.predict(interval=0.95, **options)
    assert_allclose(table.estimate, np.ravel(fit.predict(**options)))
    assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))
    frame, options = fit._spec.rows.frame, {"which": "conditional"} if name == "heckit" else options
    above, below = (fit.predict(frame.assign(x=frame.x + h), **options) for h in (1e-4, -1e-4))
    effects = fit.marginal_effects().loc[["x"]].iloc[:, 0]
    assert_allclose(effects, np.ravel(np.mean(above - below, 0)) / 2e-4, 1e-5, 1e-9)

    assert abs(fit.residuals("quantile").mean()) < 0.5
    assert len(fit.simulate(2)) == len(frame)
    ends = fit.conf_int(0.32, "bootstrap", replicates=200).loc[fit.params.index]
    assert_allclose((ends[1] - ends[0]) / 2, fit.bse, 0.4)
    if name not in ("lmm", "glmm", "ar1"):
        plain, hc3 = (np.diag(fit.cov_params(kind)) for kind in ("sandwich", "hc3"))
        assert np.all((hc3 > 0.9 * plain) & (hc3 < 4 * plain))


def test_a_contrast_has_lmertests_intervals():
    data = load("dental").drop([1, 6, 7, 49, 100])
    fit = brjax.lmm("distance ~ age * female + (age | subject)", data, method="reml")
    peer = {
        "satterthwaite": [-2.29874602, 0.76456990, -3.87460760, -0.72288444, 0.00600294],
        "kenward_roger": [-2.29874602, 0.76482732, -3.87430165, -0.72319039, 0.00597590],
    }
    for kind, row in peer.items():
        assert_allclose(fit.contrast("female + 11*age:female", kind=kind).iloc[0], row, 1e-4)


def test_a_contrasts_interval_inverts_the_likelihood_ratio():
    table = endometrial().contrast(["2*NV + 1", "NV - EH"], kind="lr")
    assert_allclose(table.iloc[0, 2:4], 2 * np.array([0.60973, 7.85463]) + 1, 1e-4)  # logistf
    recoded = endometrial("HG ~ NV + PI + I(NV + EH)")
    assert_allclose(table.iloc[1, 2:4], recoded.conf_int(kind="profile").loc["NV"], 1e-6)
    assert table.pvalue.iloc[1] == pytest.approx(recoded.test("NV", "lr").pvalue)
