"""Mixed models from formula to estimate, each in a new process, beside R's plain fit.

It writes its table in the manual.
"""

import common  # isort: skip

import jax
import latent
import numpy as np
import report
import timing
from run import machine
from scipy.special import expit

import brjax

OWLS = "calls ~ food + arrival + log_brood + (1 | nest)"
LECTURES = "rating ~ service + (1 | student) + (1 | lecturer) + (1 | department)"


def simulated(groups):
    rng, g = np.random.default_rng(0), np.arange(10 * groups) // 10
    x = rng.normal(size=len(g))
    eta = 0.3 + 0.3 * x + 0.7 * rng.normal(size=groups)[g]
    return {
        "g": g,
        "x": x,
        "count": rng.poisson(np.exp(eta)),
        "grade": np.digitize(eta + rng.logistic(size=len(g)), [-1, 0, 1]),
        "share": rng.beta(15 * expit(eta), 15 * expit(-eta)),
    }


# The data, the method, brjax's call, and the peer's package and call.
CASES = {
    "Poisson, `seizures`": (
        lambda: common.data("seizures"),
        "mean",
        lambda *d, **k: brjax.glmm(
            "y ~ trt + log_base + visit + (1 | subject)", *d, family="poisson", **k
        ),
        ("lme4", "glmer(y ~ trt + log_base + visit + (1 | subject), d, poisson, nAGQ = 25)"),
    ),
    "negative binomial, `owls`": (
        lambda: common.data("owls"),
        "mean",
        lambda *d, **k: brjax.negbin(OWLS, *d, **k),
        ("glmmTMB", f"glmmTMB({OWLS}, d, nbinom2)"),
    ),
    "zero-inflated negative binomial, `owls`": (
        lambda: common.data("owls"),
        "mean",
        lambda *d, **k: brjax.regress("zero_inflated_negbin", {"mean": OWLS}, *d, **k),
        ("glmmTMB", f"glmmTMB({OWLS}, d, nbinom2, ziformula = ~1)"),
    ),
    "ordinal, 10 groups of 10": (
        lambda: simulated(10),
        "mean",
        lambda *d, **k: brjax.ordinal("grade ~ x + (1 | g)", *d, **k),
        ("ordinal", "clmm(factor(grade) ~ x + (1 | g), data = d, nAGQ = 25)"),
    ),
    "beta, 10 groups of 10": (
        lambda: simulated(10),
        "mean",
        lambda *d, **k: brjax.betareg("share ~ x + (1 | g)", *d, **k),
        ("glmmTMB", "glmmTMB(share ~ x + (1 | g), d, beta_family)"),
    ),
    "Poisson, 10,000 groups of 10": (
        lambda: simulated(10_000),
        "mean",
        lambda *d, **k: brjax.glmm("count ~ x + (1 | g)", *d, family="poisson", **k),
        ("lme4", "glmer(count ~ x + (1 | g), d, poisson, nAGQ = 7)"),
    ),
    "`ar1`, `polio`": (
        lambda: latent.polio().assign(g=1),
        "mean",
        lambda *d, **k: brjax.glmm(f"{latent.POLIO} + ar1(t)", *d, family="poisson", **k),
        ("glmmTMB", f"glmmTMB({latent.POLIO} + ar1(factor(t) + 0 | g), d, poisson)"),
    ),
    "normal, three crossed groupings, `lectures`": (
        lambda: common.data("lectures"),
        "ml",
        lambda *d, **k: brjax.lmm(LECTURES, *d, **k),
        ("lme4", f"lmer({LECTURES}, d, REML = FALSE)"),
    ),
}


def seconds(name):
    """Those of the first call, a warm call and the peer's. None without the data."""
    load, method, fit, (package, call) = CASES[name]
    if (data := load()) is None:
        return None
    ours = timing.Python("brjax", lambda: fit(data, method=method).llf, True)
    peer = timing.R.start(package, package, f"logLik({call})", d=data)
    if peer is not None and method == "ml":
        np.testing.assert_allclose(ours.value, peer.value, 0, 1e-3)
    times = timing.race([ours] if peer is None else [ours, peer], 1)
    return [milliseconds / 1e3 for milliseconds in (ours.first, *times)]


def rows():
    for name, (_, method, _, (package, _)) in CASES.items():
        if (times := timing.in_new_process(seconds, name)[0]) is not None:
            first, warm, *peer = map(report.figure, times)
            print(name, first, warm, *peer, flush=True)
            yield {
                "Model": name,
                "Method": f"`{method}`",
                "First, s": first,
                "Warm, s": warm,
                "Peer by `ml`, s": f"{package} {peer[0]}" if peer else "",
            }


if __name__ == "__main__":
    where = f"Measured on {machine()}, with JAX {jax.__version__}."
    common.publish("speed.md", "random terms", f"{common.markdown(list(rows()))}\n\n{where}")
