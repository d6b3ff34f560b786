"""Scenarios of several sizes share their programs, and give what each would give alone."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import logistic

import brjax
from brjax.core.runtime import compiled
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


def test_mean_and_median_share_a_program_and_keep_their_answers(monkeypatch):
    programs, make = [], compiled._Call.new_function
    monkeypatch.setattr(
        compiled._Call, "new_function", lambda call, to: programs.append(call) or make(call, to)
    )
    truth, options = {"beta": BETA, "s": 0.5}, {"replicates": 8, "seed": 1}
    both = brjax.study(OWN, truth, DESIGN[:13], methods=["mean", "median"], **options)
    assert sum(call.function is devices._run for call in programs) == 1
    for method in ("mean", "median"):
        alone = brjax.study(OWN, truth, DESIGN[:13], methods=[method], **options)
        np.testing.assert_allclose(both.estimates[method], alone.estimates[method], 1e-9)
    assert np.all(abs(both.estimates["mean"]["s"] - both.estimates["median"]["s"]) > 1e-3)


def test_a_long_study_is_not_padded(monkeypatch, fitted_sizes):
    monkeypatch.setattr("brjax.studies.sharing._WORK_OF_COMPILING", 30 * 10)
    scenarios = {n: {"x": DESIGN[:n]} for n in SIZES}
    brjax.study(LOGIT, BETA, scenarios=scenarios, methods=["mean"], replicates=30, seed=1)
    assert fitted_sizes == {24, 40}


def test_a_checkpoint_knows_its_fits_when_they_come_to_share_a_program(monkeypatch, tmp_path):
    def run(sizes, methods):
        options = {"methods": methods, "replicates": 30, "seed": 1, "checkpoint": tmp_path / "c"}
        scenarios = {n: {"x": DESIGN[:n]} for n in sizes}
        return brjax.study(OWN, {"beta": BETA, "s": 0.5}, scenarios=scenarios, **options)

    first, fitted, outcomes = run([15], ["mean"]), set(), cell.Cell._outcomes

    def noting(self, estimator, *block):
        fitted.add((self.scenario.units, estimator.description))
        return outcomes(self, estimator, *block)

    monkeypatch.setattr(cell.Cell, "_outcomes", noting)
    grown = run([15, 40], ["mean", "median"])
    np.testing.assert_array_equal(grown.estimates[15]["mean"], first.estimates[15]["mean"])
    assert fitted == {(15, "median"), (40, "mean"), (40, "median")}
