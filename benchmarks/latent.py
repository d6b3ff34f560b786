"""GLMMs beside glmer, and the AR(1) model beside glmmTMB and glm.fit."""

import common  # isort: skip


import numpy as np
import timing

import brjax
from brjax.methods import IBLA, IterativeBootstrap
from brjax.models import AR1, GLMM

BATCH = 10_000
POLIO = "cases ~ trend + cos12 + sin12 + cos6 + sin6"
# The formula, brjax's options, and glmer's response and arguments.
CASES = {
    "culcita": ("predation ~ treatment + (1 | block)", {}, "predation", "binomial"),
    "multicenter_trial": (
        "favourable ~ drug + (1 | clinic)",
        {"trials": "total"},
        "cbind(favourable, total - favourable)",
        "binomial",
    ),
    "bacteria": ("y ~ trt + late + (1 | child)", {}, "y", "binomial"),
    "orobanche": (
        "germinated ~ o73 + cucumber + (1 | plate)",
        {"trials": "n"},
        "cbind(germinated, n - germinated)",
        "binomial",
    ),
    "owls": ("calls ~ food + arrival + (1 | nest)", {"offset": "log_brood"}, "calls", "poisson"),
    "seizures": ("y ~ trt + log_base + visit + (visit | subject)", {}, "y", "poisson"),
    "grouseticks": ("ticks ~ year + height + (1 | brood) + (1 | location)", {}, "ticks", "poisson"),
}


def grouped(name):
    formula, options, response, family = CASES[name]
    if (data := common.data(name)) is None:
        return []

    def fit(**more):
        return brjax.glmm(formula, data, family=family, **options, **more)

    def glmer(nodes):
        offset = f", offset = {options['offset']}" if "offset" in options else ""
        call = f"glmer({response} ~ {formula.split('~')[1]}, d, {family}, nAGQ = {nodes}{offset})"
        return timing.R.start("`glmer`", "lme4", f"VarCorr({call})[[1]][1]", d=data)

    peer, rows, batched = glmer(1), [], name in ("culcita", "multicenter_trial")
    for kind, nodes in {"laplace": 1, "quadrature": 25}.items() if batched else [("laplace", 1)]:
        rows += timing.compare(
            f"`glmm`, {name}, {kind}",
            lambda kind=kind: fit(approximation=kind).auxiliary.iloc[0],
            peer if nodes == 1 else glmer(nodes),
            within=5e-3,  # glmer's own error
            rounds=3,
        )
    if not batched:
        return rows
    result = fit(approximation="laplace")
    ys = common.draws(result.model, result.estimate.params, result.x, len(data), BATCH)
    ys[0] = result.y
    rows += timing.compare(
        f"10,000 GLMMs, {name}",
        lambda: brjax.fit_many(result.model, ys, result.x).params["random"][0],
        peer,
        scale=BATCH,
        within=5e-3,
        rounds=2,
    )
    if name != "culcita":
        setup = f"m <- glmer({response} ~ {formula.split('~')[1]}, d, {family})"
        refits = "bootMer(m, fixef, 100, seed = 1)$t0"
        return rows + timing.compare(
            f"a bootstrap of 1,000 refits, {name}",
            lambda: (result.params, result.conf_int(kind="bootstrap"))[0].to_numpy(),
            timing.R.start("`bootMer`", "lme4", refits, setup, d=data),
            scale=10,
            within=5e-3,
            rounds=2,
        )
    return rows + timing.compare(
        "`ibla`, culcita, 100 replicates, against 20 fits",
        lambda: fit(method=IBLA(100), approximation="laplace").llf,
        peer,
        scale=20,
        within=None,
        rounds=3,
    )


def harmonics(t):
    waves = {
        f"{f.__name__}{period}": f(2 * np.pi * t / period)
        for period in (12, 6)
        for f in (np.cos, np.sin)
    }
    return {"trend": t / 1000, **waves}


def polio():
    data = brjax.datasets.load("polio")
    return data.assign(**harmonics(data.t))


def series_design(n):
    return np.column_stack([np.ones(n), *harmonics(np.arange(1, n + 1)).values()])


def series():
    data, formula = polio(), f"{POLIO} + ar1(t)"
    call = f"VarCorr(glmmTMB({POLIO} + ar1(f + 0 | g), d, poisson))$cond$g[1]"
    return timing.compare(
        "`glmm`, polio, AR(1)",
        lambda: brjax.glmm(formula, data, family="poisson", approximation="laplace").auxiliary[
            "ar1:var"
        ],
        timing.R.start("glmmTMB", "glmmTMB", call, "d$f <- factor(d$t); d$g <- 1", d=data),
    )


def corrected_moments():
    model, x = AR1("poisson", np.arange(250), approximation="laplace"), series_design(250)
    y = common.draws(model, {"beta": np.eye(6)[0], "rho": 0.5, "var": 2 / 3}, x, 250, 1)[0]
    call, setup = "glm.fit(x, y, family = poisson())$rank", "x <- as.matrix(x); y <- y[[1]]"
    return timing.compare(
        "`ib` from `moments`, 1,000 replicates, against 3,000 fits",
        lambda: brjax.fit(model, y, x, method=IterativeBootstrap(1000, "moments")),
        timing.R.start("`glm.fit`", "stats", call, setup, x=x, y=y),
        scale=3000,
        within=None,
        rounds=3,
    )


def poisson_time(model, truth, rows):
    x = np.column_stack([np.ones(rows), np.random.default_rng(0).normal(size=rows)])
    y = common.draws(model, {"beta": np.array([0.5, 0.3]), **truth}, x, rows, 1)[0]
    return timing.warm_time(lambda: brjax.fit(model, y, x))


def clusters_time(count):
    groups = np.repeat(np.arange(count), np.random.default_rng(0).geometric(0.2, count))
    return poisson_time(
        GLMM("poisson", [(groups, None)], approximation="laplace"),
        {"random": [np.ones(1)]},
        len(groups),
    )


def series_time(count):
    return poisson_time(
        AR1("poisson", np.arange(count), approximation="laplace"), {"rho": 0.5, "var": 0.5}, count
    )


def measure():
    return [
        *(row for name in CASES for row in grouped(name)),
        *series(),
        *corrected_moments(),
        timing.growth("uneven clusters, Poisson", clusters_time, 1000, 10_000),
        timing.growth("times in a series", series_time, 1000, 10_000),
    ]
