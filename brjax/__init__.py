"""Bias-reduced estimation for any log-likelihood."""

import importlib
from typing import TYPE_CHECKING

from brjax import datasets, densities, derivatives, extend, methods, migrations, models
from brjax.core.estimates.estimate import Estimate
from brjax.core.fit import fit
from brjax.core.fit_many import fit_many
from brjax.core.focus import focus
from brjax.core.messages.errors import BrjaxWarning, FitError
from brjax.core.model import EstimatingEquations, Model
from brjax.core.sequential import Sequential
from brjax.core.stratified import Stratified
from brjax.latent.model import Latent
from brjax.numerics.status import Status

if TYPE_CHECKING:
    from brjax.frontend.fits.aft import aft
    from brjax.frontend.fits.categorical import multinom, ordinal
    from brjax.frontend.fits.cox import cox
    from brjax.frontend.fits.dispersed import betareg, negbin
    from brjax.frontend.fits.gee import gee
    from brjax.frontend.fits.glm import glm
    from brjax.frontend.fits.glm_separation import separation
    from brjax.frontend.fits.glmm import glmm
    from brjax.frontend.fits.heckit import heckit
    from brjax.frontend.fits.lmm import lmm
    from brjax.frontend.fits.meta import meta
    from brjax.frontend.fits.regress import regress
    from brjax.frontend.fits.scan import scan
    from brjax.frontend.results.comparison import compare
    from brjax.frontend.results.result import Result
    from brjax.frontend.results.tables import to_latex
    from brjax.inference.likelihoods import Profile
    from brjax.studies.grid import grid
    from brjax.studies.result import Study
    from brjax.studies.study import study

__version__ = "0.2.0"
migrations.install()

__all__ = [
    "BrjaxWarning",
    "Estimate",
    "EstimatingEquations",
    "FitError",
    "Latent",
    "Model",
    "Profile",
    "Result",
    "Sequential",
    "Status",
    "Stratified",
    "Study",
    "aft",
    "betareg",
    "compare",
    "cox",
    "datasets",
    "densities",
    "derivatives",
    "extend",
    "fit",
    "fit_many",
    "focus",
    "gee",
    "glm",
    "glmm",
    "grid",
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
    "to_latex",
]

# These bring in pandas, formulaic or SciPy's optimisers, which the array layer does without.
_LAZY = {
    **{
        name: f"brjax.frontend.fits.{name}"
        for name in ("aft", "cox", "gee", "glm", "glmm", "heckit", "lmm", "meta", "regress", "scan")
    },
    "betareg": "brjax.frontend.fits.dispersed",
    "negbin": "brjax.frontend.fits.dispersed",
    "multinom": "brjax.frontend.fits.categorical",
    "ordinal": "brjax.frontend.fits.categorical",
    "separation": "brjax.frontend.fits.glm_separation",
    "compare": "brjax.frontend.results.comparison",
    "to_latex": "brjax.frontend.results.tables",
    "Profile": "brjax.inference.likelihoods",
    "Result": "brjax.frontend.results.result",
    "Study": "brjax.studies.result",
    "grid": "brjax.studies.grid",
    "study": "brjax.studies.study",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'brjax' has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY[name]), name)
