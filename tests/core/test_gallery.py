"""Each model that a user might write gets the right value, or a status whose advice works."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import brjax
from brjax import Status, methods
from tests.core.gallery import GALLERY
from tests.plain import Expectations


@functools.cache
def sample(name):
    """Data, the score, and the maximum."""
    loglik, truth, law, _, _, rows = GALLERY[name]
    ys, probabilities = law(truth)
    rng = np.random.default_rng(3)
    y = ys[rng.choice(len(ys), rows, p=probabilities / probabilities.sum())]
    score = jax.jit(jax.grad(lambda t: jax.vmap(loglik, (None, 0))(t, y).sum()))
    errors = np.sqrt(np.diagonal(expectations(name, truth).inverse))
    found = optimize.least_squares(
        lambda z: errors * score(truth + errors * z),
        0 * truth,
        lambda z: errors[:, None] * jax.jacfwd(score)(truth + errors * z) * errors,
    )
    return y, score, truth + errors * found.x


def expectations(name, theta):
    loglik, _, law, _, _, rows = GALLERY[name]
    return Expectations.summed(loglik, theta, *law(theta), rows)


@pytest.mark.parametrize("name", [name for name in GALLERY if GALLERY[name].bias])
def test_the_plain_formula_gives_the_published_bias(name):
    case = GALLERY[name]
    plain = expectations(name, case.truth)
    difference = -plain.inverse @ plain.mean() - case.bias(case.truth) / case.rows
    np.testing.assert_allclose(difference / np.sqrt(np.diagonal(plain.inverse)), 0, atol=1e-6)


# The explicit correction takes the same expectations as `mean`, so a few models show it.
@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for place, name in enumerate(GALLERY)
        for method in ("mean", "median", "correction")
        if method != "correction" or place % 6 == 0
    ],
)
def test_a_users_model_gets_the_right_value(name, method):
    case, (y, score, maximum) = GALLERY[name], sample(name)
    model = brjax.Model(lambda t, y, x: case.loglik(t, y), **case.extras)
    found = brjax.fit(model, y, init=case.truth, method=method)
    assert found.status == Status.CONVERGED, found.message
    theta = np.asarray(found.params)
    plain = expectations(name, theta)
    if method == "correction":
        there = expectations(name, maximum)
        error = theta - maximum - there.inverse @ there.mean()
    else:
        error = plain.inverse @ (score(theta) + getattr(plain, method)())
    errors = np.sqrt(np.diagonal(plain.inverse))
    np.testing.assert_array_less(
        abs(error), 1e-4 * errors if found.mc_se is None else 4 * found.mc_se
    )
    np.testing.assert_allclose(found.se, errors, 1e-4 if found.mc_se is None else 0.02)


def laplace(t, y, x):
    return -abs(y - t[0]) / t[1] - jnp.log(2 * t[1])


def laplace_quantile(u, t, x):
    return t[0] - t[1] * jnp.sign(u - 0.5) * jnp.log(2 * jnp.minimum(u, 1 - u))


def uniform(t, y, x):
    return jnp.where(y <= t[0], -jnp.log(t[0]), -jnp.inf)


def shifted(t, y, x):
    return jnp.where(y >= t[0], (t[0] - y) / t[1] - jnp.log(t[1]), -jnp.inf)


Y = np.random.default_rng(0).uniform(0.5, 2, 20)
# The model, a start, an estimator, and that estimator's exactly unbiased version where it is known.
IRREGULAR = {
    "laplace": (
        brjax.Model(laplace, support="real"),
        [1, 1],
        lambda y, x: jnp.stack([jnp.median(y), abs(y - y[::-1]).mean()]),
        [np.median(Y), abs(Y - Y[::-1]).mean() / 1.5],
    ),
    "uniform": (
        brjax.Model(uniform, support="positive"),
        [3],
        lambda y, x: y.max(keepdims=True),
        [Y.max() * 21 / 20],
    ),
    "shifted_exponential": (
        brjax.Model(shifted, support="real"),
        [0, 1],
        lambda y, x: jnp.stack([y.min(), y.mean() - y.min()]),
        [Y.min() - (Y.mean() - Y.min()) / 19, (Y.mean() - Y.min()) * 20 / 19],
    ),
}


@pytest.mark.parametrize("method", ["mean", "median", "correction"])
@pytest.mark.parametrize("name", IRREGULAR)
def test_an_irregular_model_gets_a_status_that_says_so(name, method):
    model, init, *_ = IRREGULAR[name]
    found = brjax.fit(model, Y, init=np.array(init, float), method=method)
    assert np.isnan(found.params).all()
    assert ("not smooth" if name == "laplace" else "depends on a parameter") in found.message
    assert "IterativeBootstrap(initial=f)" in found.message


@pytest.mark.parametrize("name", IRREGULAR)
def test_the_advice_for_an_irregular_model_works(name):
    model, init, estimator, unbiased = IRREGULAR[name]
    method = methods.IterativeBootstrap(2000, estimator)
    found = brjax.fit(model, Y, init=np.array(init, float), method=method)
    np.testing.assert_array_less(abs(found.params - np.array(unbiased)), 4 * found.mc_se)


@pytest.mark.parametrize(("method", "rows"), [("ml", 7), ("ml", 8), ("mean", 7), ("mean", 20)])
def test_a_kink_is_named_whatever_gives_the_expectations(method, rows):
    ys = np.random.default_rng(rows).laplace(size=(10, rows))
    model = brjax.Model(laplace, quantile=laplace_quantile)
    found = brjax.fit_many(model, ys, init=np.array([0.1, 1.0]), method=method)
    np.testing.assert_array_equal(found.status, Status.NOT_SMOOTH)


def test_the_advice_to_smooth_a_kink_works():
    def smoothed(t, y, x):
        return -jnp.sqrt((y - t[0]) ** 2 + 1e-4) / t[1] - jnp.log(2 * t[1])

    found = brjax.fit(brjax.Model(smoothed), Y[:19], init=np.ones(2))
    assert found.params[0] == pytest.approx(np.median(Y[:19]), abs=0.02)
