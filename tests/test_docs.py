"""The code that users are shown runs."""

import contextlib
import io
import re
import runpy
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import brjax
from tests import manual
from tests.common import ROOT, output_of, python

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def test_every_example_in_the_manual_has_a_check():
    counts = {page: len(manual.examples(page)) for page in PAGES if manual.examples(page)}
    assert counts == {page: len(checks) for page, checks in manual.CHECKS.items()}


@contextlib.contextmanager
def as_a_new_script():
    """With JAX's default precision, and with warnings that stop nothing."""
    jax.config.update("jax_enable_x64", False)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")


@pytest.mark.parametrize("page", manual.CHECKS)
def test_a_pages_examples_give_the_right_values(page):
    if page == "README.md":
        output_of(python(f"from tests import manual; manual.run({page!r})"))
        return
    with as_a_new_script():
        manual.run(page)


def test_the_tour_reports_separation_and_less_bias():
    output = output_of(python((ROOT / "examples/tour.py").read_text()))
    assert "Quasi-complete separation" in output
    rows = re.findall(r"^ *(ml|mean)((?: +[-\d.,]+){6})$", output, re.M)
    shape_bias = {name: abs(float(values.split()[0])) for name, values in rows}
    assert shape_bias["mean"] < shape_bias["ml"] / 10


def run_example(name):
    with as_a_new_script(), contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    return output.getvalue()


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("gamma_pairs", ""),
        ("zero_inflated", "zero:Intercept"),
        ("extremes", "scale:Intercept"),
    ],
)
def test_an_examples_study_shows_less_bias(name, parameter):
    rows = re.findall(rf"{parameter} +(-?\d\.\d{{6}}) +\d\.\d{{6}} ", run_example(name))
    before, after = (abs(float(bias)) for bias in rows)
    assert after < before / 2


def test_return_levels_are_scipys_and_lie_in_their_skewed_intervals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    row = re.search(r"^10\.0 (.*)", run_example("return_levels"), re.M)
    level, _, _, lower, upper = map(float, row[1].split())
    maxima = brjax.datasets.load("polio").groupby("year")["cases"].max()
    assert level == pytest.approx(stats.genextreme.ppf(0.9, *stats.genextreme.fit(maxima)), 1e-3)
    assert 0 < level - lower < upper - level
    assert (tmp_path / "return_levels.png").exists()


def test_the_count_series_starts_from_a_glm_on_the_lags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain, reduced = map(float, re.findall(r"^feedback +(\S+)", run_example("count_series"), re.M))
    data = brjax.datasets.load("polio")
    data = data.assign(last=np.log1p(data.cases.shift()), angle=2 * np.pi * data.month / 12)[1:]
    glm = brjax.glm("cases ~ last + np.cos(angle) + np.sin(angle)", data, family="poisson")
    assert plain == pytest.approx(glm.params["last"], abs=1e-4)
    assert 0.005 < reduced - plain < 0.05


def test_tuning_a_penalty_lowers_the_held_out_loss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, last = map(float, re.findall(r"loss (\S+)", run_example("tuned_penalty")))
    assert last < first - 0.005


@pytest.mark.compiled
def test_a_network_learns_through_the_fit():
    first, *_, last = map(float, re.findall(r"loss (\S+)", run_example("network")))
    assert last < first / 3


def test_influence_predicts_the_change_on_deletion():
    pairs = re.findall(r"influence (\S+), change on deletion (\S+)", run_example("influence"))
    assert len(pairs) == 3
    assert all(0.5 < float(a) / float(b) < 1.1 for a, b in pairs)
