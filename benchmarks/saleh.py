"""The selection and survival tables of Saleh (2020), beside ours, with mean reduction added.

The thesis draws 3,000 and 5,000 data sets, on covariates that it does not print. Its selection
tables leave out a data set if any method failed on it, and count a missing interval as covering.
Its eRBM results for survival do not follow from its own formula.
"""

import common  # isort: skip

import warnings

import numpy as np
from scipy import optimize, stats

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import AFT, Selection

NAN = np.nan
# At n = 150: the bias of the selection slope, sigma and rho; the coverage of that slope and of
# the outcome's intercept.
TABLES_3_1_AND_3_3 = {
    "ml": (0.0562, 0.0859, -0.0768, 0.941, 0.834),
    "two_step": (0.0416, 1.1735, -0.0345, 0.952, 0.991),
    "ib": (0.0339, 0.0682, -0.0540, 0.949, 0.697),
    "irbm": (0.0228, 0.0846, -0.0749, 0.954, 0.833),
    "erbm": (0.0445, 0.1209, -0.0780, 0.952, 0.927),
    "mean": (NAN,) * 5,
}
MROZ = [
    "selection:Intercept",
    "selection:kids",
    "outcome:Intercept",
    "outcome:educ",
    "sigma",
    "rho",
]
TABLES_3_5_AND_3_6 = {
    "ml": (-4.120, -0.451, -1.963, 0.457, 3.108, -0.132),
    "two_step": (-4.157, -0.449, -0.971, 0.417, 3.200, -0.343),
    "ib": (-4.153, -0.466, -1.837, 0.452, 3.004, -0.171),
    "mean": (NAN,) * 6,
}
# At n = 50, for each share censored: the bias and coverage of the intercept, and then of the scale.
TABLES_4_1_TO_4_6 = {
    0.24: {
        "ml": (-0.0123, 0.9268, -0.0284, 0.8924),
        "ib": (-0.0008, 0.9406, 0.0001, 0.9454),
        "irbm": (-0.0048, 0.9374, -0.0090, 0.9288),
        "erbm": (-0.0038, 0.9508, 0.0489, 0.9356),
        "mean": (NAN,) * 4,
    },
    0.45: {
        "ml": (-0.0099, 0.9246, -0.0323, 0.8822),
        "ib": (0.0010, 0.9444, -0.0008, 0.9462),
        "irbm": (-0.0044, 0.9352, -0.0116, 0.9216),
        "erbm": (0.0091, 0.9562, 0.0854, 0.9562),
        "mean": (NAN,) * 4,
    },
}
# The intercept, the coefficient of ps, and the scale.
TABLES_4_9_AND_4_10 = {
    "ps + diagage + age + prior + C(celltype, contr.treatment('large')) + I(trt + 1)": {
        "ml": (3.0929, 0.0301, 0.9281),
        "ib": (3.1227, 0.0296, 0.9648),
        "irbm": (3.0976, 0.0297, 0.9632),
        "erbm": (3.0137, 0.0306, 0.8976),
        "mean": (NAN,) * 3,
    },
    "ps": {
        "ml": (2.6447, 0.0350, 1.0225),
        "ib": (2.1277, 0.0391, 1.1667),
        "irbm": (2.6536, 0.0349, 1.0343),
        "erbm": (2.6428, 0.0351, 1.0678),
        "mean": (NAN,) * 3,
    },
}


def run(model, truth, x, label, count):
    """The slow methods get a tenth of the data sets."""
    method = IterativeBootstrap(100) if label == "ib" else label
    count //= 10 if label in ("ib", "mean") else 1
    return brjax.study(model, truth, x, methods={label: method}, replicates=count, seed=0)


def selection(count):
    rng, rows = np.random.default_rng(0), []
    x = {
        key: np.column_stack([np.ones(150), rng.uniform(size=150)])
        for key in ("selection", "outcome")
    }
    truth = {
        "beta": [np.array([0.01, 0.7]), np.array([0.03, 0.9])],
        "rho": np.array([0.2]),
        "sigma": np.ones(1),
    }
    for label, (slope, sigma, rho, covered, intercept) in TABLES_3_1_AND_3_3.items():
        study = run(Selection(), truth, x, label, count)
        rows += [
            common.beside(study, label, "beta.0[1]", 0.7, {"bias": slope, "coverage": covered}),
            common.beside(study, label, "beta.1[0]", 0.03, {"coverage": intercept}),
            common.beside(study, label, "sigma[0]", 1, {"bias": sigma}),
            common.beside(study, label, "rho[0]", 0.2, {"bias": rho}),
        ]
    common.show(f"Tables 3.1 and 3.3, n = 150; {count:,} data sets, a tenth for ib and mean", rows)


def survival(count):
    rng, rows = np.random.default_rng(0), []
    x = np.column_stack([np.ones(50), rng.normal(size=50), np.arange(50) % 2])
    truth = {"beta": np.array([0.3, 0.5, 0.2]), "scale": 0.667}
    grid = (np.arange(2048) + 0.5) / 2048
    times = np.outer(np.exp(x @ truth["beta"]), stats.weibull_min(1.5).ppf(grid))
    for share, published in TABLES_4_1_TO_4_6.items():
        mean = optimize.brentq(
            lambda m, share=share: 1 - np.exp(-times / m).mean() - share, 0.1, 99
        )
        model = AFT(censoring=(stats.expon(scale=mean).ppf(grid), np.full(2048, 1 / 2048)))
        for label, values in published.items():
            study = run(model, truth, x, label, count)
            rows += [
                common.beside(
                    study,
                    label,
                    name,
                    value,
                    {"bias": values[k], "coverage": values[k + 1]},
                    censored=share,
                )
                for name, value, k in (("beta[0]", 0.3, 0), ("scale", 0.667, 2))
            ]
    common.show(
        f"Tables 4.1, 4.2, 4.5 and 4.6, n = 50; {count:,} data sets, a tenth for ib and mean", rows
    )


def estimates(title, fit, published, names):
    rows = []
    for label, values in published.items():
        result = fit(label)
        noise = 0 * abs(result._all_params)
        if result.estimate.mc_se is not None:
            noise[:] = result._flatten(result.estimate.mc_se)
        rows += [
            {
                "method": label,
                "parameter": n,
                "published": v,
                "ours": result._all_params[n],
                "MC error": noise[n],
            }
            for n, v in zip(names, values, strict=True)
        ]
    common.show(title, rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the tables count the failures
    mroz, veteran = map(brjax.datasets.load, ("mroz", "veteran_lung"))
    wage = "wage ~ exper + I(exper**2) + educ + city"
    work = "lfp ~ age + I(age**2) + faminc + kids + educ"
    estimates(
        "Tables 3.5 and 3.6",
        lambda m: brjax.heckit(wage, mroz, selection=work, method=m),
        TABLES_3_5_AND_3_6,
        MROZ,
    )
    for number, (terms, published) in enumerate(TABLES_4_9_AND_4_10.items(), 9):
        estimates(
            f"Table 4.{number}",
            lambda m, terms=terms: brjax.aft(f"time ~ {terms}", veteran, event="status", method=m),
            published,
            ["Intercept", "ps", "scale"],
        )
    survival(300 if quick else 3000)
    selection(200 if quick else 600)
