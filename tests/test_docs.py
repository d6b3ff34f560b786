"""The code that users are shown runs."""

import re

import pytest

from tests.common import ROOT, output_of, python

PAGES = [
    path
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if "```python" in path.read_text()
]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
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
    intercept_bias = {name: abs(float(values.split()[0])) for name, values in rows}
    assert intercept_bias["mean"] < intercept_bias["ml"] / 4
