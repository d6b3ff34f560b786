"""The studies behind the manual's choice of a method. Writes their tables."""

import common  # isort: skip

import argparse
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import timing
from scipy.special import expit

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import GLM, GLMM


def cells(row, *measures):
    return {
        name.replace("_", " ").capitalize(): common.with_error(row[name], row[f"{name}_mcse"])
        for name in measures
    }


def failures(row, count):
    return {"Failed": f"{row['failed']:.0f} of {count:,}"}


def level():
    def gumbel(theta, y, x):
        z = (y - theta["location"]) / theta["scale"]
        return -jnp.log(theta["scale"]) - z - jnp.exp(-z)

    def century(theta):
        return theta["location"] - theta["scale"] * np.log(-np.log(0.99))

    model, count, rows = brjax.Model(gumbel, support="real"), 20_000, []
    study = partial(brjax.study, model, {"location": 0.0, "scale": 1.0}, n=10, seed=0)
    for correct in (False, "median"):
        options = {"estimands": {"level": century}, "correct": correct, "replicates": count}
        table = study(methods=["ml", "mean"], **options).table().xs("level", level="parameter")
        for method, row in table.iterrows():
            label = {"Estimate": f"`{method}`" + ", median-corrected" * bool(correct)}
            rows.append(label | cells(row, "underestimation", "bias") | failures(row, count))
    return common.markdown(rows)


def wide():
    (_, x, beta), rows = common.obree_problem(2000, 0.0), []
    counts = {"ml": 300, "mean": 300, "mdypl": 300, "rescaled_mdypl": 300, "ib": 100}
    for name, count in counts.items():
        method = IterativeBootstrap(50, consistent=True) if name == "ib" else name
        study = brjax.study(GLM("binomial"), beta, x, methods=[method], replicates=count, seed=0)
        first, fifth = (study.table().iloc[place] for place in (0, 4))
        found = cells(first, "bias", "rmse", "coverage")
        found = {f"{key}, β₁": value for key, value in found.items()}
        found["Coverage, β₅"] = cells(fifth, "coverage")["Coverage"]
        rows.append({"Method": f"`{name}`"} | found | failures(first, count))
    return common.markdown(rows) + "\n\n`ib` has 50 replicates."


def rescaled():
    rng, count = np.random.default_rng(0), 1000
    cov = 0.5 ** abs(np.arange(90) - np.arange(90)[:, None])
    slopes = np.repeat([1.0, -1, 0], [23, 22, 45])
    beta = np.append(-0.5, slopes * np.sqrt(5 / (slopes @ cov @ slopes)))
    covariates = rng.normal(size=(count, 300, 90)) @ np.linalg.cholesky(cov).T
    xs = np.pad(covariates, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    ys, rows = 1.0 * (rng.random((count, 300)) < expit(xs @ beta)), []
    for method in ("mean", "mdypl", "rescaled_mdypl"):
        fit = timing.Python(
            method, partial(brjax.fit_many, GLM("binomial"), ys, xs=xs, method=method)
        )
        fits = jax.tree.map(np.asarray, fit.value)
        estimates, errors = fits.params["beta"][fits.converged], fits.se["beta"][fits.converged]
        covered = abs(estimates - beta) < 1.959964 * errors
        rows.append(
            {
                "Method": f"`{method}`",
                "Slopes, over the truth": common.mean_with_error(
                    estimates[:, 1:46] @ (1 / beta[1:46]) / 45
                ),
                "Coverage, slopes": common.mean_with_error(covered[:, 1:].mean(1)),
                "Coverage, intercept": common.mean_with_error(covered[:, 0]),
                "Failed": f"{count - len(estimates)} of {count:,}",
                "Warm, ms a fit": f"{fit.time(1) / count:.1f}",
                "First call, s": f"{fit.first / 1e3:.0f}",
            }
        )
    return common.markdown(rows)


def culcita():
    data, formula = brjax.datasets.load("culcita"), "predation ~ treatment + (1 | block)"
    options = {"family": "binomial", "approximation": "quadrature"}
    truth, rows = brjax.glmm(formula, data, **options), []
    for method, count in {"ml": 1000, "mspl": 1000, "mean": 300, "ibla": 100}.items():
        own = brjax.methods.IBLA(100) if method == "ibla" else method
        deviation = {"σ": lambda params: jnp.sqrt(params["random"][0][0])}
        table = (
            truth.study(methods=[own], replicates=count, estimands=deviation).table().loc[method]
        )
        slope, sd = table.loc["treatment[T.none]"], table.loc["σ"]
        rows.append(
            {"Method": f"`{method}`"}
            | cells(slope, "bias", "rmse", "coverage")
            | {"Bias, σ": cells(sd, "bias")["Bias"], "σ = 0": int(sd["boundary"])}
            | failures(slope, count)
        )
    model = GLMM("binomial", [(data.block.factorize()[0], None)], approximation="quadrature")
    ys = truth.simulate(1000).to_numpy().T
    ys = ys[np.asarray(brjax.fit_many(model, ys, truth.x).converged)]
    works = {
        "one fit to the data": partial(brjax.glmm, formula, data, **options),
        f"a batch of the {len(ys)} simulated sets that `ml` can fit": partial(
            brjax.fit_many, model, ys, truth.x
        ),
    }
    times = []
    for label, work in works.items():
        both = [timing.Python(name, partial(work, method=name), True) for name in ("ml", "mspl")]
        plain, soft = timing.race(both)
        times.append(f"{soft / plain:.2f} times that of `ml` for {label}")
    note = f"`ibla` has 100 replicates. The warm time of `mspl` is {', and '.join(times)}."
    return f"{common.markdown(rows)}\n\n{note}"


def doubtful():
    def overdispersed(key, truth, x):
        first, second = jax.random.split(key)
        return jax.random.poisson(second, 3 * jax.random.gamma(first, jnp.exp(x @ truth) / 3))

    def by_median(y, x):
        return 1 / jnp.median(y)

    count, truth, ones = 10_000, np.log([3.0]), np.ones((15, 1))
    options = {"methods": ["ml", "mean", "irbm"], "replicates": count, "seed": 0}
    counts = brjax.study(GLM("poisson"), truth, ones, generator=overdispersed, **options)
    sampler = brjax.Model(None, quantile=lambda u, rate, x: -jnp.log1p(-u) / rate)
    options["methods"] = {"1/median": by_median, "ib": IterativeBootstrap(200, by_median)}
    rates = brjax.study(sampler, 1.0, n=15, **options)
    return common.markdown(
        [
            {"Data": label, "Method": f"`{method}`"}
            | cells(row, "bias", "median_bias")
            | failures(row, count)
            for label, study in (("counts", counts), ("sampler", rates))
            for (method, _), row in study.table().iterrows()
        ]
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (level, wide, rescaled, culcita, doubtful)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {list(studies)}; by default all")
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    for name in parser.parse_args().names or studies:
        print(table := studies[name](), flush=True)
        common.publish("validity.md", name, table)
