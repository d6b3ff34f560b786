"""A study reports what a single fit would warn of."""

import numpy as np
import pytest

import brjax
from brjax import BrjaxWarning, Status, methods, models


def test_a_study_counts_the_fits_that_are_left_unadjusted():
    model, method = models.Meta(), methods.Mean("observed")
    x = {"design": np.ones((5, 1)), "variances": np.linspace(0.5, 1, 5)}
    with pytest.warns(BrjaxWarning) as caught:
        study = brjax.study(
            model, {"beta": np.zeros(1), "tau2": 0.1}, x, methods=[method], replicates=200, seed=0
        )
    count = study.table()["unadjusted"].iloc[0]
    assert 0 < count <= (study.status == Status.BOUNDARY).sum().item()
    assert any(f"On {count} of 200 data sets" in str(warning.message) for warning in caught)
