"""GLMMs beside glmer, and the AR(1) model beside glmmTMB and glm.fit."""

import common  # isort: skip

import warnings

import numpy as np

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


def grouped(name, quick):
    formula, options, response, family = CASES[name]
    bundled = name in brjax.datasets.names()
    data = brjax.datasets.load(name) if bundled else common.outside_data(name)
    if data is None or (quick and not bundled):
        return []

    def fit(**more):
        return brjax.glmm(formula, data, family=family, **options, **more)

    def glmer(nodes):
        offset = f", offset = {options['offset']}" if "offset" in options else ""
        call = f"glmer({response} ~ {formula.split('~')[1]}, d, {family}, nAGQ = {nodes}{offset})"
        return common.run_r(["lme4"], "", f"VarCorr({call})[[1]][1]", 3, d=data)

    peer = glmer(1)
    rows = [common.against(name, common.alone(lambda: fit().auxiliary.iloc[0], 3), peer)]
    if not bundled:
        return rows
    for approximation, nodes in {"quadrature": 25, "pirls": 0}.items():
        ours = common.alone(lambda a=approximation: fit(approximation=a).auxiliary.iloc[0], 3)
        rows.append(common.against(f"{name}, {approximation}", ours, glmer(nodes)))
    result = fit()
    ys = common.draws(result.model, result.estimate.params, result.x, len(data), BATCH)
    ys[0] = result.y
    first, warm, found = common.alone(lambda: brjax.fit_many(result.model, ys, result.x), rounds=1)
    print(f"{name}, {BATCH:,} simulated data sets:\n{found.message}")
    ours = (first, warm, found.params["random"][0])
    rows.append(common.against(f"{name}, batch", ours, peer, BATCH))
    if name == "culcita":
        ours = common.alone(lambda: fit(method=IBLA(100)).auxiliary.iloc[0])
        twenty = peer and (20 * peer[0], np.nan)
        rows.append(common.against("culcita, IBLA(100) against 20 fits", ours, twenty))
    return rows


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
    data = polio()
    ours = common.alone(
        lambda: brjax.glmm(f"{POLIO} + ar1(t)", data, family="poisson").auxiliary["ar1:var"], 5
    )
    call = f"VarCorr(glmmTMB({POLIO} + ar1(f + 0 | g), d, poisson))$cond$g[1]"
    peer = common.run_r(["glmmTMB"], "d$f <- factor(d$t); d$g <- 1", call, 2, d=data)
    rows = [common.against("polio, Laplace", ours, peer)]
    model, x = AR1("poisson", np.arange(250)), series_design(250)
    y = common.draws(model, {"beta": np.eye(6)[0], "rho": 0.5, "var": 2 / 3}, x, 250, 1)[0]
    method = IterativeBootstrap(1000, "moments")
    ours = common.alone(lambda: brjax.fit(model, y, x, method=method).se["var"])
    call = "{glm.fit(x, y, family = poisson()); NaN}"
    peer = common.run_r([], "x <- as.matrix(x); y <- y[[1]]", call, 300, x=x, y=y)
    peer = peer and (3000 * peer[0], np.nan)
    return [*rows, common.against("n = 250, ib from moments against 3,000 glm.fit", ours, peer)]


def scaling(kind, size):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(size), 1 if kind == "series" else rng.geometric(0.2, size))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    model, truth = GLMM("poisson", [(groups, None)]), {"random": [np.array([0.5])]}
    if kind == "series":
        model, truth = AR1("poisson", groups), {"rho": 0.5, "var": 0.5}
    y = common.draws(model, {"beta": np.array([0.5, 0.3]), **truth}, x, len(x), 1)[0]
    first, warm, found = common.alone(lambda: brjax.fit(model, y, x))
    return {"first call, ms": first, "warm, ms": warm, "iterations": int(found.iterations)}


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    common.show("Beside glmer", [row for name in CASES for row in grouped(name, quick)])
    common.show("A latent series", series())
    rows = []
    for kind in ("uneven clusters", "series"):
        for size in (1000, 10_000):
            found, megabytes = common.in_new_process(scaling, kind, size)
            rows.append({"of": kind, "size": size, **found, "process, MB": megabytes})
    common.show("Growth", rows)
