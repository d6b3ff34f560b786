"""Tables 3.3 to 3.6 of Kyriakou (2018): published values beside ours, with Monte Carlo errors.

The thesis draws 10,000 data sets. It does not print the covariates of tables 3.3 and 3.4, so those
are drawn here, and figures that depend on the design can differ by more than Monte Carlo error.
"""

import common  # isort: skip

import warnings

import numpy as np

import brjax
from brjax.methods import IBLA, Bootstrap
from brjax.models import GLM

# Each row holds, for each parameter in turn: bias, mean squared error, 95% coverage.
TABLE_3_3 = """
ML        -0.025 0.028 0.880   0.008 0.086 0.864  -0.051 0.012 0.721
mean      -0.001 0.027 0.912  -0.008 0.086 0.903  -0.003 0.014 0.826
BOOT:50    0.024 0.028 0.897  -0.002 0.086 0.890  -0.031 0.012 0.808
BOOT:100   0.018 0.028 0.896   0.012 0.086 0.886  -0.033 0.012 0.786
BOOT:500   0.002 0.028 0.908  -0.007 0.086 0.897  -0.010 0.013 0.817
IBLA:50    0.039 0.029 0.907  -0.009 0.086 0.900  -0.013 0.013 0.822
IBLA:100   0.030 0.029 0.905   0.005 0.086 0.896  -0.017 0.013 0.829
IBLA:500   0.009 0.028 0.912  -0.009 0.086 0.905   0.001 0.015 0.837
"""
TABLE_3_4 = {
    60: """
ML         0.064 0.152 0.962   0.144 0.336 0.960
mean       0.002 0.124 0.963   0.011 0.245 0.954
BOOT:60   -0.028 0.113 0.962   0.025 0.224 0.960
BOOT:120  -0.060 0.088 0.971  -0.083 0.185 0.953
BOOT:180  -0.055 0.090 0.970  -0.116 0.189 0.944
BOOT:240  -0.054 0.094 0.967  -0.093 0.192 0.948
IBLA:60   -0.017 0.118 0.964   0.040 0.241 0.961
IBLA:120  -0.050 0.095 0.971  -0.057 0.197 0.956
IBLA:180  -0.051 0.093 0.969  -0.092 0.197 0.948
IBLA:240  -0.051 0.095 0.969  -0.072 0.198 0.953
""",
    120: """
ML         0.035 0.067 0.958   0.064 0.134 0.955
mean       0.006 0.061 0.957   0.002 0.117 0.952
BOOT:120  -0.034 0.056 0.953  -0.060 0.109 0.943
BOOT:240  -0.032 0.056 0.955  -0.048 0.110 0.947
BOOT:360  -0.022 0.056 0.958  -0.038 0.107 0.950
BOOT:480  -0.021 0.057 0.957  -0.036 0.110 0.949
IBLA:120  -0.030 0.056 0.954  -0.050 0.109 0.947
IBLA:240  -0.026 0.056 0.958  -0.039 0.109 0.949
IBLA:360  -0.017 0.056 0.959  -0.029 0.107 0.953
IBLA:480  -0.017 0.057 0.958  -0.028 0.109 0.951
""",
    240: """
ML         0.019 0.032 0.958   0.027 0.058 0.954
mean       0.004 0.030 0.958  -0.003 0.055 0.951
BOOT:240  -0.017 0.029 0.956  -0.030 0.054 0.945
BOOT:480  -0.003 0.029 0.959  -0.017 0.053 0.948
BOOT:720   0.001 0.030 0.959  -0.014 0.054 0.949
BOOT:960   0.001 0.030 0.958  -0.011 0.054 0.949
IBLA:240  -0.014 0.029 0.958  -0.025 0.053 0.946
IBLA:480  -0.001 0.030 0.960  -0.012 0.053 0.950
IBLA:720   0.003 0.030 0.959  -0.009 0.054 0.951
IBLA:960   0.002 0.030 0.959  -0.007 0.054 0.951
""",
}
TABLE_3_6 = """
ML         0.287 2.595 0.956   1.007 1.425 0.972  -0.002 0.002 0.948  -0.251 1.018 0.961
mean      -0.010 1.900 0.961  -0.013 0.754 0.971  -0.001 0.001 0.960   0.011 0.659 0.950
BOOT:79   -0.381 2.945 0.952  -1.595 2.555 0.626   0.001 0.001 0.954   0.329 2.076 0.923
BOOT:158  -0.496 3.955 0.927  -2.188 2.852 0.487   0.001 0.001 0.963   0.474 2.522 0.876
BOOT:237  -0.522 5.125 0.930  -2.342 2.907 0.440   0.002 0.001 0.966   0.520 3.593 0.884
IBLA:79   -0.229 1.710 0.961  -0.359 0.548 0.954   0.001 0.001 0.966   0.172 0.566 0.945
IBLA:158  -0.213 1.567 0.963  -0.499 0.591 0.958   0.001 0.001 0.971   0.183 0.513 0.943
IBLA:237  -0.127 1.454 0.969  -0.536 0.536 0.957  -0.001 0.001 0.973   0.161 0.460 0.952
"""
# Each row holds, for each parameter in turn: estimate, standard error.
TABLE_3_5 = """
ML        4.305 1.637    inf   inf  -0.042 0.044  -2.903 0.846
mean      3.775 1.489  2.929 1.551  -0.035 0.040  -2.604 0.776
BOOT:79   3.839 1.534    inf   inf  -0.035 0.042  -2.632 0.787
IBLA:79   3.489 1.372  1.220 0.914  -0.028 0.034  -2.465 0.736
IBLA:158  3.402 1.349  1.072 0.882  -0.025 0.033  -2.442 0.729
IBLA:237  3.366 1.343  1.112 0.883  -0.027 0.033  -2.400 0.721
IBLA:316  3.472 1.357  1.093 0.883  -0.030 0.033  -2.445 0.729
"""


def read(table, width, quick):
    """Each row's method and values. Quick mode keeps the first row of each kind."""
    rows, kinds = {}, set()
    for label, *values in map(str.split, table.strip().splitlines()):
        kind, _, replicates = label.partition(":")
        if not (quick and kind in kinds):
            simulated = {"BOOT": Bootstrap, "IBLA": IBLA}.get(kind)
            method = simulated(int(replicates)) if simulated else kind.lower()
            rows[label] = method, np.array(values, float).reshape(-1, width)
        kinds.add(kind)
    return rows


def simulate(title, table, model, truth, x, data_sets, quick):
    published = read(table, 3, quick)
    methods = {label: method for label, (method, _) in published.items()}
    ours = brjax.study(model, truth, x, methods=methods, replicates=data_sets, seed=0).table()
    rows = [
        {
            "method": label,
            "parameter": own.Index,
            "bias": bias,
            "our bias": common.with_error(own.bias, own.bias_mcse),
            "mse": mse,
            "our mse": common.with_error(own.rmse**2, 2 * own.rmse * own.rmse_mcse),
            "coverage": coverage,
            "our coverage": common.with_error(own.coverage, own.coverage_mcse),
            "failed": own.failed,
        }
        for label, (_, values) in published.items()
        for own, (bias, mse, coverage) in zip(ours.loc[label].itertuples(), values, strict=True)
    ]
    common.show(f"{title}; {data_sets:,} data sets", rows)


def table_3_5(data, quick):
    rows = []
    for label, (method, values) in read(TABLE_3_5, 2, quick).items():
        try:
            result = brjax.glm("HG ~ NV + PI + EH", data, family="binomial", method=method)
        except brjax.FitError:
            rows.append({"method": label, "parameter": "all", "ours": "none: ML is infinite"})
            continue
        noise = np.zeros(4) if result.estimate.mc_se is None else result.estimate.mc_se["beta"]
        for name, (estimate, se), error in zip(result.params.index, values, noise, strict=True):
            ours = common.with_error(result.params[name], error)
            row = {"method": label, "parameter": name, "estimate": estimate, "ours": ours}
            rows.append({**row, "se": se, "our se": result.bse[name]})
    common.show("Table 3.5, endometrial data", rows)


def main():
    quick, rng = common.is_quick(__doc__), np.random.default_rng(0)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)  # the tables count the failures
    x = np.column_stack([np.ones(10), rng.uniform(-1, 1, 10)])
    truth = {"beta": np.array([0.5, 1.2]), "dispersion": 0.25}
    simulate(
        "Table 3.3, gamma", TABLE_3_3, GLM("gamma", "log"), truth, x, 300 if quick else 2000, quick
    )
    for n, table in list(TABLE_3_4.items())[: 1 if quick else None]:
        x, count = np.column_stack([np.ones(n), rng.normal(size=n)]), 300 if quick else 60_000 // n
        simulate(f"Table 3.4, n = {n}", table, GLM("binomial"), np.array([1, 1.5]), x, count, quick)
    data = brjax.datasets.load("endometrial")
    table_3_5(data, quick)
    x, truth = np.column_stack([np.ones(79), data[["NV", "PI", "EH"]]]), np.array([1.5, 2, 0, -2])
    simulate("Table 3.6", TABLE_3_6, GLM("binomial"), truth, x, 200 if quick else 1000, quick)


if __name__ == "__main__":
    main()
