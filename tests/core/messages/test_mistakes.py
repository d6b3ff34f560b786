"""A mistake in a model gets a message that names it, and the parameter involved."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import brjax
from brjax import Status
from tests.common import normal_loglik

Y, X = np.array([0.8, 2.1, 0.3, 1.2, 0.6, 1.9]), np.ones((6, 2))
INIT = {"beta": np.zeros(2), "sd": 1.0}


@pytest.mark.parametrize(
    ("loglik", "words"),
    [
        (lambda p, y, x: y - x * p["beta"], r"shape \(2,\).*`theta\['beta'\]`"),
        (lambda p, y, x: None, "a NoneType"),
        (
            lambda p, y, x: x @ p["beta"] - np.log(p["sd"]),
            r"passes `theta\['sd'\]` to NumPy.*np.log",
        ),
        (lambda p, y, x: x @ p["beta"] - math.log(p["sd"]), r"passes `theta\['sd'\]` to"),
        (lambda p, y, x: stats.norm.logpdf(y) * p["sd"], "passes `y` to"),
        (lambda p, y, x: y if p["sd"] > 0 else x[0], r"branches on `theta\['sd'\]`.*jnp.where"),
        (lambda p, y, x: p["sigma"], r"KeyError: 'sigma'.*`theta\['sd'\]`"),
        (lambda p, y, x: x[:1] @ p["beta"], r"`theta\['beta'\]` of shape \(2,\).*test_mistakes.py"),
    ],
)
def test_a_function_that_cannot_be_traced(loglik, words):
    with pytest.raises(ValueError, match=words) as raised:
        brjax.fit(brjax.Model(loglik), Y, X, init=INIT)
    assert not [entry for entry in raised.traceback if "jax/_src" in str(entry.path)]


def test_a_start_at_which_the_log_likelihood_is_nan():
    found = brjax.fit(brjax.Model(normal_loglik), Y, init={"mean": 0.0, "var": -2.0})
    assert found.status == Status.INVALID_START
    assert "It is finite with `init['var']` = 1 in place of -2." in found.message
    assert pickle.loads(pickle.dumps(found)).message == found.message
    assert jax.tree.map(np.asarray, found).status == Status.INVALID_START


@pytest.mark.parametrize(
    ("missing", "words"),
    [
        (lambda p: jnp.log(p["var"]) / 2, "The mass changes with `var`:"),
        (lambda p: np.log(2), "mass is 2. The mass is the same"),
    ],
    ids=["term", "constant"],
)
def test_a_density_that_does_not_integrate_to_one(missing, words):
    model = brjax.Model(lambda p, y, x: normal_loglik(p, y, x) + missing(p), support="real")
    found = brjax.fit(model, Y, init={"mean": 0.0, "var": 2.0}, method="mean")
    assert found.status == Status.BAD_MASS
    assert "does not integrate" in found.message
    assert words in found.message


def test_a_sampler_that_disagrees_with_the_density():
    model = brjax.Model(
        normal_loglik, simulate=lambda key, p, x: p["mean"] + p["var"] * jax.random.normal(key)
    )
    found = brjax.fit(model, 3 * Y, init={"mean": 0.0, "var": 2.0}, method="mean")
    assert (
        "`simulate` disagrees with the density in `loglik`: under it, the score of `var` does"
        in found.message
    )
