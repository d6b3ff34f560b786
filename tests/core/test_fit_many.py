"""`fit_many` with a design or weights for each replicate, within a memory budget."""

from types import SimpleNamespace

import numpy as np
import pytest

import brjax
from brjax.core import fit_many as batches
from brjax.core.runtime import memory
from tests.common import EXPONENTIAL, LOGIT, firth_logit_step


def test_each_replicate_is_fitted_on_its_own_design_and_weights(rng):
    xs, ys = rng.normal(size=(7, 20, 3)), 1.0 * (rng.random((7, 20)) < 0.4)
    weights = rng.multinomial(20, np.full(20, 0.05), 7)
    xs[2, :, 2] = xs[2, :, 1]
    fits = brjax.fit_many(LOGIT, ys, xs=xs, weights=weights, method="mean")
    np.testing.assert_array_equal(fits.converged, np.arange(7) != 2)
    for i in (0, 1, 3, 6):
        rows = np.repeat(np.arange(20), weights[i])
        assert firth_logit_step(np.asarray(fits.params["beta"][i]), ys[i, rows], xs[i, rows]) < 1e-6


def test_one_response_serves_a_bootstrap_and_one_vector_of_weights_serves_all(rng):
    y, weights = rng.exponential(size=9), rng.multinomial(9, np.full(9, 1 / 9), 5)
    fits = brjax.fit_many(EXPONENTIAL, y, weights=weights, init=1.0)
    np.testing.assert_allclose(fits.params, 9 / (weights @ y))
    ys = rng.exponential(size=(5, 9))
    fits = brjax.fit_many(EXPONENTIAL, ys, weights=weights[0], init=1.0)
    np.testing.assert_allclose(fits.params, 9 / (ys @ weights[0]))


@pytest.mark.compiled
def test_the_pieces_fit_in_the_memory_and_give_the_same_answers(rng, monkeypatch):
    xs, ys, planned = rng.normal(size=(300, 40, 3)), 1.0 * (rng.random((300, 40)) < 0.4), []

    def noted(*arguments, original=batches.planned_memory, **named):
        planned.append(original(*arguments, **named))
        return planned[-1]

    monkeypatch.setattr(batches, "planned_memory", noted)
    fits = brjax.fit_many(LOGIT, ys, xs=xs, method="mean", memory=200_000)
    assert 0 < planned[-1] <= 200_000 < xs.nbytes
    for beta, y, x in zip(np.asarray(fits.params["beta"]), ys, xs, strict=True):
        assert firth_logit_step(beta, y, x) < 1e-6


@pytest.mark.parametrize(("fixed", "least"), [(0, 50), (600, 10), (2000, 1)])
def test_few_sizes_are_tried(fixed, least):
    tried = []

    def needed(size):
        tried.append(size)
        return fixed + 10 * size

    size = memory.size_within(1000, needed, 5000, lambda: 5000)
    assert least <= size <= max(1, (1000 - fixed) / 10)
    assert len(tried) <= 3


def test_a_tile_that_is_too_large_for_the_memory_is_not_cut_to_one_fit():
    # As on a GPU, where a tile's arrays are most of the memory, whatever the size of the batch.
    def needed(size):
        return 10_000 * min(size, 160_000) + 400 * size

    size = memory.size_within(2**30, needed, 10**6, lambda: 160_000)
    assert 2**28 < needed(size) <= 2**30


def test_an_accelerator_offers_a_quarter_of_its_memory(monkeypatch):
    assert memory.memory_to_use(None) == 2**30
    card = SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 2**36})
    monkeypatch.setattr(memory, "devices", lambda: [card])
    assert memory.memory_to_use(None) == 2**34
    assert memory.memory_to_use(5e6) == 5e6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": np.ones((4, 1)), "xs": np.ones((3, 4, 1))}, "not both"),
        ({"xs": np.ones((2, 4, 1))}, "numbers of replicates"),
        ({"xs": np.ones((3, 5, 1))}, "numbers of units"),
        ({"x": np.ones((4, 1)), "weights": np.ones((3, 4, 1))}, "one or two axes"),
        ({"x": np.ones((4, 1)), "memory": 0}, "`memory`"),
    ],
)
def test_arguments_that_do_not_match_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        brjax.fit_many(LOGIT, np.ones((3, 4)), **arguments)
