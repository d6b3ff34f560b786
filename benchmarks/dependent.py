"""GEE, repeated measures and panels: their speed beside the peers, and their intervals' coverage.

NumPy draws the data. It writes its tables in the manual.
"""

import common  # isort: skip

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
import report
import timing
from run import machine
from scipy import stats
from scipy.special import expit

import brjax

RNG = np.random.default_rng(0)


def trial(sizes, family="binomial", count=None, spread=0.5):
    """A cluster trial with a covariate that varies within the clusters. The arms do not differ."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    time = np.concatenate([np.arange(size) for size in sizes])
    data = pd.DataFrame({"cluster": cluster, "time": time, "arm": cluster % 2})
    data["x"] = RNG.normal(size=len(data))
    effects = spread * RNG.normal(size=(count or 1, len(sizes)))[:, cluster]
    eta = 0.4 * data.x.to_numpy() - 0.4 + effects
    draw = {"binomial": lambda: RNG.binomial(1, expit(eta)), "gaussian": lambda: RNG.normal(eta)}
    ys = 1.0 * draw.get(family, lambda: RNG.poisson(np.exp(1 + eta)))()
    return data.assign(y=ys[0]), ys


def panel(people, periods):
    """A probit panel with effects for people and periods, and the true average effect of `x`."""
    person, period = np.divmod(np.arange(people * periods), periods)
    effects = 0.7 * RNG.normal(size=people)[person]
    x = 0.5 * effects + RNG.normal(size=len(person))
    eta = 0.8 * x + effects + 0.1 * period - 0.4
    data = {"person": person, "period": period, "x": x, "y": 1 * (RNG.normal(eta) > 0)}
    return data, 0.8 * stats.norm.pdf(eta).mean()


def fit_panel(data, **options):
    settings = {"family": "binomial", "link": "probit", "strata": "person", **options}
    return brjax.glm("y ~ x + C(period)", data, **settings)


# Speed


def gee_rows(label, sizes, correlation, replicates):
    import statsmodels.api as sm

    data, ys = trial(sizes, count=replicates or 1)
    x, groups = np.column_stack([np.ones(len(data)), data.arm, data.x]), data.cluster.to_numpy()
    structures = {
        "exchangeable": sm.cov_struct.Exchangeable,
        "ar1": lambda: sm.cov_struct.Autoregressive(grid=True),
    }

    def peer():
        options = {"family": sm.families.Binomial(), "cov_struct": structures[correlation]()}
        return sm.GEE(ys[0], x, groups, **options).fit().params

    # statsmodels' moments have other divisors, and its default covariance is the plain sandwich.
    statsmodels, settings = timing.Python("statsmodels", peer), {"correlation": correlation}
    if not replicates:
        settings |= {"groups": "cluster", "time": "time", "family": "binomial"}
        return timing.compare(
            f"`gee`, {label}, {correlation}",
            lambda: brjax.gee("y ~ arm + x", data, **settings).params.to_numpy(),
            statsmodels,
            within=0.02,
        )
    model = brjax.models.GEE("binomial", groups, data.time, **settings)
    return timing.compare(
        f"{replicates:,} GEE, {label}, {correlation}",
        lambda: brjax.fit_many(model, ys, x).params["beta"],
        statsmodels,
        scale=replicates,
        within=0.02,
    )


def repeated_rows(people, visits, correlation):
    data = trial([visits] * people, "gaussian", spread=1)[0].sample(frac=0.9, random_state=0)
    structure = {
        "ar1": "corAR1(form = ~ visit | cluster)",
        "unstructured": "corSymm(form = ~ visit | cluster), varIdent(form = ~ 1 | visit)",
    }[correlation]
    call = f"coef(gls(y ~ arm + x, d, {structure}))"
    peer = timing.R.start("nlme", "nlme", call, d=data.assign(visit=data.time + 1).sort_index())
    settings = {"correlation": correlation, "groups": "cluster", "time": "time"}
    return timing.compare(
        f"`lmm`, {people} people at {visits} visits, {correlation}",
        lambda: brjax.lmm("y ~ arm + x", data, **settings).params.to_numpy(),
        peer,
    )


def panel_rows():
    data, _ = panel(10_000, 8)
    return timing.compare(
        "a probit panel of 10,000 × 8 by `mean`, with its effects",
        lambda: fit_panel(data, method="mean").marginal_effects().to_numpy(),
    )


def speed():
    problems = [
        (gee_rows, "40 clusters of 4", [4] * 40, "exchangeable", 0),
        (gee_rows, "20 clusters of 1,000", [1000] * 20, "exchangeable", 0),
        (gee_rows, "5,000 clusters of 6", [6] * 5000, "ar1", 0),
        (gee_rows, "40 clusters of 4", [4] * 40, "exchangeable", 10_000),
        (gee_rows, "40 clusters of 4", [4] * 40, "ar1", 10_000),
        (gee_rows, "10 clusters of 10 to 55", list(range(10, 60, 5)), "exchangeable", 10_000),
        (repeated_rows, 30, 4, "ar1"),
        (repeated_rows, 300, 6, "unstructured"),
        (panel_rows,),
    ]
    rows = [row for problem in problems for row in timing.in_new_process(*problem)[0]]
    print(table := report.tables(rows)["ratio"])
    where = f"Measured on {machine()}, with JAX {jax.__version__}."
    common.publish("speed.md", "dependent", f"{table}\n\n{where}")


# Coverage


def trial_coverage(family, label, sizes, correlation, count=2000):
    data, ys = trial(sizes, family, count)
    settings = {"groups": "cluster", "family": family, "correlation": correlation}
    default, plain = [], []
    for y in ys:
        try:
            result = brjax.gee("y ~ arm + x", data.assign(y=y), **settings)
        except brjax.FitError:
            continue
        default.append(result.pvalues["arm"] > 0.05)
        plain.append(
            abs(result.params["arm"]) < 1.96 * result.cov_params("sandwich").arm.arm ** 0.5
        )
    return {
        "Response": family,
        "Rows in a cluster": label,
        "Correlation": correlation,
        "Default": common.mean_with_error(default),
        "Sandwich and normal": common.mean_with_error(plain),
        "Failed": f"{count - len(default)} of {count:,}",
    }


def panel_coverage(method, count=400):
    # Maximum likelihood leaves out people who never change, and compiles for each number left.
    panels = sorted(
        (panel(300, 8) for _ in range(count)),
        key=lambda drawn: np.ptp(drawn[0]["y"].reshape(-1, 8), 1).sum(),
    )
    measures = []
    for data, truth in panels:
        result = fit_panel(data, method=method)
        effects = [result.marginal_effects(correct=correct).loc["x"] for correct in (False, True)]
        measures.append([(e.estimate / truth - 1, e.lower < truth < e.upper) for e in effects])
    return [
        {
            "Method": f"`{method}`",
            "Corrected": label,
            "Bias, as a share of the effect": common.mean_with_error(errors),
            "Coverage": common.mean_with_error(covered),
            "Data sets": count,
        }
        for label, (errors, covered) in zip(["no", "yes"], np.moveaxis(measures, 0, 2), strict=True)
    ]


def coverage():
    designs = {"20": [20] * 10, "10 to 55": list(range(10, 60, 5))}
    trials = [
        trial_coverage(family, label, sizes, correlation)
        for family in ("binomial", "poisson", "gaussian")
        for label, sizes in designs.items()
        for correlation in ("independence", "exchangeable")
    ]
    print(table := common.markdown(trials), flush=True)
    common.publish("validity.md", "trials", table)
    print(table := common.markdown([*panel_coverage("ml"), *panel_coverage("mean")]))
    common.publish("validity.md", "panels", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "coverage"])
    {"speed": speed, "coverage": coverage}[parser.parse_args().part]()
