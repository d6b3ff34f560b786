"""Tables 2.3, 2.7 and 6.7 and section 6.11 of Kyriakou (2018), published values beside ours.

The thesis draws 10,000 data sets, as the full run does. Section 6.11 gives figures only.
"""

import common  # isort: skip

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import brjax
from brjax.inference.restricted import solve_restricted
from brjax.methods import ML, REML
from brjax.models import LMM, Meta
from brjax.models.gaussian.meta import MedianPenalised

# Bias, percentage of underestimation and mean squared error: the intercept's, then the residual's.
TABLE_2_3 = {
    "age": {
        "ml": [[-0.166, 58.3, 1.645], [-0.019, 54.0, 0.100]],
        "mean": [[0.006, 53.0, 1.743], [0.006, 51.2, 0.102]],
    },
    "age + female": {
        "ml": [[-0.250, 63.7, 0.897], [-0.019, 54.0, 0.100]],
        "mean": [[0.004, 53.3, 0.972], [0.006, 51.2, 0.102]],
    },
    "age * female": {
        "ml": [[-0.244, 63.6, 0.892], [-0.041, 57.2, 0.087]],
        "mean": [[0.004, 53.4, 0.971], [0.006, 51.4, 0.090]],
    },
}
# The same for the Cholesky factor's entries, by cluster size and residual standard deviation. The
# thesis's other four cells differ from these in the last digit only.
TABLES_2_7_AND_6_7 = {
    (6, 0.0705): {
        "ml": [[-0.16, 65.8, 0.20], [0.01, 48.7, 0.03], [-0.07, 72.5, 0.02]],
        "reml": [[-0.06, 56.9, 0.20], [0.00, 49.4, 0.03], [-0.04, 64.9, 0.02]],
        "mean": [[-0.01, 52.0, 0.21], [0.00, 49.7, 0.03], [0.00, 50.2, 0.02]],
        "median": [[0.01, 50.3, 0.22], [0.00, 49.7, 0.03], [0.01, 48.5, 0.02]],
    },
    (26, 0.141): {
        "ml": [[-0.15, 64.8, 0.20], [0.00, 49.5, 0.03], [-0.07, 73.5, 0.02]],
        "reml": [[-0.05, 56.1, 0.21], [0.00, 50.3, 0.03], [-0.04, 65.2, 0.02]],
        "mean": [[0.00, 51.6, 0.21], [0.00, 50.6, 0.03], [0.00, 51.2, 0.02]],
        "median": [[0.02, 50.2, 0.22], [0.00, 50.6, 0.03], [0.01, 49.3, 0.02]],
    },
}


def compare(labels, errors, published):
    """`errors` has NaN for the fits that failed."""
    kept = errors[~np.isnan(errors)]
    measures = {"bias": kept, "under, %": 100 * (kept < 0), "mse": kept**2}
    row = dict(labels)
    for (name, values), value in zip(measures.items(), published, strict=True):
        row |= {name: value, f"our {name}": common.mean_with_error(values)}
    return {**row, "failed": len(errors) - len(kept)}


def table_2_3(count):
    rows = []
    for terms, published in TABLE_2_3.items():
        fit = brjax.lmm(f"distance ~ {terms} + (1 | subject)", brjax.datasets.load("dental"))
        estimates = fit.study(methods=list(published), replicates=count).estimates
        rows += [
            compare(
                {"terms": terms, "method": method, "parameter": name},
                estimates[method][name].to_numpy() - truth,
                values,
            )
            for method in published
            for (name, truth), values in zip(fit.auxiliary.items(), published[method], strict=True)
        ]
    common.show(f"Table 2.3; {count:,} data sets", rows)


def cholesky(a, b, c):
    return a**0.5, b / a**0.5, np.sqrt(np.maximum(c - b**2 / a, 0))


def tables_2_7_and_6_7(count):
    rows, covariance = [], np.array([3.67, -0.126, 0.279])
    for (size, deviation), published in TABLES_2_7_AND_6_7.items():
        x = np.column_stack([np.ones(10 * size), np.tile(5 * np.arange(size), 10)])
        model = LMM([(np.repeat(np.arange(10), size), x)], "cholesky")
        truth = {"beta": [-2.78, -0.186], "random": [covariance], "residual": deviation**2}
        study = brjax.study(model, truth, x, methods=list(published), replicates=count, seed=0)
        for method, values in published.items():
            found = cholesky(*study.estimates[method].to_numpy()[:, 2:5].T)
            labels = {"size": size, "sd": deviation, "method": method}
            rows += [
                compare({**labels, "entry": k + 1}, found[k] - cholesky(*covariance)[k], values[k])
                for k in range(3)
            ]
    common.show(f"Tables 2.7 and 6.7; {count:,} data sets", rows)


@partial(jax.jit, static_argnums=0)
def covers(method, ys, x, truth):
    """Whether the 95% likelihood-ratio interval of each parameter covers it; NaN on failure."""
    holds = np.array([[False, False], [True, False], [False, True]])

    def fits(y):
        return jax.vmap(
            lambda fixed: solve_restricted(
                False, Meta(), method, len(y), y, x, None, fixed, truth, np.nan * truth
            )
        )(holds)

    found = jax.lax.map(fits, ys, batch_size=50)
    ratios = 2 * (found.objective[:, :1] - found.objective[:, 1:])
    return jnp.where(jnp.all(found.status == 0, 1)[:, None], ratios < 3.841459, np.nan)


def section_6_11(count, sizes):
    rng, rows, taus = np.random.default_rng(0), [], np.array([0.01, 0.05, 0.1])
    pool = 0.25 * rng.chisquare(1, 2000)
    pool = pool[(pool > 0.009) & (pool < 0.6)]
    methods = {"ml": ML(), "mean": REML(), "median": MedianPenalised()}
    for size in sizes:
        x = {"design": np.ones((size, 1)), "variances": pool[:size]}
        noise = rng.normal(size=(count, size))
        for tau2 in taus:
            ys = 0.5 + np.sqrt(pool[:size] + tau2) * noise
            for name, method in methods.items():
                errors = brjax.fit_many(Meta(), ys, x, method=name).params["tau2"] - tau2
                covered = covers(method, ys, x, np.array([0.5, tau2]))
                kept = covered[~np.isnan(covered[:, 0])]
                measures = {
                    "bias of tau2": errors,
                    "under": errors < 0,
                    "coverage of beta": kept[:, 0],
                    "coverage of tau2": kept[:, 1],
                }
                shown = {key: common.mean_with_error(value) for key, value in measures.items()}
                labels = {"studies": size, "tau2": tau2, "method": name}
                rows.append({**labels, **shown, "failed": count - len(kept)})
    common.show(f"Section 6.11; {count:,} data sets", rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    count = 1000 if quick else 10_000
    table_2_3(count)
    tables_2_7_and_6_7(count)
    section_6_11(count, (5,) if quick else (5, 20, 100))
