"""Kyriakou (2018): mixed models, meta-analysis, and bias reduction by simulation."""

from functools import partial

import common
import jax.numpy as jnp
import numpy as np

import brjax
from brjax.methods import IBLA, Bootstrap
from brjax.models import GLM, GLMM, LMM, Meta
from reproductions.experiments import (
    SEEDS,
    figure,
    fitted,
    mean,
    measured,
    parameters_of,
    reproduces,
    simulate,
)

SETS = 10_000
BETAS = ["β₀", "β₁", "β₂", "β₃"]
NUMERALS = ("I", "II", "III", "IV", "V", "VI")
DENTAL = [
    f"distance ~ {fixed} + ({random} | subject)"
    for random in ("1", "age")
    for fixed in ("age", "age + female", "age * female")
]
ENDOMETRIAL = "HG ~ NV + PI + EH"


def coefficients(prefix, count):
    return {f"{prefix}[{k}]": BETAS[k] for k in range(count)}


def cholesky(a, b, c):
    return jnp.stack([a**0.5, b / a**0.5, jnp.sqrt(jnp.maximum(c - b**2 / a, 0))])


def simulating(sizes, bootstrap_fits=0, ibla_fits=0):
    """Both methods for each R. A number of fits is shared among as many data sets as it allows."""
    kinds = {"bootstrap": (Bootstrap, bootstrap_fits), "ibla": (IBLA, ibla_fits)}
    return {
        f"{kind}, R = {label}": (method(size), min(fits // size, SETS))
        for kind, (method, fits) in kinds.items()
        for label, size in sizes.items()
    }


def multiples(n, count):
    return {f"{k}n".lstrip("1"): k * n for k in range(1, count + 1)}


def dental(parameterisation, symbols, transform):
    data = brjax.datasets.load("dental")
    for numeral, formula in zip(NUMERALS, DENTAL, strict=True):
        for method in ("ml", "reml", "mean"):
            fit = brjax.lmm(formula, data, method=method, parameterisation=parameterisation)
            key, (*random, residual) = (f"model {numeral}", method), fit.auxiliary
            for symbol, value, se in zip(BETAS, fit.params, fit.bse, strict=False):
                yield figure(*key, symbol, "estimate", value)
                yield figure(*key, symbol, "se", se)
            values = transform(*[*random, 0, 1][:3])[: len(random)]
            for symbol, value in [*zip(symbols, values, strict=False), ("σ²ε", residual)]:
                yield figure(*key, symbol, "estimate", float(value))


@reproduces("2.1")
def dental_variances():
    return dental("correlation", ["σ²₀", "σ²₁", "ρ"], lambda a, b, c: (a, c, b / (a * c) ** 0.5))


@reproduces("2.2")
def dental_cholesky():
    return dental("cholesky", ["λ₁", "λ₂", "λ₃"], cholesky)


@reproduces("2.3", data_sets=SETS)
def dental_study():
    methods = {name: (name, SETS) for name in ("ml", "mean")}
    for numeral, formula in zip(NUMERALS, DENTAL[:3], strict=False):
        fit = brjax.lmm(formula, brjax.datasets.load("dental"), method="ml")
        symbols = dict(zip(fit.auxiliary.index, ["σ²₀", "σ²ε"], strict=True))
        yield from measured(simulate(f"model {numeral}", fit.study, methods, symbols))


@reproduces("2.7", "6.7", data_sets=SETS)
def random_slopes():
    methods = {name: (name, SETS) for name in ("ml", "reml", "mean", "median")}
    symbols = {"λ[0]": "λ₁", "λ[1]": "λ₂", "λ[2]": "λ₃", "residual": "σ²ε"}
    estimands = {"λ": lambda params: cholesky(*params["random"][0])}
    truth = {"beta": np.array([-2.78, -0.186]), "random": [np.array([3.67, -0.126, 0.279])]}
    for size in (6, 26):
        x = np.column_stack([np.ones(10 * size), np.tile(5 * np.arange(size), 10)])
        model = LMM([(np.repeat(np.arange(10), size), x)], "cholesky")
        cells = {
            f"size {size}, σ {sd}": {"truth": truth | {"residual": sd**2}}
            for sd in (0.0705, 0.141, 0.282)
        }
        study = partial(brjax.study, model, None, x, scenarios=cells, estimands=estimands)
        yield from measured(simulate(f"slopes {size}", study, methods, symbols))


def meat(method="ml", seed=0):
    return brjax.meta("log_rr ~ processed", common.data("meat"), variances="vi", method=method)


@reproduces("2.10")
def meat_estimates():
    for method in ("ml", "mean"):
        symbols, limits = ["β₀", "β₁", "ψ"], meat(method).conf_int(kind="profile").to_numpy()
        yield from fitted("meat", method, partial(meat, method), symbols)
        for symbol, (lower, upper) in zip(symbols, limits, strict=True):
            yield figure("meat", method, symbol, "lower", lower)
            yield figure("meat", method, symbol, "upper", upper)


def one_sided(fits):
    fits = fits.dropna(subset="profile_p_truth")
    return np.where(fits.estimate > fits.truth, fits.profile_p_truth, 2 - fits.profile_p_truth) / 2


@reproduces("2.11", data_sets=SETS)
def meat_pvalues():
    levels = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)
    study = partial(meat().study, intervals=["profile"], interest="processed")
    frame = simulate("meat", study, {m: (m, SETS) for m in ("ml", "mean")}, {"processed": "β₁"})
    return measured(frame, lambda fits: {f"p ≤ {a}": mean(one_sided(fits) <= a) for a in levels})


def meta_study(name, size, truths, count, interest):
    pool = 0.25 * np.random.default_rng(0).chisquare(1, 2000)
    x = {"design": np.ones((size, 1)), "variances": pool[(pool > 0.009) & (pool < 0.6)][:size]}
    cells = {
        f"K {size}, {label}": {"truth": {"beta": np.array([beta]), "tau2": tau2}}
        for label, (beta, tau2) in truths.items()
    }
    options = {"intervals": ["profile"], "interest": interest, "null": {"β": 0.5, "ψ": 0.05}}
    study = partial(brjax.study, Meta(), None, x, scenarios=cells, names=["β", "ψ"], **options)
    methods = {method: (method, count) for method in ("ml", "mean", "median")}
    return simulate(f"{name} {size}", study, methods, {symbol: symbol for symbol in interest})


@reproduces("6.11, coverage", "6.11, power")
def meta_analysis():
    def tests(fits):
        return {
            "ratio coverage": mean(fits.profile_p_truth.dropna() > 0.05),
            "one-sided coverage": mean(one_sided(fits) > 0.05),
            "power": mean(fits.profile_p_null.dropna() < 0.05),
        }

    for size in (5, 10, 15, 50, 200):
        count = min(SETS // 4, 100_000 // size)
        truths = {f"ψ {k / 100:g}": (0.5, k / 100) for k in range(11)}
        frame = meta_study("coverage", size, truths, count, ["β", "ψ"])
        yield "6.11, coverage"
        yield from measured(frame, tests, ["bias", "under", "ratio coverage", "one-sided coverage"])
        if size <= 15:
            truths = {
                f"ψ {tau2}, δ {shift}": (0.5 + shift / size**0.5, tau2)
                for tau2 in (0.0, 0.025, 0.05)
                for shift in (0.75, 1.5, 2.25)
            }
            frame = meta_study("power", size, truths, count, ["β", "ψ"]).query("parameter == 'β'")
            yield "6.11, power"
            yield from measured(frame, tests, ["power"])


PLAIN = {name: (name, SETS) for name in ("ml", "mean")}


@reproduces("3.3", data_sets=SETS)
def gamma():
    x = np.column_stack([np.ones(10), np.random.default_rng(0).uniform(-1, 1, 10)])
    truth = {"beta": np.array([0.5, 1.2]), "dispersion": 0.25}
    methods = PLAIN | simulating({size: size for size in (50, 100, 500)}, 400_000, 40_000)
    study = partial(brjax.study, GLM("gamma", "log"), truth, x)
    return measured(
        simulate("n = 10", study, methods, coefficients("beta", 2) | {"dispersion": "φ"})
    )


def logistic_study(name, truth, x, methods):
    symbols = BETAS[: len(truth)]
    study = partial(brjax.study, GLM("binomial"), np.array(truth), x, names=symbols)
    return measured(
        simulate(name, study, PLAIN | methods, dict(zip(symbols, symbols, strict=True)))
    )


@reproduces("3.4", data_sets=SETS)
def logistic():
    for n in (60, 120, 240):
        x = np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=n)])
        methods = simulating(multiples(n, 4), 12_000_000 // n, 2_400_000 // n)
        yield from logistic_study(f"n = {n}", [1, 1.5], x, methods)


@reproduces("3.5")
def endometrial():
    fit = partial(brjax.glm, ENDOMETRIAL, brjax.datasets.load("endometrial"), family="binomial")
    for label, (method, _) in (PLAIN | simulating(multiples(79, 4))).items():
        seeds = 1 if label in PLAIN else SEEDS
        yield from fitted("endometrial", label, partial(fit, method=method), BETAS, seeds=seeds)


@reproduces("3.6", data_sets=SETS)
def endometrial_study():
    x = np.column_stack([np.ones(79), brjax.datasets.load("endometrial")[["NV", "PI", "EH"]]])
    methods = simulating(multiples(79, 3), 200_000, 40_000)
    return logistic_study("endometrial", [1.5, 2, 0, -2], x, methods)


@reproduces("5.2", data_sets=SETS)
def random_intercepts():
    x, blocks = {"design": np.ones((20, 1)), "trials": np.full(20, 10.0)}, [(np.arange(20), None)]
    cells = {
        f"σ² = {variance:g}": {"truth": {"beta": np.array([0.5]), "random": [np.array([variance])]}}
        for variance in (0.25, 0.5, 1.0, 1.5, 2.0)
    }
    laplace = (
        GLMM("binomial", blocks, approximation="laplace"),
        {"ml": ("ml", SETS), "ibla, R = 50": (IBLA(50), 200)},
    )
    exact = GLMM("binomial", blocks, approximation="quadrature", nodes=20), {"mean": ("mean", SETS)}
    for model, methods in (laplace, exact):
        study = partial(brjax.study, model, None, x, scenarios=cells, names=["β", "σ²"])
        yield from measured(simulate("intercepts", study, methods, {"β": "β", "σ²": "σ²"}))


def with_deviation(result):
    estimates, errors = parameters_of(result)
    return np.append(estimates[:-1], estimates[-1] ** 0.5), errors


def behind(figures):
    return np.where(figures.measure.isin(["estimate", "se"]), 1, SETS)


def glmm_example(setting, name, formula, sizes, fits, **options):
    options |= {"family": "binomial", "parameterisation": "cholesky"}
    fit = partial(brjax.glmm, formula, brjax.datasets.load(name), **options)
    methods = {method: (method, fits[0]) for method in ("ml", "pql", "cpql")}
    methods |= simulating({size: size for size in sizes}, *fits[1:])
    truth = fit()
    symbols = dict(zip(truth.params.index, BETAS, strict=False)) | {"σ": "σ"}
    for label, (method, _) in methods.items():
        own, seeds = partial(fit, method=method), SEEDS if "R" in label else 1
        yield from fitted(setting, label, own, symbols.values(), with_deviation, seeds)
    study = partial(truth.study, estimands={"σ": lambda params: params["random"][0][0] ** 0.5})
    yield from measured(simulate(setting, study, methods, symbols))


@reproduces("5.4", "5.5", data_sets=behind)
def multicentre():
    formula, fits = "favourable ~ drug + (1 | clinic)", (SETS, 60_000, 10_000)
    return glmm_example(
        "multicentre", "multicenter_trial", formula, (64, 128), fits, trials="total"
    )


@reproduces("5.6", "5.7", data_sets=behind)
def culcita():
    formula = "predation ~ C(treatment, levels=['none', 'crabs', 'shrimp', 'both']) + (1 | block)"
    return glmm_example("culcita", "culcita", formula, (50, 100), (SETS, 10_000, 1600))
