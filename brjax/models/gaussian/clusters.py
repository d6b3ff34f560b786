"""Independent Gaussian clusters with any covariance function."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Agreement, Density, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.model import Model
from brjax.methods.reml import coefficients_log_determinant
from brjax.numerics.elimination import eliminate
from brjax.numerics.linalg import invert_positive
from brjax.numerics.special import HALF_LOG_2PI
from brjax.numerics.types import PyTree

MAX_CLUSTER_ROWS = 2**13
Covariance = Callable[[PyTree, PyTree], Array]


class GaussianClusters(Model):
    """Independent clusters, each normal with mean Xβ and a covariance V(ψ) of your own.

    `y` is clusters × rows. `x` is the design, clusters × rows × columns, or a dict with that under
    `"design"` and anything else that V needs. For clusters of unequal size, pad with finite
    numbers and give a boolean `"observed"`, clusters × rows. `init` is `{"beta": ..., "psi": ...}`.

    Args:
        covariance: `(psi, x) -> matrix`, for one cluster. Bias is reduced on the scale of `psi`,
            a pytree. The parameter space is wherever every matrix is positive definite.
    """

    def __init__(self, covariance: Covariance) -> None:
        if not callable(covariance):
            raise TypeError("`covariance` must be a function (psi, x) -> matrix.")
        super().__init__(
            jax.tree_util.Partial(_loglik, covariance),
            simulate=jax.tree_util.Partial(_simulate, covariance),
            expected_loglik=jax.tree_util.Partial(_expected_loglik, covariance),
        )

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        return replace(
            super().density_in(unravel), steering=Steering.EXPECTED, agreement=Agreement.EXACT
        )

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if not isinstance(init, dict) or init.keys() != {"beta", "psi"}:
            raise ValueError("`init` must be a dict with the keys 'beta' and 'psi'.")
        shape = jnp.shape(x.get("design", 0) if isinstance(x, dict) else 0 if x is None else x)
        if len(shape) != 3 or (y is not None and jnp.shape(y) != shape[:2]):
            raise ValueError(
                "`y` must be clusters × rows, and the design clusters × rows × columns."
            )
        if shape[1] > MAX_CLUSTER_ROWS:
            raise ValueError(
                f"A cluster has {shape[1]:,} rows, and the limit is {MAX_CLUSTER_ROWS:,}, since "
                "its covariance matrix is dense. For random effects use `LMM`."
            )
        likelihood = super()._bind(y, x, init, weights, count)
        return likelihood.replace(
            geometry=replace(likelihood.geometry, coefficients=jnp.size(init["beta"])),
            restriction=coefficients_log_determinant,
        )


def _moments(covariance: Covariance, theta: PyTree, x: PyTree) -> tuple[Array, Array, Array]:
    """The mean, the covariance with the identity for padding, and which rows are observed."""
    columns = x if isinstance(x, dict) else {"design": x}
    mean, matrix = columns["design"] @ theta["beta"], covariance(theta["psi"], x)
    if jnp.shape(matrix) != 2 * mean.shape:
        raise ValueError(
            f"`covariance` must return shape {2 * mean.shape}, not {jnp.shape(matrix)}."
        )
    observed = columns.get("observed", jnp.ones(len(mean), bool)).astype(bool)
    padding = jnp.eye(len(mean), dtype=mean.dtype)
    return mean, jnp.where(observed & observed[:, None], matrix, padding), observed


def _loglik(covariance: Covariance, theta: PyTree, y: Array, x: PyTree) -> Array:
    mean, matrix, observed = _moments(covariance, theta, x)
    precision, log_determinant = invert_positive(matrix)
    residual = jnp.where(observed, y - mean, 0)
    constant = observed.sum(dtype=mean.dtype) * HALF_LOG_2PI
    return -(log_determinant + residual @ precision @ residual) / 2 - constant


def _expected_loglik(covariance: Covariance, theta: PyTree, truth: PyTree, x: PyTree) -> Array:
    mean, matrix, _ = _moments(covariance, truth, x)
    precision = invert_positive(_moments(covariance, theta, x)[1]).matrix
    return _loglik(covariance, theta, mean, x) - jnp.sum(precision * matrix) / 2


def _simulate(covariance: Covariance, key: Array, theta: PyTree, x: PyTree) -> Array:
    mean, matrix, _ = _moments(covariance, theta, x)
    return mean + jax.random.normal(key, mean.shape, mean.dtype) @ eliminate(matrix).factor
