"""A user's linear predictors are found from the trace."""

import jax
import jax.numpy as jnp
import pytest
from jax.scipy import stats as jstats

from brjax import Model
from tests.common import approx


def predictors_of(loglik, theta, x):
    y, x = jnp.ones(len(jax.tree.leaves(x)[0])), jax.tree.map(jnp.asarray, x)
    likelihood = Model(loglik).bind(y, x, theta, None, len(y))
    position = likelihood.start()
    direct = jax.vmap(loglik, (None, 0, 0))(jax.tree.map(jnp.asarray, theta), y, x).sum()
    assert likelihood.loglik(position) == approx(direct, rel=1e-12)
    return likelihood.space.predictor_count


WAYS = {
    "repeated": (1, lambda t, y, x: y * (x @ t) - jnp.exp(x @ t)),
    "negated": (1, lambda t, y, x: y * jax.nn.log_sigmoid(x @ t) + jax.nn.log_sigmoid(-(x @ t))),
    "summed": (1, lambda t, y, x: y * jnp.sin(jnp.sum(t * x))),
    "by terms": (1, lambda t, y, x: jnp.cos(y - (sum(t[j] * x[j] for j in range(6)) + x[0] ** 2))),
    "scale": (2, lambda t, y, x: jstats.t.logpdf(y, 4, x[:5] @ t[:5], t[5])),
    "shared": (2, lambda t, y, x: jnp.sin(x @ t) * jnp.cos(x @ t + t[0]) * y),
    "indexed": (1, lambda t, y, x: y * jnp.exp(t[(x[0] > 0).astype(int)] / 2)),
    "chosen": (1, lambda t, y, x: y * jnp.exp(jnp.where(x[0] > 0, t[0], t[1] - 3))),
    "matrix": (3, lambda t, y, x: jax.nn.logsumexp(x[:2] @ t.reshape(2, 3)) * y),
    "product": (2, lambda t, y, x: jnp.sin((x[:3] @ t[:3]) * (x[3:] @ t[3:])) * y),
    "divisor": (2, lambda t, y, x: jnp.sin(x[:5] @ t[:5] / t[5]) * y),
    "nonlinear": (6, lambda t, y, x: jnp.sin(x @ jnp.exp(t)) * y),
    "weighted by y": (6, lambda t, y, x: jnp.sin((x * y) @ t)),
    "in a loop": (6, lambda t, y, x: jax.lax.fori_loop(0, 2, lambda _, a: jnp.sin(a + x @ t), y)),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_fewest_linear_predictors_are_found(rng, way):
    count, loglik = WAYS[way]
    assert predictors_of(loglik, rng.uniform(0.5, 1, 6), rng.normal(size=(8, 6))) == count
