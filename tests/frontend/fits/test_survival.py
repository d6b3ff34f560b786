import pickle

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import brjax
from brjax import BrjaxWarning, FitError, derivatives
from brjax.methods import IBLA, IterativeBootstrap
from brjax.models import AFT
from brjax.models.survival.aft import Lifetime
from brjax.models.survival.censoring import kaplan_meier
from tests.common import PEERS, flat

VETERAN = brjax.datasets.load("veteran_lung")


def weibull(data=VETERAN, formula="time ~ ps", **options):
    return brjax.aft(formula, data, event="status", **options)


def assert_matches(result, peer):
    np.testing.assert_allclose(result.params, peer["coef"], rtol=1e-6)
    np.testing.assert_allclose(result.bse, peer["se"], rtol=1e-5)
    assert result.llf == pytest.approx(peer["llf"], abs=1e-6)


def test_tobit_intervals_and_varying_scales_match_survreg():
    mroz = brjax.datasets.load("mroz")
    assert_matches(
        brjax.aft("hours ~ educ", mroz, event=mroz.hours > 0, dist="gaussian", censored="left"),
        PEERS["tobit"],
    )
    died = VETERAN.status == 1
    lower, exact = (VETERAN.time // 30 * 30).where(died, VETERAN.time), died & (VETERAN.age > 65)
    data = VETERAN.assign(
        a=lower.mask(exact, VETERAN.time), b=(lower + 30).mask(exact, VETERAN.time).where(died)
    )
    result = brjax.aft("a ~ ps", data, upper="b", dist="loglogistic")
    assert_matches(result, PEERS["interval"])
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    result = weibull(scale="~ 0 + C(trt)")
    assert_matches(result, PEERS["scales"])
    np.testing.assert_allclose(np.exp(result.auxiliary), PEERS["scales"]["scale"], rtol=1e-6)


def test_quantiles_and_survival_curves():
    result = weibull(VETERAN.assign(status=VETERAN.status == 1))
    found = result.quantiles({"ps": [50]}, 0.9).iloc[0]
    np.testing.assert_allclose(found, PEERS["quantile"], rtol=1e-6)
    curve = result.survival([0, found.estimate], {"ps": [50]})
    np.testing.assert_allclose(curve.estimate, [1, 0.1])
    assert curve.lower.iloc[1] < 0.1 < curve.upper.iloc[1]
    ax = result.plot_survival(VETERAN[:2].set_axis([r"$\a$", "b"]))
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == r"$\a$"


def test_a_gamma_frailty_gives_burrs_distribution(rng):
    times = stats.burr12(2, 1.5).rvs(200, random_state=rng)
    c, d, _, scale = stats.burr12.fit(
        times,
        2,
        1.5,
        floc=0,
        optimizer=lambda f, x, args, disp: optimize.fmin(f, x, args, 1e-9, 1e-12, disp=0),
    )
    result = brjax.aft("t ~ 1", {"t": times}, frailty=True)
    np.testing.assert_allclose(result.auxiliary[["frailty", "scale"]], [1 / d, 1 / c], rtol=1e-5)
    assert result.llf == pytest.approx(stats.burr12(c, d, scale=scale).logpdf(times).sum())
    with pytest.warns(BrjaxWarning, match="frailty variance is zero"):
        brjax.aft("t ~ 1", {"t": rng.uniform(1, 2, 200)}, frailty=True)


@pytest.mark.parametrize("kind", ["fixed", "distribution"])
def test_the_exponential_information_is_the_chance_of_an_event(kind):
    times, masses = np.array([0.3, 1, 2.5, np.inf]), np.array([0.2, 0.3, 0.4, 0.1])
    model = AFT("exponential", censoring=(times, masses) if kind == "distribution" else None)
    x = {"design": np.ones((4, 1)), "censoring": times if kind == "fixed" else None}
    found = derivatives.expected_information(
        model, {"beta": np.zeros(1)}, {"time": np.ones(4), "event": np.ones(4)}, x
    )
    assert found[0, 0] == pytest.approx(
        -np.expm1(-times) @ (4 * masses if kind == "distribution" else np.ones(4)), rel=1e-8
    )


def test_kaplan_meier_counts_events_first():
    times, masses = kaplan_meier(
        np.array([1, 2, 2, 3, 4.0]), np.array([1, 1, 0, 0, 1]), np.ones(5), 1
    )
    assert dict(zip(times[masses > 0], masses[masses > 0], strict=True)) == pytest.approx(
        {2: 1 / 3, 3: 1 / 3, np.inf: 1 / 3}
    )


def test_a_group_without_events_is_named_and_mean_reduction_is_finite():
    data = VETERAN[:60].assign(group=(VETERAN.status == 0) * 1)
    with pytest.raises(FitError, match=r"no events.*\+inf for 'group'"):
        weibull(data, "time ~ group")
    result = weibull(data, "time ~ group", method="mean")
    assert 0 < result.params["group"] < 5
    assert "Kaplan-Meier" in result.summary()


@pytest.mark.parametrize("method", [IterativeBootstrap(4000), IBLA(4000)], ids=["ib", "ibla"])
def test_simulation_agrees_with_the_adjusted_score(method):
    options = {"formula": "time ~ ps + celltype", "censoring": stats.expon(scale=900)}
    simulated, adjusted, plain = (weibull(method=m, **options) for m in (method, "mean", "ml"))
    error = simulated.estimate.mc_se["scale"]
    assert abs(simulated.auxiliary["scale"] - adjusted.auxiliary["scale"]) < 3.5 * error
    assert adjusted.auxiliary["scale"] - plain.auxiliary["scale"] > 7 * error
    assert "given distribution" in simulated.summary()


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic"])
def test_three_derivatives_of_censored_times_match_mpmath(dist):
    survival = {
        "weibull": lambda z: mp.exp(-mp.exp(z)),
        "lognormal": lambda z: mp.ncdf(-z),
        "loglogistic": lambda z: 1 / (1 + mp.exp(z)),
    }[dist]
    points = [-35.0, -8, 0.3, 4] + [30.0] * (dist != "weibull")
    unit = Lifetime(dist, "interval", False, False, None)

    def function(z):
        return unit.kernel(jax.numpy.stack([-z, 1.0]), {"lower": 1.0, "upper": np.e}, None)

    with mp.workdps(400):
        for order in range(4):
            exact = [
                float(mp.diff(lambda z: mp.log(survival(z) - survival(z + 1)), mp.mpf(z), order))
                for z in points
            ]
            np.testing.assert_allclose(
                jax.jit(jax.vmap(function))(np.array(points)), exact, rtol=1e-7, atol=1e-13
            )
            function = jax.jacfwd(function)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VETERAN.assign(time=VETERAN.time - 1), {}, "'time'.*positive"),
        (VETERAN.assign(status=VETERAN.status + 1), {}, "'status'.*1 or true"),
        (VETERAN.assign(status=0), {}, "no events.*'status'"),
        (VETERAN, {"censoring": 100}, "fixed `censoring`"),
    ],
)
def test_errors_name_the_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        weibull(data, **options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_matches_coxph(ties):
    assert_matches(
        brjax.cox("time ~ ps + trt + celltype", VETERAN, event="status", ties=ties), PEERS[ties]
    )


def test_firths_cox_model_matches_firthmodels_where_the_likelihood_is_monotone():
    data = VETERAN[:40].assign(group=(VETERAN.status == 0) & (VETERAN.age > 50))
    options = {"formula": "time ~ ps + group", "data": data, "event": "status", "ties": "breslow"}
    with pytest.raises(FitError, match=r"monotone.*jeffreys"):
        brjax.cox(**options)
    result, peer = brjax.cox(**options, method="jeffreys"), PEERS["firth_cox"]
    np.testing.assert_allclose(flat(result.estimate.params), peer["coef"], rtol=1e-6)
    np.testing.assert_allclose(result.conf_int(kind="profile"), peer["profile"], rtol=1e-3)
    assert result.test("group", "lr").pvalue == pytest.approx(peer["p"][1], rel=1e-3)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
