"""A response that the model cannot give is a status, on every path and at every scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import brjax
from brjax import Model, Status
from tests.common import approx, poisson_loglik

SIGNS = np.array([-1.0, 1, 1, -1, -1, -1])
OUTCOMES = [Status.CONVERGED, Status.INVALID_DATA]


def sign_loglik(logit, y, *_):
    return jax.nn.log_sigmoid(jnp.sign(y) * logit)


@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_zeros_and_ones_are_not_signs(scale):
    model, ys = Model(sign_loglik, support=[-scale, scale]), np.stack([SIGNS, SIGNS > 0])
    rounded = (scale * ys).astype(np.float32).astype(float)
    fits = brjax.fit_many(model, rounded, init=0.0, method="mean")
    assert fits.status.tolist() == OUTCOMES
    assert fits.params[0] == approx(np.log(2.5 / 4.5))


def test_a_listed_vector_must_match_in_every_entry():
    model = Model(lambda logit, y, x: sign_loglik(logit, y[0] - y[1]), support=[[1, 0], [0, 1]])
    valid = 1.0 * np.column_stack([SIGNS > 0, SIGNS < 0])
    ys = np.stack([valid, np.vstack([valid[1:], [1, 1]])])
    assert jax.vmap(lambda y: brjax.fit(model, y, init=0.0).status)(ys).tolist() == OUTCOMES


def test_a_series_is_held_to_its_support():
    model = brjax.Sequential(sign_loglik, state=1.0, support=[-1, 1])
    assert brjax.fit_many(model, np.stack([SIGNS, SIGNS > 0]), init=0.0).status.tolist() == OUTCOMES


@pytest.mark.parametrize("wrong", [2.5, 3e-5, -0.005])
def test_a_count_is_a_whole_number(wrong):
    ys = np.array([[1, 4, 0.07 * 100], [1, 4, wrong]])
    fits = brjax.fit_many(Model(poisson_loglik, support="counts"), ys, init=0.0)
    assert fits.status.tolist() == OUTCOMES


def test_small_weights_leave_the_root_of_an_estimating_equation_as_it_is():
    model, y = brjax.EstimatingEquations(lambda mean, y, x: y - mean), norm.ppf(np.r_[1:7] / 8)
    assert brjax.fit(model, y, init=0.0, weights=np.full(6, 1e-4)).params == approx(y.mean())
