"""A failure's advice can be followed."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import brjax
from brjax import FitError, models
from tests import pairs


@pytest.mark.parametrize("name", pairs.CASES)
def test_a_refusal_gives_the_reason_and_advises_only_what_the_model_accepts(name):
    model, y, x, init, _ = pairs.CASES[name]
    reasons = {method: pairs.refusal(name, method) for method in pairs.METHODS}
    for method in filter(reasons.get, reasons):
        with pytest.raises(ValueError, match=f"{reasons[method]}.*Use ") as caught:
            brjax.fit(model, y, x, init=init, method=pairs.METHODS[method])
        advised = re.findall(r"'(\w+)'", str(caught.value).rpartition("Use ")[2])
        assert advised
        assert not any(map(reasons.__getitem__, advised))


def test_an_infinite_estimate_gets_advice_that_fits_the_model_and_the_method():
    y, x = np.array([0.0, 0, 1, 1]), np.array([[-2.0], [-1], [1], [2]])

    def loglik(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    class Nothing(brjax.extend.AdjustedScore):
        def adjustment(self, point):
            return 0 * point.score

    listed, times = brjax.Model(loglik, support=[0, 1]), {"time": x[:, 0], "event": np.ones(4)}
    messages = [
        brjax.fit(listed, y, x, init=np.zeros(1)).message,
        brjax.fit(models.Cox(), times, x).message,
        brjax.fit(brjax.Model(loglik), y, x, init=np.zeros(1)).message,
        brjax.fit(listed, y, x, init=np.zeros(1), method=Nothing()).message,
    ]
    advised = [re.findall(r"mean|jeffreys|Penalised", message) for message in messages]
    assert advised == [["mean"], ["jeffreys"], ["Penalised"], ["Penalised"]]


def test_one_event_at_the_longest_time_is_explained():
    data = {"time": [1.0, 2, 3, 4, 9], "event": [0, 0, 0, 0, 1]}
    with pytest.raises(FitError, match=r"scale goes to 0.*dist='exponential'"):
        brjax.aft("time ~ 1", data, event="event")
    result = brjax.aft("time ~ 1", data, event="event", dist="exponential")
    assert result.params.iloc[0] == pytest.approx(np.log(19))
