"""Mean reduction on 100,000 random logistic problems, and each model at ten times its usual size
under a memory cap. It writes its results in the manual.
"""

import common  # isort: skip

import resource

import jax
import numpy as np
import pandas as pd
import timing
from first_calls import CALLS, available
from scipy.special import expit

import brjax

LOGIT = brjax.models.GLM("binomial")
SHAPES = ((4, 2), (8, 3), (12, 6), (20, 4), (40, 8))
CAP = 3 * 2**30


def logistic(rows, columns, count, rng):
    """Failures, diverged ML fits, and the longest step that Firth's formula still asks for."""
    x = rng.standard_t(4, (count, rows, columns)) * 10 ** rng.uniform(-2, 2, (count, 1, columns))
    x[:, :, 0] = 1
    x[::2, :, -1] = rng.permuted(np.tile(np.arange(rows) < 2, (len(x[::2]), 1)), axis=1)
    beta = rng.normal(size=(count, columns)) * rng.exponential(1.5, (count, 1)) / abs(x).mean(1)
    y = 1.0 * (rng.logistic(size=(count, rows)) < np.einsum("cnp,cp->cn", x, beta))
    plain, reduced = (
        jax.lax.map(lambda own, m=method: brjax.fit(LOGIT, *own, method=m), (y, x), batch_size=200)
        for method in ("ml", "mean")
    )
    eta = np.einsum("cnp,cp->cn", x, np.nan_to_num(reduced.params["beta"]))
    success, failure = expit(eta), expit(-eta)
    q, r = np.linalg.qr(x * np.sqrt(success * failure)[..., None])
    residual = y * failure - (1 - y) * success + np.sum(q**2, 2) * (0.5 - success)
    steps = np.linalg.solve(r.mT, np.einsum("cnp,cn->cp", x, residual)[..., None])
    return (
        int(np.sum(~reduced.converged)),
        int(np.sum(plain.status == brjax.Status.DIVERGED)),
        float(np.linalg.norm(steps[..., 0], axis=1).max()),
    )


def tenfold(name):
    """Ten copies of the data give the same ML estimates. Returns how far they are apart."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    function, formula, source, options = CALLS[name]
    fit, data = getattr(brjax, function), common.data(source)
    formula, groups = formula.replace("ar1(t)", "ar1(t | copy)"), {"subject", "block", "day"}
    if function == "cox":  # copies make ties, which move Efron's estimates
        options = {**options, "ties": "breslow"}
    copies = [
        data.assign(copy=k, **{g: data[g].astype(str) + f"/{k}" for g in groups & set(data)})
        for k in range(10)
    ]
    once, many = (fit(formula, own, **options) for own in (copies[0], pd.concat(copies)))
    assert fit(formula, pd.concat(copies), method=available(name, "mean"), **options).converged
    return float(np.max(abs(many.params - once.params) / once.bse))


if __name__ == "__main__":
    quick, rng = common.is_quick(__doc__), np.random.default_rng(0)
    count = 2000 if quick else 20_000
    failed, diverged, steps = np.transpose([logistic(*shape, count, rng) for shape in SHAPES])
    lines = [
        f"Of {count * len(SHAPES):,} logistic problems, `ml` diverged on {diverged.sum():,.0f}. "
        f"Mean reduction failed on {failed.sum():.0f}, and Firth's formula puts every estimate "
        f"within {steps.max():.0e} standard errors of the root."
    ]
    print(lines[0], flush=True)
    assert not failed.any()
    assert steps.max() < 1e-6
    sizes = {
        name: timing.in_new_process(tenfold, name) for name in list(CALLS)[: 2 if quick else None]
    }
    distance, megabytes = np.max(list(sizes.values()), 0)
    lines.append(
        f"At ten times their size, all {len(sizes)} models were fitted, in at most "
        f"{megabytes:,.0f} MB. No `ml` estimate moved by over {distance:.0e} standard errors."
    )
    print(sizes, lines[1], sep="\n")
    assert distance < 1e-5
    if not quick:
        common.publish("validity.md", "stress", "\n\n".join(lines))
