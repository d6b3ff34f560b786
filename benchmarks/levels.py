"""The coverage of every kind of interval and covariance in small samples. Writes its table."""

import common  # isort: skip

import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import brjax


def accepts(fit, name, truth, kind="wald"):
    """An interval covers if its test accepts the truth."""
    return lambda: fit().test(name, kind, value=truth, replicates=199).pvalue >= 0.05


def holds(ends, truth):
    def covers():
        lower, upper = ends()
        return np.nan if np.isnan([lower, upper]).any() else lower <= truth <= upper

    return covers


def interval(fit, name, truth, kind):
    return holds(lambda: fit().conf_int(kind=kind).loc[name], truth)


def lazily(function, formula, data, **options):
    return cache(lambda: function(formula, data, **options))


def normal_line(rng):
    """normal line, 12 rows, `ml`"""
    x = np.linspace(-1, 1, 12)
    fit = lazily(brjax.glm, "y ~ x", {"x": x, "y": x + rng.normal(size=12)})
    kinds = ("wald", "score", "lr", "cox_reid", "modified_profile", "adjusted_profile", "rstar")
    return {
        **{f"`{kind}`": accepts(fit, "x", 1, kind) for kind in kinds},
        "`bootstrap`": interval(fit, "x", 1, "bootstrap"),
        "`bootstrap`, test": accepts(fit, "x", 1, "bootstrap"),
        "`bootstrap`, of the variance": interval(fit, "dispersion", 1, "bootstrap"),
    }


def unequal_variances(rng):
    """unequal variances, 20 rows, `mean`"""
    x = np.linspace(-1, 1, 20)
    data = {"x": x, "y": x + (0.3 + abs(x)) * rng.normal(size=20)}
    return {
        f"`{kind}`": accepts(
            lazily(brjax.glm, "y ~ x", data, method="mean", covariance=kind), "x", 1
        )
        for kind in ("model", "sandwich", "hc3")
    }


def few_clusters(rng):
    """6 clusters of 8, `ml`"""
    g, x, z = np.arange(48) // 8, *rng.normal(size=(2, 48))
    effects = rng.normal(size=(2, 6))[:, g]
    data = {"g": g, "x": x, "z": z, "y": effects[0] + (1 + effects[1]) * x + rng.normal(size=48)}
    fit = lazily(brjax.glm, "y ~ x + z", data, covariance="cluster", groups="g")
    return {
        "`model`": accepts(lazily(brjax.glm, "y ~ x + z", data), "x", 1),
        "`cluster`": accepts(fit, "x", 1),
        "`cluster`, `lr`": accepts(fit, "x", 1, "lr"),
        "`cluster`, `score`": accepts(fit, "x", 1, "score"),
        "`cluster`, two slopes": accepts(fit, ["x", "z"], [1, 0]),
    }


def separation(rng):
    """10 against 200 at a risk of 5%, `mean`"""
    data = {
        "x": np.repeat([0, 1], [200, 10]),
        "y": rng.random(210) < 0.05,
        "g": np.arange(210) % 21,
    }

    def fit(**options):
        return lazily(brjax.glm, "y ~ x", data, family="binomial", method="mean", **options)

    plain, ends = fit(), ["lower", "upper"]
    return {
        "`wald`": accepts(plain, "x", 0),
        "`lr`": accepts(plain, "x", 0, "lr"),
        "`bootstrap`": interval(plain, "x", 0, "bootstrap"),
        "`sandwich`": accepts(fit(covariance="sandwich"), "x", 0),
        "`hc3`": accepts(fit(covariance="hc3"), "x", 0),
        "`cluster`": accepts(fit(covariance="cluster", groups="g"), "x", 0),
        "`derive`, odds ratio": holds(
            lambda: plain().derive(lambda p: jnp.exp(p["x"]))[ends].iloc[0], 1
        ),
        "`predict`": holds(lambda: plain().predict({"x": [1]}, interval=0.95)[ends].iloc[0], 0.05),
        "`marginal_effects`": holds(lambda: plain().marginal_effects()[ends].iloc[0], 0),
    }


def unequal_sampling(rng):
    """logistic, about 80 rows sampled by outcome, `mean`"""
    x = rng.normal(size=240)
    y = rng.random(240) < expit(x - 1.5)
    chance = np.where(y, 0.8, 0.2)
    kept = rng.random(240) < chance
    data = {"x": x[kept], "y": y[kept], "w": 1 / chance[kept]}
    options = {"family": "binomial", "method": "mean", "sampling_weights": "w"}
    return {
        f"`sampling_weights`, `{kind}`": accepts(
            lazily(brjax.glm, "y ~ x", data, covariance=kind, **options), "x", 1
        )
        for kind in ("sandwich", "hc3")
    }


def overdispersion(rng):
    """quasi-Poisson, dispersion 4, 20 rows, `mean`"""
    x = np.linspace(-1, 1, 20)
    data = {"x": x, "y": rng.negative_binomial(np.exp(1.5 + x / 2) / 3, 1 / 4)}
    fit = lazily(brjax.glm, "y ~ x", data, family="quasipoisson", method="mean")
    return {f"`{kind}`": accepts(fit, "x", 0.5, kind) for kind in ("wald", "lr")}


def few_groups(rng):
    """linear mixed, 8 groups of 4, `reml`"""
    g = np.arange(32) // 4
    data = {"g": g, "x": g % 2, "y": 0.7 * rng.normal(size=8)[g] + rng.normal(size=32)}
    fit = lazily(brjax.lmm, "y ~ x + (1 | g)", data, method="reml")
    kinds = ("wald", "lr", "satterthwaite", "kenward_roger", "between_within")
    resampled = cache(lambda: fit().conf_int(kind="bootstrap", replicates=399))
    return {
        **{f"`{kind}`": accepts(fit, "x", 0, kind) for kind in kinds},
        "`bootstrap`": holds(lambda: resampled().loc["x"], 0),
        "`bootstrap`, of the variance": holds(lambda: resampled().loc["g:var(Intercept)"], 0.49),
    }


def few_studies(rng):
    """meta-analysis, 6 studies, `reml`"""
    variances, g = np.linspace(0.02, 0.2, 6), np.arange(24) // 4
    alone = {"v": variances, "y": np.sqrt(variances + 0.2) * rng.normal(size=6)}
    several = {"g": g, "v": variances[g], "y": 0.45 * rng.normal(size=6)[g]}
    several["y"] += np.sqrt(variances[g]) * rng.normal(size=24)
    options = {"variances": "v", "method": "reml"}
    fit = lazily(brjax.meta, "y ~ 1", alone, **options)
    clustered = lazily(brjax.meta, "y ~ 1", several, **options, covariance="cluster", groups="g")
    return {
        "`wald`": accepts(fit, "Intercept", 0),
        "`knapp_hartung`": accepts(fit, "Intercept", 0, "knapp_hartung"),
        "`knapp_hartung`, `cluster` of 4 effects": accepts(
            clustered, "Intercept", 0, "knapp_hartung"
        ),
    }


def outcome(check):
    try:
        return float(check())
    except brjax.FitError:
        return np.nan


def rows(setting, count):
    rng = np.random.default_rng(0)
    found = [{label: outcome(check) for label, check in setting(rng).items()} for _ in range(count)]
    for place, label in enumerate(found[0]):
        covered = np.array([own[label] for own in found])
        share, failed = np.nanmean(covered), int(np.isnan(covered).sum())
        error = (share * (1 - share) / (count - failed)) ** 0.5
        cells = {"Data": setting.__doc__ * (place == 0), "Interval": label}
        yield cells | {"Coverage": common.with_error(share, error), "Failed": failed}


if __name__ == "__main__":
    count = 20 if (quick := common.is_quick(__doc__)) else 1000
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    settings = [normal_line, unequal_variances, few_clusters, separation, unequal_sampling]
    settings += [overdispersion, few_groups, few_studies]
    print(table := common.markdown([row for own in settings for row in rows(own, count)]))
    if not quick:
        common.publish("validity.md", "levels", f"{table}\n\nEach from {count:,} data sets.")
