"""Untidy data gives the clean result, or a message that names the column."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brjax
from brjax import BrjaxWarning


def make_data():
    rng = np.random.default_rng(4)
    columns = {"y": rng.integers(0, 2, 60), "x": rng.normal(size=60).round(3)}
    return pd.DataFrame({**columns, "g": rng.choice(list("cab"), 60), "k": rng.integers(1, 4, 60)})


DATA = make_data()


def fit(data, formula="y ~ x + g", **options):
    return brjax.glm(formula, data, **{"family": "binomial", "method": "mean", **options})


def assert_same(result, expected):
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-7)
    pd.testing.assert_series_equal(result.bse, expected.bse, rtol=1e-7)
    assert (result.nobs, result.llf) == pytest.approx((expected.nobs, expected.llf))


def with_gap(column, value):
    return DATA.assign(**{column: DATA[column].astype(object).where(DATA.index != 7, value)})


VARIANTS = {
    "boolean": DATA.assign(y=DATA.y == 1),
    "nullable": DATA.convert_dtypes(),
    "arrow-backed": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "yes/no": DATA.assign(y=DATA.y.map({1: "yes", 0: "no"})),
    "yes first": DATA.assign(y=pd.Categorical(DATA.y.map({1: "Yes", 0: "No"}), ["Yes", "No"])),
    "ragged yes": DATA.assign(y=np.where(DATA.y, np.where(DATA.k > 1, "Yes ", "yes"), "NO")),
    "other labels": DATA.assign(y=DATA.y.map({1: "dead", 0: "alive"})),
    "unused level": DATA.assign(g=pd.Categorical(DATA.g, ["0", "a", "b", "z", "c"])),
    "duplicate index": DATA.set_axis([5] * 60),
    "objects": DATA.astype(object),
    "decimals": DATA.assign(x=[decimal.Decimal(str(value)) for value in DATA.x]),
    "unused junk": DATA.assign(junk=np.nan, C=np.inf, scale="a"),
    "dict": DATA.to_dict("list"),
    "dict of arrays": {name: column.to_numpy() for name, column in DATA.items()},
    "polars": pl.from_pandas(DATA),
    "lazy polars": pl.from_pandas(DATA).lazy(),
    "polars categories": pl.from_pandas(DATA).cast({"g": pl.Categorical, "y": pl.Boolean}),
    "polars enum": pl.from_pandas(DATA).cast({"g": pl.Enum(["a", "b", "c", "d"])}),
    "arrow": pa.table(DATA),
    "ordered arrow": pa.table(DATA.assign(g=pd.Categorical(DATA.g, list("zabc"), ordered=True))),
    "arrow dictionary": pa.table(DATA).set_column(2, "g", pa.array(DATA.g).dictionary_encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_gives_the_clean_result(variant):
    result, clean = fit(VARIANTS[variant]), fit(DATA)
    assert_same(result, clean)
    np.testing.assert_allclose(result.predict(VARIANTS[variant]), clean.predict(), rtol=1e-7)


def test_the_summary_says_which_level_is_success():
    assert "y = dead" in fit(VARIANTS["other labels"]).summary()
    flipped = fit(VARIANTS["other labels"], success="alive")
    assert "y = alive" in flipped.summary()
    np.testing.assert_allclose(flipped.params, -fit(DATA).params)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ scale(x) + bs(x, df=3):k + g"])
def test_frequencies_equal_repeated_rows_even_if_a_zero_removes_a_level(formula):
    counts = np.where(DATA.g == "a", 0, DATA.k)
    weighted = fit(DATA.assign(x=DATA.x.where(counts > 0), w=counts), formula, weights="w")
    repeated = fit(DATA.loc[DATA.index.repeat(counts)], formula)
    assert_same(weighted, repeated)
    pd.testing.assert_frame_equal(weighted.cov_params("sandwich"), repeated.cov_params("sandwich"))


@given(st.integers(-9, 9), st.floats(-1e6, 1e6), st.permutations(range(60)))
def test_units_origin_and_row_order_do_not_matter(exponent, origin, order):
    clean, unit = fit(DATA), 10.0**exponent
    result = fit(DATA.assign(x=(DATA.x + origin) * unit).iloc[order])
    assert result.params["x"] * unit == pytest.approx(clean.params["x"], rel=1e-6)
    np.testing.assert_allclose(result.predict().sort_index(), clean.predict(), rtol=1e-6)


def test_integer_timestamps_and_their_powers_do_not_overflow():
    days = (DATA.x * 1000).round().astype(int)
    formula = "y ~ t + I(t**2) + I(t**3)"
    stamped = fit(DATA.assign(t=1_700_000_000 + 86_400 * days), formula)
    np.testing.assert_allclose(stamped.predict(), fit(DATA.assign(t=days), formula).predict(), 1e-7)


def test_dates_enter_as_days():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.x, unit="D")
    with pytest.warns(BrjaxWarning, match="'x' holds dates"):
        result = fit(DATA.assign(x=dates))
    assert result.params["x"] == pytest.approx(fit(DATA).params["x"])


def test_columns_may_have_any_name_and_locals_are_not_seen():
    C = g = "not a column"  # noqa: F841
    renamed = DATA.rename(columns={"x": "dose (mg)", "g": "C", "k": "scale"})
    result = fit(renamed, "y ~ I(`dose (mg)`) + C + scale")
    np.testing.assert_allclose(result.params, fit(DATA, "y ~ x + g + k").params)
    np.testing.assert_allclose(
        fit(DATA, "y ~ .", weights="k").params, fit(DATA, weights=DATA.k).params
    )
    assert list(fit(DATA, "y ~ C(k)").params.index) == ["Intercept", "C(k)[T.2]", "C(k)[T.3]"]


@pytest.mark.parametrize(
    ("data", "column"),
    [
        (with_gap("x", np.nan), "x"),
        (with_gap("y", None).convert_dtypes(), "y"),
        (with_gap("g", " "), "g"),
        (pl.from_pandas(with_gap("y", None).convert_dtypes()), "y"),
        (pa.table(with_gap("g", None)), "g"),
    ],
)
def test_missing_values_are_dropped_and_counted(data, column):
    with pytest.warns(BrjaxWarning, match=f"Dropped 1 of 60 rows.*'{column}': 1") as caught:
        result = fit(data)
    assert caught[0].filename == __file__
    assert_same(result, fit(DATA.drop(7)))
    assert 7 not in result.predict().index


@pytest.mark.parametrize("label", ["A", "a.", "N/A"])
def test_suspicious_labels_are_named(label):
    with pytest.warns(BrjaxWarning, match=f"'g'.*'{label}'"):
        fit(with_gap("g", label))


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (with_gap("x", np.inf), "y ~ x", {}, "'x' has 1 infinite"),
        (DATA, "y ~ np.log(x)", {}, r"'np.log\(x\)' is infinite or undefined"),
        (
            DATA.assign(z=1 - 2 * DATA.x),
            "y ~ x + k + z",
            {},
            "'z' is collinear with 'Intercept', 'x'",
        ),
        (DATA.assign(z=3.0), "y ~ x + z", {"method": "ml"}, "'z' is collinear with 'Intercept'"),
        (DATA.assign(h=DATA.g == "b"), "y ~ g * h", {}, "all zeros"),
        (DATA.assign(g="a"), "y ~ g", {}, "'g' has only one level"),
        (with_gap("x", "1,5"), "y ~ x", {}, "'x' holds numbers as text, such as '1,5'"),
        (DATA.astype({"k": str}), "y ~ k", {}, "'k' holds numbers as text"),
        (with_gap("y", 2), "y ~ x", {}, "'y' is out of range in 1 row"),
        (DATA, "g ~ x", {}, "'g' must have two levels"),
        (DATA, "k ~ x", {"trials": "y"}, "'k' is out of range"),
        (DATA, "x ~ g", {"family": "poisson"}, "'x' is out of range"),
        (DATA, "y ~ g", {"family": "gamma"}, "'y' is out of range"),
        (DATA, "g ~ x", {"family": "gaussian"}, "'g' must hold numbers"),
        (DATA.assign(z=2 * DATA.k), "z ~ 0 + k", {"family": "gaussian"}, "fit 'z' exactly"),
        (DATA, "y ~ g", {"weights": "x"}, "'x' are negative"),
        (DATA, "y ~ g", {"weights": DATA.k[::-1]}, "index of 'weights' differs"),
        (DATA, "y ~ g", {"weights": DATA.k / 7, "method": "ib"}, "must be whole"),
        (DATA, "y ~ g", {"var_weights": "k"}, "`var_weights` does not apply"),
        (DATA.rename(columns={"x": "Dose"}), "y ~ np.exp(dose)", {}, "Did you mean 'Dose'"),
        (DATA.assign(total=3), "y ~ x", {"trials": "totl"}, "Did you mean 'total'"),
        (DATA.set_axis(list("yxxk"), axis=1), "y ~ x", {}, "More than one column is named 'x'"),
        (DATA, "y ~ x + offset(k)", {}, "`offset` argument"),
        (DATA, "y ~ x + (1 | g)", {}, "mixed model"),
        (DATA, "x + g", {}, "response ~ terms"),
        (DATA[:2], "y ~ x + k", {}, "too few"),
        (DATA[:0], "y ~ x", {}, "No rows"),
        ({"y": [0, 1], "x": [1]}, "y ~ x", {}, "one length"),
    ],
)
def test_errors_name_the_cause(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, formula, **options)


@pytest.mark.parametrize("formula", ["y ~ C(i)", "y ~ C(i % 1000) * C(i % 999)", "y ~ C(i % 1500)"])
def test_a_design_beyond_memory_is_refused_before_it_is_built(formula):
    with pytest.raises(ValueError, match="The limits are"):
        fit({"y": np.arange(500_000) % 2, "i": np.arange(500_000)}, formula)


def test_new_data_is_checked_too():
    result = fit(DATA, "y ~ x + g + C(k)")
    expected = result.predict()[:2].to_numpy()
    np.testing.assert_allclose(
        result.predict(DATA[:2].astype({"k": float}).drop(columns="y")), expected
    )
    for change, message in [
        ({"g": "d"}, "'g' has the level 'd'"),
        ({"k": 9}, "'k' has the level 9"),
        ({"x": "1,5"}, "'x' holds numbers as text"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(DATA.assign(**change))
    with pytest.warns(BrjaxWarning, match="missing values in 'x'"):
        assert list(np.flatnonzero(result.predict(with_gap("x", None)).isna())) == [7]


def test_the_callers_frame_is_left_alone_and_later_changes_do_not_reach_the_result():
    data = DATA.copy()
    result = fit(data)
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, "x"] = 0.0
    pd.testing.assert_series_equal(result.predict(), fit(DATA).predict())


SPELLINGS = {
    "a": ["São Paulo", " São Paulo", "Sa\u0303o Paulo", "São\u00a0 Paulo\u200b"],
    "b": ["b", "b ", "\uff42", "b\t"],
    "c": ["c"] * 4,
}


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_stray_spaces_and_unicode_forms_make_no_level(dtype):
    clean = DATA.assign(g=[SPELLINGS[g][0] for g in DATA.g])
    untidy = DATA.assign(g=[SPELLINGS[g][i % 4] for i, g in enumerate(DATA.g)]).astype({"g": dtype})
    assert_same(fit(untidy), expected := fit(clean))
    pd.testing.assert_series_equal(expected.predict(untidy[1::4]), expected.predict()[1::4])
    mixed, plain = (
        brjax.lmm("I(x + (k > 1) + 3 * (g == 'c')) ~ 1 + (1 | g)", d) for d in (untidy, clean)
    )
    assert_same(mixed, plain)
    pd.testing.assert_series_equal(plain.predict(untidy[2::4]), plain.predict()[2::4])


@pytest.mark.parametrize("bands", [["<25", "25-29", ">29"], ["0", "1", "2+"], ["≤1", ">1", ">10"]])
def test_bands_are_levels(bands):
    assert len(fit(DATA.assign(g=np.array(bands)[DATA.k - 1])).params) == 4


def test_a_number_below_a_limit_is_no_band():
    with pytest.raises(ValueError, match="numbers as text"):
        fit(DATA.assign(g=np.array(["<0.5", "1.2", "3.4"])[DATA.k - 1]))


def test_times_that_differ_only_by_rounding_are_tied():
    i = np.arange(40)
    x, entry, event = i % 2, (400 + i * 37 % 300) / 10, i % 5 > 0
    times = (entry + (1 + i * 3 % 7 // (1 + x)) / 10).round(1) - entry
    for own in (times, times * 1e-12, times.round(1) * 10 + 1.7e9):
        found = brjax.cox("t ~ x", {"t": own, "x": x, "e": event}, event="e")
        assert found.params["x"] == pytest.approx(1.386714, abs=1e-6)  # coxph
    arrays = {"time": times, "event": event}, x[:, None]
    assert brjax.fit(brjax.models.Cox(), *arrays).params["beta"] == pytest.approx(
        1.386714, abs=1e-6
    )


def test_a_natural_spline_is_rs_and_keeps_its_knots():
    def basis(term, x, new):
        result = brjax.glm(f"y ~ 0 + {term}", {"x": x, "y": np.sin(np.arange(10))})
        return pickle.loads(pickle.dumps(result))._spec.new({"x": new})[0]["design"]

    x = [1, 2, 2, 3, 5, 8, 13, 21, 22, 30]
    expected = [
        [0.19905412757, -0.51519891840, 0.31614479084],
        [-0.13060159546, 0.43342244511, -0.26587959805],
        [-0.51591062965, 0.45294515911, 1.06296547055],
    ]
    np.testing.assert_allclose(basis("ns(x, df=3)", x, [-2, 4, 35]), expected, 1e-9)
    given = basis("ns(x, knots=[4, 9], intercept=True, boundary_knots=[2, 25])", x, [1])
    np.testing.assert_allclose(given, [[-0.5574975864, -0.3550861194, 0.8211366511, -0.4660505317]])
    tied = basis("ns(x, 3)", [0, 0, 0, 0, 0, 1, 2, 3, 7, 9], [2])
    np.testing.assert_allclose(tied, [[0.081327118076, 0.617013984328, -0.320563324627]], 1e-9)
    np.testing.assert_allclose(basis("ns(x)", x, [2]), [[0.027647714681]], 1e-9)


DAYS = np.arange(60) * 300
TIMES = {
    "seconds": lambda dates: {"t": dates.astype("M8[s]")},
    "objects": lambda dates: {"t": dates.astype(object)},
    "zoned": lambda dates: {"t": pd.Series(dates).dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-9")},
    "periods": lambda dates: {"t": pd.Series(dates).dt.to_period("D")},
    "polars": lambda dates: {"t": pl.Series(dates)},
    "arrow": lambda dates: {"t": pa.array(dates)},
    "durations": lambda dates: {"t": dates - np.datetime64("1970-01-01")},
    "Python's durations": lambda dates: {"t": (dates - np.datetime64("1970-01-01")).astype(object)},
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("year", ["1650", "9000"])
def test_distant_dates_are_days_since_1970(kind, year):
    dates = np.datetime64(f"{year}-01-01") + DAYS
    with pytest.warns(BrjaxWarning, match="days"):
        result = fit({"y": DATA.y, **TIMES[kind](dates)}, "y ~ t")
    assert_same(result, fit({"y": DATA.y, "t": dates.astype(float)}, "y ~ t"))


@pytest.mark.parametrize("coding", ["[[1, 0], [0, 1], [-1, -1]]", "[[1, 3], [2, 1], [7, 0]]"])
@pytest.mark.parametrize("variable", ["g", "np.digitize(k + x, [1.5, 2.5])"])
def test_a_matrix_of_contrasts_gives_the_tables_of_any_other_coding(variable, coding):
    data = DATA.assign(z=np.sin(DAYS))
    custom, usual = (fit(data, f"y ~ C({variable}, {c}) * z") for c in (coding, "contr.sum"))
    np.testing.assert_allclose(custom.anova("wald"), usual.anova("wald"), 1e-6)
    np.testing.assert_allclose(custom.marginal_effects(), usual.marginal_effects(), 1e-6)
