"""Which general method works with which built-in model. The manual's table comes from here.

`python -m tests.pairs` prints it.
"""

import numpy as np
from scipy.special import expit

from brjax import methods, models

_rng = np.random.default_rng(0)
_GROUPS = np.arange(96) // 8
_X = np.column_stack([np.ones(96), _rng.normal(size=96)])
_Z = np.column_stack([np.ones(96), _rng.normal(size=96)])
_NOISE, _EFFECTS = _rng.normal(size=(2, 96)), _rng.normal(size=12)[_GROUPS]
_ETA = 0.5 * _X[:, 1] + 1
_COUNTS = _rng.poisson(np.exp(_ETA + 0.7 * _EFFECTS)) * 1.0
_LEVELS = np.digitize(_ETA + _NOISE[0], [0.5, 1.5]) * 1.0
_TIMES = np.exp(_ETA + _NOISE[0])
_SURVIVAL = {"time": np.minimum(_TIMES, 8), "event": 1.0 * (_TIMES < 8)}
_SELECTED = {"selected": 1.0 * (0.5 + 1.5 * _Z[:, 1] + _NOISE[1] > 0), "outcome": _ETA + _NOISE[0]}

METHODS = {
    **{name: name for name in ("ml", "mean", "median", "jeffreys", "correction", "irbm", "erbm")},
    "bootstrap": methods.Bootstrap(40),
    "ib": methods.IterativeBootstrap(40),
    "ibla": methods.IBLA(40),
    "indirect": methods.Indirect(40),
    "modified_profile": methods.ModifiedProfile(0),
}
_EMPIRICAL = {"irbm": "independent units", "erbm": "independent units"}
_NO_SAMPLE_SPACE = {"modified_profile": "no sample-space derivatives"}

# The model, its data, and for each method that it refuses, the reason.
MODELS = {
    "GLM": (models.GLM("poisson"), _COUNTS, _X, {}),
    "StratifiedGLM": (
        models.StratifiedGLM("gaussian", _GROUPS),
        _ETA + _EFFECTS + _NOISE[0],
        _X[:, 1:],
        dict.fromkeys(("irbm", "erbm", "ibla", "indirect"), "each stratum"),
    ),
    "LMM": (models.LMM([(_GROUPS, None)]), _ETA + _EFFECTS + _NOISE[0], _X, _EMPIRICAL),
    "Meta": (models.Meta(), _ETA + _NOISE[0], {"design": _X, "variances": np.full(96, 0.2)}, {}),
    "GLMM": (models.GLMM("poisson", [(_GROUPS, None)]), _COUNTS, _X, _NO_SAMPLE_SPACE),
    "AR1": (models.AR1("poisson", np.arange(96)), _COUNTS, _X, _EMPIRICAL | _NO_SAMPLE_SPACE),
    "Selection": (models.Selection(), _SELECTED, {"selection": _Z, "outcome": _X}, {}),
    "AFT": (models.AFT(), _SURVIVAL, {"design": _X, "censoring": np.full(96, 8.0)}, {}),
    "Cox": (
        models.Cox(),
        _SURVIVAL,
        _X[:, 1:],
        _EMPIRICAL | dict.fromkeys(("bootstrap", "ib", "ibla", "indirect"), "no baseline hazard"),
    ),
    "Multinomial": (models.Multinomial(3), _LEVELS, _X, {}),
    "Ordinal": (models.Ordinal(3), _LEVELS, _X[:, 1:], {}),
    "NegativeBinomial": (models.NegativeBinomial(), _COUNTS, _X, {}),
    "Beta": (models.Beta(), expit(_ETA + _NOISE[0] - 1), _X, {}),
}


def table():
    rows = [["model", *(f"`{name}`" for name in METHODS)], ["---"] * (len(METHODS) + 1)]
    for name, (*_, refused) in MODELS.items():
        rows.append([f"`{name}`", *("no" if method in refused else "yes" for method in METHODS)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    print(table())
