"""Bias-reduced estimation for any log-likelihood."""

import importlib
from typing import TYPE_CHECKING, Any

from brjax import datasets, derivatives, methods, models
from brjax.core.errors import BrjaxWarning, FitError
from brjax.core.estimate import Estimate
from brjax.core.fit import fit, fit_many
from brjax.core.model import EstimatingEquations, Model
from brjax.core.stratified import Stratified
from brjax.latent.model import Latent
from brjax.numerics.status import Status

if TYPE_CHECKING:
    from brjax.frontend.aft import aft
    from brjax.frontend.categorical import multinom, ordinal
    from brjax.frontend.cox import cox
    from brjax.frontend.dispersed import betareg, negbin
    from brjax.frontend.glm import glm
    from brjax.frontend.glm_separation import separation
    from brjax.frontend.glmm import glmm
    from brjax.frontend.heckit import heckit
    from brjax.frontend.lmm import lmm
    from brjax.frontend.meta import meta
    from brjax.frontend.regress import regress
    from brjax.frontend.result import Result
    from brjax.frontend.scan import scan
    from brjax.inference.likelihoods import Profile
    from brjax.studies.result import Study
    from brjax.studies.study import study

__version__ = "0.1.0"

__all__ = [
    "BrjaxWarning",
    "Estimate",
    "EstimatingEquations",
    "FitError",
    "Latent",
    "Model",
    "Profile",
    "Result",
    "Status",
    "Stratified",
    "Study",
    "aft",
    "betareg",
    "cox",
    "datasets",
    "derivatives",
    "fit",
    "fit_many",
    "glm",
    "glmm",
    "heckit",
    "lmm",
    "meta",
    "methods",
    "models",
    "multinom",
    "negbin",
    "ordinal",
    "regress",
    "scan",
    "separation",
    "study",
]

# These bring in pandas, formulaic or SciPy's optimisers, which the array layer does without.
_LAZY = {
    **{
        name: f"brjax.frontend.{name}"
        for name in ("aft", "cox", "glm", "glmm", "heckit", "lmm", "meta", "regress", "scan")
    },
    "betareg": "brjax.frontend.dispersed",
    "negbin": "brjax.frontend.dispersed",
    "multinom": "brjax.frontend.categorical",
    "ordinal": "brjax.frontend.categorical",
    "separation": "brjax.frontend.glm_separation",
    "Profile": "brjax.inference.likelihoods",
    "Result": "brjax.frontend.result",
    "Study": "brjax.studies.result",
    "study": "brjax.studies.study",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'brjax' has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY[name]), name)
