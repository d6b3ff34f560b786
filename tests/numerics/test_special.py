import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from brjax.numerics import special

CASES = {
    "log_logistic": (
        lambda x: special.log_logistic_tails(x)[0],
        lambda x: -mp.log1p(mp.exp(-x)),
        [-200, -40, -1, 0, 0.5, 30, 40, 200],
    ),
    "logistic": (
        lambda x: special.logistic_tails(x)[1],
        lambda x: 1 / (1 + mp.exp(x)),
        [-40, 1, 40],
    ),
    "log_ndtr": (
        special.log_ndtr,
        lambda x: mp.log(mp.ncdf(x)),
        [-300, -40, -21, -10.1, -9.9, -3, 0, 2, 9, 20],
    ),
    "log_gumbel": (
        lambda x: special.log_gumbel_tails(x)[0],
        lambda x: mp.log(-mp.expm1(-mp.exp(x))),
        [-60, -20, -2.4, -2.2, 0, 2, 5],
    ),
    "stirling": (
        lambda x: special.stirling_error(x, 0),
        lambda x: mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2,
        [1e-3, 0.3, 1, 11.9, 12.1, 500, 1e9],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_three_derivatives_match_mpmath_in_the_tails(name):
    function, exact, points = CASES[name]
    with mp.workdps(150):
        for order in range(4):
            expected = [float(mp.diff(exact, mp.mpf(x), order)) for x in points]
            found = jax.vmap(function)(jnp.array(points, float))
            np.testing.assert_allclose(found, expected, rtol=2e-8, atol=1e-140)
            function = jax.grad(function)
