"""Table 6.1 and six simulation cells of Nelson (2002), beside ours and exact maximum likelihood.

The thesis draws 200 data sets a cell. Its own "maximum likelihood" came from a faulty sampler, and
its corrected variance in table 6.1 appears to be the innovations'.
"""

import common  # isort: skip

import warnings

import numpy as np
from latent import POLIO, polio, series_design

import brjax
from brjax.methods import IterativeBootstrap
from brjax.models import AR1

# The intercept, the trend, rho and the variance.
TABLE_6_1 = {
    "pql": (0.33, -3.46, 0.70, 0.51),
    "mcem": (0.24, -3.79, 0.67, 0.62),
    "ib": (0.24, -4.77, 0.55, 0.49),
    "ml": (np.nan,) * 4,
}
# For rho, the variance and n: the mean estimates of rho, the variance and the intercept.
CELLS = {
    (0.0, 1.0, 250): {"pql": (-0.009, 0.831, 1.141), "ib": (-0.003, 0.995, 1.012)},
    (0.25, 0.533, 100): {"pql": (0.220, 0.473, 1.085), "ib": (0.239, 0.549, 0.991)},
    (0.25, 1.067, 250): {"pql": (0.245, 0.890, 1.137), "ib": (0.246, 1.053, 1.016)},
    (0.5, 0.667, 250): {"pql": (0.498, 0.583, 1.094), "ib": (0.499, 0.662, 1.003)},
    (0.75, 1.143, 250): {"pql": (0.741, 1.015, 1.103), "ib": (0.750, 1.222, 1.000)},
    (0.5, 3.333, 250): {"pql": (0.484, 2.660, 1.227), "ib": (0.518, 3.432, 1.115)},
}


def table_6_1():
    rows = []
    for label, published in TABLE_6_1.items():
        method = IterativeBootstrap(4000, "moments") if label == "ib" else label
        approximation = "quadrature" if label == "ml" else "laplace"
        fit = brjax.glmm(
            f"{POLIO} + ar1(t)",
            polio(),
            family="poisson",
            method=method,
            approximation=approximation,
        )
        noise = np.zeros(8) if fit.estimate.mc_se is None else fit._flatten(fit.estimate.mc_se)
        rows.append({"method": label})
        for index, value in zip((0, 1, 6, 7), published, strict=True):
            name, ours = fit._all_params.index[index], fit._all_params.iloc[index]
            rows[-1] |= {name: value, f"our {name}": common.with_error(ours, noise[index])}
    common.show("Table 6.1", rows)


def cells(chosen, count, exact_count):
    rows = []
    for (rho, variance, n), published in chosen:
        truth, x = {"beta": np.eye(6)[0], "rho": rho, "var": variance}, series_design(n)
        # Only estimates are compared, so the rounds behind exact standard errors are spared.
        methods = {"pql": "pql", "ib": IterativeBootstrap(200, "moments", consistent=True)}
        study = brjax.study(
            AR1("poisson", np.arange(n)), truth, x, methods=methods, replicates=count, seed=0
        )
        # Large counts need a finer grid; a fit whose grid is too coarse is counted as failed.
        grid = AR1("poisson", np.arange(n), approximation="quadrature", nodes=160)
        exact = brjax.study(grid, truth, x, methods=["ml"], replicates=exact_count, seed=0)
        for label, values in {**published, "ml": (np.nan,) * 3}.items():
            row = {"rho": rho, "variance": variance, "n": n, "method": label}
            for name, value in zip(("rho", "var", "beta[0]"), values, strict=True):
                found = common.beside(
                    exact if label == "ml" else study, label, name, 0, {"mean": value}
                )
                row |= {f"mean {name}": value, f"our {name}": found["our mean"]}
            rows.append({**row, "failed": found["failed"]})
    common.show(f"Simulations; {count} data sets, {exact_count} for exact ML", rows)


if __name__ == "__main__":
    quick = common.is_quick(__doc__)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the tables count the failures
    table_6_1()
    cells(*((list(CELLS.items())[1:2], 20, 6) if quick else (CELLS.items(), 100, 12)))
