"""The built-in models of the array layer, and the estimators that belong to one of them."""

from brjax.models.categorical import Multinomial, Ordinal
from brjax.models.dispersed import Beta, NegativeBinomial
from brjax.models.distribution import Distribution
from brjax.models.gaussian.clusters import GaussianClusters
from brjax.models.gaussian.lmm import LMM
from brjax.models.gaussian.meta import DerSimonianLaird, Meta
from brjax.models.gaussian.repeated import RepeatedMeasures
from brjax.models.gee.model import GEE
from brjax.models.glm.calibrated import FLAC, FLIC
from brjax.models.glm.mdypl import MDYPL
from brjax.models.glm.model import GLM
from brjax.models.glm.robust import Robust
from brjax.models.glmm.model import AR1, GLMM
from brjax.models.glmm.moments import Moments
from brjax.models.glmm.mspl import MSPL
from brjax.models.glmm.pql import PIRLS, PQL, CorrectedPQL
from brjax.models.selection.model import Selection
from brjax.models.selection.two_step import TwoStep
from brjax.models.strata.adjusted import AdjustedResponses, ExactIndirect
from brjax.models.strata.conditional import Conditional
from brjax.models.strata.model import StratifiedGLM
from brjax.models.survival.aft import AFT
from brjax.models.survival.cox import Cox

__all__ = [
    "AFT",
    "AR1",
    "FLAC",
    "FLIC",
    "GEE",
    "GLM",
    "GLMM",
    "LMM",
    "MDYPL",
    "MSPL",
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
    "RepeatedMeasures",
    "Robust",
    "Selection",
    "StratifiedGLM",
    "TwoStep",
]
