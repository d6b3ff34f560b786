import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brjax
from brjax import BrjaxWarning, Model, Status
from brjax.methods import IterativeBootstrap
from brjax.studies.measures import MEASURES, measure
from tests.common import EXPONENTIAL, LOGIT, NORMAL


def exponential(**options):
    defaults = {"n": 10, "methods": ["ml", "mean"], "replicates": 200, "seed": 0}
    return brjax.study(EXPONENTIAL, 2.0, **{**defaults, **options})


def test_every_measure_matches_the_exact_distribution():
    study = exponential(replicates=20_000)
    row, law = study.table(null=1.0).loc["ml", "theta"], stats.invgamma(10, scale=20)
    z = stats.norm.ppf(0.975) / 10**0.5
    exact = {
        "bias": law.mean() - 2,
        "median_bias": law.median() - 2,
        "variance": law.var(),
        "rmse": np.hypot(law.std(), law.mean() - 2),
        "underestimation": law.cdf(2),
        "mean_se": law.mean() / 10**0.5,
        "coverage": law.cdf(2 / (1 - z)) - law.cdf(2 / (1 + z)),
        "interval_length": 2 * z * law.mean(),
        "rejection": law.sf(1 / (1 - z)) + law.cdf(1 / (1 + z)),
    }
    for name in MEASURES:
        assert row[name] == pytest.approx(exact[name], abs=3.5 * row[f"{name}_mcse"]), name
    assert row["failed"] == 0
    # Only shared data sets make the two estimates proportional.
    np.testing.assert_allclose(study.estimates["mean"], 0.9 * study.estimates["ml"], rtol=1e-7)


def test_monte_carlo_errors_are_the_spread_of_the_measures(rng):
    estimates, errors = rng.gamma(9, size=(2, 500, 2000))
    found = measure(estimates, errors / 4, np.full(2000, 9.0), 0.05, np.array(5.0))
    for name, (values, mcse) in found.items():
        assert mcse.mean() == pytest.approx(values.std(), rel=0.07), name


def test_results_depend_on_neither_chunk_size_nor_the_number_of_replicates():
    methods = {"ib": IterativeBootstrap(20)}
    whole = exponential(methods=methods, replicates=30).estimates
    pd.testing.assert_frame_equal(
        exponential(methods=methods, replicates=17, chunk_size=4).estimates, whole[:17]
    )
    assert not np.allclose(exponential(methods=methods, replicates=30, seed=1).estimates, whole)


def test_each_data_set_has_its_own_simulation():
    methods = {"ml": "ml", "ib": IterativeBootstrap(20)}
    estimates = exponential(methods=methods, replicates=30).estimates.to_numpy()
    assert np.std(estimates[:, 1] / estimates[:, 0]) > 0.03


def test_failures_are_counted_warned_of_and_plotted():
    x, label = np.ones((5, 1)), r"$\oops$"
    with pytest.warns(BrjaxWarning, match="failed on .* of 3000 data sets.*infinite"):
        study = brjax.study(LOGIT, np.zeros(1), x, methods={label: "ml"}, replicates=3000, seed=0)
    row = study.table().iloc[0]
    assert row.failed == pytest.approx(3000 / 16, abs=3.5 * row.failed_mcse)
    assert row.failed == (study.status[label] == Status.DIVERGED).sum()
    assert row.failed == study.estimates.isna().sum().item()
    figure = study.plot()
    figure.canvas.draw()
    assert (
        figure.legends[0].get_texts()[0].get_text() == f"{label} (up to {int(row.failed)} failed)"
    )


def test_a_grid_of_scenarios_with_a_contaminating_generator():
    def contaminated(key, truth, x):
        return truth["mean"] + jax.random.normal(key, (20,)) + 10 * (jnp.arange(20) < 2)

    scenarios = {5: {"n": 5}, "dirty": {"generator": contaminated}}
    truth = {"mean": 1.0, "var": 1.0}
    study = brjax.study(NORMAL, truth, methods=["ml"], replicates=1500, seed=0, scenarios=scenarios)
    table = study.table()
    assert table.index.names == ["scenario", "method", "parameter"]
    for key, bias in {(5, "ml", "var"): -0.2, ("dirty", "ml", "mean"): 1.0}.items():
        assert table.bias[key] == pytest.approx(bias, abs=3.5 * table.bias_mcse[key])
    assert len(study.plot().axes[0].get_yticklabels()) == 4


def test_covariates_can_be_drawn_anew_for_each_data_set():
    study = brjax.study(
        brjax.models.GLM("gaussian"),
        {"beta": np.ones(1), "dispersion": 1.0},
        lambda key: jax.random.normal(key, (12, 1)),
        methods=["mean"],
        replicates=6000,
        seed=0,
    )
    row = study.table().loc["mean", "beta[0]"]
    assert row.variance == pytest.approx(1 / (12 - 2), abs=3.5 * row.variance_mcse)


def test_the_bar_shows_the_time_left_only_when_wanted(capsys):
    exponential()
    assert capsys.readouterr().err == ""
    exponential(progress=True)
    assert re.search(r"200/200 \[\d\d:\d\d<00:00", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": None}, "`n`"),
        ({"replicates": 10**9}, "the limit is"),
        ({"methods": {"ib": IterativeBootstrap(10**5)}, "memory": 1e6}, "`memory`"),
        ({"methods": ["ml", "ml"]}, "same name"),
        ({"scenarios": {"a": {"size": 3}}}, "`scenarios`"),
        ({"scenarios": {"a": {"truth": -1.0}}}, "not finite at `truth`"),
        (
            {"scenarios": {"a": {"model": Model(lambda t, y, x: -t * y, support="positive")}}},
            "mass",
        ),
    ],
)
def test_bad_studies_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        exponential(**options)
