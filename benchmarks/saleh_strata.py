"""The stratified tables of Saleh (2020) beside ours, and the coverage of r* in a small sample.

The binomial tables are exact. Biases and variances are times 10, as in the thesis.
"""

import common  # isort: skip

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import brjax
from brjax.inference.likelihoods import log_departure
from brjax.inference.restricted import solve_restricted
from brjax.methods import ML, AdjustedProfile, Mean
from brjax.models import AdjustedResponses, ExactIndirect

sys.path.append(str(Path(__file__).parent.parent))
from examples.gamma_pairs import gamma_pairs

NAN = np.nan
# For m = 1 and q = 16: bias, variance and mean squared error.
TABLES_5_2_TO_5_4 = {
    "ml": ("ml", -2.1460, 0.2395, 0.7000),
    "modified": ("modified_profile", 0.4720, 0.4257, 0.4480),
    "adjusted": (AdjustedProfile(50), 0.0, 0.3882, 0.3882),
    "correction": ("correction", -0.1825, 0.3742, 0.3775),
    "mean": ("mean", 1.5579, 0.5201, 0.7628),
    "observed step": (Mean("observed_step"), -0.6717, NAN, NAN),
}
METHODS = {
    "ml": "ml",
    "conditional": "conditional",
    "modified": "modified_profile",
    "mean": "mean",
    "responses": AdjustedResponses(0.05),
    "indirect": ExactIndirect(0.05),
}
# For q pairs with m controls: each method's bias and variance.
TABLES_5_7_TO_5_10 = {
    (30, 1): (10.89, 7.87, 0.44, 1.97, 2.91, 2.33, 2.76, 2.27, 8.49, 5.58, 0.08, 1.80),
    (30, 11): (1.28, 2.23, 0.44, 1.97, 0.46, 1.94, 0.09, 1.74, 0.08, 1.62, 0.11, 1.81),
    (100, 1): (10.24, 2.11, 0.12, 0.53, 2.79, 0.69, 2.74, 0.68, 8.08, 1.57, 0.02, 0.52),
    (100, 11): (0.96, 0.61, 0.12, 0.53, 0.15, 0.52, 0.05, 0.51, -0.13, 0.46, 0.03, 0.52),
}
TABLE_5_13 = {"ml": 57.8, "conditional": 96.2, "modified": 85.0, "mean": 93.0}
TABLE_5_21 = (1.432, 0.734, 1.256, 0.686, 1.270, 0.689, 1.156, 0.666, 1.174, 0.656, 1.157, 0.669)
# At log odds ratios of -2, 0 and 2.
TABLE_5_22 = {
    "ml": (-5.59, 7.60, 0.37, 4.40, 2.30, 5.71),
    "conditional": (-0.69, 4.01, 0.36, 3.30, -0.71, 4.06),
    "modified": (-1.39, 4.22, 0.34, 3.42, -0.51, 4.13),
    "mean": (-0.62, 3.77, 0.07, 3.02, -2.71, 2.95),
    "responses": (-3.01, 4.84, -0.30, 3.41, -2.74, 2.75),
    "indirect": (0.14, 3.43, 0.08, 2.97, -2.34, 3.34),
}
TABLE_5_23 = {
    "modified": (-1.50, 4.52, 0.35, 3.44, 4.26, 17.04),
    "mean": (-0.72, 4.03, 0.07, 3.03, 0.18, 7.49),
    "responses": (-3.14, 5.23, -0.30, 3.42, -0.36, 5.74),
}


def gamma_tables(count):
    truth, rows = {"interest": 1.0, "nuisance": np.linspace(1, 5, 16)}, []
    for label, (method, *published) in TABLES_5_2_TO_5_4.items():
        own = count // 10 if label == "adjusted" else count
        study = brjax.study(
            gamma_pairs(1), truth, n=16, methods={label: method}, replicates=own, seed=0
        )
        error = study.estimates[label]["interest"].dropna() - 1
        rows.append({"method": label, "failed": own - len(error)})
        measures = {"bias": error, "variance": (error - error.mean()) ** 2, "mse": error**2}
        for (name, values), value in zip(measures.items(), published, strict=True):
            rows[-1] |= {name: value, f"our {name}": common.mean_with_error(10 * values)}
    common.show(
        f"Tables 5.2 to 5.4, m = 1, q = 16; {count:,} data sets, a tenth for adjusted", rows
    )


def beside(table, published):
    found = 10 * table[["bias", "variance"]]
    bias, variance = np.reshape(published, (-1, 2)).T
    return (
        found.add_prefix("our ")
        .assign(bias=bias, variance=variance)
        .reset_index()
        .to_dict("records")
    )


def matched(data, method="ml"):
    return brjax.glm(
        "y ~ treated", data, family="binomial", trials="total", strata="day", method=method
    )


def pairs(cells):
    rows = []
    for q, m in cells:
        case = np.arange(q) % 2
        y = np.column_stack([case, (m + 1) // 2 - case]).ravel()
        fit = matched(
            {"y": y, "treated": [1, 0] * q, "total": [1, m] * q, "day": np.arange(2 * q) // 2}
        )
        found = beside(fit.exact_study(1.0, methods=METHODS), TABLES_5_7_TO_5_10[q, m])
        rows += [{"q": q, "m": m, **row} for row in found]
        if (q, m) == (30, 1):
            table = fit.exact_study(1.0, methods={k: METHODS[k] for k in TABLE_5_13}, kind="lr")
            coverage = {
                "method": list(TABLE_5_13),
                "published": TABLE_5_13.values(),
                "ours": 100 * table.coverage.to_numpy(),
            }
            common.show("Table 5.13, q = 30, m = 1: coverage", coverage)
    common.show("Tables 5.7 to 5.10, with delta = 0.05", rows)


def babies():
    data, rows = brjax.datasets.load("crying_babies"), []
    for (label, method), (estimate, se) in zip(
        METHODS.items(), np.reshape(TABLE_5_21, (-1, 2)), strict=True
    ):
        fit = matched(data, method)
        rows.append(
            {
                "method": label,
                "estimate": estimate,
                "ours": fit.params.iloc[0],
                "se": se,
                "our se": fit.bse.iloc[0],
            }
        )
    common.show("Table 5.21", rows)
    for name, published, extremes in (("5.22", TABLE_5_22, False), ("5.23", TABLE_5_23, True)):
        table = fit.exact_study(
            [-2, 0, 2], methods={k: METHODS[k] for k in published}, extremes=extremes
        )
        common.show(f"Table {name}", beside(table, list(published.values())))


def rstar(count):
    """The shape of a gamma distribution from 6 observations, with the rate as nuisance."""

    def given(theta, y, log_y):
        return theta[0] * jnp.log(theta[1]) - gammaln(theta[0]) + theta[0] * log_y - theta[1] * y

    model = brjax.Model(
        lambda theta, y, x: given(theta, y, jnp.log(y)),
        expected_loglik=lambda t, t0, x: given(
            t, t0[0] / t0[1], jax.scipy.special.digamma(t0[0]) - jnp.log(t0[1])
        ),
    )
    truth, mask = jnp.array([2.0, 1.0]), np.array([True, False])

    def roots(y):
        full = brjax.fit(model, y, init=truth)
        top, held = (
            solve_restricted(False, model, ML(), 6, y, None, None, fixed, truth, full.params, truth)
            for fixed in (mask & False, mask)
        )
        r = jnp.sign(full.params[0] - 2) * jnp.sqrt(2 * (top.objective - held.objective))
        log_u = log_departure(model, None, (y, None, None, truth), mask, top.params, held.params)
        return {
            "Wald": (full.params[0] - 2) / full.se[0],
            "r": r,
            "r*": r + (log_u - jnp.log(abs(r))) / r,
        }

    ys = np.random.default_rng(0).gamma(2, size=(count, 6))
    rows = [
        {
            "statistic": name,
            "interval too high": common.mean_with_error(z[z == z] > 1.959964),
            "too low": common.mean_with_error(z[z == z] < -1.959964),
            "coverage": common.mean_with_error(abs(z[z == z]) < 1.959964),
            "failed": int(np.isnan(z).sum()),
        }
        for name, z in jax.lax.map(roots, ys, batch_size=100).items()
    ]
    common.show(f"95% intervals for a gamma shape, n = 6; {count:,} data sets", rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    rstar(2000 if quick else 20_000)
    gamma_tables(500 if quick else 5000)
    pairs(list(TABLES_5_7_TO_5_10)[: 1 if quick else None])
    babies()
