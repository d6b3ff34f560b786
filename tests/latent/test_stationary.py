"""An AR(1) process whose likelihood is highest at a limit of its correlation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import brjax

TIMES = np.arange(20)
ALTERNATING = np.array([6, 1, 7, 2, 6, 2, 5, 1, 6, 2, 7, 1, 6, 2, 6, 1, 5, 2, 7, 2])


def test_a_process_that_only_alternates_is_one_random_slope():
    def deviance(theta):
        z, weights = special.roots_hermitenorm(400)
        means = np.exp(theta[0] + theta[1] * z[:, None] * (-1.0) ** TIMES)
        logliks = stats.poisson.logpmf(ALTERNATING, means).sum(1)
        return -special.logsumexp(logliks, b=weights / weights.sum())

    best = optimize.minimize(deviance, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7})
    with pytest.warns(brjax.BrjaxWarning, match="'ar1:rho' = -1, so the process only alternates"):
        fit = brjax.glmm(
            "y ~ ar1(t)", pd.DataFrame({"y": ALTERNATING, "t": TIMES}), family="poisson"
        )
    assert fit.estimate.status == brjax.Status.BOUNDARY
    assert fit.auxiliary["ar1:rho"] == pytest.approx(-1, abs=1e-6)
    assert np.isnan(fit.estimate.se["rho"])
    assert fit.llf == pytest.approx(-best.fun, abs=1e-3)
    assert fit.auxiliary["ar1:var"] == pytest.approx(best.x[1] ** 2, rel=0.01)


def test_pure_noise_has_an_estimate_that_no_point_of_a_grid_betters():
    ys, x = np.random.default_rng(0).poisson(3, (12, 20)), np.ones((20, 1))
    fits = brjax.fit_many(brjax.models.AR1("poisson", TIMES, approximation="laplace"), ys, x)
    assert np.all(fits.converged)

    def laplace(y, mean, rho, variance):
        cov = variance * rho ** abs(TIMES - TIMES[:, None])
        effects = np.zeros(20)
        for _ in range(20):
            means = np.exp(mean + effects)
            system = np.eye(20) + means[:, None] * cov
            effects = cov @ (weights := np.linalg.solve(system, y - means + means * effects))
        penalty = weights @ effects + np.linalg.slogdet(system)[1]
        return stats.poisson.logpmf(y, means).sum() - penalty / 2

    grid = [(rho, var) for rho in (-1, -0.8, -0.4, 0, 0.5, 0.9) for var in (0.003, 0.02, 0.1)]
    for y, beta, loglik in zip(ys, fits.params["beta"], fits.loglik, strict=True):
        assert loglik > max(laplace(y, float(beta[0]), *point) for point in grid) - 1e-6
