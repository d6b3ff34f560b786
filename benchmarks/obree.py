"""The logistic study of Guerrier, Karemera, Orso and Victoria-Feser (2020), section 4.1.

The paper draws 1,000 data sets and gives its results as figures. The last column is its finding.
"""

import common  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import GLM, Robust

TRUTH = np.array([5.0, 5, -7, -7] + [0] * 196)
FINDINGS = {
    "MLE": ("biased", "shifted"),
    "BR-MLE": ("no visible bias", "shifted"),
    "OBREE-MLE": ("no visible bias", "shifted"),
    "ROB": ("biased", "biased"),
    "OBREE-R": ("no visible bias", "stable"),
}


def covariates(rows, mean):
    """The paper's 4/sqrt(n) is a variance: only then has its second setting 750 events."""
    return mean + (4 / rows**0.5) ** 0.5 * np.random.default_rng(0).normal(size=(rows, 200))


def clean(key, truth, x):
    return (jax.random.logistic(key, (len(x),)) < x @ truth).astype(float)


def contaminated(key, truth, x):
    """The 1% of responses with the highest probabilities change places with the lowest 1%."""
    y, order, count = clean(key, truth, x), jnp.argsort(x @ truth), len(x) // 100
    ends = jnp.concatenate([order[:count], order[-count:]])
    return y.at[ends].set(y[ends[::-1]])


def run(rows, mean, data_sets, replicates):
    methods = {
        "MLE": "ml",
        "BR-MLE": "mean",
        "OBREE-MLE": IterativeBootstrap(replicates),
        "ROB": Robust(x_weights="hat"),
        # Only estimates are compared, so the 400 rounds behind exact standard errors are spared.
        "OBREE-R": IterativeBootstrap(
            replicates, Robust(x_weights="hat", delta=0.01), consistent=True
        ),
    }
    scenarios = {"clean": {"generator": clean}, "contaminated": {"generator": contaminated}}
    x = covariates(rows, mean)
    study = brjax.study(
        GLM("binomial"),
        TRUTH,
        x,
        methods=methods,
        replicates=data_sets,
        seed=0,
        scenarios=scenarios,
    )
    table = []
    for place, scenario in enumerate(scenarios):
        for method in methods:
            error = study.estimates[scenario][method].dropna().to_numpy() - TRUTH
            row = {"data": scenario, "method": method, "failed": data_sets - len(error)}
            for name, columns in {"5": slice(2), "-7": slice(2, 4), "0": slice(4, None)}.items():
                own = error[:, columns].mean(1)
                row[f"bias at {name}"] = common.with_error(
                    own.mean(), own.std(ddof=1) / len(own) ** 0.5
                )
            table.append(
                {
                    **row,
                    "rmse": np.sqrt(np.mean(error[:, :4] ** 2)),
                    "paper": FINDINGS[method][place],
                }
            )
    common.show(f"n = {rows}, H = {replicates}, {data_sets} data sets", table)


if __name__ == "__main__":
    sizes = (6, 50) if common.is_quick(__doc__) else (16, 500)
    run(2000, 0.0, *sizes)
    run(3000, 0.6, *sizes)
