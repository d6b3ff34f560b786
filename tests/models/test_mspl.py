"""Soft penalties for logistic GLMMs. `values/recent.json` has the paper's example."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, huber

import brjax
from tests.common import ROOT


def test_a_separated_fit_suggests_it():
    data = pd.read_csv(ROOT / "tests/values/data/culcita_separated.csv")
    options = {"formula": "predation ~ treatment + (1 | block)", "family": "binomial"}
    with pytest.warns(brjax.BrjaxWarning, match="method='mspl'"):
        brjax.glmm(data=data, approximation="quadrature", **options)
    with pytest.raises(brjax.FitError, match=r"separation.*method='mspl'"):
        brjax.glmm(
            data=data.assign(predation=data.predation | (data.treatment == "none")), **options
        )


@pytest.mark.filterwarnings("ignore:.*standard deviation exceeds")
def test_no_variance_is_zero_or_infinite():
    for y in (np.arange(40) % 2, np.arange(40) // 4 % 2):
        data = {"y": y, "g": np.arange(40) // 4}
        fit = brjax.glmm("y ~ 1 + (1 | g)", data, family="binomial", method="mspl")
        assert fit.estimate.status == brjax.Status.CONVERGED
        assert 1e-3 < fit.auxiliary.iloc[0] < 1e5
        assert np.isfinite(fit.bse).all()


def test_with_a_random_slope_the_penalty_balances_the_score(rng):
    g, x = np.arange(60) // 5, np.column_stack([np.ones(60), rng.normal(size=60)])
    y = rng.binomial(3, expit(np.sum(x * (0.5 + rng.normal(size=(12, 2))[g]), 1))) * 1.0
    model, columns = (
        brjax.models.GLMM("binomial", [(g, x)]),
        {"design": x, "trials": np.full(60, 3.0)},
    )
    found = brjax.fit(model, y, columns, method="mspl").params

    def penalty(theta):
        weights = 3 * expit(x @ theta[:2]) * expit(-x @ theta[:2])
        factor = np.linalg.cholesky(theta[[[2, 3], [3, 4]]])
        t = [np.log(factor[0, 0]), factor[1, 0], np.log(factor[1, 1])]
        jeffreys = np.linalg.slogdet(x.T @ (weights[:, None] * x))[1] / 2
        return 2 * np.sqrt(2 / 180) * (jeffreys - huber(1, t).sum())

    theta, score = (
        np.concatenate(jax.tree.leaves(own))
        for own in (found, brjax.derivatives.score(model, found, y, columns))
    )
    slopes = [(penalty(theta + step) - penalty(theta - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert_allclose(-score, slopes, 1e-5, 1e-7)
