"""Matched gamma pairs: a stratified model as a user would write it (Saleh, 2020, section 5.2).

Pair i has shape m and the scales ψ/λᵢ and ψλᵢ. Maximum likelihood is inconsistent for ψ.
"""

import jax
import jax.numpy as jnp

import brjax


def gamma_pairs(shape):
    def scales(theta):
        return theta["interest"] * theta["nuisance"] ** jnp.array([-1, 1])

    def loglik(theta, y, x):
        return -jnp.sum(shape * jnp.log(scales(theta)) + y / scales(theta))

    return brjax.Stratified(
        loglik,
        expected_loglik=lambda theta, truth, x: loglik(theta, shape * scales(truth), x),
        simulate=lambda key, theta, x: (
            scales(theta) * jax.random.exponential(key, (shape, 2)).sum(0)
        ),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    truth = {"interest": 1.0, "nuisance": jnp.linspace(1, 5, 64)}
    study = brjax.study(
        gamma_pairs(3), truth, n=64, methods=["ml", "cox_reid"], replicates=1000, seed=0
    )
    print(
        study.table().xs("interest", level="parameter")[["bias", "bias_mcse", "coverage", "failed"]]
    )
