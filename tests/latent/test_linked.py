"""Large crossed designs, whose sparse sums and quick steps must change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brjax
from brjax.latent import linked
from brjax.models import GLMM, LMM
from tests.common import flat


@pytest.mark.parametrize("kind", ["reml", "laplace", "quadrature"])
def test_the_way_of_wide_designs_gives_the_dense_estimate(rng, monkeypatch, kind):
    groups = [rng.integers(0, levels, 240) for levels in (40, 12, 8)]
    x = np.column_stack([np.ones(240), rng.normal(size=240)])
    eta = (
        sum(0.6 * rng.normal(size=40)[g] for g in groups)
        + x[:, 1] * rng.normal(size=12)[groups[1]] / 2
    )
    y = 1.0 * rng.poisson(np.exp(1 + eta) * rng.gamma(4, 1 / 4, 240))
    random = [(groups[0], None), (groups[1], x), (groups[2], None)]

    def fit():
        if kind == "reml":
            model = LMM(random)
            return model._outer.linked, brjax.fit(model, np.log1p(y), x, method="reml")
        model = GLMM(
            "negbin", random, approximation=kind, nodes=5 if kind == "quadrature" else None
        )
        return model.effects.structure.linked, brjax.fit(model, y, x)

    dense, expected = fit()
    for name, value in [("_WIDE", 10), ("_SPARSE_FROM", 0), ("_PRODUCTS_FOR_A_SCATTER", 1e-3)]:
        monkeypatch.setattr(linked, name, value)
    sparse, estimate = fit()
    assert (dense.entries, sparse.is_wide, len(sparse.entries.left) > 0) == (None, True, True)
    assert estimate.status == expected.status == brjax.Status.CONVERGED
    assert np.max(abs(flat(estimate.params) - flat(expected.params)) / flat(expected.se)) < 1e-4
    assert_allclose(flat(estimate.se), flat(expected.se), 1e-4)
