"""Derivatives of estimates in the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brjax
from brjax.methods import IterativeBootstrap
from tests.common import EXPONENTIAL, LOGIT, approx, logistic_data

Y = np.array([0.5, 1.0, 2.5])
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}


@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("outer", MODES)
def test_second_derivatives_in_data_and_weights_match_the_closed_form(inner, outer):
    def fitted(z):
        return brjax.fit(EXPONENTIAL, z[:3], init=1.0, weights=z[3:], method="mean").se

    def exact(z):
        return (z[3:].sum() - 1) / (z[:3] @ z[3:]) / jnp.sqrt(z[3:].sum())

    z = np.concatenate([Y, [2.0, 0.0, 3.0]])
    np.testing.assert_allclose(
        MODES[outer](MODES[inner](fitted))(z), jax.hessian(exact)(z), atol=1e-7
    )


def test_higher_derivatives_survive_reverse_mode_through_a_loop():
    model = brjax.Model(EXPONENTIAL.loglik)

    def total(scale):
        return jax.lax.map(lambda y: brjax.fit(model, y * scale, init=1.0).params, Y[None]).sum()

    assert jax.jacfwd(jax.jacfwd(jax.grad(total)))(1.0) == approx(-6 / Y.mean())


def test_the_iterative_bootstrap_is_twice_differentiable():
    def rate(scale):
        return brjax.fit(EXPONENTIAL, Y * scale, init=1.0, method=IterativeBootstrap(10)).params

    assert jax.hessian(rate)(1.0) == approx(2 * rate(1.0), rel=1e-6)


@pytest.mark.parametrize("method", ["ml", "correction"])
def test_a_failed_replicate_does_not_spoil_the_gradient_of_the_others(rng, method):
    ys, x = logistic_data(rng, 30, 2, replicates=4)
    ys[0], ys[1, 0] = x[:, 1] > 0, np.nan

    def total(x, ys):
        estimate = brjax.fit_many(LOGIT, ys, x, method=method)
        return jnp.where(estimate.converged, estimate.params["beta"][:, 1], 0).sum()

    gradient, direction = jax.grad(total)(x, ys), rng.normal(size=x.shape)
    difference = (total(x + 1e-5 * direction, ys[2:]) - total(x - 1e-5 * direction, ys[2:])) / 2e-5
    assert np.sum(gradient * direction) == approx(difference, rel=1e-5)
