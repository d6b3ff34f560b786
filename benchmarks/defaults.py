"""What the defaults give: the coverage of intervals, and the error of a GLMM's approximation.

Writes its tables.
"""

import common  # isort: skip

import time
import warnings

import jax
import numpy as np
from run import machine
from scipy.special import expit

import brjax


def studies(count, heterogeneity):
    def fit(rng):
        variances = rng.uniform(0.02, 0.2, count)
        data = {"y": rng.normal(0, np.sqrt(variances + heterogeneity)), "v": variances}
        return brjax.meta("y ~ 1", data, variances="v")

    return f"`meta`, {count} studies, τ² = {heterogeneity}", fit, "Intercept"


def groups(sizes, deviation):
    codes = np.repeat(np.arange(len(sizes)), sizes)

    def fit(rng):
        y = deviation * rng.normal(size=len(sizes))[codes] + rng.normal(size=len(codes))
        return brjax.lmm("y ~ x + (1 | g)", {"y": y, "x": codes % 2, "g": codes})

    size = sizes[0] if min(sizes) == max(sizes) else f"{min(sizes)} to {max(sizes)}"
    return f"`lmm`, {len(sizes)} groups of {size}, σ = {deviation}", fit, "x"


def line(family, draw, **options):
    x = np.linspace(-1, 1, 12)

    def fit(rng):
        return brjax.glm("y ~ x", {"x": x, "y": draw(rng, 12)}, family=family, **options)

    return f"`glm`, {family}, 12 rows", fit, "x"


def coverage(label, fit, name, count):
    """The true value of the coefficient is zero."""
    rng, covered, failed = np.random.default_rng(0), [], 0
    for _ in range(count):
        try:
            result = fit(rng)
        except brjax.FitError:
            failed += 1
            continue
        ends = np.array([result.conf_int(kind=kind).loc[name] for kind in (None, "wald")])
        covered.append((ends[:, 0] < 0) & (ends[:, 1] > 0))
    default, wald = map(common.mean_with_error, np.transpose(covered))
    return {"Data": label, "Default": default, "`wald`": wald, "Failed": failed}


def binary_pairs():
    rng, codes = np.random.default_rng(0), np.arange(200) // 2
    x = rng.normal(size=200)
    y = rng.random(200) < expit(x - 1 + 2 * rng.normal(size=100)[codes])
    return {"y": y, "x": x, "g": codes}


def approximations(label, formula, data, family, **exact):
    """`exact` are the options of an integral that is accurate to many places."""
    truth = brjax.glmm(formula, data, family=family, approximation="quadrature", **exact).estimate
    values, errors = (np.hstack(jax.tree.leaves(tree)) for tree in (truth.params, truth.se))
    for name, approximation in {"default": None, "`laplace`": "laplace"}.items():
        seconds = []
        for _ in range(4):
            began = time.perf_counter()
            result = brjax.glmm(formula, data, family=family, approximation=approximation)
            seconds.append(time.perf_counter() - began)
        error = abs(np.hstack(jax.tree.leaves(result.estimate.params)) - values) / errors
        yield {
            "Data": label * (approximation is None),
            "Approximation": name,
            "Error": f"{error.max():.3f}",
            "First, s": f"{seconds[0]:.1f}",
            "Warm, ms": f"{1000 * min(seconds[1:]):.0f}",
        }


if __name__ == "__main__":
    count = 50 if (quick := common.is_quick(__doc__)) else 4000
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    polio, pairs = brjax.datasets.load("polio"), binary_pairs()
    slopes = "cases ~ I(month / 12) + (I(month / 12) | year)"
    integrals = [
        *approximations("100 binary pairs", "y ~ x + (1 | g)", pairs, "binomial", nodes=100),
        *approximations("`polio`, a slope for each year", slopes, polio, "poisson", nodes=25),
        *approximations("`polio`, `ar1`", "cases ~ I(t / 1000) + ar1(t)", polio, "poisson"),
    ]
    print(errors := common.markdown(integrals), flush=True)
    settings = [studies(k, heterogeneity) for k in (3, 5, 10) for heterogeneity in (0.05, 0.3)]
    settings += [groups(sizes, sd) for sizes in ([5] * 6, [2, 3, 4, 6, 8, 12]) for sd in (0.4, 1)]
    settings += [
        line("gaussian", lambda rng, rows: rng.normal(size=rows)),
        line("gamma", lambda rng, rows: rng.gamma(4, size=rows), link="log"),
        line("quasipoisson", lambda rng, rows: rng.negative_binomial(3, 1 / 4, rows)),
    ]
    print(levels := common.markdown([coverage(*setting, count) for setting in settings]))
    if not quick:
        common.publish(
            "validity.md", "default levels", f"{levels}\n\nEach from {count:,} data sets."
        )
        measured = f"Measured on {machine()}, with JAX {jax.__version__}."
        common.publish("glmm.md", "approximations", f"{errors}\n\n{measured}")
