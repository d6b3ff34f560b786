"""A model written from its density, ten thousand refits of it, and separated data."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import brjax

jax.config.update("jax_enable_x64", True)


def gamma(theta, y, x):
    shape, rate = theta[0], theta[0] / jnp.exp(x @ theta[1:])
    return shape * jnp.log(rate * y) - rate * y - gammaln(shape) - jnp.log(y)


print("1. A gamma regression, written from its density, for 18 clotting times\n")
model = brjax.Model(gamma, support="positive")
data = brjax.datasets.load("clotting")
x = np.column_stack([np.ones(len(data)), data["lot"] == "lot2", np.log(data["conc"])])
names = "".join(f"{name:>10}" for name in ("shape", "intercept", "lot 2", "log conc"))
estimate = brjax.fit(model, data["time"], x, init=np.array([1.0, 4, 0, 0]), method="mean")
print(f"{'':8}{names}")
for label, values in {"estimate": estimate.params, "std err": estimate.se}.items():
    print(f"{label:8}", *(f"{value:9.3f}" for value in values))

print("\n2. Bias over 10,000 data sets drawn from that fit\n")
truth = np.asarray(estimate.params)
ys = np.random.default_rng(0).gamma(truth[0], np.exp(x @ truth[1:]) / truth[0], (10_000, len(x)))
print(f"{'':8}{names}  no estimate  seconds once compiled")
for method in ("ml", "mean"):
    brjax.fit_many(model, ys, x, init=truth, method=method)  # compiles
    start = time.perf_counter()
    fits = jax.block_until_ready(brjax.fit_many(model, ys, x, init=truth, method=method))
    seconds, bias = time.perf_counter() - start, np.nanmean(fits.params, 0) - truth
    print(
        f"{method:8}", *(f"{b:9.3f}" for b in bias), f"{np.sum(~fits.converged):12} {seconds:8.2f}"
    )

print("\n3. A formula, on the endometrial data, where NV separates the response\n")
data = brjax.datasets.load("endometrial")
for method in ("ml", "mean"):
    result = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method=method)
    print(result.summary(), end="\n\n")
