"""The built-in models of the array layer."""

from brjax.models._glm.model import GLM
from brjax.models._glm.robust import Robust

__all__ = ["GLM", "Robust"]
