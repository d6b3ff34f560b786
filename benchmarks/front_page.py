"""Write the README's output, figure and speeds: from its example, and from the manual's tables."""

import common  # isort: skip

import contextlib
import io
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
HEADLINES = {
    ("10,000 Firth logistic, 100 × 5", "firthmodels"): "10,000 Firth logistic regressions",
    ("Firth logistic, 100,000 × 50", "firthmodels"): "one with 100,000 rows and 50 columns",
    ("10,000 linear mixed models, dental", "`lmer`"): "10,000 linear mixed models",
    ("10,000 GLMMs, culcita", "`glmer`"): "10,000 binary GLMMs",
    ("4,000 own gamma, 50 × 4", "brglm2"): "4,000 gamma regressions, written from the density",
}


def table_in_manual(name):
    return common.published_table("speed.md", name)


def speeds():
    warm = table_in_manual("ratio") + table_in_manual("own models")
    by_key = {(row["Problem"], row["Peer"]): row for row in warm}
    rows = [
        (f"{label}, warm", key[1], by_key[key]["Times faster"]) for key, label in HEADLINES.items()
    ]
    first = by_key["`glmm`, multicenter_trial, laplace", "`glmer`"]
    ratio = float(first["Peer, ms"].replace(",", "")) / 1e3 / float(first["First, s"])
    rows.append(("the very first fit of a GLMM, which compiles", "`glmer`", f"{ratio:.2g}"))
    (script,) = table_in_manual("script")
    ratio = float(script["lme4, s"]) / float(script["brjax, s"])
    rows.append(("a whole script with one GLMM, compiled before", "lme4", f"{ratio:.2g}"))
    columns = ("Problem", "Peer", "Times faster")
    return common.markdown([dict(zip(columns, row, strict=True)) for row in rows])


def run_example():
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0]
    # With JAX's default settings, as for a reader who runs it.
    with jax.enable_x64(False), contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, {})
    common.save_figure(plt.gcf(), "study.svg")
    return f"```text\n{output.getvalue()}```"


if __name__ == "__main__":
    common.publish("../README.md", "output", run_example())
    common.publish("../README.md", "speeds", speeds())
