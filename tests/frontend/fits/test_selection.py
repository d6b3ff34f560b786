import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brjax
from brjax import BrjaxWarning
from brjax.methods import IterativeBootstrap
from brjax.models import TwoStep
from tests.common import flat

MROZ = brjax.datasets.load("mroz")
WAGE = "wage ~ exper + I(exper**2) + educ + city"
WORK = "lfp ~ age + I(age**2) + faminc + kids + educ"


def test_mroz_warns_of_the_higher_maximum_and_ignores_unseen_outcomes():
    junk = MROZ.wage.astype(str).where(MROZ.lfp == 1, pd.Series(["n/a", None, "-inf"] * 251))
    with pytest.warns(BrjaxWarning, match=r"rho = 0.993, sigma = 4.213.*-1479.654"):
        result = brjax.heckit(WAGE, MROZ.assign(wage=junk), selection=WORK)
    assert (result.nobs, round(result.llf, 3)) == (753, -1581.258)
    (rho, sigma), index = result.auxiliary, stats.norm.ppf(result.predict(which="selection"))
    conditional = result.predict() + rho * sigma * stats.norm.pdf(index) / stats.norm.cdf(index)
    np.testing.assert_allclose(result.predict(MROZ, which="conditional"), conditional)
    np.testing.assert_allclose(
        result.predict(which="unconditional"), conditional * stats.norm.cdf(index)
    )
    slope = result.params["selection:age"] + 2 * MROZ.age * result.params["selection:I(age ** 2)"]
    assert result.marginal_effects("selection").effect["age"] == pytest.approx(
        np.mean(slope * stats.norm.pdf(index))
    )
    np.testing.assert_allclose(
        result.marginal_effects("linear").loc["city"],
        [result.params["outcome:city"], result.bse["outcome:city"]],
    )
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def switching_data(rng, rows):
    z, x, u, a, b = rng.normal(size=(5, rows))
    selected = 0.2 + z + 0.5 * x + u > 0
    y = np.where(selected, 1 + x + 2 * (0.6 * u + 0.8 * a), -x - 0.28 * u + 0.96 * b)
    return pd.DataFrame({"s": selected, "y": y, "x": x, "z": z})


def test_the_two_step_switching_regression_is_two_selection_models(rng):
    data = switching_data(rng, 3000)
    both = brjax.heckit(["y ~ x", "y ~ x"], data, selection="s ~ z + x", method="two_step")
    truth = [0.2, 1, 0.5, 0, -1, 1, 1, -0.28, 0.6, 1, 2]
    assert np.all(abs(flat(both.estimate.params) - truth) < 3.5 * flat(both.estimate.se))
    mirrored = brjax.heckit(
        "y ~ x", data.assign(s=~data.s), selection="s ~ z + x", method="two_step"
    )
    np.testing.assert_allclose(mirrored.auxiliary * [-1, 1], both.auxiliary[["rho0", "sigma0"]])
    np.testing.assert_allclose(mirrored.bse[-2:], both.bse[3:5])
    with pytest.warns(BrjaxWarning) as caught:
        brjax.heckit(
            "y ~ x", data.assign(y=data.y + 3 * data.x**2), selection="s ~ x", method="two_step"
        )
    assert "No selection variable is excluded" in str(caught[0].message)
    assert "beyond the boundary" in str(caught[1].message)


@pytest.mark.parametrize(
    "method",
    ["ml", "irbm", "median", TwoStep("irbm"), TwoStep("erbm"), IterativeBootstrap(20)],
    ids=str,
)
def test_every_method_recovers_a_switching_regression(rng, method):
    result = brjax.heckit(
        ["y ~ x", "y ~ x"], switching_data(rng, 600), selection="s ~ z + x", method=method
    )
    truth = [0.2, 1, 0.5, 0, -1, 1, 1, -0.28, 0.6, 1, 2]
    assert np.all(abs(flat(result.estimate.params) - truth) < 3.5 * flat(result.estimate.se))
