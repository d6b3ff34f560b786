"""Saleh (2020): sample selection, survival, and models with many strata."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, optimize, stats

import brjax
from brjax.methods import AdjustedProfile, IterativeBootstrap, Mean
from brjax.models import AFT, AdjustedResponses, ExactIndirect, Selection
from reproductions.experiments import (
    SEEDS,
    figure,
    fitted,
    mean,
    measured,
    median,
    parameters_of,
    published,
    reproduces,
    simulate,
)


def numbered(letter, count):
    return [letter + "₁₂₃₄₅₆₇₈₉"[k] for k in range(count)]


@reproduces("3.1", "3.3", "3.4", data_sets=3000)
def selection():
    betas = [np.array([0.01, 0.7]), np.array([0.03, 0.9])]
    truth = {"beta": betas, "rho": np.array([0.2]), "sigma": np.ones(1)}
    methods = {name: (name, 3000) for name in ("ml", "two_step", "irbm", "erbm")}
    names = ["β₁", "β₂", "γ₁", "γ₂", "ρ", "σ"]
    for n in (50, 100, 150, 300):
        methods["ib"] = IterativeBootstrap(50), 9000 // n
        first, second = np.dstack([np.ones((2, n)), np.random.default_rng(0).uniform(size=(2, n))])
        x = {"selection": first, "outcome": second}
        study = partial(brjax.study, Selection(), truth, x, names=names)
        frame = simulate(f"selection {n}", study, methods, {name: name for name in names})
        yield from measured(frame.assign(setting=f"n = {n}"))


@reproduces("3.5", "3.6")
def wages():
    def with_product(result):
        estimates, errors = parameters_of(result)
        gradient = estimates[:-3:-1]
        variance = gradient @ np.asarray(result.estimate.cov)[-2:, -2:] @ gradient
        return np.append(estimates, gradient.prod()), np.append(errors, variance**0.5)

    wage, data = "wage ~ exper + I(exper**2) + educ + city", brjax.datasets.load("mroz")
    fit = partial(
        brjax.heckit, wage, data, selection="lfp ~ age + I(age**2) + faminc + kids + educ"
    )
    symbols = [*numbered("β", 6), *numbered("γ", 5), "ρ", "σ", "ρσ"]
    for method, seeds in (("ml", 1), ("two_step", 1), ("ib", SEEDS)):
        yield from fitted("Mroz", method, partial(fit, method=method), symbols, with_product, seeds)


@reproduces("4.1", "4.2", "4.5", "4.6", data_sets=5000)
def survival():
    truth, names = {"beta": np.array([0.3, 0.5, 0.2]), "scale": 0.667}, [*numbered("β", 3), "σ"]
    methods = {name: (name, 5000) for name in ("ml", "irbm", "erbm")}
    methods["ib"] = IterativeBootstrap(100), 500
    grid = (np.arange(2048) + 0.5) / 2048
    for n in (50, 100, 150):
        x = np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=n), np.arange(n) % 2])
        times, cells = np.outer(np.exp(x @ truth["beta"]), stats.weibull_min(1.5).ppf(grid)), {}
        for share in (0.24, 0.45):
            scale = optimize.brentq(
                lambda m, t, s: 1 - np.exp(-t / m).mean() - s, 0.1, 99, (times, share)
            )
            censoring = stats.expon(scale=scale).ppf(grid), np.full(2048, 1 / 2048)
            cells[f"{share:.0%} censored, n = {n}"] = {"model": AFT(censoring=censoring)}
        study = partial(brjax.study, None, truth, x, scenarios=cells, names=names)
        yield from measured(simulate(f"survival {n}", study, methods, {s: s for s in names}))


@reproduces("4.9", "4.10")
def lung_cancer():
    cells = "C(celltype, levels=['large', 'squamous', 'smallcell', 'adeno'])"
    models = {
        "full": (f"ps + diagage + age + prior + {cells} + I(trt + 1)", 9),
        "reduced": ("ps", 2),
    }
    for setting, (terms, count) in models.items():
        fit = partial(
            brjax.aft, f"time ~ {terms}", brjax.datasets.load("veteran_lung"), event="status"
        )
        for method, seeds in (("ml", 1), ("ib", SEEDS), ("irbm", 1), ("erbm", 1)):
            symbols = [*numbered("β", count), "σ"]
            yield from fitted(setting, method, partial(fit, method=method), symbols, seeds=seeds)


def scales(theta):
    return theta["interest"] * theta["nuisance"] ** jnp.array([-1, 1])


def gamma_loglik(theta, y, shape):
    return -jnp.sum(shape * jnp.log(scales(theta)) + y / scales(theta))


GAMMA_PAIRS = brjax.Stratified(
    gamma_loglik,
    expected_loglik=lambda theta, truth, shape: gamma_loglik(theta, shape * scales(truth), shape),
    simulate=lambda key, theta, shape: (
        scales(theta) * (jax.random.exponential(key, (2, 8)) @ (jnp.arange(8) < shape))
    ),
)


@cache
def ratio_interval(m, kind):
    """For q pairs, as a multiple of the ML estimate. The signed root grows as √q."""
    shapes, init = np.full(4, m), {"interest": 1.0, "nuisance": np.ones(4)}
    y = np.column_stack([shapes, shapes])  # for which that estimate is 1
    profile = brjax.Profile(GAMMA_PAIRS, y, shapes, init=init, interest="interest")
    logs = np.linspace(4.2, -2.5, 15) / (8 * m) ** 0.5
    inverse = interpolate.CubicSpline([profile.root(np.exp(at), kind) for at in logs], logs)
    return lambda q: np.exp(inverse(stats.norm.ppf([0.975, 0.025]) * (4 / q) ** 0.5))


def behind(figures):
    """The other figures are closed forms."""
    return np.where(figures.method.eq("mean") | figures.table.eq("5.5"), 10_000, np.inf)


@reproduces("5.2", "5.3", "5.4", "5.5", data_sets=behind)
def gamma_pairs():
    plain = {name: name for name in ("modified_profile", "correction", "mean")}
    plain["observed_step"] = Mean("observed_step")
    kinds = {"ml": "profile"} | {kind: kind for kind in ("modified_profile", "adjusted_profile")}
    for q in (4, 8, 16, 32, 64, 128):
        methods = {label: (method, 40_000 // q) for label, method in plain.items()}
        methods["ml"] = "ml", min(10_000, 160_000 // q)
        methods["adjusted_profile"] = AdjustedProfile(20), 4000 // q
        truth = {"interest": 1.0, "nuisance": np.linspace(1, 5, q)}
        cells = {f"m {m}, q {q}": {"x": np.full(q, float(m))} for m in (1, 2, 3, 4, 5, 8)}
        study = partial(brjax.study, GAMMA_PAIRS, truth, scenarios=cells)
        frame = simulate(f"gamma pairs {q}", study, methods, {"interest": "ψ"})
        yield from measured(frame)
        for setting, fits in frame.query("method == 'ml'").dropna().groupby("setting"):
            for label, kind in kinds.items():
                ends = ratio_interval(cells[setting]["x"][0], kind)(q)
                lower, upper = np.outer(ends, fits.estimate)
                covered, length = mean((lower < 1) & (upper > 1)), median(upper - lower)
                yield figure(setting, label, "ψ", "ratio coverage", *covered, len(fits))
                yield figure(setting, label, "ψ", "median ratio length", *length, len(fits))


def matched(data, method="ml", seed=0):
    options = {"family": "binomial", "trials": "total", "strata": "day"}
    return brjax.glm("y ~ treated", data, method=method, **options)


def pairs(q, m):
    """q strata of a case and m controls, half of whom succeed."""
    case = np.arange(q) % 2
    y = np.column_stack([case, (m + 1) // 2 - case]).ravel()
    return matched(
        {"y": y, "treated": [1, 0] * q, "total": [1, m] * q, "day": np.arange(2 * q) // 2}
    )


def method_of(label):
    name, _, delta = label.partition(", δ = ")
    kind = {"adjusted responses": AdjustedResponses, "indirect": ExactIndirect}.get(name)
    return kind(float(delta)) if kind else name


def exact(table, fit_for, measures, **options):
    """For each setting and method that the table prints."""
    for setting, labels in published("saleh", table).groupby("setting").method:
        fit, truth = fit_for(setting)
        found = fit.exact_study(truth, methods={s: method_of(s) for s in labels}, **options)
        for (label, _), row in found.iterrows():
            yield from (figure(setting, label, "ψ", name, row[k]) for name, k in measures.items())


MOMENTS = {"bias": "bias", "variance": "variance"}
RATIOS = {"ratio coverage": "coverage", "mean ratio length": "interval_length"}


@reproduces(*(f"5.{number}" for number in range(7, 19)))
def binomial_pairs():
    def fit_for(setting):
        return pairs(*(int(part.split()[1]) for part in setting.split(","))), 1.0

    for number in range(7, 13):
        yield from exact(f"5.{number}", fit_for, MOMENTS)
        yield from exact(f"5.{number + 6}", fit_for, RATIOS, kind="lr")


@reproduces("5.19")
def best_adjustment():
    methods = {str(k / 100): AdjustedResponses(k / 100) for k in range(1, 51)}
    for q in range(4, 33, 4):
        for m in range(1, 16, 2):
            best = float(pairs(q, m).exact_study(1.0, methods=methods).bias.abs().idxmin()[0])
            yield figure(f"m {m}", "adjusted responses", "δ", f"q = {q}", best)


@reproduces("5.21", "5.22")
def crying_babies():
    def interest(result):
        return result.params.to_numpy(), result.bse.to_numpy()

    data = brjax.datasets.load("crying_babies")
    for label in published("saleh", "5.21").method.unique():
        yield from fitted(
            "babies", label, partial(matched, data, method_of(label)), ["ψ"], interest
        )
    yield from exact("5.22", lambda setting: (matched(data), float(setting[4:])), MOMENTS)


@reproduces("5.23")
def crying_babies_with_extremes():
    fit = matched(brjax.datasets.load("crying_babies"))
    return exact("5.23", lambda setting: (fit, float(setting[4:])), MOMENTS, extremes=True)
