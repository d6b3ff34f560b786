"""Linear mixed models beside lmer, and meta-regression beside rma, all by REML."""

import common  # isort: skip

import numpy as np
import timing

import brjax
from brjax.models import LMM, Meta

BATCH = 10_000


def dental():
    data, formula = common.data("dental"), "distance ~ age + (age | subject)"
    fit = brjax.lmm(formula, data, method="reml")
    ys = common.draws(fit.model, fit.estimate.params, fit.x, len(data), BATCH)
    ys[0] = fit.y
    return timing.compare(
        "10,000 linear mixed models, dental",
        lambda: brjax.fit_many(fit.model, ys, fit.x, method="reml").params["residual"],
        timing.R.start("`lmer`", "lme4", f"sigma(lmer({formula}, d))^2", d=data),
        scale=BATCH,
    )


def meta():
    rng = np.random.default_rng(0)
    x, v = np.column_stack([np.ones(16), np.arange(16) % 2]), rng.uniform(0.002, 0.05, 16)
    ys, given = np.sqrt(v + 0.02) * rng.normal(size=(BATCH, 16)), {"design": x, "variances": v}
    call = "rma(y ~ x, v, data = d, control = list(threshold = 1e-8))$tau2"
    return timing.compare(
        "10,000 meta-regressions, 16 studies",
        lambda: brjax.fit_many(Meta(), ys, given, method="reml").params["tau2"],
        timing.R.start("`rma`", "metafor", call, d={"y": ys[0], "x": x[:, 1], "v": v}),
        scale=BATCH,
        within=1e-6,
    )


def schools():
    if (data := common.data("scots_schools")) is None:
        return []
    formula = "attain ~ verbal * sex + (1 | primary) + (1 | secondary)"
    return timing.compare(
        "`lmm`, Scottish schools, crossed",
        lambda: brjax.lmm(formula, data, method="reml").auxiliary.iloc[-1],
        timing.R.start("`lmer`", "lme4", f"sigma(lmer({formula}, d))^2", d=data),
    )


def slopes_time(clusters):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(clusters), rng.integers(2, 12, clusters))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    y = np.sum(x * rng.normal(size=(clusters, 2))[groups], 1) + rng.normal(size=len(groups))
    model = LMM([(groups, x)])
    return timing.warm_time(lambda: brjax.fit(model, y, x, method="reml"))


def measure():
    growth = timing.growth("uneven clusters, linear with a slope", slopes_time, 1000, 10_000)
    return [*dental(), *meta(), *schools(), growth]
