"""Return levels of a generalised extreme-value model, with profile-likelihood intervals.

The data are each year's highest monthly count of polio cases in the United States, 1970 to 1983.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import brjax

jax.config.update("jax_enable_x64", True)


def loglik(theta, y, x):
    t = jnp.log1p(theta["shape"] * (y - theta["location"]) / theta["scale"]) / theta["shape"]
    return -jnp.log(theta["scale"]) - (1 + theta["shape"]) * t - jnp.exp(-t)


def return_level(theta, years):
    """The level that is exceeded once in so many years."""
    reduced = -jnp.log(-jnp.log1p(-1 / years))
    return theta["location"] + theta["scale"] * jnp.expm1(theta["shape"] * reduced) / theta["shape"]


model = brjax.Model(loglik, support="real")
maxima = brjax.datasets.load("polio").groupby("year")["cases"].max().to_numpy(float)
init = {"location": 3.0, "scale": 2.0, "shape": 0.1}
estimate = brjax.fit(model, maxima, init=init)
print(estimate.summary(), end="\n\n")

periods = np.array([2.0, 3, 5, 10, 20])
levels = estimate.derive(lambda theta: return_level(theta, periods))


def profile_interval(years):
    profile = brjax.Profile(
        model, maxima, interest=lambda theta: return_level(theta, years), init=estimate.params
    )
    return profile.conf_int()


columns = ["level", "Wald lower", "Wald upper", "profile lower", "profile upper"]
values = [levels.params, *levels.conf_int(), *jax.vmap(profile_interval)(periods)]
table = pd.DataFrame(np.column_stack(values), pd.Index(periods, name="years"), columns)
print(table.round(2))

_, ax = plt.subplots(layout="constrained")
ax.fill_between(periods, table["profile lower"], table["profile upper"], alpha=0.2, label="profile")
ax.plot(periods, table["level"], label="return level")
ax.plot((len(maxima) + 1) / np.arange(len(maxima), 0, -1), np.sort(maxima), "k.", label="observed")
ax.set(xscale="log", yscale="log", xlabel="return period, years", ylabel="cases in a month")
ax.legend()
plt.savefig("return_levels.png")
