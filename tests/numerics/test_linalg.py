import jax
import numpy as np
import pytest

from brjax.numerics import linalg
from brjax.numerics.chunks import map_chunks, map_row_blocks, sum_row_blocks
from brjax.numerics.elimination import eliminate


@pytest.mark.parametrize("size", [1, 5, 24, 25, 130, 601])
def test_elimination_agrees_with_lapack(rng, size):
    half = rng.normal(size=(2 * size, size))
    matrix = half.T @ half
    found, factor = eliminate(matrix), np.linalg.cholesky(matrix).T
    np.testing.assert_allclose(found.inverse, np.linalg.inv(matrix), atol=1e-11)
    np.testing.assert_allclose(found.factor, factor, atol=1e-11)
    np.testing.assert_allclose(found.inverse_factor, np.linalg.inv(factor), atol=1e-11)


@pytest.mark.parametrize("batch", [(2,), (9,), (9, 2), (5, 9)])
def test_batches_of_small_matrices_are_eliminated_each_alone(rng, batch):
    halves = rng.normal(size=(*batch, 6, 3))
    matrices, function = halves.mT @ halves, eliminate
    for _ in batch:
        function = jax.vmap(function)
    found = jax.jit(function)(matrices)
    np.testing.assert_allclose(found.inverse, np.linalg.inv(matrices), 1e-9)
    np.testing.assert_allclose(found.factor, np.linalg.cholesky(matrices).mT, 1e-9)


def test_a_batch_of_eliminations_has_the_gradient_of_the_log_determinant(rng):
    halves = rng.normal(size=(9, 6, 3))
    total = jax.grad(lambda a: jax.numpy.log(jax.vmap(eliminate)(a.mT @ a).pivots).sum())
    expected = 2 * halves @ np.linalg.inv(halves.mT @ halves)
    np.testing.assert_allclose(jax.jit(total)(halves), expected, 1e-9)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1.0]], [[0.1, 0.3], [0.3, 0.9]], [[-1.0]]])
def test_a_matrix_that_is_not_definite_has_no_inverse(matrix):
    assert np.isnan(linalg.invert_positive(np.array(matrix)).matrix).all()


def test_whitening_copes_with_a_cubic_in_years():
    columns = np.vander(np.arange(1990.0, 2020), 4, increasing=True)
    white = columns @ linalg.whiten_columns(columns, np.ones(30)).basis
    np.testing.assert_allclose(white.T @ white, np.eye(4), atol=1e-6)


@pytest.mark.parametrize("chunk", [1, 3, 7, 50])
def test_chunks_cover_every_item_once(chunk):
    np.testing.assert_array_equal(
        map_chunks(lambda a: 2 * a, np.arange(7), chunk), 2 * np.arange(7)
    )


def test_row_blocks_cover_every_row_once(rng):
    tall = rng.normal(size=(9001, 130))
    np.testing.assert_allclose(sum_row_blocks(lambda a: a.sum(0), tall), tall.sum(0), atol=1e-10)
    np.testing.assert_allclose(map_row_blocks(lambda a: a.sum(1), tall), tall.sum(1), atol=1e-10)
