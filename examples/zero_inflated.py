"""A zero-inflated Poisson regression, and its bias before and after."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import brjax


def loglik(p, y):
    count = jnp.log1p(-p["zero"]) + poisson.logpmf(y, p["rate"])
    return jnp.where(y == 0, jnp.logaddexp(jnp.log(p["zero"]), count), count)


rng, x = np.random.default_rng(0), np.linspace(-1, 1, 30)
data = {"x": x, "y": rng.poisson(np.exp(1.5 + 0.5 * x)) * (rng.random(30) > 0.3)}
formulas, links = {"rate": "y ~ x", "zero": "~ 1"}, {"rate": "log", "zero": "logit"}
result = brjax.regress(
    loglik, formulas, data, links=links, support="counts", nodes=48, method="mean"
)
print(result.summary())
print(result.study(replicates=2000).table()[["bias", "bias_mcse", "failed"]])
