"""Delayed entry, clusters and sampling weights, against R's survival 3.8."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import brjax
from brjax.datasets import load
from tests.common import ROOT

HEART = pd.read_csv(ROOT / "tests/values/data/heart_spells.csv").assign(
    w=lambda d: 1 + d.id % 5 / 2
)
WEIGHTED = {
    "efron": [[0.027856334, -0.611008369, -0.000598212], [0.014598309, 0.348260734, 0.355570078]],
    "breslow": [[0.027877847, -0.610026951, -0.001533749], [0.014587097, 0.347076725, 0.354061194]],
}


def heart(terms="age + surgery + transplant", data=HEART, **options):
    return brjax.cox(f"stop ~ {terms}", data, event="event", entry="start", **options)


@pytest.mark.parametrize("ties", WEIGHTED)
def test_weighted_and_clustered_errors_are_coxphs(ties):
    fit = heart(ties=ties, sampling_weights="w", covariance="cluster", groups="id")
    fit, (params, errors) = pickle.loads(pickle.dumps(fit)), WEIGHTED[ties]
    assert_allclose(fit.params, params, atol=1e-8)
    assert_allclose(fit.bse * np.sqrt(102 / 103), errors, 1e-6)


def test_strata_with_entries_are_coxphs():
    fit = heart("age + transplant", strata="surgery", covariance="sandwich")
    expected = [0.030308726173, 0.0039790418537, 0.014430474835, 0.30818881326, -267.62162996]
    assert_allclose([*fit.params, *fit.bse, fit.llf], expected, 1e-6)


def test_splitting_follow_up_changes_nothing_under_firths_penalty():
    whole = load("veteran_lung").assign(id=lambda d: d.index // 2, w=lambda d: 1 + d.index % 3)
    cut = (whole.time * 0.4).clip(lower=0.5).round(1)
    split = pd.concat([whole.assign(a=0.0, time=cut, status=0), whole.assign(a=cut)])
    options = {"event": "status", "method": "jeffreys", "covariance": "cluster", "groups": "id"}
    first, second = (
        brjax.cox("time ~ ps + trt", data, entry=entry, sampling_weights="w", **options)
        for data, entry in ((whole, None), (split, "a"))
    )
    assert_allclose(second.to_frame(), first.to_frame(), 1e-6)
    assert_allclose(second.anova(), first.anova(), 1e-6)


def test_frequencies_are_repeated_rows_in_the_sandwich():
    counts = 1 + HEART.id % 3
    weighted = heart(weights=counts, covariance="sandwich")
    repeated = heart(data=HEART.loc[HEART.index.repeat(counts)], covariance="sandwich")
    assert_allclose(weighted.to_frame(), repeated.to_frame(), 1e-6)


def test_late_entrants_with_huge_hazards_cost_the_early_risk_sets_no_digits():
    late = HEART.assign(start=HEART.start + 5000, stop=HEART.stop + 5000, age=HEART.age + 2000)
    assert_allclose(heart(data=pd.concat([HEART, late])).params, heart().params, 1e-7)


def test_a_group_without_events_has_the_models_variance():
    data = HEART.assign(event=HEART.event * (1 - HEART.surgery))
    fit = heart(data=data, method="jeffreys", covariance="cluster", groups="id")
    assert fit.bse["surgery"] ** 2 == pytest.approx(fit.cov_params("model").iloc[1, 1], 0.01)


def test_mistakes_are_named():
    with pytest.raises(
        ValueError, match=r"'start' is at or after the exit 'stop' in the row\(s\) 7"
    ):
        heart(data=HEART.assign(start=HEART.start.where(HEART.index != 7, HEART.stop)))
    with pytest.raises(ValueError, match="`event=` and `entry=`"):
        brjax.cox("Surv(start, stop, event) ~ age", HEART)
    arrays = {"time": np.ones(3), "event": np.ones(3), "entry": np.array([0, 0, 1.0])}, np.eye(3, 1)
    assert brjax.fit(brjax.models.Cox(), *arrays).status == brjax.Status.INVALID_DATA
