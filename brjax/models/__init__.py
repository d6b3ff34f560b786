"""The built-in models of the array layer."""

from brjax.models._gaussian.clusters import GaussianClusters
from brjax.models._gaussian.lmm import LMM
from brjax.models._gaussian.meta import DerSimonianLaird, Meta
from brjax.models._glm.model import GLM
from brjax.models._glm.robust import Robust

__all__ = ["GLM", "LMM", "DerSimonianLaird", "GaussianClusters", "Meta", "Robust"]
