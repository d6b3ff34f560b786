"""Survival, selection, strata and categories, each beside its peer."""

import common  # isort: skip

from functools import partial

import numpy as np
import pandas as pd
import timing
from everything import simulated
from scipy import optimize
from scipy.special import log_ndtr
from statsmodels.formula import api as statsmodels
from statsmodels.genmod.families import Binomial

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import Selection, StratifiedGLM

BATCH = 10_000
VETERAN = "ps + diagage + age + prior + celltype + trt"
GASOLINE = "share ~ batch + temp"
# The data, the fit, the R package, and the call that gives the last coefficient.
SINGLE = {
    "`aft`": (
        "veteran_lung",
        lambda d: brjax.aft(f"time ~ {VETERAN}", d, event="status"),
        "survival",
        f"coef(survreg(Surv(time, status) ~ {VETERAN}, d))[9]",
    ),
    "`cox`": (
        "veteran_lung",
        lambda d: brjax.cox(f"time ~ {VETERAN}", d, event="status"),
        "survival",
        f"coef(coxph(Surv(time, status) ~ {VETERAN}, d))[8]",
    ),
    "`betareg`, `mean`": (
        "gasoline",
        lambda d: brjax.betareg(GASOLINE, d, method="mean"),
        "betareg",
        f"coef(betareg({GASOLINE}, data = d, type = 'BR'))[11]",
    ),
    "`negbin`, `mean`": (
        "salmonella",
        lambda d: brjax.negbin("colonies ~ dose + log_dose", d, method="mean"),
        "brglm2",
        "coef(brnb(colonies ~ dose + log_dose, d, type = 'AS_mean'))[3]",
    ),
    "`multinom`, `mean`": (
        "alligators",
        lambda d: brjax.multinom("food ~ size + lake", d, weights="count", method="mean"),
        "brglm2",
        "coef(brmultinom(food ~ size + lake, d, count))[4, 5]",
    ),
    "`ordinal`": (
        "stemcell",
        lambda d: brjax.ordinal("research ~ gender + religion", d, weights="count"),
        "MASS",
        "coef(polr(factor(research) ~ gender + religion, d, count, Hess = TRUE))[2]",
    ),
    "`glm`, `flac`": (
        "endometrial",
        lambda d: brjax.glm("HG ~ NV + PI + EH", d, family="binomial", method="flac"),
        "logistf",
        "coef(flac(HG ~ NV + PI + EH, data = d, pl = FALSE))[4]",
    ),
}


def single(name):
    source, fit, package, call = SINGLE[name]
    if (data := common.data(source)) is None:
        return []
    peer = timing.R.start(package, package, call, d=data)
    rows = timing.compare(
        f"{name}, {source}",
        lambda: fit(data).estimate.params["beta"].ravel()[-1],
        peer,
        within=1e-3,
    )
    if name != "`aft`":
        return rows
    result = fit(data)
    ys = common.draws(result.model, result.estimate.params, result.x, len(data), BATCH)
    ys["time"][0], ys["event"][0] = result.y["time"], result.y["event"]
    return rows + timing.compare(
        "10,000 Weibull regressions, veteran_lung",
        lambda: brjax.fit_many(result.model, ys, result.x).params["beta"][:, -1],
        peer,
        scale=BATCH,
        rounds=3,
    )


def small_glm():
    y, x, _ = common.logistic_problem(100, 4)
    data = pd.DataFrame(x[:, 1:], columns=list("abc")).assign(y=y, g=list("pqrs") * 25)
    formula = "y ~ g + a + b + c"
    return timing.compare(
        "`glm`, 100 rows",
        lambda: brjax.glm(formula, data, family="binomial").params,
        timing.Python(
            "statsmodels", lambda: statsmodels.glm(formula, data, family=Binomial()).fit().params
        ),
    )


def selection():
    """The rounds of `ib` vary from one data set to another, so it is timed on five."""
    rng = np.random.default_rng(0)
    z, x = (np.column_stack([np.ones(150), rng.uniform(size=150)]) for _ in range(2))
    designs, beta = {"selection": z, "outcome": x}, [np.array([0.01, 0.7]), np.array([0.03, 0.9])]
    truth = {"beta": beta, "rho": np.array([0.2]), "sigma": np.ones(1)}
    drawn = common.draws(Selection(), truth, designs, 150, 5)
    ys = [{key: value[i] for key, value in drawn.items()} for i in range(5)]

    def loss(t, y):
        a, rho, e = z @ t[:2], np.tanh(t[4]), (y["outcome"] - x @ t[2:4]) / np.exp(t[5])
        seen = log_ndtr((a + rho * e) / np.sqrt(1 - rho**2)) - e**2 / 2 - t[5]
        return -np.where(y["selected"], seen, log_ndtr(-a)).sum()

    def fit(method):
        return lambda: [
            brjax.fit(Selection(), y, designs, method=method).params["sigma"] for y in ys
        ]

    start = [0.01, 0.7, 0.03, 0.9, 0.2, 0]
    peer = timing.Python(
        "SciPy's BFGS", lambda: [np.exp(optimize.minimize(loss, start, y).x[5]) for y in ys]
    )
    simulated, name = fit(IterativeBootstrap(500)), "5 selection models"
    return [
        *timing.compare(f"{name}, `ml`", fit("ml"), peer, within=1e-3),
        *timing.compare(f"{name}, `irbm`", fit("irbm"), peer, within=None),
        *timing.compare(
            f"{name}, `ib`, against 200 fits each",
            simulated,
            peer,
            scale=200,
            within=None,
            rounds=2,
        ),
    ]


def strata_fit(count):
    rng = np.random.default_rng(0)
    codes, x = np.arange(4 * count) // 4, rng.normal(size=(4 * count, 1))
    y = 1.0 * (rng.logistic(size=4 * count) < x[:, 0] + rng.normal(size=count)[codes])
    model = StratifiedGLM("binomial", codes)
    frame = {"y": y, "x": x[:, 0], "s": codes}
    return lambda: brjax.fit(model, y, x, method="mean").params["interest"]["beta"], frame


def strata_time(count):
    return timing.warm_time(strata_fit(count)[0])


def strata():
    fit, frame = strata_fit(300)
    call = "coef(glm(y ~ 0 + x + factor(s), binomial, d, method = 'brglmFit', type = 'AS_mean'))[1]"
    peer = timing.R.start("brglm2", "brglm2", call, d=frame)
    return timing.compare("300 strata of 4, `mean`", fit, peer)


def mean_beside_ml():
    """Mean reduction of large models whose expectations are sums, beside their own plain fits."""
    data, terms = simulated(100_000, 5), "x1 + x2 + x3 + x4 + x5"
    results = {
        "negbin": brjax.negbin(f"count ~ {terms}", data),
        "aft": brjax.aft(f"time ~ {terms}", data, event="event"),
        "heckit": brjax.heckit(f"normal ~ {terms}", data, selection="selected ~ z + x1"),
    }
    for name, result in results.items():
        fit = partial(brjax.fit, result.model, result.y, result.x)
        problem, plain = f"`mean` of {name}, 100,000 × 6", timing.Python("its `ml`", fit, True)
        yield from timing.compare(problem, partial(fit, method="mean"), plain, within=None)


def measure():
    return [
        *small_glm(),
        *(row for name in SINGLE for row in single(name)),
        *selection(),
        *mean_beside_ml(),
        *strata(),
        timing.growth("strata of 4", strata_time, 1000, 100_000),
    ]
