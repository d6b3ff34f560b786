"""What an `Estimate` shows, and what follows from it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import brjax
from tests.common import EXPONENTIAL, NORMAL

Y = np.array([0.8, 2.1, 0.3, 1.2, 0.6, 1.9, 0.1, 0.7])
RATE, N = 1 / Y.mean(), len(Y)


@pytest.fixture(scope="module")
def normal():
    return brjax.fit(NORMAL, Y, init={"mean": 0.0, "var": 1.0})


def test_an_estimate_shows_its_values_and_a_table(normal):
    assert f"'mean': {Y.mean():.5}" in repr(normal)
    assert "CONVERGED" in repr(normal)
    error = Y.std() / N**0.5
    row = next(line for line in normal.summary(0.1).splitlines() if line.startswith("mean"))
    z = Y.mean() / error
    expected = [
        Y.mean(),
        error,
        z,
        2 * stats.norm.sf(z),
        *stats.norm.interval(0.9, Y.mean(), error),
    ]
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected, atol=1e-4)
    named = normal.derive(lambda p: {"<b>": jnp.stack([p["mean"], p["var"]])}).summary()
    assert "<b>[1]" in named
    assert "<b>" not in named.as_html()


def test_the_delta_method_and_walds_interval_also_under_jit(normal):
    def interval(estimate, alpha):
        return estimate.derive(lambda p: p["mean"] / jnp.sqrt(p["var"])).conf_int(alpha)

    ratio = Y.mean() / Y.std()
    expected = stats.norm.interval(0.8, ratio, np.sqrt((1 + ratio**2 / 2) / N))
    np.testing.assert_allclose(interval(normal, 0.2), expected, 1e-7)
    np.testing.assert_allclose(jax.jit(interval)(normal, 0.2), expected, 1e-7)
    with pytest.raises(ValueError, match="`alpha`"):
        normal.conf_int(95)


def test_a_batch_is_derived_fit_by_fit_and_its_corrected_function_is_unbiased(rng):
    ys = rng.exponential(size=(40_000, 20))
    ys[3, 0] = np.nan
    fits = brjax.fit_many(EXPONENTIAL, ys, init=1.0, method="mean")
    plain, corrected = (fits.derive(jnp.log, correct=flag) for flag in (False, True))
    assert np.isnan(fits.derive(lambda rate: 1.0).params[3])
    np.testing.assert_allclose(np.delete(plain.se, 3), 20**-0.5, 1e-6)
    # log((n − 1)/Σy) has the bias log(n − 1) − ψ(n), and its standard error is 0.0011 here.
    assert np.nanmean(plain.params) == pytest.approx(-0.0261, abs=0.004)
    assert np.nanmean(corrected.params) == pytest.approx(0, abs=0.004)
    assert np.all(np.delete(np.less(*corrected.conf_int()), 3))
    summary = fits.summary()
    assert f"{np.nanmean(fits.params):.4f}" in summary
    assert "In replicate 3: `y` is NaN" in summary
    assert "39999 CONVERGED, 1 INVALID_START" in repr(fits)


def test_the_monte_carlo_error_follows_the_function():
    found = brjax.fit(EXPONENTIAL, Y, init=1.0, method=brjax.methods.Bootstrap(50))
    assert found.derive(jnp.log).mc_se == pytest.approx(float(found.mc_se / found.params))


def test_a_formula_fits_estimate_stays_in_float64():
    result = pickle.loads(pickle.dumps(brjax.glm("y ~ 1", {"y": [0, 1, 2, 4]}, family="poisson")))
    with jax.enable_x64(False):
        mean = result.estimate.derive(lambda p: jnp.exp(p["beta"][0]))
    np.testing.assert_allclose([mean.params, mean.se], [1.75, (1.75 / 4) ** 0.5], 1e-9)


def test_a_stratums_own_parameter_has_no_derived_error():
    params = {"interest": jnp.array(2.0), "nuisance": jnp.ones(3)}
    estimate = brjax.Estimate(params, params, jnp.eye(1), jnp.array(0), jnp.array(1), None, {})
    assert estimate.derive(lambda p: p["interest"] ** 2).se == 4
    with pytest.warns(brjax.BrjaxWarning, match="stratum's own"):
        assert np.isnan(estimate.derive(lambda p: p["interest"] + p["nuisance"][0]).se)
