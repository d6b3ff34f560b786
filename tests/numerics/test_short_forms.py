import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.scipy import special, stats

from brjax.numerics.partials import partials
from brjax.numerics.rewriting import as_written


def length(function, *arguments):
    """The number of operations, with the gamma function counted as one."""

    def count(jaxpr):
        entered = [e for e in jaxpr.eqns if e.primitive.name != "custom_jvp_call"]
        return len(jaxpr.eqns) + sum(count(b) for e in entered for b in jaxprs_in_params(e.params))

    return count(jax.make_jaxpr(function)(*arguments).jaxpr)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: stats.beta.logpdf(0.3, a, 2 * a),
        lambda a: stats.betabinom.logpmf(2, 5, a, 2 * a),
        lambda a: stats.t.logpdf(jnp.ones(3), a),
        lambda a: special.gamma(1 + 1 / a),
        lambda a: jax.lax.map(lambda b: special.betaln(a, b), jnp.arange(1.0, 4)),
    ],
)
def test_a_density_is_short_and_unchanged(function):
    written = as_written(function, (0,))
    assert length(written, 1.7) < 400
    np.testing.assert_allclose(written(1.7), function(1.7), 1e-13)
    np.testing.assert_allclose(jax.jacfwd(written)(1.7), jax.jacfwd(function)(1.7), 1e-11)


@pytest.mark.parametrize(
    "at", [(0.01, 0.5), (3, 3), (11.9, 12), (12, 12), (2.5, 1e9), (1e7, 40), (3e6, 1e6), (-0.4, 20)]
)
def test_the_beta_function_has_three_derivatives(at):
    written = as_written(lambda both: special.betaln(*both), (0,))
    found = partials(written, tuple(map(float, at)), 3)
    with mpmath.workdps(60):
        for index, value in found.items():
            orders = index.count(0), index.count(1)
            exact = mpmath.diff(lambda a, b: mpmath.log(abs(mpmath.beta(a, b))), at, orders)
            np.testing.assert_allclose(value, float(exact), 1e-9)


def test_more_successes_than_trials_have_no_probability():
    written = as_written(lambda k: -special.betaln(30 - k + 1, k + 1), ())
    assert written(32.0) == -np.inf


def test_a_derivative_is_not_taken_for_the_function():
    def slope(a):
        return jax.jvp(lambda at: special.betaln(at, at), (a,), (1.0,))[1]

    exact = 2 * (mpmath.digamma(1.5) - mpmath.digamma(3))
    np.testing.assert_allclose(jax.jit(as_written(slope, (0,)))(1.5), float(exact), 1e-12)
