"""Tables do not depend on how the same people are laid out, nor on a factor's baseline."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import brjax

pytestmark = pytest.mark.filterwarnings("ignore::brjax.BrjaxWarning")


def make_rows():
    rng, i = np.random.default_rng(3), np.arange(90)
    data = pd.DataFrame({"a": np.array(list("pqr"))[i % 3], "b": rng.choice(list("uv"), 90)})
    data = data.assign(
        x=rng.normal(size=90), z=rng.normal(size=90), g=i // 9, w=rng.integers(1, 4, 90)
    )
    eta = data.x / 2 + (data.a == "q") * (data.b == "v") + rng.normal(size=10)[data.g] / 2
    noisy = eta + rng.normal(size=90)
    return data.assign(
        real=noisy,
        time=np.exp(noisy),
        share=expit(noisy),
        count=rng.poisson(np.exp(noisy / 2 + 1)),
        level=np.digitize(eta + 2 * rng.normal(size=90), [-0.7, 0.9]),
        seen=1 * (data.z + rng.normal(size=90) > -0.7),
        n=(totals := rng.integers(1, 9, 90)),
        successes=rng.binomial(totals, expit(eta)),
    )


def normal(p, y):
    return -jnp.log(2 * jnp.pi) / 2 - jnp.log(p["sd"]) - ((y - p["m"]) / p["sd"]) ** 2 / 2


def geometric(theta, y, x):
    return y * (x["design"] @ theta["beta"]) - (y + 1) * jnp.logaddexp(
        0, x["design"] @ theta["beta"]
    )


ROWS, TERMS = make_rows(), "a * b + x"
OWN = brjax.extend.FormulaModel(
    brjax.Model(geometric, support="counts"), mean=lambda t, x: jnp.exp(x["design"] @ t["beta"])
)
MODELS = {
    "glm": lambda d, **o: brjax.glm(f"count ~ {TERMS}", d, family="poisson", method="mean", **o),
    "gamma": lambda d, **o: brjax.glm(f"time ~ {TERMS}", d, family="gamma", link="log", **o),
    "quasi": lambda d, **o: brjax.glm(
        f"count ~ {TERMS}", d, family="quasipoisson", method="mean", **o
    ),
    "negbin": lambda d, **o: brjax.negbin(f"count ~ {TERMS}", d, **o),
    "betareg": lambda d, **o: brjax.betareg(f"share ~ {TERMS}", d, precision="~ b", **o),
    "multinom": lambda d, **o: brjax.multinom(f"level ~ {TERMS}", d, **o),
    "ordinal": lambda d, **o: brjax.ordinal(f"level ~ {TERMS}", d, **o),
    "aft": lambda d, **o: brjax.aft(f"time ~ {TERMS}", d, event="seen", scale="~ b", **o),
    "cox": lambda d, **o: brjax.cox(f"time ~ {TERMS}", d, event="seen", **o),
    "heckit": lambda d, **o: brjax.heckit(f"real ~ {TERMS}", d, selection="seen ~ z + b", **o),
    "lmm": lambda d, **o: brjax.lmm(f"real ~ {TERMS} + (1 | g)", d, **o),
    "glmm": lambda d, **o: brjax.glmm(f"count ~ {TERMS} + (b | g)", d, family="poisson", **o),
    "regress": lambda d, **o: brjax.regress(
        normal, {"m": f"real ~ {TERMS}", "sd": "~ b"}, d, links={"sd": "log"}, **o
    ),
    "own": lambda d, **o: OWN.fit(f"count ~ {TERMS}", d, **o),
}


def tables(fit):
    return {
        "predictions": fit.predict(ROWS[:9], interval=0.9).iloc[:, :4],
        "anova": fit.anova(),
        "wald": fit.anova("wald"),
        "slope": fit.marginal_effects().loc[["x"]],
    }


def assert_same(found, expected):
    for name in expected:
        assert_allclose(found[name], expected[name], 2e-5, 1e-7, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_weighted_rows_are_repeated_rows(name):
    weighted = MODELS[name](ROWS, weights="w")
    repeated = MODELS[name](ROWS.loc[ROWS.index.repeat(ROWS.w)])

    def every_table(fit):
        found = tables(fit) | {"effects": fit.marginal_effects()}
        found["contrast"] = fit.contrast(" - ".join(f"`{own}`" for own in fit.params.index[1:3]))
        if name not in ("cox", "aft", "regress"):
            found["residuals"] = fit.residuals().groupby(level=0).first()
        return found | ({} if name == "quasi" else {"criteria": [fit.aic, fit.bic, fit.df_resid]})

    assert_same(every_table(weighted), every_table(repeated))


@pytest.mark.parametrize("name", MODELS)
def test_the_baseline_changes_no_test_or_prediction(name):
    moved = ROWS.assign(a=pd.Categorical(ROWS.a, list("rpq")), b=pd.Categorical(ROWS.b, list("vu")))
    first, second = MODELS[name](ROWS), MODELS[name](moved)
    expected, found = tables(first), tables(second)
    if name == "cox":  # a hazard ratio is to the baseline
        del expected["predictions"]
    assert_same(found, expected)
    forward, back = (
        fit.marginal_effects().loc[[own]] for fit, own in ((first, "b[T.v]"), (second, "b[T.u]"))
    )
    assert_allclose(forward.iloc[:, :2], back.iloc[:, :2] * [-1, 1], 2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_an_effect_is_the_mean_change_in_the_predictions(name):
    fit = MODELS[name](ROWS)
    which = {"cox": "linear", "glmm": "marginal", "heckit": "conditional"}
    options = {"which": which[name]} if name in which else {}
    for column, base, level in (("a", "p", "r"), ("b", "u", "v")):
        old, new = (fit.predict(ROWS.assign(**{column: own}), **options) for own in (base, level))
        found = fit.marginal_effects().loc[[f"{column}[T.{level}]"]].iloc[:, 0]
        assert_allclose(found, np.ravel(np.mean(new - old, 0)), 1e-9, 1e-12)


@pytest.mark.parametrize("name", [n for n in MODELS if n not in ("multinom", "cox", "lmm", "glmm")])
def test_equal_sampling_weights_give_the_sandwich(name):
    weighted, plain = (
        MODELS[name](ROWS, sampling_weights=np.full(90, 7.5)),
        MODELS[name](ROWS, covariance="sandwich"),
    )
    assert_allclose(weighted.to_frame(), plain.to_frame(), 1e-6)


@pytest.mark.parametrize(
    ("random", "options"),
    [("", {}), ("", {"covariance": "cluster", "groups": "g"}), (" + (1 | g)", {})],
)
def test_trials_are_people(random, options):
    people = ROWS.loc[ROWS.index.repeat(ROWS.n)]
    people = people.assign(successes=1 * (people.groupby(level=0).cumcount() < people.successes))

    def every_table(data, **given):
        function = brjax.glmm if random else brjax.glm
        fit, smaller = (
            function(f"successes ~ {terms}{random}", data, family="binomial", **options, **given)
            for terms in ("a * b + bs(x, df=4)", "a")
        )
        found = tables(fit) | {"effects": fit.marginal_effects(), "aic": fit.aic - smaller.aic}
        return found | {"compare": brjax.compare(smaller, fit)}

    assert_same(every_table(ROWS, trials="n"), every_table(people))


def test_main_effects_agree_with_r():
    i = np.arange(60)
    a, b = np.array(list("pqr"))[i // 4 % 3], np.array(list("uvw"))[i * i // 7 % 3]
    data = pd.DataFrame({"id": i // 4, "a": a, "b": b, "x": i * 7 % 11 / 5})
    data["y"] = data.id * 7 % 5 + i * 11 % 7 / 3 + (a == "q") * (b == "v") * 2 + data.x
    data["k"] = i * 5 % 4 + (a == "r") * (1 + (b == "u") * 2)
    table = brjax.lmm("y ~ a * b + a * x + (1 | id)", data, method="reml").anova("satterthwaite")
    assert_allclose(
        table.statistic, [0.47016, 0.40163, 35.13488, 1.71220, 0.28238], 1e-4
    )  # lmerTest
    assert_allclose(
        table.df_denominator, [17.167514, 37.2085, 36.693922, 37.162928, 36.641531], 1e-4
    )
    for coding in ("a", "C(a, contr.poly)"):
        table = brjax.glm(f"k ~ {coding} * b + {coding} * x", data, family="poisson").anova()
        assert_allclose(
            table.statistic, [3.0597943, 0.3936958, 0.0235949, 3.2701271, 0.3638239], 1e-5
        )  # car


def test_a_boolean_is_a_factor_in_main_effects():
    flagged = brjax.glm("real ~ a * flag", ROWS.assign(flag=ROWS.b == "v")).anova("wald")
    assert_allclose(flagged, brjax.glm("real ~ a * b", ROWS).anova("wald"))


def test_a_step_function_is_a_variable_of_its_own():
    age = np.linspace(40.3, 90.3, 51)
    data = pd.DataFrame({"age": age, "y": 5 * (age > 65) + np.sin(np.arange(51)), "m": age * 7 % 3})
    for terms in (
        "I(age > 65)",
        "age + I(age > 65.3) + np.where(age > 80, 1, 0)",
        "C(np.floor(age / 10))",
        "m + np.floor(age / 10)",
    ):
        fit = brjax.glm(f"y ~ {terms}", data)
        pd.testing.assert_frame_equal(fit.marginal_effects(), fit.to_frame()[1:], rtol=1e-6)
    with pytest.raises(ValueError, match="not smooth in 'age'"):
        brjax.glm("y ~ I((age > 65) * m)", data).marginal_effects()


def test_a_factor_is_changed_in_a_term_that_has_other_variables_too():
    data = ROWS.assign(t=1 * (ROWS.b == "v"))
    found, expected = (
        brjax.glm(f"count ~ t + x + {term}", data, family="poisson").marginal_effects()
        for term in ("I(t * x)", "t:x")
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_many_levels_have_their_differences_of_means(rng):
    data = pd.DataFrame({"g": np.arange(700) % 70, "y": rng.poisson(4, 700)})
    table, means = (
        brjax.glm("y ~ C(g)", data, family="poisson").marginal_effects(),
        data.groupby("g").y.mean(),
    )
    assert_allclose(table.estimate, means[1:] - means[0], atol=1e-9)
    assert_allclose(table.se, np.sqrt((means[1:] + means[0]) / 10))
