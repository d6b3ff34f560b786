"""Maximising a function of too many variables for its Hessian to be formed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from brjax.numerics.scoring import Evaluation
from brjax.numerics.types import PyTree

Objective = Callable[[Array], Array]
_MAX_ITERATIONS = 2000


def approach_maximum(objective: Objective, start: Array) -> tuple[Array, Array]:
    """L-BFGS until the objective stops rising. Returns the position and the iterations."""
    import optax

    def loss(position: Array) -> Array:
        value = objective(position)
        return jnp.where(jnp.isnan(value), jnp.inf, -value)

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        position, state, _, iterations = carry
        value, grad = value_and_grad(position, state=state)
        update, state = optimiser.update(
            grad, state, position, value=value, grad=grad, value_fn=loss
        )
        gain = value - optax.tree.get(state, "value")
        return jnp.where(gain > 0, position + update, position), state, gain, iterations + 1

    def is_unfinished(carry: tuple[PyTree, ...]) -> Array:
        *_, gain, iterations = carry
        return (gain > 1e-8) & (iterations < _MAX_ITERATIONS)

    first = (start, optimiser.init(start), jnp.ones((), start.dtype), jnp.zeros((), jnp.int32))
    position, _, _, iterations = jax.lax.while_loop(is_unfinished, advance, first)
    return position, iterations


def newton_cg(objective: Objective, position: Array) -> Evaluation:
    """Newton's step by conjugate gradients, which measures the gradient in standard errors."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), position)
    tolerance = float(jnp.finfo(position.dtype).eps) ** 0.5
    # The variance of one random contrast stands in for all: it too grows under divergence.
    probe = jax.random.normal(jax.random.key(0), position.shape, position.dtype)
    step, response = jax.vmap(
        lambda vector: cg(lambda v: -linear(v)[1], vector, tol=tolerance, maxiter=len(vector))[0]
    )(jnp.stack([gradient, probe]))
    solved = jnp.linalg.norm(linear(response)[1] + probe) < 0.01 * jnp.linalg.norm(probe)
    variance = jnp.sum(probe * response)
    return Evaluation(
        residual=gradient,
        step=step,
        size=jnp.sqrt(jnp.abs(jnp.sum(step * gradient))),
        value=value,
        score=gradient,
        adjustment=jnp.zeros_like(gradient),
        variance=variance[None],
        definite=solved & (variance > 0),
        accurate=jnp.ones((), bool),
        extras=None,
    )
