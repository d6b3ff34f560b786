"""Guerrier, Karemera, Orso and Victoria-Feser (2020): OBREE. The paper's results are plots."""

from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import GLM, GLMM, Robust
from reproductions.experiments import FINDINGS, measured, reproduces, simulate

MEASURES = ["bias", "mse"]
SYMBOLS = ["β₁ = 5", "β₂ = 5", "β₃ = −7", "β₄ = −7", "β₅ = 0"]


def obree(replicates, initial):
    # Only estimates are compared, so the rounds behind exact standard errors are spared.
    return IterativeBootstrap(replicates, initial, consistent=True)


def clean(key, truth, x):
    return (jax.random.logistic(key, (len(x),)) < x @ truth).astype(float)


def contaminated(key, truth, x):
    """The 1% of responses with the highest probabilities change places with the lowest 1%."""
    y, order, count = clean(key, truth, x), jnp.argsort(x @ truth), len(x) // 100
    ends = jnp.concatenate([order[:count], order[-count:]])
    return y.at[ends].set(y[ends[::-1]])


@reproduces("logistic")
def logistic():
    yield "logistic"
    pseudo_robust = Robust(x_weights="hat", delta=0.01)
    methods = {
        "ml": ("ml", 100),
        "mean": ("mean", 100),
        "robust": (Robust(x_weights="hat"), 10),
        "robust, δ = 0.01": (pseudo_robust, 40),
        "OBREE from ml": (obree(50, "ml"), 20),
        "OBREE from robust": (obree(50, pseudo_robust), 10),
    }
    names = [*SYMBOLS, *map(str, range(6, 201))]
    for n, centre in ((2000, 0.0), (3000, 0.6)):
        _, x, truth = common.obree_problem(n, centre)
        cells = {f"n {n}, {draw.__name__}": {"generator": draw} for draw in (clean, contaminated)}
        study = partial(brjax.study, GLM("binomial"), truth, x, names=names)
        frame = simulate(f"OBREE {n}", study, methods, {s: s for s in SYMBOLS}, scenarios=cells)
        yield from measured(frame, only=MEASURES)


def on_pseudo_values(model, y, x):
    found = brjax.fit(model, 0.01 + 0.98 * y, x, method="pirls")
    return jax.tree.map(lambda values: jnp.where(found.converged, values, jnp.nan), found.params)


@reproduces("random intercept")
def random_intercept():
    yield "random intercept"
    # Here 4/√n is a standard deviation: as a variance it nearly separates the data.
    x = np.column_stack(
        [np.ones(250), 4 / 250**0.5 * np.random.default_rng(0).normal(size=(250, 30))]
    )
    truth = {"beta": np.pad([5.0, 5, -7, -7], (1, 26)), "random": [np.array([1.5])]}
    methods = {name: (name, 1000) for name in ("ml", "pql", "pirls")}
    symbols = {f"beta[{k}]": s for k, s in enumerate(SYMBOLS, 1)} | {"random.0[0]": "σ² = 1.5"}
    for clusters in (5, 50):
        model = GLMM("binomial", [(np.arange(250) % clusters, None)], approximation="laplace")
        methods["OBREE"] = obree(50, partial(on_pseudo_values, model)), 30
        study = partial(brjax.study, model, truth, x)
        yield from measured(
            simulate(f"{clusters} clusters", study, methods, symbols), only=MEASURES
        )


def findings(figures):
    """Those of sections 4.1 and 4.2. An estimate is biased if its bias exceeds three errors."""
    cells = figures.pivot(index=["method", "setting", "parameter"], columns="measure")
    bias, mse = cells["value", "bias"], cells["value", "mse"]
    is_biased, variance = abs(bias) > 3 * cells["error", "bias"], mse - bias**2

    def biased(method, data):
        """For each of the four large slopes, in each such setting that has estimates."""
        own = is_biased[bias.notna()][method].drop(SYMBOLS[4], level="parameter")
        return own[own.index.get_level_values("setting").str.endswith(data)]

    clean = variance[variance.index.get_level_values("setting").str.endswith("clean")]
    spreads = clean.groupby("method").mean() ** 0.5
    reduced = ["mean", "OBREE from ml", "OBREE from robust"]
    worst = abs(bias.filter(like="contaminated")).groupby("method").max()
    squares, errors = (
        own.unstack("method")[["ml", "pql", "pirls", "OBREE"]].dropna() for own in (bias**2, mse)
    )

    def is_least(table, setting):
        return table.loc[setting].sum().idxmin() == "OBREE"

    return {
        "On clean data, maximum likelihood is biased": biased("ml", "clean").all(),
        "So is the robust estimator": biased("robust", "clean").all(),
        "But neither is for a slope of zero": not any(
            is_biased[method, f"n {n}, clean", SYMBOLS[4]]
            for method in ("ml", "robust")
            for n in (2000, 3000)
        ),
        **{f"On clean data, `{m}` shows no bias": not biased(m, "clean").any() for m in reduced},
        "These three vary alike, to within a quarter": (
            spreads[reduced].max() < 1.25 * spreads[reduced].min()
        ),
        "The robust estimator varies more": spreads["robust"] > 1.25 * spreads[reduced].max(),
        "Contamination biases `ml`, `mean` and `OBREE from ml`": all(
            biased(method, "contaminated").all() for method in ["ml", *reduced[:2]]
        ),
        "`OBREE from robust` stays stable, with under a quarter of their bias": (
            4 * worst[reduced[2]] < worst[["ml", *reduced[:2]]].min()
        ),
        **{
            f"With {setting}, OBREE has the least {name}, summed": is_least(table, setting)
            for setting in ("5 clusters", "50 clusters")
            for name, table in (("squared bias", squares), ("mean squared error", errors))
        },
    }


FINDINGS["guerrier"] = findings
