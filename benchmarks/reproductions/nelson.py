"""Nelson (2002): Poisson counts whose log mean has a latent AR(1) series."""

from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
from latent import POLIO, polio, series_design

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import AR1
from reproductions.experiments import (
    SEEDS,
    fitted,
    measured,
    parameters_of,
    published,
    reproduces,
    simulate,
)

SETS = 200
SYMBOLS = {"rho": "ρ", "var": "σ²", "beta[0]": "β₀", "beta[1]": "β₁", "beta[4]": "β₄"}
IBC = IterativeBootstrap(200, "moments")


def truth(rho, variance):
    return {"beta": np.eye(6)[0], "rho": rho, "var": variance}


@reproduces("2.1")
def seeds():
    def with_deviation(result):
        estimates, errors = parameters_of(result)
        sigma = estimates[-1] ** 0.5
        return np.append(estimates[:-1], sigma), np.append(errors[:-1], errors[-1] / (2 * sigma))

    formula, symbols = "germinated ~ o73 + cucumber", ["β₀", "β₁", "β₂"]
    options = {"data": common.data("orobanche"), "family": "binomial", "trials": "n"}
    yield from fitted("seeds", "glm", partial(brjax.glm, formula, **options), symbols)
    for method, approximation in (("pql", "laplace"), ("ml", "quadrature")):
        options |= {"method": method, "approximation": approximation}
        fit = partial(brjax.glmm, f"{formula} + (1 | plate)", **options)
        yield from fitted("seeds", method, fit, [*symbols, "σ"], with_deviation)


@reproduces("6.1")
def polio_estimates():
    fit = partial(brjax.glmm, f"{POLIO} + ar1(t)", polio(), family="poisson")
    symbols = ["β₀", "β₁", "β₂", "β₃", "β₄", "β₅", "ρ", "σ²"]
    yield from fitted("polio", "pql", partial(fit, method="pql"), symbols)
    corrected = partial(fit, method=IterativeBootstrap(1000, "moments"))
    yield from fitted("polio", "ibc", corrected, symbols, seeds=SEEDS)
    found = list(fitted("polio", "", partial(fit, method="mcem"), symbols, seeds=SEEDS))
    for author in ("Chan and Ledolter", "Kuk and Cheng", "Nelson"):
        yield from (("polio", f"mcem ({author})", *rest) for _, _, *rest in found)


def series(label, method, count, tables):
    """The settings are those that the tables print, such as "ρ 0.25, σ² 0.533, n 50"."""
    cells = {}
    for setting in dict.fromkeys(s for t in tables for s in published("nelson", t).setting):
        rho, variance, n = (float(part.split()[1]) for part in setting.split(","))
        cells.setdefault(int(n), {})[setting] = {"truth": truth(rho, variance)}
    for n, own in cells.items():
        study = partial(
            brjax.study,
            AR1("poisson", np.arange(n), approximation="laplace"),
            None,
            series_design(n),
        )
        frame = simulate(f"series {n}", study, {label: (method, count)}, SYMBOLS, scenarios=own)
        yield from measured(frame)


@reproduces("4.2", "4.3", "4.4", "4.5", data_sets=SETS)
def quasi_likelihood():
    return series("pql", "pql", SETS, ("4.2", "4.3"))


@reproduces("5.3", "5.4", "5.5", "5.6", data_sets=SETS)
def bias_correction():
    return series("ibc", IBC, 30, ("5.3", "5.4"))


def heavy_tailed(key, truth, x):
    """Multivariate t with 3 degrees of freedom: one χ² divides the whole series."""
    keys, lags = jax.random.split(key, 3), abs(np.subtract.outer(*[np.arange(len(x))] * 2))
    latent = jax.random.multivariate_normal(
        keys[0], 0 * x[:, 0], truth["var"] * truth["rho"] ** lags
    )
    latent /= jnp.linalg.norm(jax.random.normal(keys[1], (3,)))
    return jax.random.poisson(keys[2], jnp.exp(x @ truth["beta"] + latent)).astype(float)


@reproduces("7.2", data_sets=SETS)
def heavy_tails():
    for n in (50, 100, 250):
        cells = {f"normal, n {n}": {}, f"t, n {n}": {"generator": heavy_tailed}}
        for options, methods in (
            ({"approximation": "laplace"}, {"pql": ("pql", SETS), "ibc": (IBC, 16)}),
            ({"approximation": "quadrature", "nodes": 192}, {"ml": ("ml", 16)}),
        ):
            model = AR1("poisson", np.arange(n), **options)
            study = partial(brjax.study, model, truth(0.25, 1.067), series_design(n))
            yield from measured(simulate(f"tails {n}", study, methods, SYMBOLS, scenarios=cells))
