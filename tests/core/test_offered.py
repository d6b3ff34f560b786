"""`Model.from_distribution`, with NumPyro's distributions and with a plain object."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy.special import expit

import brjax
from brjax.models import GLM
from tests.common import flat

RNG = np.random.default_rng(1)
X = np.column_stack([np.ones(20), RNG.normal(size=20)])
TRIALS = RNG.integers(1, 6, 20)
Y = RNG.gamma(2, size=20)
from_distribution = brjax.Model.from_distribution

REGRESSIONS = {
    "bernoulli": (lambda b, x: dist.Bernoulli(logits=x @ b), GLM("binomial"), 1.0 * (Y > 1.5), X),
    "poisson": (lambda b, x: dist.Poisson(jnp.exp(x @ b)), GLM("poisson"), np.round(Y), X),
    "binomial": (
        lambda b, x: dist.Binomial(x["trials"], logits=x["design"] @ b),
        GLM("binomial"),
        RNG.binomial(TRIALS, expit(X[:, 1])),
        {"design": X, "trials": TRIALS},
    ),
    "categorical": (
        lambda b, x: dist.Categorical(logits=jnp.append(0, b.reshape(2, 2) @ x)),
        brjax.models.Multinomial(3),
        np.arange(20.0) % 3,
        X,
    ),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_discrete_regression_agrees_with_the_built_in_model(name):
    make, built_in, y, x = REGRESSIONS[name]
    expected = brjax.fit(built_in, y, x, method="mean")
    found = brjax.fit(from_distribution(make), y, x, init=0 * flat(expected.params), method="mean")
    assert found.mc_se is None
    np.testing.assert_allclose(found.params, flat(expected.params), 1e-5)
    np.testing.assert_allclose(found.se, flat(expected.se), 1e-5)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda rate, x: dist.Exponential(rate), 19 / Y.sum()),
        (lambda rate, x: dist.Gamma(3.0, rate), 59 / Y.sum()),
        (lambda var, x: dist.Normal(0, jnp.sqrt(var)), np.mean(Y**2)),
        (lambda alpha, x: dist.Pareto(0.01, alpha), 19 / np.log(Y / 0.01).sum()),
    ],
    ids=["exponential", "gamma", "normal", "pareto"],
)
def test_a_continuous_distribution_gives_the_unbiased_estimate(make, expected):
    found = brjax.fit(from_distribution(make), Y, init=1.0, method="mean")
    assert found.mc_se is None
    assert found.params == pytest.approx(expected, 1e-5)


def test_a_vector_response_takes_its_expectations_from_draws():
    model = from_distribution(lambda rate, x: dist.Exponential(rate * jnp.array([1.0, 2.0])))
    y = Y.reshape(10, 2)
    found = brjax.fit(model, y, init=1.0, method="mean")
    assert found.params == pytest.approx(19 / (y @ [1, 2]).sum(), abs=4 * float(found.mc_se))


def test_any_object_with_log_prob_and_sample_can_be_studied():
    class Exponential:
        def __init__(self, rate, x):
            self.rate = rate

        def log_prob(self, y):
            return jnp.log(self.rate) - self.rate * y

        def sample(self, key):
            return jax.random.exponential(key) / self.rate

    found = brjax.study(
        from_distribution(Exponential), 2.0, n=6, methods=["ml"], replicates=4000, seed=0
    )
    row = found.table().iloc[0]
    assert row.bias == pytest.approx(2 / 5, abs=3 * row.bias_mcse)
    with pytest.raises(ValueError, match="`log_prob`"):
        brjax.fit(from_distribution(lambda rate, x: rate), Y, init=1.0)
