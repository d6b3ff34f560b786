"""Separated data, a model written from its density, and ten thousand fits at once."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import brjax

jax.config.update("jax_enable_x64", True)

print("1. The endometrial data, where NV separates the response\n")
data = brjax.datasets.load("endometrial")
for method in ("ml", "median", "mean"):
    result = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method=method)
    print(result.summary(), end="\n\n")


def weibull(theta, y, x):
    z = theta["shape"] * jnp.log(y / theta["scale"])
    return jnp.log(theta["shape"] / y) + z - jnp.exp(z)


print("2. A Weibull model for the nine clotting times of one lot\n")
model = brjax.Model(weibull, support="positive")
times = brjax.datasets.load("clotting").query("lot == 'lot1'")["time"]
for method in ("ml", "ib"):
    estimate = brjax.fit(model, times, init={"shape": 1.0, "scale": 30.0}, method=method, key=0)
    print(f"{method:>6}: shape {estimate.params['shape']:.3f} ({estimate.se['shape']:.3f})")
print(f"        with a Monte Carlo error of {estimate.mc_se['shape']:.3f}")

print("\n3. Bias over 10,000 data sets drawn from the mean-reduced fit\n")
truth = result.params.to_numpy()
ys = jax.random.bernoulli(jax.random.key(0), result.predict().to_numpy(), (10_000, len(data)))
print(f"{'':6}", *(f"{name:>9}" for name in result.params.index), " no estimate", "  fits/s")
for method in ("ml", "mean", "median"):
    brjax.fit_many(result.model, ys, result.x, method=method)  # compiles
    start = time.perf_counter()
    fits = jax.block_until_ready(brjax.fit_many(result.model, ys, result.x, method=method))
    rate = len(ys) / (time.perf_counter() - start)
    bias = np.nanmean(fits.params["beta"], 0) - truth
    print(
        f"{method:>6}", *(f"{b:9.3f}" for b in bias), f"{np.sum(~fits.converged):12} {rate:8,.0f}"
    )
print("\nThe bias of ml is over the data sets that are not separated; on the rest it is infinite.")
