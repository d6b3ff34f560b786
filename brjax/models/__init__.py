"""The built-in models of the array layer, and the estimators that belong to one of them."""

from brjax.models._categorical import Multinomial, Ordinal
from brjax.models._dispersed import Beta, NegativeBinomial
from brjax.models._distribution import Distribution
from brjax.models._gaussian.clusters import GaussianClusters
from brjax.models._gaussian.lmm import LMM
from brjax.models._gaussian.meta import DerSimonianLaird, Meta
from brjax.models._glm.calibrated import FLAC, FLIC
from brjax.models._glm.model import GLM
from brjax.models._glm.robust import Robust
from brjax.models._glmm.model import AR1, GLMM
from brjax.models._glmm.moments import Moments
from brjax.models._glmm.pql import PIRLS, PQL, CorrectedPQL
from brjax.models._selection.model import Selection
from brjax.models._selection.two_step import TwoStep
from brjax.models._strata.adjusted import AdjustedResponses, ExactIndirect
from brjax.models._strata.conditional import Conditional
from brjax.models._strata.model import StratifiedGLM
from brjax.models._survival.aft import AFT
from brjax.models._survival.cox import Cox

__all__ = [
    "AFT",
    "AR1",
    "FLAC",
    "FLIC",
    "GLM",
    "GLMM",
    "LMM",
    "PIRLS",
    "PQL",
    "AdjustedResponses",
    "Beta",
    "Conditional",
    "CorrectedPQL",
    "Cox",
    "DerSimonianLaird",
    "Distribution",
    "ExactIndirect",
    "GaussianClusters",
    "Meta",
    "Moments",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Robust",
    "Selection",
    "StratifiedGLM",
    "TwoStep",
]
