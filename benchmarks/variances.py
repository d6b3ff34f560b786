"""For each response with a random intercept, by simulation: the bias of the intercepts' variance
before and after mean reduction. NumPy draws the data. It writes its table in the manual.
"""

import common  # isort: skip

import sys
import warnings
from functools import partial

import jax
import numpy as np
from scipy import stats
from scipy.special import expit

import brjax

GROUPS, SIZE, VARIANCE = 10, 10, 0.5
GROUP = np.arange(GROUPS * SIZE) // SIZE
COVARIATES = {"g": GROUP, "arm": GROUP % 2, "x": np.tile(np.linspace(-1, 1, SIZE), GROUPS)}
FORMULA, TRIALS, FOLLOW_UP = "y ~ arm + x + (1 | g)", 20, 3.0
RNG = np.random.default_rng(0)


def counts(eta, dispersion=1e-9, least=0):
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(2 + eta)))
    return np.maximum(law.isf(law.sf(least - 1) * RNG.random(eta.shape)), least)


def shares(eta, precision):
    return RNG.beta(precision * expit(eta), precision * expit(-eta))


def with_zeros(values):
    return values * (RNG.random(values.shape) > 0.25)


def named(density, **columns):
    return lambda formula, data, **options: brjax.regress(
        density, {"mean": formula}, data, **columns, **options
    )


def aft(formula, data, **options):
    return brjax.aft(formula, data, event=data["y"] < FOLLOW_UP, censoring=FOLLOW_UP, **options)


# The function that fits, and the responses given their predictors.
CASES = {
    "`ordinal`": (
        brjax.ordinal,
        lambda eta: np.digitize(eta + RNG.logistic(size=eta.shape), [-1, 0, 1]),
    ),
    "`betareg`": (brjax.betareg, partial(shares, precision=20)),
    "`negbin`": (brjax.negbin, partial(counts, dispersion=0.5)),
    "`aft`": (aft, lambda eta: np.minimum(np.exp(eta) * RNG.weibull(2, eta.shape), FOLLOW_UP)),
    '`"negbin"`': (named("negbin"), partial(counts, dispersion=0.5)),
    '`"zero_inflated_poisson"`': (
        named("zero_inflated_poisson"),
        lambda eta: with_zeros(counts(eta)),
    ),
    '`"zero_inflated_negbin"`': (
        named("zero_inflated_negbin"),
        lambda eta: with_zeros(counts(eta, 0.4)),
    ),
    '`"hurdle_poisson"`': (named("hurdle_poisson"), lambda eta: with_zeros(counts(eta, least=1))),
    '`"hurdle_negbin"`': (named("hurdle_negbin"), lambda eta: with_zeros(counts(eta, 0.4, 1))),
    '`"zero_inflated_beta"`': (
        named("zero_inflated_beta"),
        lambda eta: with_zeros(shares(eta, 20)),
    ),
    '`"beta_binomial"`': (
        named("beta_binomial", trials=np.full(len(GROUP), TRIALS)),
        lambda eta: RNG.binomial(TRIALS, shares(eta, 6)),
    ),
    '`"normal"`': (named("normal"), RNG.normal),
    '`"student"`': (named("student"), lambda eta: eta + 0.5 * RNG.standard_t(3, eta.shape)),
}


def check(name, count):
    fit, draw = CASES[name]
    effects = RNG.normal(0, VARIANCE**0.5, (count, GROUPS))[:, GROUP]
    ys = draw(0.3 * COVARIATES["arm"] + 0.5 * COVARIATES["x"] + effects).astype(float)
    first = fit(FORMULA, {**COVARIATES, "y": ys[0]}, draws=128)
    if fit is aft:
        ys = {"time": ys, "event": 1.0 * (ys < FOLLOW_UP)}
    errors, failed = {}, []
    for method in ("ml", "mean"):
        fits = brjax.fit_many(first.model, ys, first.x, method=method)
        errors[method] = np.asarray(fits.params["random"][0])[fits.converged, 0] - VARIANCE
        failed.append(count - len(errors[method]))
    jax.clear_caches()
    before, after = (abs(own.mean()) for own in errors.values())
    return {
        "Response": name,
        "Bias, `ml`": common.mean_with_error(errors["ml"]),
        "Bias, `mean`": common.mean_with_error(errors["mean"]),
        "Failed": f"{', '.join(map(str, failed))} of {count:,}",
    }, after < before / 3 + 3 * stats.sem(errors["mean"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    quick, rows, unmet = common.is_quick(__doc__), [], []
    for name in CASES:
        row, is_reduced = check(name, 40 if quick else 400)
        print(*row.values(), sep=" | ", flush=True)
        rows, unmet = [*rows, row], unmet + [name] * (not is_reduced)
    if not quick:
        common.publish("validity.md", "variances", common.markdown(rows))
    sys.exit(f"The bias is not reduced for {', '.join(unmet)}." if unmet else None)
