"""A Poisson autoregression for the monthly polio cases, with and without bias reduction.

The log mean follows log(1 + the last count), as in Fokianos and Tjøstheim (2011), with a season.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import gammaln

import brjax

jax.config.update("jax_enable_x64", True)


def log_mean(theta, last, x):
    return x @ theta["beta"] + theta["feedback"] * jnp.log1p(last)


def loglik(theta, y, last, x):
    return y * log_mean(theta, last, x) - jnp.exp(log_mean(theta, last, x)) - gammaln(y + 1)


data = brjax.datasets.load("polio")
cases, angle = data["cases"].to_numpy(float), 2 * np.pi * data["month"].to_numpy() / 12
y, x = cases[1:], np.column_stack([np.ones(len(data)), np.cos(angle), np.sin(angle)])[1:]
model = brjax.Sequential(loglik, state=cases[0], support="counts")
init = {"beta": np.zeros(3), "feedback": 0.0}
for method in ("ml", "mean"):
    estimate = brjax.fit(model, y, x, init=init, method=method)
    print(f"method={method!r}", estimate.summary(), sep="\n", end="\n\n")

fitted = estimate.derive(lambda theta: log_mean(theta, cases[:-1], x))
months = (data["year"] + (data["month"] - 1) / 12)[1:]
_, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.fill_between(months, *np.exp(fitted.conf_int()), alpha=0.3, label="95% interval")
ax.plot(months, np.exp(fitted.params), label="mean, given the last month")
ax.plot(months, y, "k.", label="observed")
ax.set(ylabel="cases")
ax.legend()
plt.savefig("count_series.png")
