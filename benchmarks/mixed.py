"""Linear mixed models beside lmer, and meta-regression beside rma."""

import common  # isort: skip

import numpy as np

import brjax
from brjax.models import LMM, Meta

BATCH = 10_000


def dental(rng):
    data = brjax.datasets.load("dental")
    fit = brjax.lmm("distance ~ age + (age | subject)", data, method="reml")
    codes, (a, b, c, residual) = data.subject.factorize()[0], fit.auxiliary
    effects = rng.multivariate_normal(fit.params, [[a, b], [b, c]], (BATCH, 27))[:, codes]
    ys = np.sum(effects * fit.x, -1) + residual**0.5 * rng.normal(size=(BATCH, len(data)))
    ys[0] = fit.y
    ours = common.race(
        {"": lambda: brjax.fit_many(fit.model, ys, fit.x, method="reml").params["residual"]}
    )
    call = "sigma(lmer(distance ~ age + (age | subject), d))^2"
    return common.against(
        "dental, batch", ours[""], common.run_r(["lme4"], "", call, 20, d=data), BATCH
    )


def meta(rng):
    x, v = np.column_stack([np.ones(16), np.arange(16) % 2]), rng.uniform(0.002, 0.05, 16)
    ys, given = np.sqrt(v + 0.02) * rng.normal(size=(BATCH, 16)), {"design": x, "variances": v}
    ours = common.race(
        {"": lambda: brjax.fit_many(Meta(), ys, given, method="reml").params["tau2"]}
    )
    frame = {"y": ys[0], "x": x[:, 1], "v": v}
    peer = common.run_r(
        ["metafor"],
        "",
        "rma(y ~ x, v, data = d, control = list(threshold = 1e-8))$tau2",
        50,
        d=frame,
    )
    return common.against("16 studies, batch", ours[""], peer, BATCH)


def schools():
    data = common.outside_data("scots_schools")
    if data is None:
        return {"problem": "Scottish schools: no data"}
    formula = "attain ~ verbal * sex + (1 | primary) + (1 | secondary)"
    ours = common.race({"": lambda: brjax.lmm(formula, data, method="reml").auxiliary.iloc[-1]}, 5)
    peer = common.run_r(["lme4"], "", f"sigma(lmer({formula}, d))^2", 10, d=data)
    return common.against("Scottish schools, by formula", ours[""], peer)


def scaling(clusters):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(clusters), rng.integers(2, 12, clusters))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    y = np.sum(x * rng.normal(size=(clusters, 2))[groups], 1) + rng.normal(size=len(groups))
    model = LMM([(groups, x)])
    return common.race({"": lambda: brjax.fit(model, y, x, method="reml")}, 3)[""][:2]


if __name__ == "__main__":
    common.is_quick(__doc__)
    rng = np.random.default_rng(0)
    common.show("REML", [dental(rng), meta(rng), schools()])
    sizes = {n: common.in_new_process(scaling, n) for n in (1000, 10_000)}
    common.show(
        "A random slope over uneven clusters",
        [
            {"clusters": n, "first call, ms": first, "warm, ms": warm, "process, MB": megabytes}
            for n, ((first, warm), megabytes) in sizes.items()
        ],
    )
