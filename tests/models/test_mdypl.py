"""Logistic regression with many covariates. `values/recent.json` has brglm2's estimates."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import brjax
from brjax.models import MDYPL
from brjax.models.glm import state_evolution
from tests.common import ROOT

DATA = pd.read_csv(ROOT / "tests/values/data/wide_logistic.csv")


def wide(method, data=DATA, formula="y ~ .", **options):
    return brjax.glm(formula, data, family="binomial", method=method, **options)


def test_a_separated_table_has_the_logits_of_its_shrunk_responses():
    data = {"y": [0, 4], "n": [6, 4], "x": [0, 1]}
    for method, alpha in (("mdypl", 10 / 11), (MDYPL(0.6), 0.6)):
        fit = wide(method, data, "y ~ x", trials="n")
        assert_allclose(fit.params, np.array([-1, 2]) * logit((1 + alpha) / 2))


def test_the_rescaled_ratio_has_its_factor_and_gives_the_profile():
    plain, fit = wide("mdypl"), pickle.loads(pickle.dumps(wide(MDYPL(rescale=True))))
    mu, b, s, kappa = 0.721759, 1.757067, 2.277189, 60 / len(DATA)  # brglm2
    assert_allclose(fit.params[1:], plain.params[1:] / mu, 1e-5)
    for kind in ("lr", "score"):
        expected = plain.test(["x1", "x2"], kind).statistic * b / kappa / s**2
        assert fit.test(["x1", "x2"], kind).statistic == pytest.approx(expected, 1e-4)
    assert fit.test("Intercept", "lr", value=fit.params["Intercept"]).statistic < 1e-8
    ends = fit.contrast("x1", kind="lr")[["lower", "upper"]].iloc[0]
    assert_allclose(ends, fit.conf_int().loc["x1"], atol=0.3 * fit.bse["x1"])


def test_neither_the_origin_nor_the_grouping_of_rows_changes_a_rescaled_slope():
    fit, moved = wide("rescaled_mdypl"), wide("rescaled_mdypl", DATA.assign(x1=DATA.x1 + 50))
    assert_allclose(moved.to_frame()[1:], fit.to_frame()[1:], 1e-6)
    assert_allclose(moved.predict(interval=0.95), fit.predict(interval=0.95), 1e-6)
    counts = 1 + DATA.index % 2
    repeated = wide("rescaled_mdypl", DATA.loc[DATA.index.repeat(counts)]).to_frame()
    assert_allclose(wide("rescaled_mdypl", weights=counts).to_frame(), repeated, 1e-6)
    grouped = wide("rescaled_mdypl", DATA.assign(y=DATA.y * counts), trials=counts)
    assert_allclose(grouped.to_frame(), repeated, 1e-6)


def test_the_rescaling_takes_no_offset():
    with pytest.raises(ValueError, match="offset"):
        wide("rescaled_mdypl", offset=np.zeros(len(DATA)))


@pytest.mark.parametrize(("kappa", "alpha"), [(0.1, 0.9), (0.8, 0.55)])
def test_the_constants_solve_the_equations_as_published(kappa, alpha):
    """For the larger κ, ν² falls as γ grows, and γ = 0 is not the solution."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    weights = np.outer(weights, weights) / 2 / np.pi
    sample = state_evolution.Sample(*map(jnp.asarray, (kappa, alpha, 4.6, -0.3, True)))
    (mu, b, s, intercept), is_found = jax.tree.map(float, jax.jit(state_evolution.solve)(sample))
    gamma = np.sqrt(4.6 - kappa * s**2) / mu
    u, w = gamma * z[:, None] + intercept, mu * gamma * z[:, None] + np.sqrt(kappa) * s * z - 0.3
    shrunk, masses = np.reshape([1 - alpha, 1 + alpha], (2, 1, 1)) / 2, weights * expit([-u, u])
    grid = np.linspace(-80, 80, 10**6)
    fitted = expit(np.interp(w + b * shrunk, grid + b * expit(grid), grid))
    r = shrunk - fitted
    means = [np.sum(masses * own) for own in (u * r, r, 1 / (1 + b * fitted * (1 - fitted)), r**2)]
    assert is_found
    assert gamma > 1
    assert_allclose(means, [0, 0, 1 - kappa, (kappa * s / b) ** 2], atol=1e-5)
