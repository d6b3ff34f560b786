"""An Equinox network, trained with Optax through a Firth regression as its last layer.

The layer is fitted on half of the rows and scored on the other half. Its coefficients stay finite
even when the learnt features separate the classes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import brjax

jax.config.update("jax_enable_x64", True)
x = jax.random.normal(jax.random.key(0), (200, 2))
y = (jnp.sum(x**2, 1) > 1.4).astype(float)


def loss(network):
    features = jnp.column_stack([jnp.ones(len(x)), jax.vmap(network)(x)])
    layer = brjax.fit(brjax.models.GLM("binomial"), y[:100], features[:100], method="mean")
    return optax.sigmoid_binary_cross_entropy(features[100:] @ layer.params["beta"], y[100:]).mean()


@eqx.filter_jit
def step(network, state):
    value, gradient = eqx.filter_value_and_grad(loss)(network)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


network, optimiser = eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=jax.random.key(1)), optax.adam(0.03)
state = optimiser.init(eqx.filter(network, eqx.is_array))
for epoch in range(101):
    network, state, value = step(network, state)
    if epoch % 50 == 0:
        print(f"step {epoch}: held-out loss {value:.3f}")
