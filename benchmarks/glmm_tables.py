"""The GLMM tables of Kyriakou (2018), Claassen (2014) and Guerrier and others (2020), beside ours.

Kyriakou draws 10,000 data sets and the others 1,000; each title says how many are drawn here.
"""

import common  # isort: skip

import warnings

import numpy as np

import brjax
from brjax.methods import IBLA, Bootstrap, IterativeBootstrap
from brjax.models import GLMM

# For each variance: the bias and mean squared error of its estimate, and the coverage of beta.
TABLE_5_2 = {
    0.5: {
        "ml": (-0.038, 0.114, 0.940),
        "mean": (-0.003, 0.121, 0.945),
        "ibla": (-0.010, 0.127, 0.942),
    },
    1.0: {
        "ml": (-0.048, 0.338, 0.941),
        "mean": (-0.001, 0.346, 0.945),
        "ibla": (0.015, 0.355, 0.947),
    },
    2.0: {
        "ml": (-0.063, 1.108, 0.940),
        "mean": (-0.006, 1.113, 0.944),
        "ibla": (0.021, 1.185, 0.948),
    },
}
# The estimates of the intercept and of sigma, and then each one's bias and mean squared error.
TABLES_5_4_AND_5_5 = {
    "ml": (-1.197, 1.390, -0.012, 0.328, -0.123, 0.229),
    "pql": (-1.147, 1.426, 0.039, 0.286, -0.091, 0.193),
    "cpql": (-1.148, 1.442, 0.037, 0.287, -0.076, 0.195),
    "bootstrap": (-1.205, 1.530, -0.013, 0.315, 0.017, 0.220),
    "ibla": (-1.218, 1.524, -0.010, 0.307, -0.006, 0.212),
}
TABLES_5_6_AND_5_7 = {
    "ml": (5.096, 3.437, 3.707, 80.372, 1.338, 27.331),
    "pql": (3.847, 2.716, 1.830, 71.565, -0.738, 1.100),
    "cpql": (3.938, 2.910, 1.415, 47.683, -0.543, 0.935),
    "bootstrap": (4.508, 3.137, 0.756, 27.011, 0.417, 8.973),
    "ibla": (4.912, 2.952, 0.711, 27.275, 0.284, 9.568),
}
# Each subject's trials, and the mean estimates of the variance by ML and adjusted.
CLAASSEN = {
    "4.2.1.1, 10 x 2": ([2] * 10, 2.679, 0.992),
    "4.2.1.1, 10 x 10": ([10] * 10, 0.998, 0.990),
    "4.2.1.1, 10 x 100": ([100] * 10, 0.925, 1.004),
    "4.2.1.1, 50 x 10": ([10] * 50, 0.992, 0.994),
    "4.3.2, 2 of 10 miss 20%": ([10] * 8 + [8] * 2, 1.115, 1.088),
    "4.3.2, 5 of 10 miss 50%": ([10] * 5 + [5] * 5, 1.346, 1.242),
}


def intercepts(trials, truth, methods, count, design=None, **options):
    design = np.ones((len(trials), 1)) if design is None else design
    model = GLMM("binomial", [(np.arange(len(trials)), None)], **options)
    x = {"design": design, "trials": np.array(trials, float)}
    truth = {"beta": np.array(truth[:-1]), "random": [np.array(truth[-1:])]}
    names = [*"ab"[: design.shape[1]], "variance"]
    return brjax.study(model, truth, x, methods=methods, replicates=count, seed=0, names=names)


def table_5_2(count):
    rows = []
    for variance, published in TABLE_5_2.items():
        for label, (bias, mse, coverage) in published.items():
            methods = {label: IBLA(50) if label == "ibla" else label}
            options = {"approximation": "quadrature", "nodes": 20} if label == "mean" else {}
            own = count // 10 if label == "ibla" else count
            study = intercepts([10] * 20, (0.5, variance), methods, own, **options)
            row = common.beside(study, label, "variance", variance, {"bias": bias, "mse": mse})
            covered = common.beside(study, label, "a", 0.5, {"coverage": coverage})
            rows.append({"truth": variance, **covered, **row})
    common.show(f"Kyriakou's table 5.2; {count:,} data sets, a tenth for ibla", rows)


def real_data(title, name, formula, published, replicates, count, **options):
    data, rows, measures = brjax.datasets.load(name), [], []
    options |= {"family": "binomial", "parameterisation": "cholesky"}
    truth = brjax.glmm(formula, data, **options)
    variance = truth.auxiliary.index[0]
    for label, values in published.items():
        simulated = {"bootstrap": Bootstrap, "ibla": IBLA}.get(label)
        method = simulated(replicates) if simulated else label
        fit = brjax.glmm(formula, data, method=method, **options)
        sigma, noise = fit.auxiliary.iloc[0] ** 0.5, fit.estimate.mc_se
        errors = (
            (0, 0) if noise is None else (noise["beta"][0], noise["random"][0][0] / (2 * sigma))
        )
        ours = map(common.with_error, (fit.params.iloc[0], sigma), errors)
        rows.append({"method": label, "intercept": values[0], "our intercept": next(ours)})
        rows[-1] |= {"sigma": values[1], "our sigma": next(ours)}
        study = truth.study(methods={label: method}, replicates=count // 40 if simulated else count)
        pairs = ({"bias": values[k], "mse": values[k + 1]} for k in (2, 4))
        measures += [
            common.beside(study, label, "Intercept", truth.params.iloc[0], next(pairs)),
            common.beside(
                study, label, variance, truth.auxiliary.iloc[0] ** 0.5, next(pairs), np.sqrt
            )
            | {"parameter": "sigma"},
        ]
    common.show(f"Kyriakou's {title}: estimates", rows)
    common.show(
        f"Kyriakou's {title}: {count:,} data sets, a fortieth where they simulate", measures
    )


def claassen(count, quick):
    rows, options = [], {"approximation": "quadrature", "nodes": 17}
    for name, (trials, *means) in list(CLAASSEN.items())[2:3] if quick else CLAASSEN.items():
        study = intercepts(trials, (-1.0, 1.0), ["ml", "mean"], count, **options)
        rows += [
            common.beside(study, label, "variance", 1, {"mean": mean}, table=name)
            | {"boundary": study.table().boundary[label].iloc[0]}
            for label, mean in zip(("ml", "mean"), means, strict=True)
        ]
    common.show(f"Claassen; {count:,} data sets. Her means leave out most zero variances", rows)
    design = np.column_stack([np.ones(10), np.arange(10) % 2])
    study = intercepts([100] * 10, (-1.0, 0.0, 1.0), ["ml", "mean"], count, design, **options)
    rows = []
    for label, published in {"ml": 0.077, "mean": 0.058}.items():
        t = abs(study.estimates[label].b / study.standard_errors[label].b).dropna()
        ours = {
            f"ours, {name}": common.mean_with_error(t > q)
            for name, q in (("t(8)", 2.306), ("normal", 1.96))
        }
        rows.append({"method": label, "type I error": published, **ours, "failed": count - len(t)})
    common.show("Claassen's two treatments", rows)


def obree(count, replicates):
    """The paper's N(0, 4/sqrt(n)) gives the sd here. As a variance it nearly separates the data."""
    rng, rows = np.random.default_rng(0), []
    x = np.column_stack([np.ones(250), 4 / 250**0.5 * rng.normal(size=(250, 30))])
    truth = {"beta": np.array([0, 5.0, 5, -7, -7] + [0] * 26), "random": [np.array([1.5])]}
    # Only estimates are compared, so the rounds behind exact standard errors are spared.
    methods = {"pirls": "pirls", "OBREE": IterativeBootstrap(replicates, "pirls", consistent=True)}
    for clusters in (5, 50):
        model = GLMM("binomial", [(np.arange(250) % clusters, None)])
        study = brjax.study(model, truth, x, methods=methods, replicates=count, seed=0)
        for label in methods:
            found = study.estimates[label].dropna().to_numpy()
            errors = {
                "5": found[:, 1:3].mean(1) - 5,
                "-7": found[:, 3:5].mean(1) + 7,
                "variance": found[:, -1] - 1.5,
            }
            row = {
                f"bias at {name}": common.mean_with_error(error) for name, error in errors.items()
            }
            rows.append(
                {"clusters": clusters, "method": label, **row, "failed": count - len(found)}
            )
    common.show(f"OBREE (the paper: no visible bias); H = {replicates}, {count} data sets", rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the tables count the failures
    count = 400 if quick else 4000
    table_5_2(count)
    formula = "favourable ~ drug + (1 | clinic)"
    real_data(
        "tables 5.4 and 5.5",
        "multicenter_trial",
        formula,
        TABLES_5_4_AND_5_5,
        128,
        count,
        trials="total",
    )
    formula = "predation ~ C(treatment, contr.treatment('none')) + (1 | block)"
    real_data("tables 5.6 and 5.7", "culcita", formula, TABLES_5_6_AND_5_7, 100, count // 2)
    claassen(count // 2, quick)
    obree(*((12, 30) if quick else (16, 100)))
