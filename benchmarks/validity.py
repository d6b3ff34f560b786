"""For each model, by simulation: mean reduction shrinks the bias, median reduction brings
underestimation near one half, and intervals cover. It writes its table in the manual.
"""

import common  # isort: skip

import sys

import jax
import numpy as np

import brjax
from brjax import models
from brjax.numerics.trees import flat_on_host

RNG = np.random.default_rng(0)


def design(rows, columns=3):
    return np.column_stack([np.ones(rows), RNG.normal(size=(rows, columns - 1))])


BETA, GROUPS = np.array([0.5, 1.0, -0.5]), np.arange(48) // 4
# The model, its covariates, the truth, the flat index and name of the parameter that is shown,
# and the number of data sets.
CASES = {
    "logistic": (models.GLM("binomial"), design(60), {"beta": BETA}, 1, "slope", 10_000),
    "gamma": (
        models.GLM("gamma", "log"),
        design(30),
        {"beta": BETA, "dispersion": 0.5},
        3,
        "dispersion",
        4000,
    ),
    "stratified logistic": (
        models.StratifiedGLM("binomial", GROUPS),
        {"design": design(48)[:, 1:], "trials": np.full(48, 4.0)},
        {"interest": {"beta": BETA[1:]}, "nuisance": np.zeros(12)},
        0,
        "slope",
        4000,
    ),
    "linear mixed": (
        models.LMM([(GROUPS, None)]),
        design(48),
        {"beta": BETA, "random": [np.array([2.0])], "residual": 1.0},
        3,
        "variance",
        4000,
    ),
    "meta-regression": (
        models.Meta(),
        {"design": design(20), "variances": RNG.uniform(0.05, 0.3, 20)},
        {"beta": BETA, "tau2": 0.5},
        3,
        "τ²",
        4000,
    ),
    "binomial GLMM": (
        models.GLMM("binomial", [(np.arange(12), None)], approximation="quadrature", nodes=12),
        {"design": np.column_stack([np.ones(12), np.arange(12) % 2]), "trials": np.full(12, 25.0)},
        {"beta": np.array([-0.5, 1]), "random": [np.array([1.0])]},
        2,
        "variance",
        1000,
    ),
    "AR(1) counts": (
        models.AR1("poisson", np.arange(40), approximation="laplace", draws=512),
        design(40, 2),
        {"beta": np.array([2, 0.3]), "rho": 0.5, "var": 0.5},
        2,
        "ρ",
        100,
    ),
    "selection": (
        models.Selection(),
        {"selection": design(100), "outcome": design(100)},
        {"beta": [BETA, BETA], "rho": np.array([0.3]), "sigma": np.ones(1)},
        1,
        "probit slope",
        1000,
    ),
    "Weibull": (
        models.AFT(),
        {"design": design(40), "censoring": np.full(40, 4.0)},
        {"beta": BETA, "scale": 0.7},
        3,
        "scale",
        2000,
    ),
    "multinomial": (
        models.Multinomial(3),
        design(80),
        {"beta": np.array([BETA, BETA / 2])},
        1,
        "slope",
        4000,
    ),
    "ordinal": (
        models.Ordinal(3),
        design(50)[:, 1:],
        {"beta": BETA[1:], "thresholds": np.array([-0.7, 0.7])},
        0,
        "slope",
        4000,
    ),
    "negative binomial": (
        models.NegativeBinomial(),
        design(40),
        {"beta": np.array([2, 0.5, -0.3]), "dispersion": 0.5},
        3,
        "dispersion",
        2000,
    ),
    "beta": (
        models.Beta(),
        design(30),
        {"beta": BETA / 2, "precision": 10.0},
        3,
        "precision",
        4000,
    ),
}


def check(name, share):
    model, x, truth, index, parameter, count = CASES[name]
    count, rows = int(count * share), len(jax.tree.leaves(x)[0])
    ys = common.draws(model, truth, x, rows, count)
    errors, failed = {}, []
    for method in ("ml", "median", "mean"):
        fits = jax.tree.map(np.asarray, brjax.fit_many(model, ys, x, method=method))
        estimates, se = (
            np.hstack([leaf.reshape(count, -1) for leaf in jax.tree.leaves(tree)])[fits.converged]
            for tree in (fits.params, fits.se)
        )
        error = estimates - flat_on_host(truth)
        errors[method] = error[~np.isnan(error[:, index]), index]
        failed.append(count - len(errors[method]))
    slope = 0 if name in ("ordinal", "stratified logistic") else 1
    covered, under = abs(error[:, slope]) < 1.96 * se[:, slope], errors["median"] < 0
    noise = 3 * errors["mean"].std() / count**0.5
    claims = {
        "bias": abs(errors["mean"].mean()) < abs(errors["ml"].mean()) / 3 + noise,
        "underestimation": abs(under.mean() - 0.5) < 0.015 + 1.5 / count**0.5,
        "coverage": abs(covered.mean() - 0.95) < 0.035 + 0.65 / count**0.5,
    }
    return {
        "Model": f"{name}, {rows} rows",
        "Parameter": parameter,
        "Bias, `ml`": common.mean_with_error(errors["ml"]),
        "Bias, `mean`": common.mean_with_error(errors["mean"]),
        "Under, `ml`": f"{np.mean(errors['ml'] < 0):.3f}",
        "Under, `median`": common.mean_with_error(under),
        "Coverage": common.mean_with_error(covered),
        "Failed": f"{', '.join(map(str, failed))} of {count:,}",
    }, [f"{name}: {claim}" for claim, holds in claims.items() if not holds]


if __name__ == "__main__":
    quick, rows, unmet = common.is_quick(__doc__), [], []
    for name in CASES:
        row, own = check(name, 0.2 if quick else 1)
        print(*row.values(), *own, sep=" | ", flush=True)
        rows, unmet = [*rows, row], unmet + own
    if not quick:
        common.publish("validity.md", "validity", common.markdown(rows))
    sys.exit("; ".join(unmet) or None)
