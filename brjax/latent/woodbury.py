"""Normal effects given normal data, by Woodbury's identity, in a form that allows a singular D."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from brjax.numerics.linalg import invert_unit, times


def posterior(prior: Array, grams: Array) -> tuple[Array, Array]:
    """For each G = ZᵀWZ: the effects' covariance (I + DG)⁻¹D, and log det(I + DG)."""
    product = times if len(prior) <= 4 else jnp.matmul
    identity = np.eye(len(prior), dtype=prior.dtype)
    inverses, log_determinants = jax.vmap(invert_unit)(identity + product(prior, grams))
    return product(inverses, prior), log_determinants


def outer_prior(outer: Any, covariances: Sequence[Array]) -> Array:
    """D for one set's outer effects: each term's covariance, once for each of its levels."""
    dtype, parts = covariances[0].dtype, zip(outer.slots, outer.terms, strict=True)
    return block_diag(*(jnp.kron(jnp.eye(n, dtype=dtype), covariances[i]) for n, i in parts))
