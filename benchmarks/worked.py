"""A study of each worked model of the manual, run from that page's own code."""

import common  # isort: skip

import contextlib
import io
import re
import warnings
from pathlib import Path

import jax

import brjax

PAGE = Path(__file__).parent.parent / "docs" / "worked.md"
# In the page's order: the parameter that is shown, and the number of data sets.
SHOWN = {
    "paired comparisons": ("theta[0]", 2000),
    "occupancy": ("psi", 2000),
    "test model": ("slope[0]", 200),
    "pharmacokinetics": ("spread[0]", 40),
    "factor model": ("unique[0]", 1000),
    "spatial process": ("log_range", 100),
    "state-space model": ("walk", 200),
    "dose and response": ("ed50", 1000),
}
FEWER_DRAWS = "effects=2,", "effects=2, draws=64,"
"""For the pharmacokinetic model, each of whose adjusted fits would take many seconds."""


def examples():
    """Each one's model, truth and data. Its own fit is left out."""
    variables = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(code.partition("estimate = ")[0].replace(*FEWER_DRAWS), variables)
        yield [variables[name] for name in ("model", "truth", "y", "x")]


def rows_of(name, model, truth, y, x):
    (parameter, count), size = SHOWN[name], {"n": len(y)} if x is None else {}
    methods = ["ml", "mean", "median"]
    study = brjax.study(model, truth, x, methods=methods, replicates=count, seed=0, **size)
    for method, row in study.table().xs(parameter, level="parameter").iterrows():
        yield {
            "Model": f"{name}, `{parameter}` = {row.truth:g}" if method == "ml" else "",
            "Method": f"`{method}`",
            **{
                label: common.with_error(row[key], row[f"{key}_mcse"])
                for label, key in {
                    "Bias": "bias",
                    "Under": "underestimation",
                    "Coverage": "coverage",
                }.items()
            },
            "Failed": f"{row.failed:,.0f} of {count:,}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the table counts the failures
    rows = []
    for name, example in zip(SHOWN, examples(), strict=True):
        rows += rows_of(name, *example)
        print(*rows[-3:], sep="\n", flush=True)
        jax.clear_caches()
    common.publish("validity.md", "worked", common.markdown(rows))
