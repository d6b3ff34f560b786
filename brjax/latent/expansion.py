"""K(θ, θ₀) for a marginal likelihood, from its second-order expansion at each of many responses.

No estimator differentiates K more than twice in either argument, so the expansion is exact for
all of them, and the integrals are differentiated only once.

Draws of a whole series give its score's third moments with a large error. But the score's mean
m(θ₀) = ∂K(θ₀, θ₀)/∂θ is zero at every θ₀, so K − c (θ − θ₀)ᵀm(θ₀) estimates K too. This control
variate is Bartlett's identities. With c = 1 it puts −E ℓ_rs in place of E ℓ_r ℓ_s, and Cox and
Snell's form of the adjustment in place of Firth's. It needs the mean of ℓ's third derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from brjax.core.expectations import moments
from brjax.latent.marginal import Marginal
from brjax.numerics.chunks import map_chunks
from brjax.numerics.elimination import eliminate
from brjax.numerics.implicit import frozen

_DIFFERENCE = 1e-5
"""Between the two Hessians that give third derivatives. Working coordinates are of order 1."""


class Control(NamedTuple):
    """The control variate of a single set."""

    share: Float[Array, ""]
    thirds: Float[Array, "p p p"]


class Expansion(NamedTuple):
    """Responses with weights wⱼ such that, in each set, E f(y) ∝ Σ wⱼ exp ℓ(yⱼ) f(yⱼ)."""

    origin: Float[Array, "p"]
    log_weights: Float[Array, "responses sets"]
    counts: Float[Array, "sets"]
    """How many times each set counts."""
    values: Float[Array, "responses sets"]
    slopes: Float[Array, "responses sets p"]
    curvatures: Float[Array, "responses sets p p"]
    control: Control | None = None

    def at(self, position: Float[Array, "p"]) -> Float[Array, "responses sets"]:
        move = position - self.origin
        return self.values + (self.slopes + self.curvatures @ move / 2) @ move


def expand(
    marginal: Marginal,
    position: Float[Array, "p"],
    ys: Float[Array, "responses rows"],
    log_weights: Float[Array, "responses sets"],
    counts: Float[Array, "sets"],
    chunk: int,
    controlled: bool,
) -> Expansion:
    def one(item: tuple[Array, Array]) -> list[Array]:
        at, y = item
        by_set = partial(marginal.by_set, y=y, mode=marginal.find_mode(at, y))
        if marginal.structure.sets == 1:
            return [own[None] for own in in_reverse_mode(lambda at: by_set(at)[0], at)]
        return [derivative.T for derivative in moments.expand_at_once(by_set, at, 3)]

    count, size = len(ys), len(position)
    if not controlled:
        values, slopes, curvatures = map_chunks(lambda y: one((position, y)), ys, chunk)
        return Expansion(position, log_weights, counts, values, slopes, curvatures)
    # Third derivatives vary little, so a few responses are expanded again along each axis.
    few = count // max(size, 16)
    moves = np.repeat(np.eye(size + 1, size, -1), [count, *[few] * size], 0)
    rows = np.append(np.arange(count), np.tile(np.arange(few), size))
    found = map_chunks(one, (position + _DIFFERENCE * moves, ys[rows]), chunk)
    values, slopes, curvatures = (own[:count] for own in found)
    table = Expansion(position, log_weights, counts, values, slopes, curvatures)
    moved = found[2][count:].reshape(size, few, size, size)
    return table._replace(
        control=_control(table, (moved - table.curvatures[:few, 0]) / _DIFFERENCE)
    )


def _control(table: Expansion, thirds: Float[Array, "p few p p"]) -> Control:
    slopes, curvatures, few = table.slopes[:, 0], table.curvatures[:, 0], thirds.shape[1]
    weights = jax.nn.softmax((table.log_weights + table.values)[:, 0])
    centred = slopes - weights @ slopes
    whitening = eliminate((weights * centred.T) @ centred).inverse_factor
    mean = jnp.einsum("j,tjrs->trs", weights[:few], thirds) / weights[:few].sum()
    mean = (mean + mean.transpose(1, 2, 0) + mean.transpose(2, 0, 1)) / 3
    # The two forms are weighted by their precisions. Near a variance of zero the Hessian varies
    # far more than the score, and the plain form is the better one.
    spread = jnp.var(whitening.T @ curvatures @ whitening, 0).sum(1).max()
    share = 1 / (1 + spread / (len(whitening) / 2 + 4))
    return Control(frozen(jnp.nan_to_num(share)), jnp.nan_to_num(mean))


def in_reverse_mode(function: Callable[[Array], Array], position: Array) -> list[Array]:
    """The value, gradient and Hessian, by a pass for each parameter and not for each pair."""

    def first_order(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slopes = jax.value_and_grad(function)(at)
        return slopes, (value, slopes)

    curvatures, lower = jax.jacfwd(first_order, has_aux=True)(position)
    return [*lower, curvatures]


def expected_loglik(position: Array, truth: Array, table: Expansion) -> Array:
    def plain(at: Array) -> Array:
        return (
            moments.expected_loglik(table.at(at), table.at(truth), table.log_weights) @ table.counts
        )

    if (control := table.control) is None:
        return plain(position)
    move, away = position - truth, truth - table.origin
    mean_score = jax.jvp(plain, (truth,), (move,))[1] + control.thirds @ away @ away @ move / 2
    return plain(position) - control.share * mean_score
