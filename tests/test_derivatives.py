import numpy as np
import pytest
from scipy.special import expit

import brjax
from brjax import derivatives
from tests.common import LOGISTIC, LOGIT, logistic_data


@pytest.mark.parametrize("model", [LOGIT, LOGISTIC])
def test_logistic_derivatives_match_their_formulas(rng, model):
    y, x = logistic_data(rng, 25, 3)
    x[:, 1] += 1000
    beta, w = np.array([-100.2, 0.1, 0.5]), rng.integers(0, 4, 25)
    p = expit(x @ beta)
    information = x.T @ (x * (w * p * (1 - p))[:, None])
    hat = w * p * (1 - p) * np.sum(x @ np.linalg.inv(information) * x, 1)
    expected = {
        derivatives.score: x.T @ (w * (y - p)),
        derivatives.observed_information: information,
        derivatives.expected_information: information,
        derivatives.adjustment: x.T @ (hat * (0.5 - p)),
    }
    for function, value in expected.items():
        np.testing.assert_allclose(function(model, beta, y, x, weights=w), value, rtol=1e-7)


def test_the_adjusted_score_vanishes_at_the_estimate(rng):
    model, x = brjax.models.GLM("gamma", "log"), logistic_data(rng, 12, 2)[1]
    y = rng.gamma(2, size=12)
    theta = brjax.fit(model, y, x, method="median").params
    score = derivatives.score(model, theta, y, x)
    adjustment = derivatives.adjustment(model, theta, y, x, method="median")
    assert abs(score["dispersion"]) > 0.5
    for key in theta:
        np.testing.assert_allclose(score[key], -adjustment[key], atol=1e-7)


def test_only_adjusted_scores_have_an_adjustment():
    with pytest.raises(ValueError, match="not an adjusted score"):
        derivatives.adjustment(LOGIT, np.zeros(1), np.ones(2), np.ones((2, 1)), method="ib")
