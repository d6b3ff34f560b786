"""Marginal effects and clustered errors with `strata`, against the fit with dummy variables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import brjax

pytestmark = pytest.mark.filterwarnings("ignore::brjax.BrjaxWarning")


def panel():
    rng, (person, period) = np.random.default_rng(0), np.divmod(np.arange(72), 6)
    x, effects = rng.normal(size=72), rng.normal(size=12)[person]
    eta = 0.7 * x + effects + 0.2 * (period % 3)
    data = pd.DataFrame({"person": person, "season": period % 3, "x": x, "w": 1 + period % 2})
    binary = 1 * (rng.normal(eta) > 0) * (person > 0)
    return data.assign(binary=binary, amount=np.exp(eta) * rng.gamma(4, 1 / 4, 72))


DATA = panel()
PROBIT = {"family": "binomial", "link": "probit"}


def both(response, data=DATA, **options):
    formula = f"{response} ~ x + C(season)"
    return (
        brjax.glm(formula, data, strata="person", **options),
        brjax.glm(f"{formula} + C(person)", data, **options),
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("binary", {"method": "mean", **PROBIT}),
        ("amount", {"family": "gamma", "link": "log", "weights": "w"}),
    ],
)
def test_marginal_effects_are_those_of_dummies_and_corrected_by_default(response, options):
    strata, dummies = both(response, **options)
    pairs = [
        (strata.marginal_effects(), dummies.marginal_effects(correct=True)),
        (strata.marginal_effects(correct=False), dummies.marginal_effects()),
    ]
    for ours, expected in pairs:
        assert_allclose(ours[["estimate", "se"]], expected[["estimate", "se"]][:3], 1e-5)
    assert abs(pairs[0][0].estimate.x / pairs[1][0].estimate.x - 1) > 0.001


def test_people_who_never_change_count_with_no_effect():
    changing = DATA[DATA.groupby("person").binary.transform("nunique") == 2]
    strata = brjax.glm("binary ~ x + C(season)", DATA, strata="person", **PROBIT)
    expected = both("binary", changing, **PROBIT)[1].marginal_effects(correct=True)[:3]
    columns, share = ["estimate", "se"], len(changing) / len(DATA)
    assert share < 1
    assert_allclose(strata.marginal_effects()[columns], share * expected[columns], 1e-5)


def test_a_conditional_poisson_fit_has_an_unbiased_average_effect_without_a_correction(rng):
    """The fitted means sum to the counts, so the effect is the slope times the mean count."""
    data = DATA.assign(y=rng.poisson(20 * DATA.amount))
    result = brjax.glm("y ~ x", data, family="poisson", strata="person", method="conditional")
    effect = result.marginal_effects()
    assert abs(effect.estimate.x - result.params.x * data.y.mean()) < effect.se.x / 50


def test_clustered_errors_are_those_of_dummies_but_nested_strata_are_not_counted():
    options = {"family": "gamma", "link": "log", "covariance": "cluster"}
    strata, dummies = both("amount", groups="person", **options)
    names = strata.params.index
    assert_allclose(strata.bse, dummies.bse[names] * np.sqrt((72 - 15) / (72 - 4)), 1e-6)
    crossed, dummies = both("amount", groups=np.arange(72) % 7, **options)
    assert_allclose(crossed.bse, dummies.bse[names], 1e-6)


@pytest.mark.compiled
def test_clusters_of_many_independent_strata_give_the_models_error(rng):
    """Each stratum adds to the adjustment, so a cluster's plain score grows with its strata."""
    person, x = np.arange(60_000) // 6, rng.normal(size=60_000)
    y = 1 * (rng.logistic(x + rng.normal(size=10_000)[person]) > 0)
    region = np.sqrt(person).astype(int)
    options = {"family": "binomial", "method": "mean", "covariance": "cluster", "groups": region}
    result = brjax.glm("y ~ x", {"y": y, "x": x, "person": person}, strata="person", **options)
    assert result.bse.x == pytest.approx(result.cov_params("model").x.x ** 0.5, rel=0.25)


def test_a_linear_panel_has_arellanos_covariance():
    result = brjax.glm("amount ~ x", DATA, strata="person", covariance="cluster", groups="person")
    x, y = (DATA[name] - DATA.groupby("person")[name].transform("mean") for name in ("x", "amount"))
    scores = (x * (y - x * (x @ y) / (x @ x))).groupby(DATA.person).sum()
    expected = np.sqrt(scores @ scores * 12 / 11 * 71 / 70) / (x @ x)
    assert result.bse.x == pytest.approx(expected)
    assert_allclose(result.marginal_effects(), result.to_frame(), 1e-6)


def test_strata_that_are_left_out_have_no_scores():
    changing = DATA[DATA.groupby("person").binary.transform("nunique") == 2]
    options = {"strata": "person", "covariance": "cluster", "groups": "person", **PROBIT}

    def unscaled(data):
        factor = (len(data) - 1) / (len(data) - 2)
        return brjax.glm("binary ~ x", data, **options).bse.x ** 2 / factor

    assert unscaled(DATA) == pytest.approx(unscaled(changing))


def test_strata_of_zeros_neither_count_as_clusters_nor_shrink_the_error(rng):
    group, x = np.arange(600) // 12, rng.normal(size=600)
    data = pd.DataFrame({"g": group, "x": x, "y": rng.poisson(np.exp(1 + x / 5)) * (group < 6)})
    options = {"family": "poisson", "strata": "g", "covariance": "cluster", "groups": "g"}
    every, informative = (
        brjax.glm("y ~ x", d, method="mean", **options) for d in (data, data[:72])
    )
    assert every.test("x").df == 5
    assert every.bse.x == pytest.approx(informative.bse.x, rel=0.03)
    with pytest.raises(ValueError, match="Only one of the `groups`"):
        brjax.glm("y ~ x", data[60:], **options)


def test_a_coefficient_that_rests_on_one_cluster_is_named():
    data = DATA.assign(treated=1 * ((DATA.person == 3) & (DATA.season == 2)))
    with pytest.warns(brjax.BrjaxWarning, match="of 'treated' rest on one of the `groups`"):
        brjax.glm(
            "amount ~ treated + x", data, strata="person", covariance="cluster", groups="person"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "sandwich"}, "no sandwich of single rows"),
        ({"covariance": "cluster", "groups": "person", "method": "conditional"}, "own covariance"),
        ({"covariance": "cluster", "groups": "person", "sampling_weights": "w"}, "takes no"),
    ],
)
def test_a_covariance_that_is_not_valid_with_strata_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        brjax.glm("binary ~ x", DATA, family="binomial", strata="person", **options)
