"""The functions that vectorise are the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special

from brjax.numerics.rewriting import as_written


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (jnp.log, np.log),
        (jnp.log1p, np.log1p),
        (lambda x: x ** (x / 100), lambda x: x ** (x / 100)),
        (lambda x: x**-3.0, lambda x: x**-3.0),
        (gammaln, special.gammaln),
        (jax.grad(gammaln), special.digamma),
        (jax.grad(jax.grad(as_written(gammaln, (0,)))), lambda x: special.polygamma(1, x)),
    ],
)
@pytest.mark.compiled
def test_vectorised_functions_are_exact_to_rounding(function, exact):
    sizes = np.append(np.geomspace(1e-90, 1e90, 301), np.linspace(0.013, 30, 400))
    x = np.concatenate([sizes, -sizes[(sizes < 30) & (sizes % 1 != 0)], [np.nan]])
    with np.errstate(all="ignore"):
        expected = exact(x)
    found = jax.jit(jax.vmap(as_written(function, (0,))))(x)
    np.testing.assert_allclose(found, expected, 2e-13, 1e-14 * (exact is special.gammaln))


@pytest.mark.compiled
def test_vectorised_logarithms_keep_their_limits():
    found = jax.vmap(as_written(lambda x: (jnp.log(x), jnp.log1p(x - 1), x**2.5), (0,)))(
        np.array([0, 1, np.inf])
    )
    np.testing.assert_array_equal(found, [[-np.inf, 0, np.inf]] * 2 + [[0, 1, np.inf]])
