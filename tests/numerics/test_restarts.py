"""The highest of several maxima is found."""

import numpy as np
import pytest
from scipy import optimize, special

import brjax
from brjax import models

VARIANCES = np.append(0, np.geomspace(1e-5, 100, 3000))


def profile_of_tau2(y, v, restricted):
    w = 1 / (v + VARIANCES[:, None])
    residuals = y - (w @ y / w.sum(1))[:, None]
    return (np.log(w) - w * residuals**2).sum(1) / 2 - restricted * np.log(w.sum(1)) / 2


@pytest.mark.parametrize("method", ["ml", "reml", "mean"])
def test_a_meta_analysis_reaches_the_higher_of_two_maxima(rng, method):
    v = np.array([0.001, 0.002, 0.5, 0.5, 1, 1, 2])
    ys = rng.normal(size=(150, 7)) * np.sqrt(v + np.array([0, 0, 1, 1, 1, 1, 1]) * 2)
    found = brjax.fit_many(
        models.Meta(), ys, {"design": np.ones((7, 1)), "variances": v}, method=method
    )
    profiles = np.array([profile_of_tau2(y, v, method != "ml") for y in ys])
    falls = np.diff(profiles) < 0
    assert np.mean((falls[:, :-1] & ~falls[:, 1:]).any(1)) > 0.1
    reached = [
        np.interp(t, VARIANCES, own) for t, own in zip(found.params["tau2"], profiles, strict=True)
    ]
    np.testing.assert_allclose(reached, profiles.max(1), 0, 1e-3)


def unequal_groups(rng, count):
    groups = np.append(np.zeros(10_000, int), 1 + np.arange(9000) // 6)
    effects = rng.normal(size=(count, 1501)) * 0.35 * (np.arange(1501) > 0)
    return groups, effects[:, groups]


def test_a_glmm_with_very_unequal_groups_reaches_the_higher_maximum(rng):
    groups, effects = unequal_groups(rng, 12)
    ys, sizes = 1.0 * (rng.logistic(size=effects.shape) < effects), np.bincount(groups)

    def laplace(intercept, variance, totals):
        mode = np.zeros(len(sizes))
        for _ in range(12):
            p = special.expit(intercept + mode)
            curvature = 1 + variance * sizes * p * (1 - p)
            mode += (variance * (totals - sizes * p) - mode) / curvature
        eta, prior = intercept + mode, mode**2 / max(variance, 1e-300) + np.log(curvature)
        return np.sum(totals * eta - sizes * np.logaddexp(0, eta) - prior / 2)

    found = brjax.fit_many(
        models.GLMM("binomial", [(groups, None)], approximation="laplace"), ys, np.ones((19_000, 1))
    )
    for y, beta, variance in zip(ys, found.params["beta"], found.params["random"][0], strict=True):
        totals = np.bincount(groups, y)
        best = max(
            -optimize.minimize_scalar(
                lambda b, *a: -laplace(b, *a), (-0.1, 0.1), args=(v, totals)
            ).fun
            for v in np.linspace(0, 0.3, 16)
        )
        assert laplace(float(beta[0]), float(variance[0]), totals) > best - 1e-6


def test_a_linear_mixed_model_with_very_unequal_groups_reaches_the_higher_maximum(rng):
    sizes = np.array([400, 400, *[2] * 30])
    groups = np.repeat(np.arange(32), sizes)
    ys = (rng.normal(size=(200, 32)) * 0.6 * (sizes < 3))[:, groups] + rng.normal(size=(200, 860))

    def profile(y, ratios):
        means, w = np.bincount(groups, y) / sizes, sizes / (1 + sizes * ratios[:, None])
        between = np.sum(w * (means - (w @ means / w.sum(1))[:, None]) ** 2, 1)
        return np.log(w).sum(1) / 2 - 430 * np.log(np.sum((y - means[groups]) ** 2) + between)

    found = brjax.fit_many(models.LMM([(groups, None)]), ys, np.ones((860, 1))).params
    for y, ratio in zip(
        ys, np.asarray(found["random"][0] / found["residual"][:, None]), strict=True
    ):
        assert profile(y, ratio)[0] > profile(y, VARIANCES).max() - 1e-3
