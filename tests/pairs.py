"""Which method works with which built-in model. The manual's table comes from here.

`python -m tests.pairs` prints it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from brjax import methods, models


class Case(NamedTuple):
    model: Any
    y: Any
    x: Any
    init: Any = None
    continuous: bool = False
    """Whether draws move smoothly with the parameters."""


def _logistic(p, y):
    z = (y - p["location"]) / p["scale"]
    return -jnp.log(p["scale"]) - z - 2 * jnp.logaddexp(0, -z)


def _cases():
    rng, groups = np.random.default_rng(0), np.arange(96) // 8
    x, z = (np.column_stack([np.ones(96), rng.normal(size=96)]) for _ in range(2))
    noise, effects = rng.normal(size=(2, 96)), rng.normal(size=12)[groups]
    eta, trials = 0.5 * x[:, 1] + 1, np.full(96, 4.0)
    counts = rng.poisson(np.exp(eta + 0.7 * effects)) * 1.0
    successes = rng.binomial(4, expit(eta - 1 + 0.7 * effects)) * 1.0
    levels, times = np.digitize(eta + noise[0], [0.5, 1.5]) * 1.0, np.exp(eta + noise[0])
    survival = {"time": np.minimum(times, 8), "event": 1.0 * (times < 8)}
    selected = {"selected": 1.0 * (0.5 + 1.5 * z[:, 1] + noise[1] > 0), "outcome": eta + noise[0]}
    normal = eta + effects + noise[0]
    litters = rng.binomial(10, expit(eta - 1 + noise[1]))[:24] * 1.0
    # A more persistent or fainter process has no bias-corrected ρ below 1.
    series = rng.poisson(np.exp(eta + 1 + lfilter([0.7], [1, -0.4], noise[1]))) * 1.0
    logistic = models.Distribution(
        _logistic,
        {"location": "identity", "scale": "log"},
        quantile=lambda u, p: p["location"] + p["scale"] * jnp.log(u / (1 - u)),
    )
    return {
        "GLM": Case(models.GLM("binomial"), successes, {"design": x, "trials": trials}),
        "StratifiedGLM": Case(
            models.StratifiedGLM("binomial", groups),
            successes,
            {"design": 1.0 * (x[:, 1:] > 0), "trials": trials},
        ),
        "LMM": Case(models.LMM([(groups, None)]), normal, x, continuous=True),
        "RepeatedMeasures": Case(
            models.RepeatedMeasures("ar1", groups, np.arange(96) % 8), normal, x, continuous=True
        ),
        "GaussianClusters": Case(
            models.GaussianClusters(lambda psi, _: psi[0] + psi[1] * jnp.eye(4)),
            normal.reshape(24, 4),
            x.reshape(24, 4, 2),
            {"beta": np.zeros(2), "psi": np.ones(2)},
            continuous=True,
        ),
        "Meta": Case(
            models.Meta(), normal, {"design": x, "variances": 0.1 + groups / 40}, continuous=True
        ),
        "GLMM": Case(
            models.GLMM("binomial", [(np.arange(24), None)], approximation="laplace"),
            litters,
            {"design": x[:24], "trials": np.full(24, 10.0)},
        ),
        "AR1": Case(
            models.AR1("poisson", np.arange(96), approximation="laplace", draws=512), series, x
        ),
        "Selection": Case(models.Selection(), selected, {"selection": z, "outcome": x}),
        "AFT": Case(models.AFT(), survival, {"design": x, "censoring": 2 * trials}),
        "Cox": Case(models.Cox(), survival, x[:, 1:]),
        "Multinomial": Case(models.Multinomial(3), levels, x),
        "Ordinal": Case(models.Ordinal(3), levels, x[:, 1:]),
        "NegativeBinomial": Case(models.NegativeBinomial(), counts, x),
        "Beta": Case(models.Beta(), expit(eta + noise[0] - 1), x, continuous=True),
        "Distribution": Case(logistic, normal, {"location": x, "scale": x[:, :1]}, continuous=True),
    }


CASES = _cases()
_EMPIRICAL = {"StratifiedGLM": "each stratum"} | dict.fromkeys(
    ("LMM", "RepeatedMeasures", "AR1", "Cox"), "independent units"
)
_DRAWING = {"Cox": "no baseline hazard"}

# The models that each general method refuses, and the reason that it gives.
GENERAL = {
    "ml": {},
    "jeffreys": {},
    **{name: {"Cox": "full likelihood"} for name in ("mean", "median", "mixed", "correction")},
    "irbm": _EMPIRICAL,
    "erbm": _EMPIRICAL,
    "bootstrap": _DRAWING,
    "ib": _DRAWING,
    "ibla": _DRAWING | {"StratifiedGLM": "each stratum"},
    "indirect": _DRAWING | {"StratifiedGLM": "each stratum"},
    "cox_reid": {},
    "modified_profile": {},
    "adjusted_profile": _DRAWING,
}
# The models that each of the others is for.
SPECIAL = {
    "reml": ("LMM", "RepeatedMeasures", "GaussianClusters", "Meta"),
    "dl": ("Meta",),
    **dict.fromkeys(("robust", "flic", "flac", "mdypl", "rescaled_mdypl"), ("GLM",)),
    "adjusted_responses": ("GLM", "StratifiedGLM"),
    **dict.fromkeys(("conditional", "exact_indirect"), ("StratifiedGLM",)),
    **dict.fromkeys(("pql", "pirls", "mcem", "mcnr"), ("GLMM", "AR1")),
    **dict.fromkeys(("cpql", "mspl"), ("GLMM",)),
    "moments": ("AR1",),
    "two_step": ("Selection",),
}
METHODS = {name: name for name in GENERAL | SPECIAL} | {
    "bootstrap": methods.Bootstrap(40),
    "ib": methods.IterativeBootstrap(40),
    "ibla": methods.IBLA(40),
    "indirect": methods.Indirect(40),
    "cox_reid": methods.CoxReid(0),
    "modified_profile": methods.ModifiedProfile(0),
    "adjusted_profile": methods.AdjustedProfile(100, 0),
    "mcem": methods.MCEM(tolerance=0.2),
    "mcnr": methods.MCNR(tolerance=0.2),
}
# Pairs among which are every model and every method, for checks that are too slow to make on all.
SAMPLE = {
    "GLM": "ml median correction irbm erbm cox_reid modified_profile robust flic flac mdypl "
    "rescaled_mdypl adjusted_responses",
    "StratifiedGLM": "mean conditional exact_indirect",
    "LMM": "reml",
    "RepeatedMeasures": "ml",
    "GaussianClusters": "ml",
    "Meta": "bootstrap ib ibla indirect adjusted_profile dl",
    "GLMM": "pql pirls cpql mspl mcem",
    "AR1": "ml mcnr moments",
    "Selection": "ml two_step",
    "AFT": "mixed",
    "Cox": "jeffreys",
    "Multinomial": "mean",
    "Ordinal": "mean",
    "NegativeBinomial": "ml",
    "Beta": "mean",
    "Distribution": "erbm",
}
SAMPLE = [(model, method) for model, names in SAMPLE.items() for method in names.split()]
# The tests of the pairs whose equations `methods/test_equations.py` does not write out.
CHECKED_ELSEWHERE = {
    **dict.fromkeys(
        (
            *("GLM-robust", "GLM-flic", "GLM-flac", "GLM-mdypl", "GLM-rescaled_mdypl", "Meta-dl"),
            *("StratifiedGLM-conditional", "GLMM-pirls", "GLMM-mspl", "Selection-two_step"),
        ),
        "test_agrees_with_the_peer",
    ),
    **dict.fromkeys(
        ("StratifiedGLM-adjusted_responses", "StratifiedGLM-exact_indirect"),
        "test_adjusted_responses_reproduce_salehs_table_5_21",
    ),
    "GLM-adjusted_responses": "test_adjusted_responses_maximise_the_likelihood_of_those_responses",
    **dict.fromkeys(
        ("GLMM-pql", "GLMM-cpql"), "test_pql_and_its_correction_on_the_multicenter_trial"
    ),
    **dict.fromkeys(("AR1-pql", "AR1-moments"), "test_the_polio_series_in_any_row_order"),
    **dict.fromkeys(("AR1-mcem", "AR1-mcnr"), "test_the_chains_reach_the_exact_maximum"),
    **dict.fromkeys(("GLMM-mcem", "GLMM-mcnr"), "test_the_chains_reach_the_maximum_of_a_glmm"),
    "AR1-modified_profile": "test_a_series_has_the_sample_space_derivative_of_its_modified_profile",
    "AR1-pirls": "test_pirls_of_a_series_maximises_laplaces_approximation_at_the_joint_mode",
}


def refusal(model, method):
    """Words from the reason, or None if the pair works."""
    if method in GENERAL:
        return GENERAL[method].get(model)
    return None if model in SPECIAL[method] else "is for"


def table():
    def names(models):
        return ", ".join(f"`{model}`" for model in models)

    works = {m: f"all but {names(no)}" if no else "all" for m, no in GENERAL.items()}
    works |= {method: names(models) for method, models in SPECIAL.items()}
    rows = [
        f"| {names(method for method in works if works[method] == text)} | {text} |"
        for text in dict.fromkeys(works.values())
    ]
    return "\n".join(["| methods | built-in models |", "|---|---|", *rows])


if __name__ == "__main__":
    print(table())
