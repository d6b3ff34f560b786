"""Every formula function and every tool after the fit, beside the fastest peer that is installed.

Each has a small and a large input, and runs in a new process. It writes its table in the
manual. Arguments choose the rows that are measured again, by a part of their names.
"""

import common  # isort: skip

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import report
import timing
from run import machine
from scipy.special import expit

import brjax

SMALL, LARGE = (130, 3), (50_000, 16)


def simulated(rows, columns):
    """Covariates of several kinds, and a response of each kind. Groups have about ten rows."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) / 2
    x[:, 1::3], x[:, 2::3] = x[:, 1::3] > 0.3, np.exp(x[:, 2::3] / 2)
    eta = (x - x.mean(0)) @ np.append(0.5, rng.normal(size=columns - 1) / (2 * columns**0.5))
    group, (noise, z) = np.sort(rng.integers(0, rows // 10, rows)), rng.normal(size=(2, rows))
    mixed, times = (
        eta + 0.7 * rng.normal(size=rows // 10)[group],
        np.exp(eta) * rng.weibull(2, rows),
    )
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta)))
    data = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns)]).assign(g=group, z=z)
    return data.assign(
        visit=data.groupby("g").cumcount() + 1,
        binary=1 * (rng.logistic(eta) > 0),
        normal=eta + noise,
        amount=np.exp(eta) * rng.gamma(4, 1 / 4, rows),
        count=counts,
        inflated=counts * (rng.random(rows) > 0.25),
        share=rng.beta(12 * expit(eta), 12 * expit(-eta)),
        grade=np.digitize(rng.logistic(eta), [-1, 0, 1]),
        time=np.minimum(times, 2),
        event=1 * (times < 2),
        variance=(variance := rng.uniform(0.05, 0.4, rows)),
        effect=rng.normal(eta, np.sqrt(variance + 0.1)),
        selected=1 * (0.4 + z + x[:, 0] / 3 + noise / 2 + rng.normal(size=rows) > 0),
        grouped=mixed + noise,
        grouped_binary=1 * (rng.logistic(mixed) > 0),
    )


class Row(NamedTuple):
    """Each call takes the data `d` and the terms, and gives one number on which they must agree."""

    ours: Callable
    in_r: dict[str, str]
    """By package. `X` stands for the terms."""
    in_python: Callable | None = None
    """A call of statsmodels' formula interface, which it takes first."""
    large: tuple[int, int] = LARGE
    """Smaller than the others' where the peer would take minutes."""
    within: float | None = 1e-3


def slope(result):
    return [value for name, value in result.params.items() if name.endswith("x1")][-1]


def fit(function, response, random="", **options):
    return lambda d, x: getattr(brjax, function)(f"{response} ~ {x}{random}", d, **options)


def fitted(*arguments, **options):
    return lambda d, x: slope(fit(*arguments, **options)(d, x))


LOGISTIC, IN_R = fit("glm", "binary", family="binomial"), "glm(binary ~ X, binomial, d)"
MIXED, BINARY = " + (1 | g)", {"family": "binomial"}
ROWS = {
    "`glm`, logistic": Row(
        fitted("glm", "binary", **BINARY),
        {"stats": f"coef({IN_R})['x1']"},
        lambda smf, d, x: smf.logit(f"binary ~ {x}", d).fit(disp=0).params.x1,
    ),
    "`glm`, normal": Row(fitted("glm", "normal"), {"stats": "coef(summary(lm(normal ~ X, d)))[2]"}),
    "`glm`, gamma by `mean`": Row(
        fitted("glm", "amount", family="gamma", link="log", method="mean"),
        {"brglm2": "coef(glm(amount ~ X, Gamma(log), d, method = brglmFit, type='AS_mean'))[2]"},
    ),
    "`glm`, conditional on strata": Row(
        fitted("glm", "grouped_binary", strata="g", method="conditional", **BINARY),
        {"survival": "coef(clogit(grouped_binary ~ X + strata(g), d))[1]"},
    ),
    "`multinom`": Row(
        fitted("multinom", "grade"),
        {"nnet": "coef(multinom(grade ~ X, d, trace = FALSE, Hess = TRUE))[3, 2]"},
        lambda smf, d, x: smf.mnlogit(f"grade ~ {x}", d).fit(disp=0).params.iloc[1, 2],
    ),
    "`ordinal`": Row(
        fitted("ordinal", "grade"), {"ordinal": "coef(clm(factor(grade) ~ X, data = d))['x1']"}
    ),
    "`negbin`": Row(fitted("negbin", "count"), {"MASS": "coef(glm.nb(count ~ X, d))[2]"}),
    "`betareg`": Row(fitted("betareg", "share"), {"betareg": "coef(betareg(share ~ X, d))[2]"}),
    "`regress`, zero-inflated": Row(
        lambda d, x: slope(brjax.regress("zero_inflated_negbin", {"mean": f"inflated ~ {x}"}, d)),
        {"pscl": "coef(zeroinfl(inflated ~ X | 1, d, dist = 'negbin'))[2]"},
    ),
    "`aft`": Row(
        fitted("aft", "time", event="event"),
        {"survival": "coef(survreg(Surv(time, event) ~ X, d))[2]"},
    ),
    "`cox`": Row(
        fitted("cox", "time", event="event"),
        {"survival": "coef(coxph(Surv(time, event) ~ X, d))[1]"},
    ),
    "`heckit`": Row(
        fitted("heckit", "normal", selection="selected ~ z + x1"),
        {"sampleSelection": "coef(selection(selected ~ z + x1, normal ~ X, d))[5]"},
    ),
    "`meta`": Row(
        fitted("meta", "effect", variances="variance"),
        {"metafor": "coef(rma(effect ~ X, variance, data = d))[2]"},
        large=(600, 16),
    ),
    "`lmm`": Row(
        fitted("lmm", "grouped", MIXED), {"lme4": "fixef(lmer(grouped ~ X + (1 | g), d))[2]"}
    ),
    "`lmm`, with `ar1` residuals": Row(
        fitted("lmm", "grouped", correlation="ar1", groups="g", time="visit"),
        {"nlme": "coef(gls(grouped ~ X, d, corAR1(form = ~ visit | g)))[2]"},
        large=(20_000, 16),
    ),
    "`glmm`, by Laplace": Row(
        fitted("glmm", "grouped_binary", MIXED, approximation="laplace", **BINARY),
        {"glmmTMB": "fixef(glmmTMB(grouped_binary ~ X + (1 | g), d, binomial))$cond[2]"},
    ),
    "`gee`": Row(
        fitted("gee", "grouped_binary", groups="g", correlation="exchangeable", **BINARY),
        {},
        lambda smf, d, x: gee_in_statsmodels(smf, d, x),
        within=0.01,
    ),
    "`separation`": Row(
        lambda d, x: brjax.separation(f"binary ~ {x}", d).sum(),
        {"detectseparation": "sum(coef(glm(binary ~ X, binomial, d, method = detect_separation)))"},
    ),
    "`scan` of 20 columns": Row(
        lambda d, x: brjax.scan(f"binary ~ {x}", d, np.sin(np.outer(d.z, np.arange(1, 21)))).iloc[
            -1, 0
        ],
        {
            "brglm2": "sapply(1:20, function(k) coef(glm(binary ~ sin(k * z) + X, binomial, d, "
            "method = brglmFit, type = 'AS_mean'))[2])[20]"
        },
        large=(10_000, 16),
    ),
    "profile intervals": Row(
        lambda d, x: LOGISTIC(d, x).conf_int(kind="profile").iloc[1, 0],
        {"MASS": f"suppressMessages(confint({IN_R}))[2]"},
    ),
    "`anova`": Row(
        lambda d, x: LOGISTIC(d, x).anova().statistic.x1,
        {"stats": f"drop1({IN_R}, test = 'LRT')$LRT[2]"},
    ),
    "`marginal_effects`": Row(
        lambda d, x: LOGISTIC(d, x).marginal_effects().estimate.x1,
        {"marginaleffects": f"avg_slopes({IN_R})$estimate[1]"},
        lambda smf, d, x: (
            smf.logit(f"binary ~ {x}", d).fit(disp=0).get_margeff(dummy=True).margeff[0]
        ),
    ),
    "`predict` with intervals": Row(
        lambda d, x: LOGISTIC(d, x).predict(d, interval=0.95).se.iloc[0],
        {"stats": f"predict({IN_R}, d, 'response', se.fit = TRUE)$se.fit[1]"},
    ),
    "`hc3` errors": Row(
        lambda d, x: LOGISTIC(d, x).cov_params("hc3").x1.x1 ** 0.5,
        {"sandwich": f"sqrt(vcovHC({IN_R})[2, 2])"},
    ),
    "intervals from 200 bootstrap samples": Row(
        lambda d, x: LOGISTIC(d, x).conf_int(kind="bootstrap", replicates=200).iloc[1, 0],
        {
            "stats": f"{{m <- {IN_R}; x <- model.matrix(m); "
            "sapply(simulate(m, 200), function(y) glm.fit(x, y, family = binomial())$coef[2])[1]}"
        },
        large=(10_000, 16),
        within=None,
    ),
    "Satterthwaite's tests": Row(
        lambda d, x: fit("lmm", "grouped", MIXED)(d, x).test("x1").df / len(d),
        {"lmerTest": "coef(summary(lmer(grouped ~ X + (1 | g), d)))[2, 'df'] / nrow(d)"},
    ),
    "Kenward and Roger's test": Row(
        lambda d, x: fit("lmm", "grouped", MIXED)(d, x).test("x1", "kenward_roger").se,
        {"pbkrtest": "sqrt(vcovAdj(lmer(grouped ~ X + (1 | g), d))[2, 2])"},
        large=(5_000, 16),
    ),
}


def gee_in_statsmodels(smf, data, terms):
    from statsmodels.genmod import cov_struct, families

    options = {"family": families.Binomial(), "cov_struct": cov_struct.Exchangeable()}
    return smf.gee(f"grouped_binary ~ {terms}", "g", data, **options).fit().params.x1


def measure(name, rows, columns):
    """Return the row of `timing` that has the fastest peer."""
    from statsmodels.formula import api as smf

    row, data = ROWS[name], simulated(rows, columns)
    terms = " + ".join(data.columns[:columns])
    peers = [
        timing.R.start(package, package, call.replace("X", terms), d=data)
        for package, call in row.in_r.items()
    ]
    if row.in_python is not None:
        peers.append(timing.Python("statsmodels", lambda: row.in_python(smf, data, terms)))
    problem = f"{name}, {rows:,} × {columns + 1}"
    timed = timing.compare(problem, lambda: row.ours(data, terms), *peers, within=row.within)
    return min(timed, key=lambda own: own.get("theirs", 0))


if __name__ == "__main__":
    chosen = [name for name in ROWS if any(part in name for part in sys.argv[1:] or [""])]
    table = []
    for name in chosen:
        for size in (SMALL, ROWS[name].large):
            table.append(report.ratio(timing.in_new_process(measure, name, *size)[0]))
            print(*table[-1].values(), sep=" | ", flush=True)
    if sys.argv[1:]:
        table = common.with_published("speed.md", "everything", table, "Problem")
    table.sort(key=lambda row: float(row["Times faster"].replace(",", "") or "inf"))
    where = f"Measured on {machine()}, with JAX {jax.__version__}."
    common.publish("speed.md", "everything", f"{common.markdown(table)}\n\n{where}")
