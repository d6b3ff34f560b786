"""Models of categories are differentiated in their predictors or in their parameters, by size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brjax
from brjax.core.spaces.linear import LinearSpace, WideSpace
from brjax.models import Multinomial, Ordinal, regression
from tests.common import flat


@pytest.mark.parametrize("kind", [Multinomial, Ordinal])
def test_both_ways_give_the_same_fit(rng, monkeypatch, kind):
    x, y = rng.normal(size=(150, 13)), 1.0 * rng.integers(0, 4, 150)

    def fit():
        likelihood = kind(4).bind(y, x)
        method = brjax.methods.Median()
        estimate = method.publish_fit(likelihood, method.fit_checked(likelihood))
        return type(likelihood.space), flat((estimate.params, estimate.se))

    space, values = fit()
    monkeypatch.setattr(regression, "_MANY_COLUMNS", np.inf)
    other, expected = fit()
    assert (space, other) == (LinearSpace, WideSpace)
    assert np.isfinite(values).all()
    assert_allclose(values, expected, 1e-6, 1e-8)
