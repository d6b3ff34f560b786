import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import brjax
from brjax.models import GLM, Robust
from tests.common import LOGIT, logistic_data


@pytest.mark.parametrize(
    ("family", "trials"), [("binomial", 1), ("binomial", 7), ("poisson", None)]
)
def test_equation_and_covariance_match_sums_over_all_outcomes(rng, family, trials):
    design = logistic_data(rng, 60, 3)[1]
    x = {"design": design, "trials": np.full(60, 7)} if trials == 7 else design
    y = rng.poisson(3, 60) if trials is None else rng.binomial(trials, 0.4, 60)
    delta = 0.05 if trials else 0
    estimate = brjax.fit(GLM(family), y, x, method=Robust(1.1, x_weights="hat", delta=delta))

    eta, outcomes = design @ np.asarray(estimate.params["beta"]), np.arange(60)[:, None]
    law = stats.poisson(np.exp(eta)) if trials is None else stats.binom(trials, expit(eta))
    mass, factor = law.pmf(outcomes), law.std() * (1 - (np.linalg.qr(design)[0] ** 2).sum(1)) ** 0.5

    def psi(y):
        return np.clip((y - law.mean()) / law.std(), -1.1, 1.1) * factor

    centre = (mass * psi(outcomes)).sum(0)
    pseudo = y + delta * ((trials or 0) - 2 * y)
    np.testing.assert_allclose(design.T @ (psi(pseudo) - centre), 0, atol=1e-6)
    slope, spread = (
        design.T @ (design * (mass * (psi(outcomes) - centre) * other).sum(0)[:, None])
        for other in (outcomes - law.mean(), psi(outcomes) - centre)
    )
    inverse = np.linalg.inv(slope)
    np.testing.assert_allclose(estimate.cov, inverse @ spread @ inverse, rtol=1e-6)


def test_a_wide_batch_matches_single_fits(rng):
    ys, x = logistic_data(rng, 500, 41, replicates=8)
    method = Robust(x_weights="hat", delta=0.01)
    many = brjax.fit_many(LOGIT, ys, x, method=method)
    single = brjax.fit(LOGIT, ys[5], x, method=method)
    np.testing.assert_allclose(many.params["beta"][5], single.params["beta"], atol=1e-7)
    np.testing.assert_allclose(many.cov[5], single.cov, atol=1e-7)


def test_other_families_are_refused():
    with pytest.raises(ValueError, match="binomial and Poisson"):
        brjax.fit(GLM("gamma"), np.ones(3), np.ones((3, 1)), method="robust")
