"""Padded rows and groups change no result. The array layer pads nothing."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import brjax
from tests.common import flat

EFFECTS = {
    "slopes": "(x | a)",
    "uneven": "(1 | uneven)",
    "many": "(1 | pairs)",
    "crossed": "(1 | a) + (1 | b)",
    "nested": "(1 | b / a)",
}


@pytest.fixture
def data(rng):
    rows = np.arange(221)
    a, b, x = rng.integers(11, size=221), rng.integers(5, size=221), rng.normal(size=221)
    frame = pd.DataFrame({"a": a, "b": b, "x": x, "pairs": rows // 2, "uneven": (rows // 40) ** 2})
    frame["uneven"] += rows % (1 + frame.uneven)
    groups = (a, b, 5 * a + b, frame.pairs, frame.uneven)
    linear = x * (0.5 + rng.normal(size=11)[a] / 2)
    linear += sum(0.6 * rng.normal(size=200)[codes] for codes in groups)
    return frame.assign(y=linear + rng.normal(size=221), k=rng.binomial(6, expit(linear)), n=6)


def assert_same_as_unpadded(result, method):
    plain = brjax.fit(result.model, result.y, result.x, method=method)
    assert plain.status == 0
    for part in ("params", "se"):
        found, expected = (flat(getattr(fit, part)) for fit in (result.estimate, plain))
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    likelihood = result.model.bind(result.y, result.x, plain.params, None, int(result.nobs))
    loglik = jax.jit(lambda: likelihood.loglik(likelihood.start()))()
    assert result.llf == pytest.approx(float(loglik), abs=1e-8)


@pytest.mark.parametrize("method", ["reml", "median"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_a_linear_mixed_model(effects, method, data):
    assert_same_as_unpadded(brjax.lmm(f"y ~ x + {EFFECTS[effects]}", data, method=method), method)


@pytest.mark.parametrize("effects", EFFECTS)
def test_a_glmm(effects, data):
    result = brjax.glmm(f"k ~ x + {EFFECTS[effects]}", data, family="binomial", trials="n")
    assert_same_as_unpadded(result, "ml")


def test_coxs_model_with_events_at_time_zero(data):
    frame = data.assign(event=data.b > 0)
    assert_same_as_unpadded(brjax.cox("k ~ x", frame, event="event"), "ml")
