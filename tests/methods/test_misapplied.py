"""No number comes back where a method does not apply."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import brjax
from brjax import BrjaxWarning, Status, methods, models
from tests.common import EXPONENTIAL, LOGIT, flat, normal_loglik

Y = np.random.default_rng(0).exponential(size=12)
WHOLE = brjax.Model(lambda rate, y, x: jnp.sum(jnp.log(rate) - rate * y))
MEAN = brjax.EstimatingEquations(lambda t, y, x: jnp.sum(y - t))


@pytest.mark.parametrize(
    ("model", "method"),
    [(WHOLE, "irbm"), (WHOLE, "erbm"), (WHOLE, methods.Mean("doubly_observed")), (MEAN, "ml")],
)
def test_empirical_terms_refuse_one_unit(model, method):
    with pytest.raises(ValueError, match="several independent units") as caught:
        brjax.fit(model, Y[None], init=1.0, method=method)
    assert "Use method='mean'" not in str(caught.value)


def test_few_units_warn_at_every_call_and_one_weighted_unit_fails():
    model = brjax.EstimatingEquations(lambda t, y, x: y - t)
    for _ in range(2):
        with pytest.warns(BrjaxWarning, match="3 units are too few"):
            brjax.fit(model, Y.reshape(3, 4), init=np.ones(4))
    assert not brjax.fit(MEAN, Y, init=1.0, weights=5 * np.eye(12)[0]).converged


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, t, x: t["mean"] + np.random.default_rng().normal(),
        lambda key, t, x: t["mean"] + np.random.default_rng(0).normal(),
        lambda key, t, x: np.random.default_rng().normal(t["mean"]),
        lambda key, t, x: jax.random.normal(key) + np.random.default_rng().normal(),
    ],
)
def test_draws_from_numpy_are_refused_only_where_they_are_used(simulate):
    model, init = brjax.Model(normal_loglik, simulate=simulate), {"mean": 0.0, "var": 1.0}
    for method in ("mean", methods.Bootstrap(10)):
        with pytest.raises(ValueError, match=r"`simulate`.*NumPy"):
            brjax.fit(model, Y, Y, init=init, method=method)
    jax.eval_shape(lambda: brjax.fit(model, Y, Y, init=init))


def test_a_study_refuses_draws_from_numpy():
    options = {"methods": ["ml"], "replicates": 5, "seed": 0}
    with pytest.raises(ValueError, match=r"`generator` ignores.*NumPy"):
        brjax.study(EXPONENTIAL, 1.0, generator=lambda key, truth, x: truth * Y, **options)
    with pytest.raises(ValueError, match=r"`x` draws.*NumPy"):
        brjax.study(EXPONENTIAL, 1.0, lambda key: np.random.default_rng().random(5), **options)


def test_small_weights_do_not_count_as_zero():
    y, method = np.resize(Y, 200), methods.Bootstrap(10, "ml")
    for weights in (np.full(200, 1 / 200), np.append(np.ones(2), np.full(198, 1 / 200))):
        found = brjax.fit(EXPONENTIAL, y, init=1.0, weights=weights, method=method)
        assert "whole-number weights" in found.message


def test_weights_in_a_grouped_model_are_repeated_rows_or_refused():
    strata, x = np.arange(12) // 4, Y[::-1, None]
    weights = np.array([3, 2, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0])
    rows, method = np.repeat(np.arange(12), weights), methods.Bootstrap(10)
    found, repeated = (
        brjax.fit(models.StratifiedGLM("gaussian", strata[i]), Y[i], x[i], weights=w, method=method)
        for i, w in ((slice(None), weights), (rows, None))
    )
    np.testing.assert_allclose(flat(found.params), flat(repeated.params), equal_nan=False)
    for model in (models.LMM([(strata, None)]), models.GLMM("gaussian", [(strata, None)])):
        with pytest.raises(ValueError, match="takes no `weights`"):
            brjax.fit(model, Y, x, weights=weights, method=method)


@pytest.mark.parametrize("c", [1e-2, 1e-4, 1e-8])
def test_separated_replicates_are_counted_whatever_c(c):
    """With one probability p, a data set is separated if all its responses are alike."""
    y, x = np.eye(10)[0], np.ones((10, 1))
    found = brjax.fit(LOGIT, y, x, method=methods.IBLA(400, c=c))
    p = jax.nn.sigmoid(found.params["beta"][0])
    share = p**10 + (1 - p) ** 10
    error = np.sqrt(share * (1 - share) / 400)
    assert abs(found.diagnostics["separated_replicates"] / 400 - share) < 3 * error < share


def selection_data(rng, count, rows, exclusion):
    x, z = rng.normal(size=(2, rows))
    u, e = rng.normal(size=(2, count, rows))
    y = {"selected": 1.0 * (0.3 + x + exclusion * z + u > 0), "outcome": 1 + x + 0.8 * u + 0.6 * e}
    return y, np.column_stack([np.ones(rows), x, z])


@pytest.mark.parametrize("method", ["erbm", "correction"])
def test_a_step_that_takes_rho_out_of_range_gives_no_estimate(rng, method):
    ys, z = selection_data(rng, 200, 60, 0.3)
    found = brjax.fit_many(
        models.Selection(), ys, {"selection": z, "outcome": z[:, :2]}, method=method
    )
    assert (found.status == Status.OUT_OF_RANGE).any()
    assert not (found.status == Status.BOUNDARY).any()


def test_a_weakly_identified_rho_points_to_the_profile(rng):
    y, z = selection_data(rng, 1, 200, 0.2)
    data = pd.DataFrame({"s": y["selected"][0], "y": y["outcome"][0], "x": z[:, 1], "z": z[:, 2]})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        brjax.heckit("y ~ x", data, selection="s ~ x + z", method="two_step")
    assert any("kind='profile'" in str(warning.message) for warning in caught)


def test_simulation_in_a_dynamic_panel_warns(rng):
    def loglik(t, y, x):
        return -jnp.sum((y - t["nuisance"] - t["interest"] * jnp.append(0, y[:-1])) ** 2) / 2

    def simulate(key, t, x):
        noise = t["nuisance"] + jax.random.normal(key, (4,))
        return jax.lax.scan(lambda last, e: (t["interest"] * last + e,) * 2, 0.0, noise)[1]

    model, init = (
        brjax.Stratified(loglik, simulate=simulate),
        {"interest": 0.5, "nuisance": np.zeros(50)},
    )
    with pytest.warns(BrjaxWarning, match="dynamic panel"):
        brjax.fit(model, rng.normal(size=(50, 4)), init=init, method=methods.IterativeBootstrap(20))
