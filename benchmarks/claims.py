"""Claims that take long simulations to check. Run with `pytest benchmarks/claims.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import brjax
from brjax import Model, Status
from brjax.methods import IBLA, IterativeBootstrap
from brjax.models import Robust, Selection
from tests import pairs
from tests.common import EXPONENTIAL, LOGIT, NORMAL, logistic_data, poisson_loglik
from tests.frontend.fits.test_glmm import CULCITA, trial
from tests.frontend.fits.test_options import risks
from tests.methods.test_simulation import shrunken

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def rng():
    return np.random.default_rng(20)


def test_a_study_of_a_poisson_autoregression_from_its_density_removes_kendalls_bias():
    model = brjax.Sequential(
        lambda p, y, last, x: poisson_loglik(p[0] + p[1] * jnp.log1p(last), y, x),
        state=2,
        support="counts",
        draws=128,
    )
    truth = np.array([1.5, 0.1])
    found = brjax.study(model, truth, n=60, methods=["ml", "mean"], replicates=8, seed=0)
    bias = found.table().bias.to_numpy().reshape(2, 2)
    # Such counts are near an autoregression, whose coefficient has the bias −(1 + 3ρ)/n.
    assert bias[1, 1] - bias[0, 1] == pytest.approx(1.3 / 60, rel=0.4)


@pytest.mark.filterwarnings("ignore:.*simulated data sets")
def test_simulation_methods_settle_on_rough_equations():
    options = {
        "family": "binomial",
        "method": IBLA(100),
        "parameterisation": "cholesky",
        "approximation": "laplace",
    }
    fits = [
        brjax.glmm("predation ~ treatment + (1 | block)", CULCITA, seed=seed, **options).estimate
        for seed in range(6)
    ]
    variances, errors = np.array(
        [[f.params["random"][0][0], f.mc_se["random"][0][0]] for f in fits]
    ).T
    assert np.all((variances > 0) & (variances < 11.8))  # ML's estimate, which is biased upwards
    assert 0.4 < variances.std(ddof=1) / errors.mean() < 2
    corrected = trial(method=IterativeBootstrap(200), approximation="pirls")
    assert corrected.auxiliary.iloc[0] > 1.931


@pytest.mark.parametrize(("link", "method"), [("log", "mean"), ("identity", "median")])
def test_adjusted_risk_models_have_an_estimate(rng, link, method):
    ys, x = risks(rng, link, 1000)
    fit = brjax.fit_many(brjax.models.GLM("binomial", link), ys, x, method=method)
    # Where two probabilities near an end together, the median's equation can be too steep to solve.
    assert np.sum(~fit.converged) <= (0 if method == "mean" else 10)


@pytest.mark.filterwarnings("ignore:Method .* failed")
def test_two_step_errors_cover_and_small_samples_reach_the_boundary(rng):
    def run(rows, method, count):
        z, x = rng.normal(size=(2, rows))
        designs = {
            "selection": np.column_stack([np.ones(rows), z, x]),
            "outcome": np.column_stack([np.ones(rows), x]),
        }
        truth = {
            "beta": [np.array([0.2, 1, 0.5]), np.ones(2)],
            "rho": np.array([0.6]),
            "sigma": np.array([2.0]),
        }
        return brjax.study(Selection(), truth, designs, methods=[method], replicates=count, seed=0)

    table = run(500, "two_step", 1000).table()
    np.testing.assert_allclose(table.mean_se, table.variance**0.5, rtol=0.08)
    status = run(40, "ml", 200).status["ml"]
    assert (status == Status.BOUNDARY).mean() > 0.1
    assert status.isin([Status.CONVERGED, Status.BOUNDARY]).mean() > 0.97


def test_the_control_variate_lowers_the_noise_of_a_series_adjustment():
    """Means over 512 whole series would have an error of √((p + 2)/1024), or 0.08."""
    model, y, x, *_ = pairs.CASES["AR1"]
    found = brjax.fit_many(model, np.tile(y, (8, 1)), x, method="correction")
    params, se, mc_se = (
        np.column_stack(jax.tree.leaves(own)) for own in (found.params, found.se, found.mc_se)
    )
    spread = params.std(0, ddof=1)
    assert np.all(spread < 0.06 * se.mean(0))
    assert np.all(abs(np.log(mc_se.mean(0) / spread)) < np.log(2))


def test_a_fit_fails_only_where_its_equation_has_no_root():
    lags = abs(np.arange(25) - np.arange(25)[:, None])

    def covariance(t):
        return t[1] * jnp.vander(t[:1], 25, increasing=True)[0][lags] / (1 - t[0] ** 2)

    def loglik(t, y, x):
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.full(25, t[2]), covariance(t))

    def expected(t, t0, x):
        spread = jnp.trace(jnp.linalg.solve(covariance(t), covariance(t0)))
        return loglik(t, jnp.full(25, t0[2]), x) - spread / 2

    model, truth = brjax.Model(loglik, expected_loglik=expected), np.array([0.6, 1, 0])
    ys = np.random.default_rng(0).multivariate_normal(np.zeros(25), covariance(truth), (12, 1))
    found = brjax.fit_many(model, ys, init=truth, method="mean")
    has_root = np.min([ar1_adjusted_score(rho, ys[:, 0]) for rho in np.arange(100) / 100], 0) < 0
    np.testing.assert_array_equal(found.converged, has_root)
    assert 0 < has_root.sum() < 12
    assert "No root" in found.message


def ar1_adjusted_score(rho, ys):
    """That of ρ in closed form, with the mean and the variance at the roots of their own."""
    lags, one = abs(np.arange(25) - np.arange(25)[:, None]), np.ones(25)
    low, shape, high = (r**lags / (1 - r**2) for r in rho + np.array([-1e-5, 0, 1e-5]))
    inverse = np.linalg.inv(shape)
    slope, bend = inverse @ (high - low) / 2e-5, inverse @ (high - 2 * shape + low) / 1e-10
    residuals = ys - (ys @ inverse @ one / inverse.sum())[:, None]
    cov = np.linalg.inv([[np.trace(slope @ slope), np.trace(slope)], [np.trace(slope), 25]])

    def adjustment(change):
        second = cov[0, 0] * np.trace(change @ bend) + 2 * cov[0, 1] * np.trace(change @ slope)
        return (second + one @ change @ inverse @ one / inverse.sum()) / 2

    variances = np.sum(residuals @ inverse * residuals, 1) / (25 - 2 * adjustment(np.eye(25)))
    squares = np.sum(residuals @ slope @ inverse * residuals, 1) / variances
    return (squares - np.trace(slope)) / 2 + adjustment(slope)


@pytest.mark.parametrize(
    ("model", "truth", "method"),
    [
        (NORMAL, {"mean": 1.0, "var": 2.0}, IterativeBootstrap(60, shrunken)),
        (
            Model(poisson_loglik, support="counts"),
            0.0,
            IterativeBootstrap(60, lambda y, x: 0.4 * (y > 0).mean()),
        ),
        (EXPONENTIAL, 2.0, IterativeBootstrap(4, consistent=True)),
    ],
)
def test_intervals_cover_with_an_inconsistent_estimator_or_few_replicates(model, truth, method):
    table = brjax.study(
        model, truth, n=150, methods={"ib": method}, replicates=1200, seed=1
    ).table()
    assert (abs(table.coverage - 0.95) < 0.022).all(), table.coverage
    np.testing.assert_allclose(table.mean_se, table.variance**0.5, rtol=0.07)


def test_the_rescaled_intervals_cover_with_and_without_a_signal(rng):
    xs = np.concatenate([np.ones((120, 200, 1)), rng.normal(size=(120, 200, 40))], 2)
    beta = np.repeat([0, 2], 60)[:, None] * np.append(-0.3, np.ones(40) / 40**0.5)
    ys = 1.0 * (rng.random((120, 200)) < expit(np.einsum("rij,rj->ri", xs, beta)))
    fits = brjax.fit_many(LOGIT, ys, xs=xs, method="rescaled_mdypl")
    assert fits.converged.all()
    covered = abs(fits.params["beta"] - beta) < 1.96 * fits.se["beta"]
    assert_allclose(np.reshape(covered, (2, -1)).mean(1), 0.945, atol=0.02)


def test_pseudo_values_stay_finite_under_separation_and_can_be_corrected(rng):
    _, x = logistic_data(rng, 200, 2)
    initial = Robust(delta=0.1)
    assert brjax.fit(LOGIT, (x[:, 1] > 0) * 1.0, x, method=initial).converged
    methods = {"initial": initial, "corrected": IterativeBootstrap(20, initial)}
    study = brjax.study(LOGIT, np.array([0.0, 1.2]), x, methods=methods, replicates=200, seed=0)
    slopes = study.table().xs("theta[1]", level="parameter")
    assert slopes.bias["initial"] < -0.2
    assert abs(slopes.bias["corrected"]) < 3 * slopes.bias_mcse["corrected"]
    assert slopes.coverage["corrected"] > 0.91
