"""F tests of a Gaussian model's coefficients that allow for its estimated variances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.spaces.sums import along
from brjax.models.gaussian.likelihood import LMMLikelihood
from brjax.numerics.cone import pack, semidefinite_factor
from brjax.numerics.linalg import invert_positive
from brjax.numerics.types import AnyArray


class Sensitivity(NamedTuple):
    """How the coefficients' covariance Φ depends on the variance parameters ψ."""

    cov: Array
    slopes: Array
    """∂Φ/∂ψ, with ψ on the last axis."""
    spread: Array
    """The covariance of the estimate of ψ."""
    adjusted: Array
    """The covariance that the test uses."""
    basis: Array
    """The coefficients in terms of the working ones, in which the matrices above are given."""

    def degrees_of_freedom(self, rows: AnyArray) -> Any:
        """Return Satterthwaite's, for the combination of the working coefficients in each row.

        They are twice its squared variance, over the variance of that variance's estimate.
        """
        variances = (rows @ self.cov * rows).sum(1)
        xp = rows.__array_namespace__()
        gradients = xp.stack([(rows @ slope * rows).sum(1) for slope in self.slopes.T], axis=1)
        return 2 * variances**2 / (gradients @ self.spread * gradients).sum(1)


def kenward_roger_sensitivity(likelihood: LMMLikelihood, position: Array) -> Sensitivity:
    """With V linearised, so that the result is the same however V is parameterised.

    Kenward and Roger's (1997) sums of P and Q matrices are then the second derivatives of Φ, and
    the restricted information is minus half the Hessian of log det V + log det XᵀV⁻¹X.
    """
    linear = likelihood.marginal.linearised(position)
    beta, psi = jnp.split(position, [likelihood.marginal.cone.first])

    def both(psi: Array) -> tuple[Array, Array]:
        at = jnp.append(beta, psi)
        log_determinant, gram = linear.products(at, likelihood.moments)
        inverse = invert_positive(gram[:-1, :-1])
        return log_determinant + inverse.log_determinant, inverse.matrix

    def curvature(axis: Array, column: Array) -> Array:
        return along(lambda at: both(at)[1], [axis, column])(psi)

    cov, slopes, hessian = _with_derivatives(both, psi)
    spread = invert_positive(-hessian / 2).matrix
    adjusted = cov - jax.vmap(curvature)(jnp.eye(len(psi), dtype=psi.dtype), spread).sum(0)
    return Sensitivity(cov, slopes, spread, adjusted, _basis(likelihood))


def satterthwaite_sensitivity(
    likelihood: LMMLikelihood, position: Array, restricted: bool
) -> Sensitivity:
    """In Cholesky factors, where the maximum is a stationary point even on the boundary."""
    cone, sizes = likelihood.marginal.cone, likelihood.marginal.residual_sizes(position)
    unit, matrices = cone.unit(position), cone.matrices(cone.snap(position)) if cone.sizes else []
    factors = [semidefinite_factor(matrix / unit) for matrix in matrices]
    entries = [factor[np.tril_indices(len(factor))] for factor in factors]
    flat, unravel = ravel_pytree((entries, position[cone.span.stop :] / sizes))

    def both(flat: Array) -> tuple[Array, Array]:
        entries, residual = unravel(flat)
        lower = [
            f.at[np.tril_indices(len(f))].set(e) for f, e in zip(factors, entries, strict=True)
        ]
        psi = jnp.concatenate([*(unit * pack(f @ f.T) for f in lower), sizes * residual])
        log_determinant, gram = likelihood.marginal.products(
            position.at[cone.first :].set(psi), likelihood.moments
        )
        cov, log_information = invert_positive(gram[:-1, :-1])
        squares = gram[-1, -1] - gram[-1, :-1] @ cov @ gram[-1, :-1]
        return (log_determinant + squares + restricted * log_information) / 2, cov

    cov, slopes, hessian = _with_derivatives(both, flat)
    spread = jnp.linalg.pinv(hessian, rtol=1e-13, hermitian=True)
    return Sensitivity(cov, slopes, spread, cov, _basis(likelihood))


def _with_derivatives(function: Callable[[Array], Any], at: Array) -> tuple[Array, Array, Array]:
    """Of a function that gives a number and Φ, return Φ, its slopes and the number's Hessian."""

    def first_order(at: Array) -> tuple[tuple[Array, Array], Array]:
        gradient, cov = jax.grad(function, has_aux=True)(at)
        return (gradient, cov), cov

    (hessian, slopes), cov = jax.jacfwd(first_order, has_aux=True)(at)
    return cov, slopes, (hessian + hessian.T) / 2


def _basis(likelihood: LMMLikelihood) -> Array:
    count, basis = likelihood.marginal.cone.first, likelihood.space.basis
    assert basis is not None
    return basis[:count, :count]


def kenward_roger(found: Sensitivity, contrasts: np.ndarray) -> tuple[float, float]:
    """The factor that scales the Wald F statistic, and its denominator's degrees of freedom."""
    q = len(contrasts)
    basis = np.linalg.qr((contrasts @ found.basis).T)[0].T
    projection = basis.T @ np.linalg.solve(basis @ found.cov @ basis.T, basis)
    parts = np.einsum("ab,bci->iac", projection, found.slopes)
    traces = np.trace(parts, axis1=1, axis2=2)
    a1 = traces @ found.spread @ traces
    a2 = np.einsum("iab,jba,ij", parts, parts, found.spread)
    if q == 1:
        return 1.0, 2 / a2
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    # With 2 denominator degrees of freedom in a balanced design, both of these are zero.
    above, below = 1 - a2 / q, 1 - c2 * b
    if abs(above) < 1e-8 and abs(below) < 1e-8:
        return 1.0, 2.0
    rho = (above / below) ** 2 * (1 + c1 * b) / (q * (1 - c3 * b))
    df = 4 + (q + 2) / (q * rho - 1)
    return df * above / (df - 2), df


def satterthwaite(found: Sensitivity, contrasts: np.ndarray) -> float:
    """The denominator's degrees of freedom, combined as by Fai and Cornelius (1996)."""
    rows = contrasts @ found.basis
    dfs = found.degrees_of_freedom(np.linalg.eigh(rows @ found.cov @ rows.T)[1].T @ rows)
    if np.ptp(dfs) < 1e-8:
        return float(dfs.mean())
    if dfs.min() <= 2:
        return 2.0
    mean = np.sum(dfs / (dfs - 2))
    return 2 * mean / (mean - len(dfs))
