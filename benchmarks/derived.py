"""How much bias `Result.derive(correct=True)` removes. Writes the table and figure of its page."""

import common  # isort: skip

import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import brjax

DOCS = Path(__file__).parent.parent / "docs"


def logistic(rng):
    x = np.linspace(-1.5, 1.5, 60)
    truth = {"Intercept": -0.5, "x": 1.0}
    data = pd.DataFrame({"x": x, "y": rng.random(60) < jax.nn.sigmoid(x - 0.5)})

    def quantities(p):
        risk = jax.nn.sigmoid(p["Intercept"] - 1.5 * p["x"])
        return {"odds ratio": jnp.exp(p["x"]), "risk at the lowest x": risk}

    return (
        lambda method: brjax.glm("y ~ x", data, family="binomial", method=method),
        quantities,
        truth,
    )


def one_way(rng):
    groups = np.repeat(np.arange(10), 5)
    truth = {"g:var(Intercept)": 2.0, "residual": 1.0}
    data = {"g": groups, "y": rng.normal(size=50) + 2**0.5 * rng.normal(size=10)[groups]}

    def quantities(p):
        between = p["g:var(Intercept)"]
        return {"intraclass correlation": between / (between + p["residual"])}

    return lambda method: brjax.lmm("y ~ 1 + (1 | g)", data, method=method), quantities, truth


def rows(label, problem, count):
    rng, errors, failed = np.random.default_rng(0), [], 0
    for _ in range(count):
        fit, quantities, truth = problem(rng)
        fits = {method: fit(method) for method in ("ml", "mean")}
        if not fits["ml"].converged:
            failed += 1
            continue
        exact = pd.Series(quantities(truth), dtype=float)
        found = {
            f"`{method}`" + ", corrected" * correct: own.derive(quantities, correct).estimate
            - exact
            for method, own in fits.items()
            for correct in (False, True)
        }
        errors.append(pd.DataFrame(found))
    for name, own in pd.concat(errors).groupby(level=0, sort=False):
        cells = {key: common.mean_with_error(column) for key, column in own.items()}
        yield {"Model": label, "Function": name, "Truth": f"{exact[name]:.3f}", **cells} | {
            "Failed": failed
        }


def draw_figure():
    exec(re.findall(r"```python\n(.*?)```", (DOCS / "results.md").read_text(), re.S)[0], {})
    plt.gcf().set_size_inches(6, 3.6)
    plt.tight_layout()
    common.save_figure(plt.gcf(), "results.svg")


if __name__ == "__main__":
    count = 50 if (quick := common.is_quick(__doc__)) else 4000
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    found = [
        *rows("logistic, 60 rows", logistic, count),
        *rows("10 groups of 5", one_way, count),
    ]
    print(table := common.markdown(found))
    if not quick:
        method = f"Bias, with its Monte Carlo error, in {count:,} data sets."
        common.publish("results.md", "derived", f"{table}\n\n{method}")
        draw_figure()
