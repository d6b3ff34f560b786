"""A ridge penalty for a logistic regression, tuned with Optax by differentiating through the fits.

The loss is that of five-fold cross-validation, for women's labour force participation.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import brjax
from brjax.methods import Penalised

jax.config.update("jax_enable_x64", True)


def loglik(theta, y, x):
    eta = theta["intercept"] + jnp.dot(x, theta["slopes"])
    return y * eta - jax.nn.softplus(eta)


data = brjax.datasets.load("mroz")[::8]
columns = data[["age", "educ", "exper", "faminc", "kids"]]
y, x = data["lfp"].to_numpy(float), ((columns - columns.mean()) / columns.std()).to_numpy()
model, init = brjax.Model(loglik), {"intercept": 0.0, "slopes": np.zeros(x.shape[1])}
held_out = np.arange(len(y)) % 5 == np.arange(5)[:, None]


def ridge(log_strength):
    return Penalised(lambda theta: -jnp.exp(log_strength) * jnp.sum(theta["slopes"] ** 2) / 2)


@jax.jit
@jax.value_and_grad
def loss(log_strength):
    fits = brjax.fit_many(model, y, x, init=init, weights=~held_out, method=ridge(log_strength))
    logliks = jax.vmap(loglik, (0, None, None))(fits.params, y, x)
    return -jnp.sum(held_out * logliks) / len(y)


log_strength, optimiser, path = jnp.zeros(()) - 2, optax.adam(0.2), []
state = optimiser.init(log_strength)
for _ in range(120):
    value, gradient = loss(log_strength)
    path.append((jnp.exp(log_strength), value))
    update, state = optimiser.update(gradient, state)
    log_strength += update
for strength, value in (path[0], path[-1]):
    print(f"strength {strength:.3f}: held-out loss {value:.4f}")
print(brjax.fit(model, y, x, init=init, method=ridge(log_strength)).summary())

grid = np.linspace(-2.5, 5, 40)
_, ax = plt.subplots(layout="constrained")
ax.semilogx(np.exp(grid), [loss(jnp.zeros(()) + at)[0] for at in grid], color="0.6")
ax.plot(*np.transpose(path), ".", label="Optax's steps")
ax.set(xlabel="strength of the penalty", ylabel="held-out loss")
ax.legend()
plt.savefig("tuned_penalty.png")
