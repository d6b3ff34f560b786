"""The built-in models of the array layer, and the estimators that belong to one of them."""

from brjax.models._gaussian.clusters import GaussianClusters
from brjax.models._gaussian.lmm import LMM
from brjax.models._gaussian.meta import DerSimonianLaird, Meta
from brjax.models._glm.model import GLM
from brjax.models._glm.robust import Robust
from brjax.models._glmm.model import AR1, GLMM
from brjax.models._glmm.moments import Moments
from brjax.models._glmm.pql import PIRLS, PQL, CorrectedPQL

__all__ = [
    "AR1",
    "GLM",
    "GLMM",
    "LMM",
    "PIRLS",
    "PQL",
    "CorrectedPQL",
    "DerSimonianLaird",
    "GaussianClusters",
    "Meta",
    "Moments",
    "Robust",
]
