"""Each observation's influence on a bias-reduced estimate: its derivative in that row's weight."""

import jax
import jax.numpy as jnp

import brjax

jax.config.update("jax_enable_x64", True)
data = brjax.datasets.load("endometrial")
result = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method="mean")


def effect_of_eh(weights):
    return brjax.fit(result.model, result.y, result.x, method="mean", weights=weights).params[
        "beta"
    ][3]


ones = jnp.ones(len(data))
influence = jax.grad(effect_of_eh)(ones)
for row in jnp.argsort(-abs(influence))[:3]:
    change = effect_of_eh(ones) - effect_of_eh(ones.at[row].set(0))
    print(f"row {row}: influence {influence[row]:.3f}, change on deletion {change:.3f}")
