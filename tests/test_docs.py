"""The code that users are shown runs."""

import re

import pytest

from tests.common import ROOT, output_of, python, thorough

PAGES = [
    path
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if "```python" in path.read_text()
]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
@pytest.mark.thorough(unless=r"README.md|glm.md|architecture.md")
def test_a_page_runs_and_prints_no_nan(page):
    output = output_of(
        python("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)))
    )
    assert output
    assert not re.search(r"\bnan\b", output, re.I)


def test_the_tour_reports_separation_and_less_bias():
    code = (ROOT / "examples/tour.py").read_text()
    output = output_of(python(code, JAX_DISABLE_MOST_OPTIMIZATIONS="0", XLA_FLAGS=""))
    assert "Quasi-complete separation" in output
    rows = re.findall(r"^ *(ml|mean)((?: +[-\d.,]+){6})$", output, re.M)
    shape_bias = {name: abs(float(values.split()[0])) for name, values in rows}
    assert shape_bias["mean"] < shape_bias["ml"] / 10


def run_example(name):
    return output_of(python((ROOT / f"examples/{name}.py").read_text()))


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("gamma_pairs", ""),
        *thorough(("zero_inflated", "zero:Intercept"), ("extremes", "scale:Intercept")),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_an_examples_study_shows_less_bias(name, parameter):
    rows = re.findall(rf"{parameter} +(-?\d\.\d{{6}}) +\d\.\d{{6}} ", run_example(name))
    before, after = (abs(float(bias)) for bias in rows)
    assert after < before / 2


def test_a_network_learns_through_the_fit():
    first, *_, last = map(float, re.findall(r"loss (\S+)", run_example("network")))
    assert last < first / 3


def test_influence_predicts_the_change_on_deletion():
    pairs = re.findall(r"influence (\S+), change on deletion (\S+)", run_example("influence"))
    assert len(pairs) == 3
    assert all(0.5 < float(a) / float(b) < 1.1 for a, b in pairs)
