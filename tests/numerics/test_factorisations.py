import jax
import jax.numpy as jnp
import numpy as np
import pytest

from brjax.numerics.rewriting import as_written
from tests.common import flat, output_of, python

FUNCTIONS = {
    "normal": lambda a, b: jax.scipy.stats.multivariate_normal.logpdf(b, 0 * b, a),
    "solve": lambda a, b: b @ jnp.linalg.solve(a, b) + jnp.linalg.slogdet(a)[1],
    "spectrum": lambda a, b: jnp.sum((b @ jnp.linalg.eigh(a)[1]) ** 4) + jnp.linalg.norm(a, 2),
    "loop": lambda a, b: jax.lax.scan(lambda c, _: (jnp.linalg.inv(a + c), 0), a, b)[0] @ b @ b,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_unchanged_and_no_call_is_batched(name, rng):
    def plain(theta, b):
        return FUNCTIONS[name](jnp.diag(theta) + jnp.outer(b, b), b)

    def program(function):
        both = jax.vmap(lambda *at: (function(*at), jax.hessian(function)(*at)), (None, 0))
        return jax.jit(both).lower(*arguments)

    arguments = np.array([1.0, 2, 4]), rng.normal(size=(7, 3))
    before, after = program(plain), program(as_written(plain, (0,)))
    np.testing.assert_allclose(*(flat(own.compile()(*arguments)) for own in (after, before)), 1e-9)
    batched = [
        any("@lapack_" in line and "tensor<7x" in line for line in own.as_text().splitlines())
        for own in (before, after)
    ]
    assert batched == [True, False]


HANGING = """
import os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import signal; signal.alarm(200)
import jax, jax.numpy as jnp, numpy as np, brjax

def loglik(t, y, x):
    cov = t["v"] * ((1 - t["r"]) * jnp.eye(12) + t["r"]) * (1 + x * jnp.eye(12))
    return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.full(12, t["m"]), cov)

rng = np.random.default_rng(0)
y, x = rng.normal(size=(400, 12)) + rng.normal(size=(400, 1)), rng.random(400)
print(brjax.fit(brjax.Model(loglik), y, x, init={"m": 0.0, "v": 2.0, "r": 0.4}).params["r"])
"""


@pytest.mark.parametrize("cores", [1, 2, 64])
def test_a_model_with_a_matrix_for_each_unit_returns(cores):
    assert float(output_of(python(HANGING, cores))) == pytest.approx(0.525016, abs=1e-5)
