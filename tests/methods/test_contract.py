"""What every method promises."""

import jax
import numpy as np
import pytest

import brjax
from brjax import methods
from tests.common import LOGISTIC, LOGIT, flat, logistic_data

METHODS = [
    *["ml", "mean", "median", "mixed", "jeffreys", "correction", "irbm", "erbm"],
    *(methods.Mean(kind) for kind in ("observed", "doubly_observed", "observed_step")),
    methods.Bootstrap(30),
    methods.IterativeBootstrap(30),
    methods.IBLA(30),
    methods.Indirect(30),
]
GAUSSIAN = brjax.models.GLM("gaussian", "log")


def label(method):
    return method if isinstance(method, str) else method.name_with_options()


@pytest.mark.parametrize("method", METHODS, ids=label)
def test_weights_repeat_rows_and_derivatives_match_differences(rng, method):
    x = logistic_data(rng, 20, 2)[1]
    y, w = 5 + x[:, 1] + rng.normal(size=20), rng.integers(0, 4, 20)
    rows = np.repeat(np.arange(20), w)
    y[w == 0] = np.nan
    weighted = brjax.fit(GAUSSIAN, y, x, weights=w, method=method)
    y, x = y[rows], x[rows]

    def fit(y):
        estimate = brjax.fit(GAUSSIAN, y, x, method=method)
        return estimate.params, estimate.se

    direction = rng.normal(size=len(y))
    ys = y + 1e-3 * np.array([[0], [1], [-1]]) * direction
    values, slopes = jax.jit(jax.vmap(lambda y: jax.jvp(fit, (y,), (direction,))))(ys)
    here, above, below, slope = (
        flat(jax.tree.map(lambda leaf, i=i: leaf[i], tree))
        for tree, i in ((values, 0), (values, 1), (values, 2), (slopes, 0))
    )
    assert weighted.converged
    np.testing.assert_allclose(flat((weighted.params, weighted.se)), here, rtol=1e-6)
    np.testing.assert_allclose(slope[:3], (above - below)[:3] / 2e-3, rtol=1e-3, atol=2e-5)
    if not isinstance(method, methods.Indirect):  # its differences' widths are held fixed
        np.testing.assert_allclose(slope[3:], (above - below)[3:] / 2e-3, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("method", METHODS, ids=label)
def test_a_users_model_gets_the_built_in_answer(rng, method):
    y, x = logistic_data(rng, 60, 3)
    built_in = brjax.fit(LOGIT, y, x, method=method)
    own = brjax.fit(LOGISTIC, y, x, init=np.zeros(3), method=method)
    assert built_in.converged
    # Iterations on discrete draws stop within their Monte Carlo error, by their own paths.
    slack = 1e-7 if own.mc_se is None else own.mc_se.max()
    np.testing.assert_allclose(own.params, built_in.params["beta"], atol=slack)


@pytest.mark.parametrize("method", [*METHODS, "robust"], ids=label)
def test_lowers_for_cuda_without_callbacks(method):
    ys, x = jax.ShapeDtypeStruct((4, 50), float), jax.ShapeDtypeStruct((50, 3), float)
    traced = jax.jit(lambda ys, x: brjax.fit_many(LOGIT, ys, x, method=method)).trace(ys, x)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text
