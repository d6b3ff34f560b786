"""Survival, selection, strata, categories and scans, each beside its peer."""

import common  # isort: skip

import warnings

import numpy as np
import pandas as pd
from firthmodels import FirthLogisticRegression
from scipy import optimize, stats
from scipy.special import log_ndtr

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import Selection, StratifiedGLM

BATCH = 10_000
VETERAN = "ps + diagage + age + prior + celltype + trt"
GASOLINE = "share ~ batch + temp"
# The data, the fit, the R package, and the call that gives the last coefficient.
SINGLE = {
    "aft": (
        "veteran_lung",
        lambda d: brjax.aft(f"time ~ {VETERAN}", d, event="status"),
        "survival",
        f"coef(survreg(Surv(time, status) ~ {VETERAN}, d))[9]",
    ),
    "cox": (
        "veteran_lung",
        lambda d: brjax.cox(f"time ~ {VETERAN}", d, event="status"),
        "survival",
        f"coef(coxph(Surv(time, status) ~ {VETERAN}, d))[8]",
    ),
    "betareg, mean": (
        "gasoline",
        lambda d: brjax.betareg(GASOLINE, d, method="mean"),
        "betareg",
        f"coef(betareg({GASOLINE}, data = d, type = 'BR'))[11]",
    ),
    "negbin, mean": (
        "salmonella",
        lambda d: brjax.negbin("colonies ~ dose + log_dose", d, method="mean"),
        "brglm2",
        "coef(brnb(colonies ~ dose + log_dose, d, type = 'AS_mean'))[3]",
    ),
    "multinom, mean": (
        "alligators",
        lambda d: brjax.multinom("food ~ size + lake", d, weights="count", method="mean"),
        "brglm2",
        "coef(brmultinom(food ~ size + lake, d, count))[4, 5]",
    ),
    "ordinal": (
        "stemcell",
        lambda d: brjax.ordinal("research ~ gender + religion", d, weights="count"),
        "MASS",
        "coef(polr(factor(research) ~ gender + religion, d, count, Hess = TRUE))[2]",
    ),
    "flac": (
        "endometrial",
        lambda d: brjax.glm("HG ~ NV + PI + EH", d, family="binomial", method="flac"),
        "logistf",
        "coef(flac(HG ~ NV + PI + EH, data = d, pl = FALSE))[4]",
    ),
}


def single(name):
    source, fit, package, call = SINGLE[name]
    bundled = source in brjax.datasets.names()
    data = brjax.datasets.load(source) if bundled else common.outside_data(source)
    if data is None:
        return []
    ours = common.alone(lambda: fit(data).params.iloc[-1], 10)
    peer = common.run_r([package], "", call, 20, d=data)
    rows = [common.against(f"{name}, by formula", ours, peer)]
    result = fit(data)
    if name in ("aft", "cox", "ordinal"):
        arrays = {"y": result.y, "x": result.x, "weights": result.weights}
        ours = common.alone(lambda: brjax.fit(result.model, **arrays).params["beta"], 10)
        rows.append(common.against(f"{name}, by arrays", (*ours[:2], ours[2][-1]), peer))
    if name == "aft":
        ys = common.draws(result.model, result.estimate.params, result.x, len(data), BATCH)
        ys["time"][0], ys["event"][0] = result.y["time"], result.y["event"]
        ours = common.alone(
            lambda: brjax.fit_many(result.model, ys, result.x).params["beta"][:, -1]
        )
        rows.append(common.against("aft, batch", ours, peer, BATCH))
    return rows


def selection():
    rng = np.random.default_rng(0)
    z, x = (np.column_stack([np.ones(150), rng.uniform(size=150)]) for _ in range(2))
    designs = {"selection": z, "outcome": x}
    truth = {
        "beta": [np.array([0.01, 0.7]), np.array([0.03, 0.9])],
        "rho": np.array([0.2]),
        "sigma": np.ones(1),
    }
    y = {key: value[0] for key, value in common.draws(Selection(), truth, designs, 150, 1).items()}

    def loss(t):
        a, rho, e = z @ t[:2], np.tanh(t[4]), (y["outcome"] - x @ t[2:4]) / np.exp(t[5])
        seen = log_ndtr((a + rho * e) / np.sqrt(1 - rho**2)) - e**2 / 2 - t[5]
        return -np.where(y["selected"], seen, log_ndtr(-a)).sum()

    contenders = {
        name: lambda m=method: brjax.fit(Selection(), y, designs, method=m).params["sigma"]
        for name, method in {"ml": "ml", "irbm": "irbm", "ib": IterativeBootstrap(500)}.items()
    }
    contenders["BFGS"] = lambda: np.exp(
        optimize.minimize(loss, [0.01, 0.7, 0.03, 0.9, 0.2, 0]).x[5]
    )
    found = common.race(contenders, rounds=3)
    _, warm, sigma = found["BFGS"]
    print(
        "selection, sigma:", {name: np.ravel(value[2])[0].item() for name, value in found.items()}
    )
    return [
        common.against("selection, ml against BFGS", found["ml"], (warm, sigma)),
        common.against("selection, irbm against BFGS", found["irbm"], (warm, np.nan)),
        common.against("selection, ib against 200 BFGS", found["ib"], (200 * warm, np.nan)),
    ]


def strata_data(count):
    rng = np.random.default_rng(0)
    codes, x = np.arange(4 * count) // 4, rng.normal(size=(4 * count, 1))
    return codes, x, 1.0 * (rng.logistic(size=4 * count) < x[:, 0] + rng.normal(size=count)[codes])


def strata_time(count):
    codes, x, y = strata_data(count)
    model = StratifiedGLM("binomial", codes)
    first, warm, beta = common.alone(
        lambda: brjax.fit(model, y, x, method="mean").params["interest"]["beta"]
    )
    return first, warm, float(beta[0])


def strata(count):
    codes, x, y = strata_data(count)
    call = "coef(glm(y ~ 0 + x + factor(s), binomial, d, method = 'brglmFit', type = 'AS_mean'))[1]"
    peer = common.run_r(["brglm2"], "", call, 0, d={"y": y, "x": x[:, 0], "s": codes})
    rows = [common.against(f"{count:,} strata of 4, mean", strata_time(count), peer)]
    for size in (1000, 100_000):
        ours, megabytes = common.in_new_process(strata_time, size)
        rows.append(common.against(f"{size:,} strata, in {megabytes:.0f} MB", ours, None))
    return rows


def scan():
    y, x, _ = common.logistic_problem(1000, 6)
    data = pd.DataFrame(x[:, 1:], columns=list("abcde")).assign(y=y)
    columns = np.random.default_rng(1).binomial(2, 0.1, (1000, 2000)) * 1.0

    def peer(column):
        fit = FirthLogisticRegression(backend="numba", gtol=1e-6, xtol=1e-6)
        return fit.fit(np.column_stack([x[:, 1:], column]), y).lrt(5).lrt_pvalues_[5]

    found = common.race(
        {
            "ours": lambda: brjax.scan("y ~ a + b + c + d + e", data, columns).pvalue.to_numpy(),
            "peer": lambda: [peer(column) for column in columns.T[:100]],
        },
        rounds=3,
    )
    np.testing.assert_allclose(
        stats.norm.isf(found["ours"][2][:100] / 2),
        stats.norm.isf(np.array(found["peer"][2]) / 2),
        atol=1e-4,
    )
    return [
        common.against(
            "scan of 2,000 columns",
            found["ours"],
            (found["peer"][1] / 100, found["peer"][2][0]),
            2000,
        )
    ]


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    common.show("One fit", [row for name in SINGLE for row in single(name)])
    common.show("Selection and scans", [*selection(), *scan()])
    common.show("Strata", strata(200 if quick else 1000))
