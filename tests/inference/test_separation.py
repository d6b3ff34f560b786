import numpy as np
import pytest

from brjax.inference.separation import find_separation


def test_overlapping_classes_are_not_separated():
    design = np.column_stack([np.ones(4), [0, 1, 1 + 1e-4, 2]])
    assert find_separation(design, np.array([-1, 1, -1, 1])) is None


def test_a_sign_is_given_only_if_every_direction_has_it():
    signs = np.array([-1, -1, 1, 1])
    around_zero = find_separation(np.column_stack([np.ones(4), [-2, -1, 1, 2]]), signs)
    np.testing.assert_array_equal(around_zero.limits, [np.nan, np.inf])
    timestamps = find_separation(np.column_stack([np.ones(4), 1.7e9 + 3600 * np.arange(4)]), signs)
    np.testing.assert_array_equal(timestamps.limits, [-np.inf, np.inf])
    assert timestamps.rows.all()


def test_a_separated_baseline_makes_every_contrast_infinite():
    design = np.column_stack([np.ones(6), np.repeat(np.eye(3), 2, 0)[:, 1:]])
    found = find_separation(design, np.array([-1, -1, 0, -1, 1, -1]))
    np.testing.assert_array_equal(found.limits, [-np.inf, np.inf, np.inf])
    np.testing.assert_array_equal(found.rows, [1, 1, 0, 0, 0, 0])


@pytest.mark.parametrize("rare_rows", [[1], [0], [0, 1]])
def test_a_rare_level_is_judged_whether_or_not_a_sample_of_the_rows_has_it(rng, rare_rows):
    signs, is_rare = np.tile([1, -1, -1], 3000), np.isin(np.arange(9000), rare_rows)
    design = np.column_stack([np.ones(9000), rng.normal(size=9000), is_rare])
    assert find_separation(design[:, :2], signs) is None
    found = find_separation(design, signs)
    if len(rare_rows) == 2:
        assert found is None
    else:
        np.testing.assert_array_equal(found.limits, [0, 0, signs[rare_rows[0]] * np.inf])
