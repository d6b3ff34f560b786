"""A generalised extreme value regression, and its bias before and after.

The support moves with the parameters, and third moments exist only for shapes above -1/3. The
bootstrap is troubled by neither.
"""

import jax.numpy as jnp
import numpy as np

import brjax
from brjax.methods import Bootstrap


def loglik(p, y):
    t = jnp.log1p(p["shape"] * (y - p["location"]) / p["scale"]) / p["shape"]
    return -jnp.log(p["scale"]) - (1 + p["shape"]) * t - jnp.exp(-t)


def quantile(u, p):
    return p["location"] + p["scale"] * jnp.expm1(-p["shape"] * jnp.log(-jnp.log(u))) / p["shape"]


year, u = np.arange(50), np.random.default_rng(0).random(50)
data = {
    "year": year,
    "y": np.array(quantile(u, {"location": 0.02 * year, "scale": 1, "shape": 0.2})),
}
formulas = {"location": "y ~ year", "scale": "~ 1", "shape": "~ 1"}
result = brjax.regress(loglik, formulas, data, quantile=quantile, start={"scale": 1, "shape": 0.1})
print(result.summary())
study = result.study(methods={"ml": "ml", "bootstrap": Bootstrap(20)}, replicates=1000)
print(study.table()[["bias", "bias_mcse", "failed"]])
