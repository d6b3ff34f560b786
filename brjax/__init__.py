"""Bias-reduced estimation for any log-likelihood."""

import importlib
from typing import TYPE_CHECKING, Any

from brjax import datasets, derivatives, methods, models
from brjax.core.errors import BrjaxWarning, FitError
from brjax.core.estimate import Estimate
from brjax.core.fit import fit, fit_many
from brjax.core.model import EstimatingEquations, Model
from brjax.latent.model import Latent
from brjax.numerics.status import Status

if TYPE_CHECKING:
    from brjax.frontend.glm import glm
    from brjax.frontend.glmm import glmm
    from brjax.frontend.lmm import lmm
    from brjax.frontend.meta import meta
    from brjax.frontend.result import Result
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
    "Result",
    "Status",
    "Study",
    "datasets",
    "derivatives",
    "fit",
    "fit_many",
    "glm",
    "glmm",
    "lmm",
    "meta",
    "methods",
    "models",
    "study",
]

# These bring in pandas and formulaic, which the array layer does without.
_LAZY = {
    "glm": "brjax.frontend.glm",
    "glmm": "brjax.frontend.glmm",
    "lmm": "brjax.frontend.lmm",
    "meta": "brjax.frontend.meta",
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
