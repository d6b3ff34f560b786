"""A covariate that the model cannot tell from rounding error is refused by name."""

import numpy as np
import pandas as pd
import pytest

import brjax
from brjax import Status, models


def make_data():
    rng, rows = np.random.default_rng(0), np.arange(24)
    x = rng.normal(size=24)
    columns = {"x": x, "y": 1.0 + rng.permutation(rows), "grade": rows % 3, "g": rows % 4}
    rounded = np.where(rows % 2, 0.3, 0.1 + 0.2)
    return pd.DataFrame({**columns, "constant": 0.1, "rounded": rounded, "shifted": x + 1e7})


DATA = make_data()
FITS = {
    "glm": lambda terms: brjax.glm(f"y ~ {terms}", DATA),
    "strata": lambda terms: brjax.glm(f"y ~ {terms}", DATA, strata="g"),
    "cox": lambda terms: brjax.cox(f"y ~ {terms}", DATA),
    "ordinal": lambda terms: brjax.ordinal(f"grade ~ {terms}", DATA),
}


@pytest.mark.parametrize("model", FITS)
@pytest.mark.parametrize("terms", ["constant", "rounded", "center(rounded)", "shifted + x"])
def test_a_column_that_only_rounding_sets_apart_is_named(model, terms):
    with pytest.raises(ValueError, match=r"column '(constant|rounded|center\(rounded\)|x)' is"):
        FITS[model](terms)


def test_such_a_column_is_singular_in_the_array_layer():
    times = {"time": DATA.y.to_numpy(), "event": np.ones(24)}
    for model, y in ((models.Cox(), times), (models.Ordinal(3), DATA.grade.to_numpy())):
        assert brjax.fit(model, y, DATA[["rounded"]].to_numpy()).status == Status.SINGULAR


def test_a_covariate_far_from_zero_is_no_constant():
    assert FITS["cox"]("shifted").params.iloc[0] == pytest.approx(FITS["cox"]("x").params.iloc[0])


def test_cox_needs_a_covariate_that_varies_within_a_risk_set():
    is_first = DATA.y == 1
    data = DATA.assign(first=0.1 + is_first, late=0.1 + (DATA.y > 12))
    with pytest.raises(ValueError, match="'first' is constant within every risk set"):
        brjax.cox("y ~ first", data, event=~is_first)
    with pytest.raises(ValueError, match="'late' is constant within every risk set"):
        brjax.cox("y ~ late", data, entry=12.0 * (DATA.y > 12))
