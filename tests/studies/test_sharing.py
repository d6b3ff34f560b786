"""Scenarios of several sizes share their programs, and give what each would give alone."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import logistic

import brjax
from brjax.studies import cell, devices
from tests.common import LOGIT

DESIGN = np.column_stack([np.ones(40), np.random.default_rng(0).normal(size=40)])
OWN = brjax.Model(lambda p, y, x: logistic.logpdf(y, x @ p["beta"], p["s"]), support="real")
BETA, SIZES = np.array([0.2, 0.5]), (15, 24, 40)


def drawn(rows):
    return lambda key: jax.random.normal(key, (rows, 2))


@pytest.fixture
def fitted_sizes(monkeypatch):
    sizes, call = set(), devices.call_compiled

    def noting(function, settings, *arrays):
        if function is devices._run:
            sizes.add(settings[0].units)
        return call(function, settings, *arrays)

    monkeypatch.setattr(devices, "call_compiled", noting)
    return sizes


@pytest.mark.filterwarnings("ignore:Method .* failed")
@pytest.mark.parametrize(
    ("model", "truth", "x", "method"),
    [
        (OWN, {"beta": BETA, "s": 0.5}, lambda rows: DESIGN[:rows], "median"),
        (LOGIT, 4 * BETA, drawn, "ml"),
    ],
)
def test_padding_changes_no_result(model, truth, x, method, fitted_sizes):
    options = {"methods": [method], "replicates": 30, "seed": 1}
    together = brjax.study(model, truth, scenarios={n: {"x": x(n)} for n in SIZES}, **options)
    assert fitted_sizes == {40}
    alone = brjax.study(model, truth, x(15), **options)
    assert fitted_sizes == {15, 40}
    np.testing.assert_array_equal(together.status[15], alone.status)
    np.testing.assert_allclose(together.estimates[15], alone.estimates, 1e-5, 1e-6)
    np.testing.assert_allclose(together.standard_errors[15], alone.standard_errors, 1e-5)


def test_a_long_study_is_not_padded(monkeypatch, fitted_sizes):
    monkeypatch.setattr("brjax.studies.sharing._WORK_OF_COMPILING", 30 * 10)
    scenarios = {n: {"x": DESIGN[:n]} for n in SIZES}
    brjax.study(LOGIT, BETA, scenarios=scenarios, methods=["mean"], replicates=30, seed=1)
    assert fitted_sizes == {24, 40}


def test_a_checkpoint_knows_its_fits_when_a_larger_scenario_is_added(monkeypatch, tmp_path):
    def run(*sizes):
        options = {"methods": ["mean"], "replicates": 30, "seed": 1, "checkpoint": tmp_path / "c"}
        scenarios = {n: {"x": DESIGN[:n]} for n in sizes}
        return brjax.study(OWN, {"beta": BETA, "s": 0.5}, scenarios=scenarios, **options)

    first, fitted, fit = run(15), set(), cell.Cell.run
    monkeypatch.setattr(
        cell.Cell, "run", lambda self, *rest: fitted.add(self.scenario.units) or fit(self, *rest)
    )
    np.testing.assert_array_equal(run(15, 40).estimates[15], first.estimates[15])
    assert fitted == {40}
