import jax.numpy as jnp
import numpy as np
import pytest

from brjax import Status
from brjax.numerics.roots import Search, find_root
from brjax.numerics.scoring import Evaluation, Limits


def field(force):
    """An equation whose step is its force, with no objective."""

    def equation(x, _):
        value, true = force(x), jnp.ones((), bool)
        size = jnp.linalg.norm(value)
        return Evaluation(
            value, value, size, 0 * size, value, value, jnp.ones_like(x), true, true, x
        )

    return equation


def solve(force, start, persists, max_iterations=60):
    limits, search = Limits(1e-8, max_iterations), Search(persists=True) if persists else None
    return find_root(field(force), jnp.array(start), limits, search=search)


def test_steps_that_stall_are_followed_further():
    def force(x):
        return jnp.array([[-0.1, 0.2], [0.0, -1.0]]) @ (x - jnp.array([1.0, 2.0]))

    assert solve(force, [0.0, 0.0], False, 3).status == Status.STALLED
    rescued = solve(force, [0.0, 0.0], True, 3)
    assert rescued.status == Status.CONVERGED
    np.testing.assert_allclose(rescued.position, [1, 2], atol=1e-6)


def test_a_root_that_repels_the_steps_is_not_found():
    assert solve(lambda x: (x - 1) / 2, [0.9], True).status != Status.CONVERGED


def test_small_steps_are_not_convergence():
    assert solve(lambda x: 1e-3 + x**2, [-1.0], persists=True).status != Status.CONVERGED


@pytest.mark.parametrize("slope", [0.05, 1.0, 30.0])
def test_steps_that_are_far_too_short_or_long_still_converge(slope):
    solution = solve(lambda x: -slope * jnp.arctan(x - 2), [0.0], persists=False)
    assert solution.status == Status.CONVERGED
    assert solution.position[0] == pytest.approx(2, abs=1e-6)


def test_leaving_a_saddle_is_not_taken_for_rounding_error():
    solution = solve(lambda x: jnp.array([-x[0], jnp.sin(x[1])]), [1.0, 1e-7], persists=False)
    assert solution.status == Status.CONVERGED
    assert solution.evaluation.size < 1e-8
